"""A plain folder of images, or of one `images/` folder."""

import re
from pathlib import Path

from ptam_robot.io.images import list_images
from ptam_robot.io.recordings.listing import Listing


def list_folder(folder: Path) -> Listing:
    files = list_images(folder / "images") or list_images(folder / "rgb") or list_images(folder)
    return Listing([file for file in files if not re.fullmatch(r"mask(_right)?", file.stem.lower())], None, {})
