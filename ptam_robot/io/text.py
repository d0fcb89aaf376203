"""The one place where text files are decoded and split into fields, whatever their encoding and separator."""

import csv
import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

# Of a line that cannot be split, only this much is kept, so that the error which quotes it stays readable.
_MAX_QUOTED_CHARACTERS = 80
# A last row is compared with up to this many before it. A few typed numbers may have equal decimals by chance.
_COMPARED_ROWS = 100
_MIN_ALIKE_ROWS = 10

_log = logging.getLogger("ptam_robot")


def read_text(file: Path, max_mb: int = limits.MAX_TEXT_MB) -> str:
    """Return a file's text, decoded from UTF-8, UTF-16 or UTF-32.

    Line endings, no-break spaces and Unicode minus signs are replaced by their plain forms. A file that is unreadable,
    binary or larger than `max_mb` raises `InputError`.
    """
    max_bytes = max_mb * 2**20
    try:
        with file.open("rb") as stream:  # A pipe has no size, so the read is bounded too.
            too_large = file.stat().st_size > max_bytes or len(data := stream.read(max_bytes + 1)) > max_bytes
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; check the path and its permissions") from None
    if too_large:
        raise InputError(f"{file}: it is larger than the limit of {max_mb} MB for such a file; check the path")
    # JSON's rule goes by the first bytes alone. Detectors such as charset-normalizer misread short or cut files.
    # A legacy code page matters only in comments and file names, and a wrong name is reported later.
    text = data.decode(json.detect_encoding(data), errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{file}: this is not a text file; check the path")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ").replace("\u2212", "-")


class Row(NamedTuple):
    """One line of a text file, split into fields. It knows its file and line number for error messages."""

    file: Path
    line: int
    fields: list[str]

    def error(self, cause: str) -> InputError:
        """Return an error whose message names this row's file and line."""
        return InputError(f"{self.file}, line {self.line}: {cause}")

    def number(self, index: int) -> float:
        """Return a field as a float, or raise `InputError` if it is not a finite number."""
        if not is_number(self.fields[index]):
            raise self.error(f"{self.fields[index]!r} is not a number; correct or remove the line")
        return float(self.fields[index].replace(",", "."))


def is_number(field: str) -> bool:
    """Return whether the field is a finite number, with a decimal point or a decimal comma."""
    try:
        return math.isfinite(float(field.replace(",", ".")))
    except ValueError:
        return False


def read_rows(file: Path) -> Iterator[Row]:
    """Return the lines that are neither blank nor comments, each split at the separator that it uses."""
    return (row for row, comment in _lines(file, read_text(file)) if not comment)


def read_log_lines(file: Path) -> list[tuple[Row, bool]]:
    """Return the `_lines` of a file that grows by rows. A last row that a power cut has torn is skipped."""
    text = read_text(file)
    lines = list(_lines(file, text))
    if text.rpartition("\n")[2].strip() and lines and not lines[-1][1]:
        *before, last = (row for row, comment in lines[-_COMPARED_ROWS:] if not comment)
        if _is_torn(last.fields, [row.fields for row in before if any(f[:1].isdigit() for f in row.fields)]):
            _log.warning("%s, line %d: it is cut short, as by a power cut, so it is skipped", file, last.line)
            return lines[:-1]
    return lines


def _is_torn(last: list[str], before: list[list[str]]) -> bool:
    """Return whether a row without a line ending is only the beginning of one like those before it."""
    if len(before) < 2:
        return False
    if len(last) < min(map(len, before)) or (not is_number(last[-1]) and all(is_number(row[-1]) for row in before)):
        return True
    # A number that is cut is still a number. But a logger gives each the same decimals, and each image the same suffix.
    *usual, own = (len(re.split(r"[.,]", row[-1])[-1]) if re.search(r"[.,]", row[-1]) else 0 for row in (*before, last))
    return len(set(usual)) == 1 and own < usual[0] and (len(before) >= _MIN_ALIKE_ROWS or not is_number(last[-1]))


def _lines(file: Path, text: str) -> Iterator[tuple[Row, bool]]:
    """Yield each line that is not blank, with whether it is a comment. A comment loses its `#`."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip().rstrip(",;").strip()
        # #N/A, #DIV/0! and the like are a spreadsheet's damaged cells, and do not begin a comment.
        is_comment = bool(re.match(r"[\"']?#(?!N/A|[A-Z/0]+[!?])", line))
        if is_comment:
            line = line.lstrip("# ")
        if line:
            yield Row(file, number, [field.strip("\"' ") for field in _split(line)]), is_comment


def read_numeric_table(file: Path) -> tuple[list[list[str]], list[Row]]:
    """Return the fields of each line above the numbers, comment or not, in lower case, and the rows of numbers."""
    lines = read_log_lines(file)
    rows = [row for row, comment in lines if not comment]
    numeric = (index for index, row in enumerate(rows) if all(map(is_number, row.fields)))
    # A damaged first row must be reported, not taken for a header. So must numbers that all have some other form.
    like_numbers = (index for index, row in enumerate(rows) if all(re.match(r"[-+(]?\.?\d", f) for f in row.fields))
    first = next(chain(numeric, like_numbers), len(rows))
    while first > 0 and _is_damaged_data(rows[first - 1].fields):
        first -= 1
    end = rows[first].line if first < len(rows) else math.inf
    return [[field.lower() for field in row.fields] for row, _ in lines if row.line < end], rows[first:]


def read_columns(file: Path, indices: Sequence[int], rows: Sequence[Row] | None = None) -> Array:
    """Return the columns `indices` of a table of numbers. Pass its `rows` if they have been read already."""
    rows = read_numeric_table(file)[1] if rows is None else rows
    for row in rows:
        if len(row.fields) <= max(indices):
            raise row.error("a value is missing; complete or remove the line")
    return np.array([[row.number(index) for index in indices] for row in rows]).reshape(-1, len(indices))


def _is_damaged_data(fields: list[str]) -> bool:
    """Return whether a row is a row of data that failed to parse: mostly numbers, or placeholders alone."""
    mostly_numbers = 2 * sum(map(is_number, fields)) > len(fields)
    return mostly_numbers or all(field.lower().lstrip("-") in ("nan", "inf", "infinity", "n/a") for field in fields)


def _split(line: str) -> list[str]:
    """Split a line at its semicolons, tabs, bars, commas or spaces, in that order of preference.

    `csv.Sniffer` takes decimal commas for separators, and gives up on a title or on columns aligned with spaces.
    """
    separator = next((mark for mark in ";\t|" if mark in line), ",")
    # In "1,5 2,5" the commas are decimal marks; in "1,5, 2" they are not.
    if separator == "," and ("," not in line or re.search(r"(^|\s)[-+]?\d+,\d+([eE][-+]?\d+)?(\s|$)", line)):
        return line.split()
    if separator == "\t":
        return line.split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A field is absurdly long. The caller will report that it is not a number.
        return [line[:_MAX_QUOTED_CHARACTERS]]
