"""Builds a rig from its three layers: the source's own calibration, a rig or calibration file, and the options."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.calibration_file import read_calibration
from ptam_robot.io.rigs.plausibility import centre_offset
from ptam_robot.io.rigs.resolved_rig import ResolvedRig, checked_rig
from ptam_robot.io.rigs.rig_file import SECTIONS, rig_from
from ptam_robot.rig import Mount, Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import overlaid, validated

# A lens whose centre lies within this share of this size from its middle was most likely calibrated at it.
_USUAL_SIZE = (640, 480)
_USUAL_SIZE_OFFSET_SHARE = 0.05


class _Sized(BaseModel):
    """The image size of a `camera` section, validated without the section's other keys."""

    size: tuple[int, int]


class RigRequest(NamedTuple):
    """What the user gives of the rig: a rig or calibration file, and a camera height and pitch that override it."""

    file: Path | None = None
    height: float | None = None  # metres above the floor
    pitch: float | None = None  # degrees, positive downwards

    def resolve(self, own: Sequence[Calibration], size: tuple[int, int] | None, source: object) -> ResolvedRig:
        """Build the rig by laying this request over the calibrations that a recording or a live source carries.

        `size` is the images' width and height, and `source` names the source in errors.
        """
        layers = self.layers(size)
        given = _merged(layers)
        if "camera" not in given and "camera" not in _merged(own) and set(given) <= SECTIONS:
            problem = next((layer.problem for layer in own if layer.problem), "no camera calibration")
            raise InputError(
                f"{self.file or source}: {problem}; "
                "put a rig.yaml with a `camera` section in the recording, or pass --rig FILE"
            )
        layers = [*(_beneath(layer, given, size) for layer in own), *layers]
        rig = rig_from(_merged(layers), self.file or Path(str(source)))
        if self.height is None and self.pitch is None:
            return checked_rig(rig, layers)
        rig = replace(rig, mount=self._changed(rig.mount))
        return checked_rig(rig, [*layers, self._options_layer()])

    def values(self) -> Values:
        """Return the values that the file gives, to see which sections it has. A size in them may be a placeholder."""
        return _merged(self.layers(size=(1, 1)))

    def likely_size(self) -> tuple[int, int] | None:
        """Return the image size that has the lens's centre in its middle, or None if the file states a size."""
        layers = self.layers(_USUAL_SIZE)
        giver = next((layer for layer in reversed(layers) if layer.states("camera.size")), None)
        if giver is None or giver.states_size:
            return None
        cx, cy = giver.values["camera"]["intrinsics"][2:]
        is_near = centre_offset(giver.values["camera"]["intrinsics"], _USUAL_SIZE) < _USUAL_SIZE_OFFSET_SHARE
        return _USUAL_SIZE if is_near or min(cx, cy) < 1 else (round(2 * cx + 1), round(2 * cy + 1))

    def layers(self, size: tuple[int, int] | None) -> list[Calibration]:
        """Return the files under the file's `calibration` key, and then the file itself."""
        if self.file is None:
            return []
        top = read_calibration(self.file, size)
        if (named := top.values.get("calibration")) is None:
            return [top.without("calibration")]
        names = named if isinstance(named, list) else [named]
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"{self.file}: calibration has {named!r}; give the path of a calibration file")
        if top.states("camera.size"):
            size = validated(_Sized, top.values["camera"], str(self.file)).size
        return [*(_referenced(self.file, name, size) for name in names), top.without("calibration")]

    def _changed(self, mount: Mount | None) -> Mount:
        """Return the mount with the height and the pitch of the options."""
        if self.height is None and mount is None:
            raise InputError("--pitch says nothing without the camera's height; give --height too")
        mount = mount or Mount((0, 0, 1))
        (x, y, z), (roll, pitch, yaw) = mount.position, mount.rpy_deg
        return Mount((x, y, self.height or z), (roll, pitch if self.pitch is None else self.pitch, yaw))

    def _options_layer(self) -> Calibration:
        """Return a layer that only records which of the mount's keys the options have changed."""
        options = {"position": ("--height", self.height), "rpy_deg": ("--pitch", self.pitch)}
        given = {key: flag for key, (flag, value) in options.items() if value is not None}
        return Calibration({"mount": given}, " and ".join(given.values()))

    def masks(self) -> set[Path]:
        """Return the resolved paths of the rig's masks, so that they are not taken for frames."""
        names = (lens.get("mask") for lens in _lenses(self.values()))
        return {(self.file.parent / name).resolve() for name in names if self.file and isinstance(name, str)}


def _merged(layers: Sequence[Calibration]) -> Values:
    return reduce(overlaid, (layer.values for layer in layers), {})


def _beneath(own: Calibration, given: Values, size: tuple[int, int] | None) -> Calibration:
    """Prepare a source's own lens for images of this size, and for lying under the `given` values."""
    if not (lens := own.values.get("camera")):
        return own
    if size and "size" not in lens:
        own = own.adding({"camera": {"size": size}})._replace(states_size=False)
    if isinstance(given.get("camera"), Mapping) and given["camera"].get("model", lens["model"]) != lens["model"]:
        return own.adding({"camera": {"distortion": ()}})  # Its coefficients belong to another lens model.
    return own


def _referenced(file: Path, name: str, size: tuple[int, int] | None) -> Calibration:
    """Return a calibration that the rig `file` names."""
    calibration = read_calibration(file.parent / name, size)
    if "calibration" in calibration.values:
        raise InputError(f"{file}: {name} points at a calibration itself; name that one here")
    for lens in _lenses(calibration.values):
        if isinstance(lens.get("mask"), str):  # Its path must become relative to the rig file.
            lens["mask"] = str(Path(name).parent / lens["mask"])
    return calibration


def _lenses(values: Mapping[str, Any]) -> list[Values]:
    """Return the lens sections of all the cameras, as far as the unvalidated `values` have them."""
    sections = (values, values.get("stereo"), values.get("depth"))
    lenses = (section.get("camera") for section in sections if isinstance(section, dict))
    return [lens for lens in lenses if isinstance(lens, dict)]


def load_rig(file: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Rig:
    """Read a rig file, or another tool's calibration file. Raises `InputError` if it is missing or wrong.

    `size` is the images' width and height, for a calibration file that does not state it. Whatever has to be assumed
    about the file is a warning on the logger `ptam_robot`.
    """
    layers = RigRequest(Path(file)).layers(size)
    rig = checked_rig(rig_from(_merged(layers), Path(file)), layers).rig
    if size is not None and tuple(size) != rig.camera.size:
        logging.getLogger("ptam_robot").warning(
            "%s: it is for %dx%d images, so images of %dx%d will be refused", file, *rig.camera.size, *size
        )
    return rig
