"""Builds a rig from its three layers: the source's own calibration, a rig or calibration file, and the options."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel

from ptam_robot.io.rigs.calibration_file import read_calibration
from ptam_robot.io.rigs.rig_file import SECTIONS, rig_from
from ptam_robot.io.rigs.sections import Values
from ptam_robot.rig import Mount, Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import overlaid, validated


class _Sized(BaseModel):
    """The image size of a `camera` section, validated without the section's other keys."""

    size: tuple[int, int]


class RigRequest(NamedTuple):
    """What the user gives of the rig: a rig or calibration file, and a camera height and pitch that override it."""

    file: Path | None = None
    height: float | None = None  # metres above the floor
    pitch: float | None = None  # degrees, positive downwards

    def resolve(self, source_values: Values, size: tuple[int, int] | None, source: object) -> Rig:
        """Build the rig by laying this request over the `source_values` that a recording or a live source carries.

        `size` is the images' width and height, and `source` names the source in errors. A source whose calibration
        cannot be used gives the reason under the key `unusable`.
        """
        values = self.values(size)
        if "camera" not in values and "camera" not in source_values and set(values) <= SECTIONS:
            raise InputError(
                f"{self.file or source}: {source_values.get('unusable', 'no camera calibration')}; "
                "put a rig.yaml with a `camera` section in the recording, or pass --rig FILE"
            )
        source_values = {name: part for name, part in source_values.items() if name != "unusable"}
        if size and "camera" in source_values:
            source_values["camera"] = {"size": size, **source_values["camera"]}
        rig = rig_from(values, source_values, self.file or Path(str(source)))
        if self.height is None and self.pitch is None:
            return rig
        if self.height is None and rig.mount is None:
            raise InputError("--pitch says nothing without the camera's height; give --height too")
        mount = rig.mount or Mount((0, 0, 1))
        x, y, z = mount.position
        roll, pitch, yaw = mount.rpy_deg
        if self.pitch is not None:
            pitch = self.pitch
        return replace(rig, mount=Mount((x, y, self.height or z), (roll, pitch, yaw)))

    def values(self, size: tuple[int, int] | None) -> Values:
        """Return the file's values, laid over those of the file or the list of files under its `calibration` key."""
        values = read_calibration(self.file, size) if self.file else {}
        if self.file is None or (named := values.pop("calibration", None)) is None:
            return values
        names = named if isinstance(named, list) else [named]
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"{self.file}: calibration has {named!r}; give the path of a calibration file")
        camera = values.get("camera")
        if isinstance(camera, Mapping) and "size" in camera:
            size = validated(_Sized, camera, str(self.file)).size
        return reduce(overlaid, [*(_referenced(self.file, name, size) for name in names), values])

    def masks(self) -> set[Path]:
        """Return the resolved paths of the rig's masks, so that they are not taken for frames."""
        # Any size will do, since only the masks' names are needed.
        names = (lens.get("mask") for lens in _lenses(self.values(size=(1, 1))))
        return {(self.file.parent / name).resolve() for name in names if self.file and isinstance(name, str)}


def _referenced(file: Path, name: str, size: tuple[int, int] | None) -> Values:
    """Return the values of a calibration that the rig `file` names."""
    values = read_calibration(file.parent / name, size)
    if "calibration" in values:
        raise InputError(f"{file}: {name} points at a calibration itself; name that one here")
    for lens in _lenses(values):
        if isinstance(lens.get("mask"), str):  # Its path must become relative to the rig file.
            lens["mask"] = str(Path(name).parent / lens["mask"])
    return values


def _lenses(values: Values) -> list[Values]:
    """Return the lens sections of all the cameras, as far as the unvalidated `values` have them."""
    sections = (values, values.get("stereo"), values.get("depth"))
    lenses = (section.get("camera") for section in sections if isinstance(section, dict))
    return [lens for lens in lenses if isinstance(lens, dict)]


def load_rig(file: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Rig:
    """Read a rig file, or another tool's calibration file. Raises `InputError` if it is missing or wrong.

    `size` is the images' width and height, for a calibration file that does not state it.
    """
    return rig_from(RigRequest(Path(file)).values(size), {}, Path(file))
