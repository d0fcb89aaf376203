"""One layer of a rig: the values that a file or a recording gives, with what had to be assumed to read them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ptam_robot.support.validation import overlaid

Values = dict[str, Any]  # a rig file or one of its sections, before validation


class Calibration(NamedTuple):
    """The values of one layer. Its assumptions are told to the user only if no later layer settles them."""

    values: Mapping[str, Any] = {}
    origin: str = ""  # where the values come from, in words
    assumptions: Mapping[str, str] = {}  # the message about each, by the dotted key of the rig file that settles it
    problem: str = ""  # why a recording's own lens cannot be used, which matters only if no later layer has one
    is_rig_file: bool = False
    states_size: bool = True  # false if its lens was given the size of the images
    depth_units: float | None = None  # per metre, as another system's settings state them for some recording

    def states(self, key: str) -> bool:
        """Return whether the layer gives a value for a dotted key."""
        value: Any = self.values
        for name in key.split("."):
            if not isinstance(value, Mapping) or name not in value:
                return False
            value = value[name]
        return True

    def adding(self, values: Mapping[str, Any], assumptions: Mapping[str, str] | None = None) -> "Calibration":
        """Return the layer with more values and assumptions from the same origin."""
        return self._replace(
            values=overlaid(self.values, values), assumptions={**self.assumptions, **(assumptions or {})}
        )

    def under(self, section: str) -> "Calibration":
        """Return the layer moved into a section, as a right camera's lens is into `stereo`."""
        assumptions = {f"{section}.{key}": message for key, message in self.assumptions.items()}
        return self._replace(values={section: dict(self.values)}, assumptions=assumptions)

    def without(self, section: str) -> "Calibration":
        """Return the layer without a section, and without what was assumed about it."""
        return self._replace(
            values={name: part for name, part in self.values.items() if name != section},
            assumptions={key: text for key, text in self.assumptions.items() if key.partition(".")[0] != section},
        )

    def naming(self, name: object) -> "Calibration":
        """Return the layer with the name of its file or its topic in front of each assumption."""
        return self._replace(assumptions={key: f"{name}: {message}" for key, message in self.assumptions.items()})
