"""Reads the calibration files that are not YAML: ROS's INI, PTAM's, KITTI's, OpenCV's XML, and pasted code."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.lens_conventions import read_lens
from ptam_robot.io.rigs.sections import parse_numbers, rectified_stereo_section
from ptam_robot.io.text import is_number, read_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def xml_mapping(text: str) -> Values:
    """Return the nodes of an XML file by their tags. A node that holds no others gives its text.

    `cv2.FileStorage` would refuse a file whose root is not `opencv_storage`.
    """

    def content(node: ElementTree.Element) -> Any:
        if len(node) == 0:
            return (node.text or "").strip().strip('"')
        return {child.tag: content(child) for child in reversed(node)}

    if "<!DOCTYPE" in text:  # Only a DOCTYPE can define entities, which could expand without end.
        raise InputError("OpenCV's XML has no DOCTYPE; check that this is the right file")
    try:
        root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not XML ({error}); restore the calibration file") from None
    return content(root) if len(root) else {}


def assignments(text: str) -> Values | None:
    """Return the values of `name = numbers` lines, as Python and MATLAB have them, or None if the text has too few."""
    parts = re.split(r"(?m)^[ \t]*([A-Za-z_][\w.]*)[ \t]*=", re.sub(r"[#%].*", "", text))
    if len(parts) < 5 or re.search(r"(?m)^[ \t]*[\w.\"]+:(\s|$)", parts[0]):
        return None
    names = [name.rpartition(".")[2] for name in parts[1::2]]
    values = {name: value.strip().strip(";\"'") for name, value in zip(names, parts[2::2], strict=True)}
    if len(values) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice} is given twice; keep only the lines of the camera and the image size in use")
    return values


def without_json_comments(text: str) -> str:
    """Return the text without the `//` lines that OpenCV writes into JSON."""
    return re.sub(r"(?m)^[ \t]*//.*", "", text) if text.lstrip().startswith(("{", "//")) else text


def convert_ros_ini(text: str) -> Calibration:
    """Convert ROS's INI file, in which each name is followed by its numbers. Of several cameras the first is used."""
    found: dict[str, list[str]] = {}
    current: list[str] = []
    for line in re.sub(r"[;#].*", "", text).lower().splitlines():
        words = line.split()
        if name := " ".join(word for word in words if not is_number(word)):
            found.setdefault(name, current := [])
        current += [word.replace(",", ".") for word in words if is_number(word)]
    matrix = parse_numbers(found["camera matrix"], "the camera matrix", 9)
    distortion = parse_numbers(found["distortion"], "distortion")
    # The file names no model. ROS's calibrator writes five coefficients or more for any lens but a fisheye.
    lens = read_lens(None, matrix, distortion, found["width"] + found["height"], suggests_fisheye=True)
    if len(re.findall(r"(?mi)^[ \t]*camera matrix", text)) > 1:
        message = (
            "it describes two cameras, of which only the first is taken; for stereo, add a stereo section to the rig"
        )
        lens = lens.adding({}, {"stereo": message})
    return lens._replace(origin="ROS INI")


def convert_ptam(text: str, size: tuple[int, int] | None) -> Calibration:
    """Convert PTAM's `camera.cfg`, whose lens has the FOV model.

    PTAM gives the intrinsics as shares of the image's `size`, and puts pixel centres at half-integer coordinates.
    """
    if size is None:
        raise InputError("it states no image size; name it under `calibration` in a rig file that gives camera.size")
    line = re.findall(r"(?m)^[ \t]*Camera\.Parameters[ \t]*=(.*)", text)[-1]
    *shares, omega = parse_numbers(re.sub(r"(//|#|;).*|[][\"]|,\s", " ", line), "Camera.Parameters", 5)
    intrinsics = np.multiply(shares, [*size, *size]) - [0, 0, 0.5, 0.5]
    return read_lens("fov", intrinsics, np.array([omega]), size)._replace(origin="PTAM", states_size=False)


def first_kitti_camera(text: str) -> int | None:
    """Return 0 if the text has KITTI's line for the left grey camera, or else 2 for the colour one, or else None."""
    # YAML may have the same keys, but not for a row of numbers without brackets.
    lines = re.findall(r"(?m)^[ \t]*P(?:_rect_0)?([02]):([^][{}!\n]*)$", text)
    return min((int(camera) for camera, rest in lines if len(re.findall(r"[\d.]+", rest)) > 4), default=None)


def read_kitti_table(file: Path) -> dict[str, Array]:
    """Return the numbers of each `key: numbers` line of a KITTI calibration file, by the key in upper case."""
    rows = (
        row
        for row in read_rows(file)
        if len(row.fields) > 1 and row.fields[0].lower() != "calib_time:" and is_number(row.fields[1])
    )
    return {
        row.fields[0].rstrip(":").upper(): np.array([row.number(index) for index in range(1, len(row.fields))])
        for row in rows
    }


def kitti_entry(table: dict[str, Array], key: str, count: int, file: Path) -> Array:
    """Return the numbers under `key` in the table of `file`, or raise `InputError` if there are not `count` of them."""
    if len(table.get(key.upper(), ())) != count:
        raise InputError(f"{file}: no line of `{key}:` and {count} numbers; restore the dataset's calibration file")
    return table[key.upper()]


def read_kitti_calibration(file: Path, camera: int = 0) -> Calibration:
    """Convert KITTI's `calib.txt` or `calib_cam_to_cam.txt` to a rig file's values.

    `camera` is the number of the rectified left camera, and the next one, if the file has it, is the right camera.
    """
    table = read_kitti_table(file)
    raw = any(key.startswith("P_RECT") for key in table)
    name = "P_rect_0" if raw else "P"
    P_left = kitti_entry(table, f"{name}{camera}", 12, file)
    P_right = table.get(f"{name.upper()}{camera + 1}", np.zeros(0))
    size: Any = kitti_entry(table, f"S_rect_0{camera}", 2, file) if raw else None
    if P_left[0] <= 0:
        raise InputError(f"{file}: its focal length is {P_left[0]}; restore the dataset's calibration file")
    calibration = read_lens("none", P_left, np.zeros(0), size)._replace(origin="KITTI")
    if len(P_right) == 12 and P_left[3] != P_right[3]:
        # The fourth entry of a projection matrix is -fx times the camera's position along x.
        return calibration.adding({"stereo": rectified_stereo_section((P_left[3] - P_right[3]) / P_left[0])})
    return calibration
