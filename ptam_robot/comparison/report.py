"""Writing a comparison's report.html, a single file that needs no network and runs no script."""

import base64
import warnings
from html import escape
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from ptam_robot.comparison.figures import STYLE, TrialFigures, accuracy_against_cpu
from ptam_robot.comparison.plan import slug
from ptam_robot.comparison.results import Row, Trial, warning_notes
from ptam_robot.comparison.verdict import (
    PARALLEL_NOTE,
    MedianRows,
    columns_in,
    failure_notes,
    format_cell,
    leaders,
    verdict,
)
from ptam_robot.support.files import write_whole

# Only the point clouds in a figure are rasterised. Their resolution trades sharpness against the report's size.
_RASTER_DPI = 130

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>ptam-robot comparison</title><style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 1300px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccd; margin-top: 2em } .lead { font-size: 1.25em; margin: .3em 0 }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .3em .55em; text-align: right; border-bottom: 1px solid #e3e5ea } th { vertical-align: bottom }
tbody { border-top: 2px solid #99a }
.name { text-align: left } .best td { background: #e8f4ea; font-weight: 600 } .failed { color: #a22 }
.note, figcaption { color: #566; font-size: 13px } figure { margin: 1.5em 0 } img { width: 100%; max-width: 900px }
</style></head><body><h1>ptam-robot comparison</h1>"""
# Each kind of figure has a section, with a heading and a note.
_SECTIONS = {
    "paths": (
        "Paths from above",
        "Each path is aligned to the reference; its scale is fitted only if it is not in metres.",
    ),
    "error": ("Error over time", "After the same alignment. A gap is a stretch without poses."),
    "components": ("The six pose components", "z is up, and a camera that looks along x has no roll, pitch or yaw."),
    "cpu": ("Accuracy against CPU", "Lower left is better. A hollow mark covers less than 90 % of its recording."),
    "maps": ("Maps", "From above, coloured by height."),
}
_METHOD = """Each figure is the median over the seeds, and the pictures show the first seed. ATE is the RMS position
error after a rigid alignment, or with the scale fitted too. Shared frames are those for which every variant has a pose;
their ATE is rigid if all are in metres. The verdict goes by it, among the variants that cover within 0.05 of the most,
and by the whole ATE where few frames are shared. Errors within a tenth of each other are level. A consistent estimator
has a NEES of 6, an overconfident one more, and a cautious one less."""


def write_report(out: Path, trials: list[Trial], medians: MedianRows) -> None:
    """Write report.html into the folder `out`, and its figures as SVG into `figures/` there."""
    overall, by_sequence = verdict(medians)
    parts = [_HEAD, "<h2>Verdict</h2>", *(f'<p class="lead">{escape(sentence)}</p>' for sentence in overall), "<ul>"]
    parts += [f"<li><b>{escape(sequence)}</b>: {escape(sentence)}</li>" for sequence, sentence in by_sequence.items()]
    parts += [*(f'<li class="failed">{escape(note)}</li>' for note in failure_notes(medians)), "</ul>", _table(medians)]
    if notes := warning_notes(trials):
        parts += ["<h2>Warnings</h2><ul>", *(f'<li class="failed">{escape(note)}</li>' for note in notes), "</ul>"]
    if any(row["parallel"] for rows in medians.values() for row in rows):
        parts.append(f'<p class="note">{PARALLEL_NOTE}</p>')
    parts.append(f'<p class="note">{_METHOD}</p>')
    pictures = _save_figures(out / "figures", trials, medians)
    for kind, (heading, note) in _SECTIONS.items():
        if pictures[kind]:
            parts += [f'<h2>{heading}</h2><p class="note">{note}</p>', *pictures[kind]]
    write_whole(out / "report.html", "\n".join([*parts, "</body></html>\n"]).encode(errors="replace"))


def _table(medians: MedianRows) -> str:
    """Return the summary table as HTML, with a group of rows for each recording."""
    columns = columns_in(medians)
    lines = [
        '<tr><th class="name">Recording</th><th class="name">Variant</th>'
        + "".join(f"<th>{column.heading}</th>" for column in columns)
        + "</tr>"
    ]
    for sequence, rows in medians.items():
        best = leaders(rows)
        lines.append("<tbody>")
        for row in rows:
            names = "".join(f'<td class="name">{escape(name)}</td>' for name in (sequence, row["variant"]))
            cells = "".join(f"<td>{format_cell(row, column.key)}</td>" for column in columns)
            lines.append(f'<tr class="{_row_class(row, best)}">{names}{cells}</tr>')
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def _row_class(row: Row, best: list[Row]) -> str:
    """Return the CSS class that marks a leading or a failed variant."""
    if row in best:
        return "best"
    return "" if row["ran"] else "failed"


def _save_figures(folder: Path, trials: list[Trial], medians: MedianRows) -> dict[str, list[str]]:
    """Save the figures, and return their HTML by section. Each recording shows its first seed with a reference."""
    folder.mkdir(exist_ok=True)
    pictures: dict[str, list[str]] = {kind: [] for kind in _SECTIONS}
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # A name may have characters that the font lacks, and Euler angles may be singular. Neither spoils a figure.
        warnings.filterwarnings("ignore", "Glyph|Gimbal")
        for sequence in medians:
            trial = next((trial for trial in trials if trial.sequence == sequence and trial.reference), None)
            if trial is None:
                continue
            for kind, figure in TrialFigures(trial):
                pictures[kind].append(_save_and_embed(figure, folder / f"{slug(sequence)}-{kind}.svg", sequence))
        if overall := accuracy_against_cpu(medians):
            pictures["cpu"].append(_save_and_embed(overall, folder / "accuracy-against-cpu.svg", "All recordings"))
    return pictures


def _save_and_embed(figure: Figure, file: Path, caption: str) -> str:
    """Save a figure as SVG without a date, so that it repeats exactly, and return HTML that holds a copy of it."""
    figure.savefig(file, dpi=_RASTER_DPI, metadata={"Date": None})
    data = base64.b64encode(file.read_bytes()).decode()
    caption = escape(caption)
    return (
        f"<figure><figcaption><b>{caption}</b> · figures/{file.name}</figcaption>"
        f'<img alt="{caption}" src="data:image/svg+xml;base64,{data}"></figure>'
    )
