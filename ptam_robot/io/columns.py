"""Reads a table's header: which quantity each column holds, and in which unit."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.io import units
from ptam_robot.io.recordings.clock import in_stated_unit
from ptam_robot.io.text import Row, read_columns, read_numeric_table
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# A column's name, in lower case and without punctuation, gives its quantity. `{}` stands for an axis.
# No list of exact names would do, since ROS's exports put a field's whole path before its name.
_VECTORS = {
    "{}": r"(t|p|prs[a-z]|pos(ition)?|trans(lation)?|odom(etry)?)?{}|{}pos(ition)?|.*(position|translation){}",
    "w{}": r"(w|wrs[a-z]|g|gyro?(scope)?|omega|rate|ang(ular)?(vel|rate)?){}|{}gyro|.*angular(velocity)?{}",
    "a{}": r"(a|ars[a-z]|acc(el)?(eration|erometer)?|lin(ear)?acc(el)?){}|{}acc(el)?|.*linearacceleration{}",
    "v{}": r"(v|vrs[a-z]|vel(ocity)?|speed){}|.*linear{}",
    "m{}": r"(m|mag(netometer)?){}",
}
_QUANTITIES = {
    "timestamp": r"t|ts|time|(time|header|fieldheader)?stamps?",
    **{name.format(axis): pattern.replace("{}", axis) for name, pattern in _VECTORS.items() for axis in "xyz"},
    **{f"q{axis}": rf"(q|qrs|quat(ernion)?|o|ori){axis}|.*(orientation|rotation){axis}" for axis in "wxyz"},
    "yaw": r"yaw|theta|th|heading|psi|angle",
    "roll": r"roll",
    "pitch": r"pitch",
    "speed": r"v|vel(ocity)?|speed|linear(vel(ocity)?)?",
    "wheel": r"(enc(oder)?|wheel|ticks?|v)?(left|right)(enc(oder)?|wheel|ticks?|speed)?|v[lr]",
}
# These names have no axis in them. Where a quaternion's parts are numbered from zero, w comes first.
_OTHER_NAMES = {"rollrate": "wx", "pitchrate": "wy", "yawrate": "wz", "w": "qw", "q0": "qw"}
_NUMBERED_QUATERNION = {"q1": "qx", "q2": "qy", "q3": "qz"}
# A line with one of these words is a remark, even if it has a word for each column, as "odometry with x y" may. So is
# one that does not fit the rows, unless most of its words are known names, and more than half of this many.
_WORDS_OF_REMARKS = {"the", "of", "by", "from", "with", "at", "and"}
_MIN_NAMED_COLUMNS = 4
# The header is looked for in this many lines above the numbers.
_MAX_HEADER_LINES = 20
_UNITS = {
    "timestamp": units.TIMES,
    "yaw": units.ANGLES,
    **dict.fromkeys("xyz", units.LENGTHS),
    **{f"w{axis}": units.TURN_RATES for axis in "xyz"},
    **{f"a{axis}": units.ACCELERATIONS for axis in "xyz"},
}
_ALL_UNITS = {name for table in _UNITS.values() for name in table}
# These are known too, but no column that is read can have them.
_OTHER_UNITS = {"m/s", "ms^-1", "mm/s", "cm/s", "km/h", "ticks", "counts", "raw", "lsb"}


class Column(NamedTuple):
    """One field of a header."""

    text: str
    quantity: str  # its usual name, such as wx for gyro_x, or else its own
    unit: str

    @property
    def is_known(self) -> bool:
        return self.quantity in _QUANTITIES


class SplitStamp(NamedTuple):
    """The two columns of a stamp that is whole seconds and a fraction, as ROS and POSIX keep it."""

    whole: int
    fraction: int
    unit_s: float  # the fraction's

    @staticmethod
    def among(columns: Sequence[Column], near: int = 0) -> "SplitStamp | None":
        """Return the pair that is nearest to a column, since a table may hold several stamps."""
        stamps = [index for index, column in enumerate(columns) if column.quantity == "timestamp"]
        sizes = {
            index: units.TIMES.get(columns[index].unit, 1.0) for index in sorted(stamps, key=lambda i: abs(i - near))
        }
        whole = next((index for index, size in sizes.items() if size == 1), None)
        fraction = next((index for index, size in sizes.items() if size < 1), None)
        return None if whole is None or fraction is None else SplitStamp(whole, fraction, sizes[fraction])


class Table(NamedTuple):
    """A file of numbers. `columns` is empty unless its header has a name for each of them."""

    file: Path
    columns: list[Column]
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.rows[0].fields) if self.rows else len(self.columns)

    @property
    def header(self) -> str:
        return ",".join(column.text for column in self.columns)

    def renamed(self, names: Mapping[str, str]) -> "Table":
        """Return the table with some quantities taken for others, as a gyro's x is for wx."""
        return self._replace(columns=[c._replace(quantity=names.get(c.quantity, c.quantity)) for c in self.columns])

    def find(self, quantities: Sequence[str]) -> list[int] | None:
        """Return the column of each quantity, or None unless the header names them all."""
        # A message's own stamp is better than the time at which it was recorded.
        order = sorted(range(len(self.columns)), key=lambda index: "header" not in self.columns[index].text)
        found = {self.columns[index].quantity: index for index in reversed(order)}
        return [found[name] for name in quantities] if found.keys() >= set(quantities) else None

    def by_position(self, quantities: Sequence[str]) -> list[int]:
        """Return the first columns for these quantities, unless the header says that they hold something else."""
        pairs = list(zip(self.columns, quantities, strict=False))
        if any(column.is_known and column.quantity != name for column, name in pairs):
            raise InputError(
                f"{self.file}: its header names the columns {self.header}, but {','.join(quantities)} are needed; "
                "give those quantities, under those names"
            )
        if any(column.quantity != name for column, name in pairs):
            _log.warning(
                "%s: its columns %s are taken for %s; if they are in another order, give them those names",
                self.file,
                self.header,
                ",".join(quantities),
            )
        return list(range(len(quantities)))

    def read(self, indices: Sequence[int], quantities: Sequence[str]) -> Array:
        """Return these columns in SI units. Timestamps stay as they are, for `seconds` to explain."""
        factors = [
            1.0 if name == "timestamp" else self._unit(i, name) or 1.0
            for i, name in zip(indices, quantities, strict=True)
        ]
        with np.errstate(over="ignore"):
            return read_columns(self.file, indices, self.rows) * factors

    def seconds(self, index: int) -> Array | None:
        """Return a column of timestamps in seconds, or None unless the header states its unit."""
        if split := SplitStamp.among(self.columns, index):
            whole, fraction = read_columns(self.file, split[:2], self.rows).T
            if (whole == whole.round()).all() and (fraction * split.unit_s < 1).all():
                return whole + np.round(fraction * split.unit_s, 6)
        times = read_columns(self.file, [index], self.rows)[:, 0]
        return in_stated_unit(times, self._unit(index, "timestamp"), self.file)

    def _unit(self, index: int, quantity: str) -> float | None:
        """Return the size of a column's unit in SI units, or None if the header states none that is known."""
        unit = self.columns[index].unit if self.columns else ""
        if not unit or quantity not in _UNITS:
            return None
        if unit in (known := _UNITS[quantity]):
            return known[unit]
        text, usual = self.columns[index].text, next(iter(known))
        if unit in _ALL_UNITS | _OTHER_UNITS:
            raise InputError(
                f"{self.file}: its column {text} is in {unit}, which is no unit of {quantity}; give {usual}"
            )
        if quantity != "timestamp":
            _log.warning("%s: the unit of its column %s is not known, so it is taken as %s", self.file, text, usual)
        return None


def read_table(file: Path) -> Table:
    """Read a table of numbers with its header.

    That is the last line above the numbers whose words are mostly known names, or else just the last. A title may
    stand above it, and remarks or a row of units below it.
    """
    above, rows = read_numeric_table(file)
    lines = above[-_MAX_HEADER_LINES:] or [[]]
    parsed = [[] if _WORDS_OF_REMARKS & set(fields) else parse_header(fields) for fields in lines]
    headers = [_fitted(columns, len(rows[0].fields)) if rows else columns for columns in parsed]
    named = [index for index, columns in enumerate(headers) if 2 * sum(c.is_known for c in columns) > len(columns)]
    index = max(named, default=len(lines) - 1)
    columns = _with_units(headers[index], lines[index + 1]) if index + 1 < len(lines) else headers[index]
    table = Table(file, columns, rows)
    return table.renamed(_NUMBERED_QUATERNION if any(column.text == "q0" for column in columns) else {})


def _with_units(columns: list[Column], fields: Sequence[str]) -> list[Column]:
    """Give the columns the units in the line below their names, unless that is a remark.

    A row of units has a cell for each column. If it ends early, each of its units must suit its column.
    """
    stated = [field.strip("[]()-").replace(" ", "") for field in fields]
    pairs = list(zip(columns, stated + [""] * len(columns), strict=False))
    are_known = [unit in _ALL_UNITS | _OTHER_UNITS for unit in stated if unit]
    is_whole = len(stated) == len(columns) and 2 * sum(are_known) > len(are_known)
    if is_whole or all(unit in _UNITS.get(column.quantity, ()) for column, unit in pairs if unit):
        return [column._replace(unit=column.unit or unit) for column, unit in pairs]
    return columns


def _fitted(columns: list[Column], width: int) -> list[Column]:
    """Return one column for each of a row's fields, or none if the line above the rows is only a remark.

    Words may lead up to the names, as in "format: timestamp x y z". A row may also end before the names do, or after.
    """
    if len(columns) == width:
        return columns
    first, last = columns[:width], columns[-width:]
    names = max(first, last, key=lambda part: sum(column.is_known for column in part))
    is_header = 2 * sum(column.is_known for column in names) > max(len(names), _MIN_NAMED_COLUMNS)
    return names + [Column("", "", "")] * (width - len(names)) if is_header else []


def parse_header(fields: Sequence[str]) -> list[Column]:
    """Return the columns that a header's fields name. Spaces may have parted a unit in brackets from its name."""
    texts: list[str] = []
    for field in fields:
        if texts and (field.startswith(("[", "(")) or re.search(r"[\[(][^\])]*$", texts[-1])):
            texts[-1] += f" {field}"
        else:
            texts.append(field)
    return [_column(text) for text in texts]


def _column(text: str) -> Column:
    """Split a field such as `x [mm]`, `yaw_deg` or `time/s` into its quantity and its unit."""
    if bracketed := re.fullmatch(r"(.*?)[\[(](.*)[\])]", text):
        return Column(text, _quantity(bracketed[1]), bracketed[2].replace(" ", "").strip("-"))
    if len(bare := text.removeprefix("tv_")) > 1 and bare in units.TIMES:
        return Column(text, "timestamp", bare)
    for mark in re.finditer(r"[_/. ]", text):
        name, unit = _quantity(text[: mark.start()]), re.sub(r"[_ ]", "", text[mark.end() :])
        if name in _QUANTITIES and unit in _ALL_UNITS | _OTHER_UNITS:
            return Column(text, name, unit)
    return Column(text, _quantity(text), "")


def _quantity(name: str) -> str:
    letters = re.sub(r"[^a-z0-9]", "", name)
    matching = (usual for usual, pattern in _QUANTITIES.items() if re.fullmatch(pattern, letters))
    return _OTHER_NAMES.get(letters) or next(matching, name.strip())
