"""The TUM RGB-D layout: `rgb.txt` lists timestamps and images, and `depth.txt` and `right.txt` those of others."""

import re
from pathlib import Path

from ptam_robot.io.recordings.depth_list import stated_unit
from ptam_robot.io.recordings.footage import DepthFiles, DepthNotes
from ptam_robot.io.recordings.listing import Listing, pair_by_time, read_index
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.text import read_text
from ptam_robot.support.errors import InputError

# These are the intrinsics and the distortion of the benchmark's three cameras (Sturm et al. 2012). The third camera's
# images are published undistorted.
_FREIBURG_LENSES = {
    "1": ([517.306408, 516.469215, 318.643040, 255.313989], [0.262383, -0.953104, -0.005358, 0.002628, 1.163314]),
    "2": ([520.908620, 521.007327, 325.141442, 249.701764], [0.231222, -0.784899, -0.003257, -0.000105, 0.917205]),
    "3": ([535.4, 539.2, 320.1, 247.6], []),
}
# The header is a few lines at the top of the list, so only this much is searched for it.
_HEADER_CHARACTERS = 1000
_DEPTH_UNITS_PER_METRE = 5000


def list_tum(folder: Path) -> Listing | None:
    """List a recording in the TUM layout, or return None if the folder has another layout."""
    if not (folder / "rgb.txt").is_file():
        return None
    files, timestamps = read_index(folder / "rgb.txt", folder)
    right = (
        pair_by_time(timestamps, *read_index(folder / "right.txt", folder))
        if (folder / "right.txt").is_file()
        else None
    )
    listing = Listing("the TUM layout", files, timestamps, _known_camera(folder), right)
    if not (folder / "depth.txt").is_file():
        return listing
    unit = stated_unit(folder / "depth.txt") or _DEPTH_UNITS_PER_METRE
    calibration = listing.calibration.adding({"depth": {"units_per_metre": unit}})
    depth, notes = _list_depth(folder / "depth.txt")
    return listing._replace(calibration=calibration, depth=depth, depth_notes=notes)


def _list_depth(file: Path) -> tuple[DepthFiles | None, DepthNotes]:
    """Read the list of depth images. A bad one is no error yet, since the run may do without depth."""
    try:
        files, timestamps = read_index(file, file.parent)
    except InputError as error:
        return None, DepthNotes(str(error))
    if not files:
        return None, DepthNotes(f"{file} lists no images; give it rows of a timestamp and an image's name")
    return DepthFiles(files, timestamps), DepthNotes(first_timestamp=min(timestamps))


def _known_camera(folder: Path) -> Calibration:
    """Return the calibration of a Freiburg recording, or an empty one for any other recording.

    The header of the benchmark's `rgb.txt` names the original bag. Any other mention, there or in the folder's name,
    only gives a guess.
    """
    header = "".join(re.findall(r"(?m)^#.*", read_text(folder / "rgb.txt")[:_HEADER_CHARACTERS])).lower()
    stated = re.search(r"rgbd_dataset_freiburg([123])", header)
    named = stated or re.search(r"(?:freiburg|(?<![a-z])fr)([123])(?!\d)", f"{header} {folder.resolve().name.lower()}")
    if named is None:
        return Calibration(origin="the TUM layout")
    intrinsics, distortion = _FREIBURG_LENSES[named[1]]
    lens = {"model": "radtan" if distortion else "pinhole", "intrinsics": intrinsics, "distortion": distortion}
    place = "the header of rgb.txt" if named.start() < len(header) else "the folder's name"
    origin = f"the TUM benchmark's Freiburg {named[1]} camera, {'known' if stated else 'guessed'} from {place}"
    guess = {"camera": f"{folder}: its lens is taken to be {origin}; if it is another camera, pass --rig FILE"}
    return Calibration({"camera": lens | {"size": [640, 480]}}, origin, {} if stated else guess)
