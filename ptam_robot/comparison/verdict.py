"""The summary of a comparison: each variant's medians over the seeds, and a verdict in a few sentences."""

import math
from collections import Counter
from itertools import groupby
from statistics import median
from typing import NamedTuple

from ptam_robot.comparison.results import COLUMNS, Row, Trial

# A variant whose coverage falls this far below the best cannot lead, since leaving frames out can lower its error.
_MAX_COVERAGE_SHORTFALL = 0.05
# Errors within this ratio of the lowest count as a tie, since so small a difference may be chance.
_MAX_TIE_RATIO = 1.1
# A variant that gave up early shrinks the shared frames, and must not decide between the others. So a variant is
# judged on the shared frames only if they are at least this share of its own.
_MIN_SHARED_FRAMES_SHARE = 0.8

MedianRows = dict[str, list[Row]]
"""For each recording, a row for each variant with its medians over the seeds that ran.

Beyond `COLUMNS`, a row has `seeds` and `ran`, the numbers of runs tried and finished; `rigid`, whether all the variants
that ran are in metres, so that no scale is fitted; and `shared`, the ATE of that kind on the shared frames.
"""


class Column(NamedTuple):
    """A column of the summary table."""

    key: str
    heading: str
    in_terminal: bool = False  # whether the terminal shows it too


TABLE = (
    Column("coverage", "Coverage", True),
    Column("losses", "Losses"),
    Column("ate_se3", "ATE rigid, m", True),
    Column("ate_sim3", "ATE scaled, m", True),
    Column("shared", "ATE on shared frames, m", True),
    Column("apart_sim3", "Apart, m", True),
    Column("scale_error_pct", "Scale error, %"),
    Column("rot_deg", "Rotation, °"),
    Column("rpe_m", "RPE, m/s"),
    Column("rpe_deg", "RPE, °/s"),
    Column("drift_pct", "Drift, %"),
    Column("nees", "NEES"),
    Column("track_ms_median", "Track, ms", True),
    Column("track_ms_p99", "99th pct., ms"),
    Column("cpu_ms_per_frame", "CPU, ms", True),
    Column("peak_rss_mb", "Memory, MB"),
)
PARALLEL_NOTE = "* Timed while other runs shared the machine. For timings to quote, use --jobs 1."


def median_rows(trials: list[Trial]) -> MedianRows:
    """Merge each recording's trials over their seeds. Those of one recording must be adjacent in the list."""
    medians = {}
    for sequence, group in groupby(trials, lambda trial: trial.sequence):
        by_variant = zip(*(trial.entries for trial in group), strict=True)
        rows = [_merge_seeds([entry.row for entry in entries]) for entries in by_variant]
        rigid = all(row["metric"] for row in rows if row["ran"])
        for row in rows:
            row |= {"rigid": rigid, "shared": row["shared_ate_se3" if rigid else "shared_ate_sim3"]}
        medians[sequence] = rows
    return medians


def _merge_seeds(rows: list[Row]) -> Row:
    """Return the medians of one variant's rows. Failed runs count only towards the coverage, as zero."""
    ran = [row for row in rows if row["status"] == "ok"]
    merged: Row = {key: _median([row.get(key) for row in (rows if key == "coverage" else ran)]) for key in COLUMNS}
    merged |= {
        "variant": rows[0]["variant"],
        "ran": len(ran),
        "seeds": len(rows),
        "metric": all(row["metric"] for row in ran),
    }
    merged |= {key: next((row[key] for row in rows if row.get(key)), "") for key in ("error", "baseline", "parallel")}
    if not merged["metric"]:
        merged["ate_se3"] = math.nan
    return merged


def _median(values: list[object]) -> float:
    """Return the median of the finite numbers among the values, or NaN if there are none."""
    numbers = [value for value in values if isinstance(value, int | float) and math.isfinite(value)]
    return median(numbers) if numbers else math.nan


def columns_in(medians: MedianRows) -> list[Column]:
    """Return the columns of the table in which at least one row has a value."""
    return [
        column for column in TABLE if any(math.isfinite(row[column.key]) for rows in medians.values() for row in rows)
    ]


def format_cell(row: Row, key: str) -> str:
    """Format one cell of the table. A timing gets an asterisk if other runs shared the machine."""
    value = row[key]
    if not math.isfinite(value):
        return "–"
    if key == "coverage":
        return f"{value:.2f}"
    text = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{text}*" if row["parallel"] and "_ms" in key else text


def failure_notes(medians: MedianRows) -> list[str]:
    """Return a line for each variant and recording with an error, such as a failed run or an unreadable reference."""
    notes = []
    for sequence, rows in medians.items():
        for row in (row for row in rows if row["error"]):
            failed = row["seeds"] - row["ran"]
            if not failed:
                how = ""
            elif not row["ran"]:
                how = " failed"
            else:
                how = f" failed with {failed} of {row['seeds']} seeds"
            notes.append(f"{row['variant']}{how} on {sequence}: {row['error']}")
    return notes


def leaders(rows: list[Row]) -> list[Row]:
    """Return the most accurate variant on one recording, followed by those that tie with it.

    Only variants that cover about as much of the recording as any other take part.
    """
    scored = [row for row in rows if math.isfinite(row["ate_sim3"])]
    best_coverage = max((row["coverage"] for row in scored), default=0)
    eligible = [row for row in scored if row["coverage"] >= best_coverage - _MAX_COVERAGE_SHORTFALL]
    eligible.sort(key=_judged_error)
    return [row for row in eligible if _judged_error(row) <= _MAX_TIE_RATIO * _judged_error(eligible[0])]


def _judged_error(row: Row) -> float:
    """Return a variant's ATE on the shared frames if those are most of its own, and otherwise on all its frames."""
    if row["shared_coverage"] >= _MIN_SHARED_FRAMES_SHARE * row["coverage"]:
        return row["shared"]
    return row["ate_se3" if row["rigid"] else "ate_sim3"]


def verdict(medians: MedianRows) -> tuple[list[str], dict[str, str]]:
    """Return the sentences on the whole comparison, and one sentence for each recording."""
    best = {sequence: leaders(rows) for sequence, rows in medians.items()}
    overall = [sentence for sentence in (_accuracy_sentence(medians, best), _cpu_sentence(medians)) if sentence]
    return overall, {sequence: _recording_sentence(rows, best[sequence]) for sequence, rows in medians.items()}


def _accuracy_sentence(medians: MedianRows, best: dict[str, list[Row]]) -> str:
    """Say on how many recordings each variant leads, given the leaders on each. Return "" if none had a contest."""
    judged = [rows for sequence, rows in best.items() if rows and len(medians[sequence]) > 1]
    if not judged:
        return ""
    wins = Counter(rows[0]["variant"] for rows in judged if len(rows) == 1)
    parts = [f"{name} on {count}" for name, count in wins.most_common()]
    if ties := len(judged) - wins.total():
        parts.append(f"a tie on {ties}")
    recordings = "recordings" if len(judged) > 1 else "recording"
    return f"Most accurate, of {len(judged)} {recordings}: {', '.join(parts)}."


def _cpu_sentence(medians: MedianRows) -> str:
    """Say on how many recordings each variant took the least CPU. Return "" if none had two timed variants."""
    timed = [[row for row in rows if math.isfinite(row["cpu_ms_per_frame"])] for rows in medians.values()]
    cheapest = Counter(min(rows, key=lambda row: row["cpu_ms_per_frame"])["variant"] for rows in timed if len(rows) > 1)
    if not cheapest:
        return ""
    caveat = " (timed in parallel)" if any(row["parallel"] for rows in timed for row in rows) else ""
    return f"Least CPU{caveat}: {', '.join(f'{name} on {count}' for name, count in cheapest.most_common())}."


def _recording_sentence(rows: list[Row], best: list[Row]) -> str:
    """Say which variants lead on one recording, and why the others do not. `best` holds the leaders."""
    if not any(row["ran"] for row in rows):
        return "Every run failed."
    if not best:
        return _no_reference_sentence(rows)
    names = ", ".join(row["variant"] for row in best)
    others = [row for row in rows if row not in best and math.isfinite(row["ate_sim3"])]
    if len(best) > 1:
        place = "are level"
    elif others:
        place = "leads"
    else:
        place = "alone was scored"
    alignment = "" if best[0]["rigid"] else " with the scale fitted"
    clauses = [f"{names} {place}, {_judged_error(best[0]):.3g} m off{alignment}"]
    for row in others:
        if row["coverage"] < best[0]["coverage"] - _MAX_COVERAGE_SHORTFALL:
            clauses.append(f"{row['variant']} covers only {row['coverage']:.0%}")
        else:
            clauses.append(f"{row['variant']} is {_judged_error(row):.3g} m off")
    return "; ".join(clauses) + "."


def _no_reference_sentence(rows: list[Row]) -> str:
    """Say how far each variant is from the baseline, on a recording where none could be scored."""
    apart = [
        f"{row['variant']} is {row['apart_sim3']:.3g} from {row['baseline']}"
        for row in rows
        if math.isfinite(row["apart_sim3"])
    ]
    unit = "metres" if any(row["metric"] and row["ran"] for row in rows) else "arbitrary units"
    return "There is no reference, so none is judged" + (f"; in {unit}, {', '.join(apart)}." if apart else ".")
