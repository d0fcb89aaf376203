"""Recognises another tool's calibration file by its content, and converts it to a rig file's values."""

import re
from difflib import get_close_matches
from pathlib import Path

from ptam_robot.io.rigs import text_formats
from ptam_robot.io.rigs.asl_formats import convert_asl, convert_kalibr_imu
from ptam_robot.io.rigs.binary_formats import is_array_file, read_arrays
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.camera_keys import Keys
from ptam_robot.io.rigs.keyed_formats import convert_keys
from ptam_robot.io.rigs.plausibility import with_baseline_in_metres
from ptam_robot.io.rigs.rig_file import SECTIONS
from ptam_robot.io.rigs.slam_settings import convert_slam_settings, stated_depth_units
from ptam_robot.io.text import read_text
from ptam_robot.io.yaml_file import first_document, read_yaml, yaml_mapping
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

_KINDS = (
    "The supported kinds are a rig file; OpenCV's YAML, XML or .npz; JSON or YAML with such keys; ROS's camera_info, "
    "ost.txt or rostopic echo; and the files of Kalibr, EuRoC, KITTI, MATLAB, ORB-SLAM, stella_vslam, VINS and PTAM"
)
_MISSING_KEYS = "a camera matrix (camera_matrix, K or mtx; or fx, fy, cx and cy) and its distortion (dist_coeffs or D)"
# An error lists this many of a file's own keys.
_MAX_LISTED_KEYS = 8
# A key counts as a rig file's section that was misspelt if difflib's ratio reaches this.
_MIN_SECTION_SIMILARITY = 0.8


def read_calibration(file: Path, size: tuple[int, int] | None) -> Calibration:
    """Return a calibration file as a rig file's values. A rig file's own values are returned unchanged.

    `size` is the images' width and height, for a file that does not state it.
    """
    try:
        calibration = _convert(file, size)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(file)) else f"{file}: {error}") from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; check the path and its permissions") from None
    except KeyError as error:
        raise InputError(f"{file}: it lacks the key {error.args[0]}; add it, or restore the calibration file") from None
    except (ValueError, TypeError, AttributeError, IndexError, ArithmeticError, RecursionError):
        raise InputError(
            f"{file}: a value in it is not of the form that its kind has; restore the calibration file"
        ) from None
    if calibration.is_rig_file:
        return calibration._replace(origin=str(file))
    calibration = with_baseline_in_metres(calibration).naming(file)._replace(origin=f"{file} ({calibration.origin})")
    for lens in (calibration.values.get("camera"), calibration.values.get("stereo", {}).get("camera")):
        if lens and "size" not in lens:
            if size is None:
                raise InputError(
                    f"{file}: it states no image size; name it under `calibration` in a rig file that gives camera.size"
                )
            lens["size"], calibration = list(size), calibration._replace(states_size=False)
    return calibration


def _convert(file: Path, size: tuple[int, int] | None) -> Calibration:
    if is_array_file(file):
        return _convert_tree(read_arrays(file), file, size, may_be_rig=False)
    try:
        text = read_text(file, limits.MAX_YAML_MB)
    except InputError as error:
        raise InputError(f"{error}. {_KINDS}" if file.is_file() else str(error)) from None
    if text.lstrip().startswith("<"):
        return _convert_tree(text_formats.xml_mapping(text), file, size, may_be_rig=False)
    if re.search(r"(?mi)^[ \t]*\[image\]", text):
        return text_formats.convert_ros_ini(text)
    if re.search(r"(?m)^[ \t]*Camera\.Parameters[ \t]*=", text):
        return text_formats.convert_ptam(text, size)
    if (camera := text_formats.first_kitti_camera(text)) is not None:
        return text_formats.read_kitti_calibration(file, camera)
    if (assigned := text_formats.assignments(text)) is not None:
        return _convert_tree(assigned, file, size, may_be_rig=False)
    try:
        tree = yaml_mapping(text_formats.without_json_comments(text), file)
    except InputError as error:
        if (message := first_document(text, file)) is not None:  # `rostopic echo` prints one after another.
            return _convert_tree(message, file, size, may_be_rig=False)
        looks_like_rig = re.search(rf"(?m)^({'|'.join(SECTIONS)}|calibration):", text)
        raise InputError(str(error) if looks_like_rig else f"{error}. {_KINDS}") from None
    return _convert_tree(tree, file, size, may_be_rig=True)


def _convert_tree(tree: Values, file: Path, size: tuple[int, int] | None, may_be_rig: bool) -> Calibration:
    if may_be_rig and _is_rig_file(tree):
        return Calibration(tree, is_rig_file=True)
    converted = (
        convert_asl(tree)
        or convert_slam_settings(tree, lambda name: read_yaml(file.parent / name))
        or convert_keys(tree, size)
        or convert_kalibr_imu(tree)
    )
    if converted:
        unread = "its mount is not read, since it is no rig file; put that in a rig file that names this one under "
        converted = converted._replace(depth_units=stated_depth_units(tree))
        return converted.adding({}, {"mount.position": f"{unread}`calibration`"} if "mount" in tree else {})
    others = (str(key) for key in tree if key not in SECTIONS)
    if may_be_rig and any(get_close_matches(key, SECTIONS, 1, _MIN_SECTION_SIMILARITY) for key in others):
        return Calibration(tree, is_rig_file=True)  # Its validation will name the key that is wrong.
    keys = ", ".join(str(key)[:30] for key in list(tree)[:_MAX_LISTED_KEYS]) + ", …" * (len(tree) > _MAX_LISTED_KEYS)
    raise InputError(f"it lacks {_MISSING_KEYS}, and has only {' '.join(keys.split()) or 'nothing'}. {_KINDS}")


def _is_rig_file(tree: Values) -> bool:
    """Return whether this is a rig file, even a faulty one. Other tools' files have a `camera` or an `imu` too."""
    if not tree or isinstance(tree.get("calibration"), str | list):
        return True
    if Keys.of(tree).has_lens() or "projection_parameters" in tree or "cam0_calib" in tree:
        return False
    sections = {name: part for name, part in tree.items() if isinstance(part, dict)}
    if "mount" in sections or any({"model", "size", "intrinsics"} <= part.keys() for part in sections.values()):
        return True
    if not isinstance(camera := tree.get("camera"), dict):
        return tree.keys() <= SECTIONS and not any(map(_has_foreign_lens, tree.values()))
    return not _has_foreign_lens(camera) and (isinstance(camera.get("intrinsics"), list) or tree.keys() <= SECTIONS)


def _has_foreign_lens(section: object) -> bool:
    """Return whether a section gives a lens in another way than a rig file's list of four `intrinsics`."""
    if not isinstance(section, dict):
        return False
    is_ours = isinstance(intrinsics := section.get("intrinsics"), list) and not any(
        isinstance(row, list) for row in intrinsics
    )
    return not is_ours and (Keys.of(section).has_lens() or any(map(_has_foreign_lens, section.values())))
