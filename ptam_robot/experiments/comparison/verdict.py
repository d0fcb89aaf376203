"""The rows boiled down over their seeds, and what they say in a few sentences."""

import math
from collections import Counter
from itertools import groupby
from statistics import median
from typing import NamedTuple

from ptam_robot.experiments.comparison.results import COLUMNS, Row, Trial

_AS_COMPLETE = 0.05  # a variant that covers this much less than the best is out of the running
_AS_ACCURATE = 1.1

Standings = dict[str, list[Row]]
"""For each sequence, a row for each variant: the medians over the seeds that ran."""


class Column(NamedTuple):
    key: str
    heading: str
    brief: bool = False  # shown in the terminal too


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


def standings_of(trials: list[Trial]) -> Standings:
    standings = {}
    for sequence, group in groupby(trials, lambda trial: trial.sequence):
        rows = [
            _over_seeds([entry.row for entry in own]) for own in zip(*(trial.entries for trial in group), strict=True)
        ]
        rigid = all(row["metric"] for row in rows if row["ran"])
        for row in rows:
            row |= {"rigid": rigid, "shared": row["shared_ate_se3" if rigid else "shared_ate_sim3"]}
        standings[sequence] = rows
    return standings


def _over_seeds(rows: list[Row]) -> Row:
    ran = [row for row in rows if row["status"] == "ok"]
    merged: Row = {key: _median([row.get(key) for row in (rows if key == "coverage" else ran)]) for key in COLUMNS}
    merged |= {
        "variant": rows[0]["variant"],
        "ran": len(ran),
        "seeds": len(rows),
        "metric": all(row["metric"] for row in ran),
    }
    merged |= {key: next((row[key] for row in rows if row.get(key)), "") for key in ("error", "baseline", "parallel")}
    return merged | ({} if merged["metric"] else {"ate_se3": math.nan})


def _median(values: list[object]) -> float:
    numbers = [value for value in values if isinstance(value, int | float) and math.isfinite(value)]
    return median(numbers) if numbers else math.nan


def columns_in(standings: Standings) -> list[Column]:
    return [
        column for column in TABLE if any(math.isfinite(row[column.key]) for rows in standings.values() for row in rows)
    ]


def shown(row: Row, key: str) -> str:
    if not math.isfinite(value := row[key]):
        return "–"
    text = f"{value:.2f}" if key == "coverage" else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return text + "*" * bool(row["parallel"] and "_ms" in key)


def troubles(standings: Standings) -> list[str]:
    notes = []
    for sequence, rows in standings.items():
        for row in (row for row in rows if row["error"]):
            failed = row["seeds"] - row["ran"]
            how = (
                "" if not failed else " failed" if not row["ran"] else f" failed with {failed} of {row['seeds']} seeds"
            )
            notes.append(f"{row['variant']}{how} on {sequence}: {row['error']}")
    return notes


def leaders(rows: list[Row]) -> list[Row]:
    """The most accurate of those that cover about as much as any, and whichever come within a tenth of it."""
    scored = [row for row in rows if math.isfinite(row["ate_sim3"])]
    most = max((row["coverage"] for row in scored), default=0)
    running = sorted((row for row in scored if row["coverage"] >= most - _AS_COMPLETE), key=_error)
    return [row for row in running if _error(row) <= _AS_ACCURATE * _error(running[0])]


def _error(row: Row) -> float:
    # A variant that gave up early shrinks the shared frames, and must not decide between the others.
    whole = row["ate_se3" if row["rigid"] else "ate_sim3"]
    return row["shared"] if row["shared_coverage"] >= 0.8 * row["coverage"] else whole


def verdict(standings: Standings) -> tuple[list[str], dict[str, str]]:
    """Sentences on the whole, and one for each sequence."""
    best = {sequence: leaders(rows) for sequence, rows in standings.items()}
    judged = [rows for sequence, rows in best.items() if rows and len(standings[sequence]) > 1]
    wins, whole = Counter(rows[0]["variant"] for rows in judged if len(rows) == 1), []
    if judged:
        parts = [f"{name} on {count}" for name, count in wins.most_common()]
        parts += [f"a tie on {ties}"] if (ties := len(judged) - wins.total()) else []
        whole.append(f"Most accurate, of {len(judged)} recording{'s' * (len(judged) > 1)}: {', '.join(parts)}.")
    timed = [[row for row in rows if math.isfinite(row["cpu_ms_per_frame"])] for rows in standings.values()]
    cheapest = Counter(min(rows, key=lambda row: row["cpu_ms_per_frame"])["variant"] for rows in timed if len(rows) > 1)
    if cheapest:
        doubt = " (timed in parallel)" if any(row["parallel"] for rows in timed for row in rows) else ""
        whole.append(f"Least CPU{doubt}: {', '.join(f'{name} on {count}' for name, count in cheapest.most_common())}.")
    return whole, {sequence: _sentence(rows, best[sequence]) for sequence, rows in standings.items()}


def _sentence(rows: list[Row], best: list[Row]) -> str:
    if not any(row["ran"] for row in rows):
        return "Every run failed."
    if not best:
        apart = [
            f"{row['variant']} is {row['apart_sim3']:.3g} from {row['baseline']}"
            for row in rows
            if math.isfinite(row["apart_sim3"])
        ]
        unit = "metres" if any(row["metric"] and row["ran"] for row in rows) else "arbitrary units"
        return "There is no reference, so none is judged" + (f"; in {unit}, {', '.join(apart)}." if apart else ".")
    names, others = (
        ", ".join(row["variant"] for row in best),
        [row for row in rows if row not in best and math.isfinite(row["ate_sim3"])],
    )
    place = "are level" if len(best) > 1 else "leads" if others else "alone was scored"
    said = f"{names} {place}, {_error(best[0]):.3g} m off"
    behind = [
        f"{row['variant']} covers only {row['coverage']:.0%}"
        if row["coverage"] < best[0]["coverage"] - _AS_COMPLETE
        else f"{row['variant']} is {_error(row):.3g} m off"
        for row in others
    ]
    return "; ".join([said + ("" if best[0]["rigid"] else " with the scale fitted"), *behind]) + "."
