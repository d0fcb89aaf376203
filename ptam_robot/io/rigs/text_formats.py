"""Reads the calibration files that are not YAML: ROS's INI, PTAM's, KITTI's and OpenCV's XML."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ptam_robot.io.rigs.sections import Values, lens_section, parse_numbers, rectified_stereo_section
from ptam_robot.io.text import is_number, read_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def xml_mapping(text: str) -> Values:
    """Return the top-level nodes of an OpenCV XML file as text, by tag. A matrix gives the text of its `data`."""
    if "<!DOCTYPE" in text:  # Only a DOCTYPE can define entities, which could expand without end.
        raise InputError("OpenCV's XML has no DOCTYPE; check that this is the right file")
    try:
        root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not XML ({error}); restore the calibration file") from None
    return {node.tag: (node.findtext("data") or node.text or "").strip().strip('"') for node in root}


def convert_ros_ini(text: str) -> Values:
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
    return {"camera": lens_section("plumb_bob", matrix, distortion, found["width"] + found["height"])}


def convert_ptam(text: str, size: tuple[int, int] | None) -> Values:
    """Convert PTAM's `camera.cfg`, whose lens has the FOV model.

    PTAM gives the intrinsics as shares of the image's `size`, and puts pixel centres at half-integer coordinates.
    """
    if size is None:
        raise InputError("it states no image size; name it under `calibration` in a rig file that gives camera.size")
    line = re.findall(r"(?m)^[ \t]*Camera\.Parameters[ \t]*=(.*)", text)[-1]
    *shares, omega = parse_numbers(re.sub(r"(//|#|;).*|[][\"]|,\s", " ", line), "Camera.Parameters", 5)
    return {
        "camera": lens_section("fov", np.multiply(shares, [*size, *size]) - [0, 0, 0.5, 0.5], np.array([omega]), size)
    }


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


def read_kitti_calibration(file: Path, camera: int = 0) -> Values:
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
    values = {"camera": lens_section("none", P_left, np.zeros(0), size)}
    if len(P_right) == 12 and P_left[3] != P_right[3]:
        # The fourth entry of a projection matrix is -fx times the camera's position along x.
        values["stereo"] = rectified_stereo_section((P_left[3] - P_right[3]) / P_left[0])
    return values
