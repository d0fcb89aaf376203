"""The last step in building a rig: checking that it is plausible, and telling the user what was assumed."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.rigs.plausibility import baseline_doubt, lens_doubt, lens_fault
from ptam_robot.io.rigs.rig_file import SECTIONS
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")


class ResolvedRig(NamedTuple):
    """A rig, and where each of its sections comes from."""

    rig: Rig
    origins: Mapping[str, str] = {}


def checked_rig(rig: Rig, layers: Sequence[Calibration]) -> ResolvedRig:
    """Check a rig that was built from these `layers`, of which later ones win, and log the assumptions that stand.

    An impossible lens is refused. In a rig file it is only a warning, since that is where a user states what is
    unusual on purpose.
    """

    def giver(key: str) -> Calibration:
        return next(layer for layer in reversed(layers) if layer.states(key))

    lens = giver("camera.intrinsics")
    if (fault := lens_fault(rig.camera)) and not lens.is_rig_file:
        raise InputError(f"{lens.origin}: {fault}")
    for index, layer in enumerate(layers):
        for key, message in layer.assumptions.items():
            # A whole section is settled only by what replaces its main value.
            settling = {"camera": "camera.intrinsics", "stereo": "stereo.position"}.get(key, key)
            if not any(later.states(settling) for later in layers[index + 1 :]):
                _log.warning("%s", message)
    if doubt := fault or lens_doubt(rig.camera, giver("camera.size").states_size):
        _log.warning("%s: %s", lens.origin, doubt)
    if rig.stereo and (doubt := baseline_doubt(rig.stereo.position)):
        _log.warning("%s: %s", giver("stereo.position").origin, doubt)
    if rig.stereo and rig.stereo.camera is not rig.camera and (fault := lens_fault(rig.stereo.camera)):
        right = giver("stereo.camera.intrinsics")
        outcome = "is doubtful" if right.is_rig_file else "is left out"
        _log.warning("%s: the right camera %s, because %s", right.origin, outcome, fault)
        rig = rig if right.is_rig_file else replace(rig, stereo=None)
    units = rig.depth and rig.depth.units_per_metre
    other = next((layer for layer in layers if layer.depth_units not in (None, units)), None)
    if units and other and not giver("depth.units_per_metre").is_rig_file:
        doubt = f"its depth has {other.depth_units:g} units a metre, but {units:g} are taken"
        _log.warning("%s: %s; if that is wrong, give depth.units_per_metre in a rig file", other.origin, doubt)
    origins = {
        name: ", laid over ".join(layer.origin for layer in layers[::-1] if layer.states(name)) for name in SECTIONS
    }
    return ResolvedRig(rig, origins | {"camera": lens.origin})
