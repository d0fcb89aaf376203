"""The calibration files that are not YAML: ROS's INI, PTAM's, KITTI's and OpenCV's XML."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ptam_robot.io.rigs.terms import Values, lens, numbers, rectified_stereo
from ptam_robot.io.text import is_number, read_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def xml_mapping(text: str) -> Values:
    if "<!DOCTYPE" in text:  # which alone could define entities that expand without end
        raise InputError("OpenCV's XML has no DOCTYPE; check that this is the right file")
    try:
        root = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not XML ({error}); restore the calibration file") from None
    return {node.tag: (node.findtext("data") or node.text or "").strip().strip('"') for node in root}


def ros_ini(text: str) -> Values:
    """Each name is followed by its numbers. Of several cameras the first counts."""
    found: dict[str, list[str]] = {}
    current: list[str] = []
    for line in re.sub(r"[;#].*", "", text).lower().splitlines():
        words = line.split()
        if name := " ".join(word for word in words if not is_number(word)):
            found.setdefault(name, current := [])
        current += [word.replace(",", ".") for word in words if is_number(word)]
    matrix, distortion = (
        numbers(found["camera matrix"], "the camera matrix", 9),
        numbers(found["distortion"], "distortion"),
    )
    return {"camera": lens("plumb_bob", matrix, distortion, found["width"] + found["height"])}


def ptam(text: str, size: tuple[int, int] | None) -> Values:
    """Its figures are shares of the image's size, and its pixel centres lie at halves."""
    if size is None:
        raise InputError("it states no image size; name it under `calibration` in a rig file that gives camera.size")
    line = re.findall(r"(?m)^[ \t]*Camera\.Parameters[ \t]*=(.*)", text)[-1]
    *shares, omega = numbers(re.sub(r"(//|#|;).*|[][\"]|,\s", " ", line), "Camera.Parameters", 5)
    return {"camera": lens("fov", np.multiply(shares, [*size, *size]) - [0, 0, 0.5, 0.5], np.array([omega]), size)}


def kitti_table(file: Path) -> dict[str, Array]:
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
    if len(table.get(key.upper(), ())) != count:
        raise InputError(f"{file}: no line of `{key}:` and {count} numbers; restore the dataset's calibration file")
    return table[key.upper()]


def kitti(file: Path, camera: int = 0) -> Values:
    """`calib.txt` or `calib_cam_to_cam.txt`: one rectified camera, and the next as its right one."""
    table = kitti_table(file)
    raw = any(key.startswith("P_RECT") for key in table)
    name = "P_rect_0" if raw else "P"
    left, right = kitti_entry(table, f"{name}{camera}", 12, file), table.get(f"{name.upper()}{camera + 1}", np.zeros(0))
    size: Any = kitti_entry(table, f"S_rect_0{camera}", 2, file) if raw else None
    if left[0] <= 0:
        raise InputError(f"{file}: its focal length is {left[0]}; restore the dataset's calibration file")
    values = {"camera": lens("none", left, np.zeros(0), size)}
    return (
        values | {"stereo": rectified_stereo((left[3] - right[3]) / left[0])}
        if len(right) == 12 and left[3] != right[3]
        else values
    )
