"""The warnings of one run. Each is logged once, and kept with the latest figures that are known for it."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from ptam_robot.estimate import Finding
from ptam_robot.rig import Rig

_log = logging.getLogger("ptam_robot")


def with_finding(findings: tuple[Finding, ...], new: Finding) -> tuple[Finding, ...]:
    """Add a finding, or update the message of the one that it repeats.

    A message begins with a headline and a colon. Two findings are the same if their kinds and headlines are.
    """
    for index, old in enumerate(findings):
        if (old.kind, old.message.partition(":")[0]) == (new.kind, new.message.partition(":")[0]):
            return (*findings[:index], replace(old, message=new.message), *findings[index + 1 :])
    return (*findings, new)


def wheel_scale_message(ratio: float, rig: Rig) -> str:
    """Return the warning for wheels that report `ratio` times the travel that the camera measures on this rig."""
    if rig.stereo or rig.mount is None:
        causes = "their radius or units are wrong, or the stereo baseline is"
    else:
        height_m = rig.mount.position[2]
        causes = (
            f"their radius or units are wrong, or the camera's height is {ratio * height_m:.3g} m, not {height_m:.3g}"
        )
    return (
        f"the wheels and the camera disagree about distance: the wheels report {ratio:.2f} times the travel that the "
        f"camera sees, so either {causes}; check both, and correct the rig"
    )


class Findings:
    """Collects what the checks, the sensors and the front end notice. Only the tracking thread writes to it."""

    def __init__(self, stamp_at: Callable[[float], float] = float) -> None:
        """`stamp_at` turns the time of a finding into the source's stamp."""
        self._stamp_at = stamp_at
        self.all: tuple[Finding, ...] = ()
        self._announced = 0

    def report(self, kind: str, timestamp: float, message: str) -> None:
        """Record a finding. The `message` has the form "headline: what was measured; the remedy"."""
        self.extend([Finding(kind=kind, timestamp=timestamp, message=message)])

    def extend(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.all = with_finding(self.all, replace(finding, timestamp=self._stamp_at(finding.timestamp)))

    def announce(self) -> tuple[Finding, ...]:
        """Log and return the findings that are new since the last call."""
        new, self._announced = self.all[self._announced :], len(self.all)
        for finding in new:
            _log.warning("%s [%s]", finding.message, finding.kind)
        return new
