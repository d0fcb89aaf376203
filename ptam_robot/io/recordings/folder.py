"""A plain folder of images, which may lie in its subfolder `images/` or `rgb/`."""

import re
from pathlib import Path

from ptam_robot.io.images import list_images
from ptam_robot.io.recordings.listing import Listing
from ptam_robot.io.rigs.calibration import Calibration


def list_folder(folder: Path) -> Listing:
    """List the images in natural order, without those that are named as masks. They have no timestamps."""
    files = list_images(folder / "images") or list_images(folder / "rgb") or list_images(folder)
    frames = [file for file in files if not re.fullmatch(r"mask(_right)?", file.stem.lower())]
    return Listing("a folder of images", frames, None, Calibration())
