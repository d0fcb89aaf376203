"""Recognises another tool's calibration file by its content, and converts it to a rig file's values."""

import re
from pathlib import Path

from ptam_robot.io.rigs import text_formats, yaml_formats
from ptam_robot.io.rigs.sections import Values
from ptam_robot.io.text import read_text
from ptam_robot.io.yaml_file import yaml_mapping
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError


def read_calibration(file: Path, size: tuple[int, int] | None) -> Values:
    """Return a calibration file as a rig file's values. A rig file's own values are returned unchanged.

    `size` is the images' width and height, for a file that does not state it.
    """
    text = read_text(file, limits.MAX_YAML_MB)
    try:
        if text.lstrip().startswith("<"):
            values = yaml_formats.convert_opencv(text_formats.xml_mapping(text))
        elif re.search(r"(?mi)^[ \t]*\[image\]", text):
            values = text_formats.convert_ros_ini(text)
        elif re.search(r"(?m)^[ \t]*Camera\.Parameters[ \t]*=", text):
            values = text_formats.convert_ptam(text, size)
        elif re.search(r"(?m)^[ \t]*P(_rect_0)?[02]:", text) and "opencv-matrix" not in text:
            values = text_formats.read_kitti_calibration(file)
        else:
            tree = yaml_mapping(text, file)
            if (converted := yaml_formats.convert_tree(tree)) is None:
                return tree
            values = converted
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(file)) else f"{file}: {error}") from None
    except KeyError as error:
        raise InputError(f"{file}: it lacks {error.args[0]}; restore the calibration file") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        raise InputError(
            f"{file}: a value in it is not of the form that its kind has; restore the calibration file"
        ) from None
    for lens in (values.get("camera"), values.get("stereo", {}).get("camera", {})):
        if lens and "size" not in lens:
            if size is None:
                raise InputError(
                    f"{file}: it states no image size; name it under `calibration` in a rig file that gives camera.size"
                )
            lens["size"] = list(size)
    return values
