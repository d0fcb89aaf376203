"""The one place where text files are decoded and split, however they were saved."""

import codecs
import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(file: Path, most_mb: int = limits.TEXT_MB) -> str:
    try:
        with file.open("rb") as stream:  # a pipe has no size, so the read is bounded too
            large = (
                file.stat().st_size > most_mb * 2**20 or len(data := stream.read(most_mb * 2**20 + 1)) > most_mb * 2**20
            )
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; check the path and its permissions") from None
    if large:
        raise InputError(f"{file}: it is larger than the limit of {most_mb} MB for such a file; check the path")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # A legacy code page matters only in comments and file names, and a wrong name is reported later.
    text = data.decode(encoding, errors="replace").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{file}: this is not a text file; check the path")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ").replace("\u2212", "-")


class Row(NamedTuple):
    file: Path
    line: int
    fields: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {cause}")

    def number(self, index: int) -> float:
        if not is_number(self.fields[index]):
            raise self.error(f"{self.fields[index]!r} is not a number; correct or remove the line")
        return float(self.fields[index].replace(",", "."))


def is_number(field: str) -> bool:
    try:
        return math.isfinite(float(field.replace(",", ".")))
    except ValueError:
        return False


def read_rows(file: Path) -> Iterator[Row]:
    """The lines that are neither blank nor comments, each split at the separator that it uses."""
    return (row for row, comment in _lines(file) if not comment)


def _lines(file: Path) -> Iterator[tuple[Row, bool]]:
    for number, line in enumerate(read_text(file).split("\n"), 1):
        line = line.strip().rstrip(",;").strip()
        comment = bool(re.match(r"[\"']?#(?!N/A|[A-Z/0]+[!?])", line))  # #DIV/0! is a spreadsheet's damaged cell
        if line := line.lstrip("# ") if comment else line:
            yield Row(file, number, [field.strip("\"' ") for field in _split(line)]), comment


def read_numbered_rows(file: Path) -> tuple[list[str], list[Row]]:
    """The header (the last line above the numbers, comment or not) in lower case, and the rows of numbers."""
    lines = list(_lines(file))
    rows = [row for row, comment in lines if not comment]
    first = next((index for index, row in enumerate(rows) if all(map(is_number, row.fields))), len(rows))
    # A damaged first row must be reported, not taken for a header.
    while first > 0 and (2 * sum(map(is_number, fields := rows[first - 1].fields)) > len(fields) or _is_void(fields)):
        first -= 1
    above = [row for row, comment in lines if comment and (not rows or row.line < rows[0].line)] + rows[:first]
    return [field.lower() for field in above[-1].fields] if above else [], rows[first:]


def read_columns(file: Path, indices: Sequence[int], rows: Sequence[Row] | None = None) -> Array:
    """These columns of a table of numbers, or of its `rows` if they are read already."""
    rows = read_numbered_rows(file)[1] if rows is None else rows
    for row in rows:
        if len(row.fields) <= max(indices):
            raise row.error("a value is missing; complete or remove the line")
    return np.array([[row.number(index) for index in indices] for row in rows]).reshape(-1, len(indices))


def _is_void(fields: list[str]) -> bool:
    return all(field.lower().lstrip("-") in ("nan", "inf", "infinity", "n/a") for field in fields)


def _split(line: str) -> list[str]:
    separator = next((mark for mark in ";\t|" if mark in line), ",")
    # In "1,5 2,5" the commas are decimal marks; in "1,5, 2" they are not.
    if separator == "," and ("," not in line or re.search(r"(^|\s)[-+]?\d+,\d+([eE][-+]?\d+)?(\s|$)", line)):
        return line.split()
    if separator == "\t":
        return line.split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a field of absurd length, which is reported as no number
        return [line[:80]]
