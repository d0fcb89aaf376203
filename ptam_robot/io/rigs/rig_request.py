"""A rig from all that speaks of it: the source, a rig or calibration file, and the command's options."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel

from ptam_robot.io.rigs.calibration_file import read_calibration
from ptam_robot.io.rigs.rig_file import SECTIONS, rig_from
from ptam_robot.io.rigs.terms import Values
from ptam_robot.rig import Mount, Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import overlaid, validated


class _Sized(BaseModel):
    size: tuple[int, int]


class RigRequest(NamedTuple):
    """What the user says of the rig: a rig file or a calibration file, and over it the camera's height and pitch."""

    file: Path | None = None
    height: float | None = None
    pitch: float | None = None

    def resolve(self, beneath: Values, size: tuple[int, int] | None, source: object) -> Rig:
        """Laid over what the `source` carries, whose images are of this `size`."""
        values = self.values(size)
        if "camera" not in values and "camera" not in beneath and set(values) <= SECTIONS:
            raise InputError(
                f"{self.file or source}: {beneath.get('unusable', 'no camera calibration')}; "
                "put a rig.yaml with a `camera` section in the recording, or pass --rig FILE"
            )
        beneath = {name: part for name, part in beneath.items() if name != "unusable"}
        if size and "camera" in beneath:
            beneath["camera"] = {"size": size, **beneath["camera"]}
        rig = rig_from(values, beneath, self.file or Path(str(source)))
        if self.height is None and self.pitch is None:
            return rig
        if self.height is None and rig.mount is None:
            raise InputError("--pitch says nothing without the camera's height; give --height too")
        mount = rig.mount or Mount((0, 0, 1))
        (x, y, z), (roll, pitch, yaw) = mount.position, mount.rpy_deg
        return replace(
            rig, mount=Mount((x, y, self.height or z), (roll, pitch if self.pitch is None else self.pitch, yaw))
        )

    def values(self, size: tuple[int, int] | None) -> Values:
        values = read_calibration(self.file, size) if self.file else {}
        if self.file is None or (other := values.pop("calibration", None)) is None:
            return values
        if not isinstance(other, str):
            raise InputError(f"{self.file}: calibration has {other!r}; give the path of a calibration file")
        own = values.get("camera")
        if isinstance(own, Mapping) and "size" in own:
            size = validated(_Sized, own, str(self.file)).size
        pointed = read_calibration(self.file.parent / other, size)
        if "calibration" in pointed:
            raise InputError(f"{self.file}: {other} points at a calibration itself; name that one here")
        for lens in _lenses(pointed):
            lens |= {"mask": str(Path(other).parent / lens["mask"])} if isinstance(lens.get("mask"), str) else {}
        return overlaid(pointed, values)

    def masks(self) -> set[Path]:
        """So that they are not taken for frames."""
        names = (lens.get("mask") for lens in _lenses(self.values(size=(1, 1))))
        return {(self.file.parent / name).resolve() for name in names if self.file and isinstance(name, str)}


def _lenses(values: Values) -> list[Values]:
    stereo = values.get("stereo")
    return [
        lens
        for lens in (values.get("camera"), isinstance(stereo, dict) and stereo.get("camera"))
        if isinstance(lens, dict)
    ]


def load_rig(file: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Rig:
    """Read a rig file, or another tool's calibration file. Raises `InputError` if it is missing or wrong.

    `size` is the images' width and height, for a calibration file that does not state it.
    """
    return rig_from(RigRequest(Path(file)).values(size), {}, Path(file))
