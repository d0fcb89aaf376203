"""The rig file's schema, as docs/inputs.md describes it, and the conversions between its values and a `Rig`."""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from pydantic import Field, PositiveFloat

from ptam_robot.geometry.camera import Camera, lens_values
from ptam_robot.io.images import read_grey, write_image
from ptam_robot.rig import Depth, Imu, Mount, Rig, Stereo, Target
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import write_whole
from ptam_robot.support.validation import Section, validated

_Pair = tuple[float, float]
_Triple = tuple[float, float, float]

# A sensor's latency is far below this, so a larger time offset is taken for a mistake, such as milliseconds.
_MAX_TIME_OFFSET_S = 5
# These are the keys of the odometry's section, with the fields of `Rig` that they fill.
_ODOMETRY_FIELDS = {
    "time_offset_s": "odometry_offset_s",
    **{key: f"odometry_{key}" for key in ("scale", "side_gain", "turn_gain", "veer_rad_m")},
}


class _Lens(Section):
    model: str
    size: tuple[int, int]
    intrinsics: tuple[float, float, float, float]
    distortion: tuple[float, ...] = ()
    mask: str | None = None


class _Camera(_Lens):
    fps: PositiveFloat | None = None
    readout_s: float | None = None


class _Mount(Section):
    position: _Triple
    rpy_deg: _Triple = (0.0, 0.0, 0.0)


class _Target(Section):
    size: tuple[PositiveFloat, PositiveFloat]
    corners: tuple[_Pair, _Pair, _Pair, _Pair] | None = None


class _Stereo(Section):
    position: _Triple
    rotation_deg: _Triple = (0.0, 0.0, 0.0)
    camera: _Lens | None = None


class _Sampled(Section):
    time_offset_s: float = Field(default=0.0, ge=-_MAX_TIME_OFFSET_S, le=_MAX_TIME_OFFSET_S)


class _Odometry(_Sampled):
    scale: float | None = None
    side_gain: float | None = None
    turn_gain: float | None = None
    veer_rad_m: float | None = None


class _Gyro(_Sampled):
    rotation_deg: _Triple | None = None


class _Imu(_Sampled):
    rotation_deg: _Triple | None = None
    position: _Triple | None = None
    gyro_noise: PositiveFloat | None = None
    gyro_walk: PositiveFloat | None = None
    accel_noise: PositiveFloat | None = None
    accel_walk: PositiveFloat | None = None


class _Depth(Section):
    time_offset_s: float = 0.0  # It has no limit, since a depth camera may count from its own start.
    units_per_metre: PositiveFloat | None = None
    camera: _Lens | None = None
    position: _Triple = (0.0, 0.0, 0.0)
    rotation_deg: _Triple = (0.0, 0.0, 0.0)


class _RigFile(Section):
    camera: _Camera
    mount: _Mount | None = None
    target: _Target | None = None
    stereo: _Stereo | None = None
    depth: _Depth | None = None
    gyro: _Gyro | None = None
    imu: _Imu | None = None
    odometry: _Odometry | None = None


SECTIONS = set(_RigFile.model_fields)


def rig_from(values: Mapping[str, Any], file: Path) -> Rig:
    """Validate the `values` of `file`, and build the rig. Masks are read from paths relative to `file`."""
    parsed = validated(_RigFile, values, str(file))
    mount, target, stereo = parsed.mount, parsed.target, parsed.stereo
    try:
        camera = _camera(parsed.camera, file.parent)
        right = _camera(stereo.camera, file.parent) if stereo and stereo.camera else camera
        odometry = parsed.odometry.model_dump(exclude_none=True) if parsed.odometry else {}
        return Rig(
            camera,
            Mount(mount.position, mount.rpy_deg) if mount else None,
            target=Target(target.size, target.corners) if target else None,
            stereo=Stereo(right, stereo.position, stereo.rotation_deg) if stereo else None,
            fps=parsed.camera.fps,
            gyro_rotation_deg=parsed.gyro.rotation_deg if parsed.gyro else None,
            gyro_offset_s=parsed.gyro.time_offset_s if parsed.gyro else 0.0,
            readout_s=parsed.camera.readout_s,
            depth=_depth(parsed.depth, file.parent) if parsed.depth else None,
            imu=Imu(**parsed.imu.model_dump(exclude_none=True)) if parsed.imu else None,
            **{_ODOMETRY_FIELDS[key]: value for key, value in odometry.items()},
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def save_rig(rig: Rig, file: Path) -> None:
    """Write the rig file, and its masks beside it."""
    values: dict[str, Any] = {"camera": _lens_values(rig.camera, file.with_name("mask.png"))}
    if rig.fps:
        values["camera"]["fps"] = rig.fps
    values["camera"]["readout_s"] = rig.readout_s
    parts = (("mount", rig.mount), ("target", rig.target), ("imu", rig.imu))
    values |= {name: asdict(part) for name, part in parts if part}
    if rig.stereo:
        values["stereo"] = {"position": rig.stereo.position, "rotation_deg": rig.stereo.rotation_deg}
        if rig.stereo.camera is not rig.camera:
            values["stereo"]["camera"] = _lens_values(rig.stereo.camera, file.with_name("mask_right.png"))
    if depth := rig.depth:
        lens = depth.camera and _lens_values(depth.camera, file.with_name("mask_depth.png"))
        values["depth"] = vars(depth) | {"camera": lens}
    if rig.gyro_rotation_deg is not None or rig.gyro_offset_s:
        values["gyro"] = {"rotation_deg": rig.gyro_rotation_deg, "time_offset_s": rig.gyro_offset_s}
    stated = {key: name for key, name in _ODOMETRY_FIELDS.items() if getattr(rig, name) != getattr(Rig, name)}
    values["odometry"] = {key: getattr(rig, name) for key, name in stated.items()} or None
    plain = _RigFile.model_validate(values).model_dump(mode="json", exclude_none=True)
    write_whole(file, yaml.safe_dump(plain, sort_keys=False, default_flow_style=None).encode())


def _camera(lens: _Lens, folder: Path) -> Camera:
    """Build the camera of a lens section, with its mask read from a path relative to `folder`."""
    mask = read_grey(folder / lens.mask) if lens.mask else None
    if lens.mask and mask is None:
        raise InputError(f"cannot read the mask {folder / lens.mask}; give an image's path relative to this file")
    return Camera(lens.model.lower(), lens.size, lens.intrinsics, lens.distortion, mask)


def _depth(section: _Depth, folder: Path) -> Depth:
    camera = _camera(section.camera, folder) if section.camera else None
    return Depth(camera=camera, **section.model_dump(exclude={"camera"}))


def _lens_values(camera: Camera, mask_file: Path) -> dict[str, Any]:
    """Return the camera's lens section, and write its mask, if it has one, to `mask_file`.

    If a different image has that name, as another rig file's mask may, the name is given a number.
    """
    values = lens_values(camera)
    if camera.mask is not None:
        names = (mask_file.with_stem(f"{mask_file.stem}_{number}") for number in count(2))
        while mask_file.exists() and not (
            (existing := read_grey(mask_file)) is not None and np.array_equal(existing > 0, camera.mask > 0)
        ):
            mask_file = next(names)
        if not mask_file.exists():
            write_image(mask_file, (camera.mask > 0).astype("uint8") * 255)
        values["mask"] = mask_file.name
    return values
