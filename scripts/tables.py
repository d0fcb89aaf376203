"""Markdown tables, and the marked blocks of the docs that hold them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
PAGES = (ROOT / "README.md", *sorted(DOCS.glob("*.md")))
BLOCK = re.compile(r"<!-- table: (?P<name>\S+) -->\n.*?<!-- end -->", re.S)


class Table(NamedTuple):
    """Measured figures. A task that gives several tables tells them apart by `part`."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    part: str = ""

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(f"| {' | '.join(map(figure, line))} |" for line in lines)


def figure(value: Any) -> str:
    """Return a cell's text. A float gets three significant digits, but is never rounded to tens."""
    if not isinstance(value, float):
        return str(value)
    return "none" if value != value else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def show(tables: Iterable[Table]) -> None:
    print(*(table.markdown() for table in tables), sep="\n\n")


def publish(name: str, text: str, pages: Iterable[Path] = PAGES) -> None:
    """Make `text` the content of every block with this name, or raise `LookupError` if no page has one."""
    block, found = f"<!-- table: {name} -->\n{text}\n<!-- end -->", False
    for page in pages:
        before = page.read_text(encoding="utf-8")
        if any(match["name"] == name for match in BLOCK.finditer(before)):
            after = BLOCK.sub(lambda match: block if match["name"] == name else match[0], before)
            page.write_text(after, encoding="utf-8")
            found = True
    if not found:
        raise LookupError(f"no page has a block for the table {name}")
