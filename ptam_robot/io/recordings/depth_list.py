"""The header of a `depth.txt` that this package wrote.

It states the unit, which would otherwise be lost when `--rig` takes the place of the recording's own rig file. It also
tells our depth images from a user's, which are never removed.
"""

import re
from pathlib import Path

from ptam_robot.io.text import is_number, read_text
from ptam_robot.support.errors import InputError


def header(units_per_metre: float) -> str:
    """Return the first lines of the list."""
    return f"# depth saved by ptam-robot at {float(units_per_metre)!r} units a metre\n# timestamp filename\n"


def stated_unit(file: Path) -> float | None:
    """Return the pixel value of one metre that the list's header states, or None if it has no such header."""
    try:
        found = re.search(r"# depth saved by ptam-robot at (\S+) units a metre", read_text(file))
    except InputError:
        return None
    return float(found[1].replace(",", ".")) if found and is_number(found[1]) else None
