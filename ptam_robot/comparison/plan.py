"""What to compare: the command's arguments and the YAML plan, checked before anything runs."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ConfigDict, Field, NonNegativeInt

from ptam_robot.io.pipeline.config import RunConfig, layered_config, resolve_paths
from ptam_robot.io.yaml_file import read_yaml
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import Section, validated

# The readable part of a file name is cut to this length, well within the limits of file systems.
_MAX_SLUG_CHARS = 60


class External(Section):
    """Another system's trajectories. In the path, `{sequence}` stands for a recording's name, `{seed}` for a seed."""

    trajectory: str
    metric: bool = True


class _PlanFile(Section):
    """The keys of a plan file. docs/compare.md describes them."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    sources: tuple[str, ...] = ()
    scenes: tuple[str, ...] = ()
    modes: tuple[str, ...] = ("keyframe", "filter")
    seeds: tuple[NonNegativeInt, ...] = Field(default=(0,), min_length=1)
    variants: dict[str, dict[str, Any] | None] = Field(default={})
    external: dict[str, External | str] = Field(default={})


class Source(NamedTuple):
    """A recording or a simulated scene to compare on."""

    name: str
    path: Path | None  # None for a scene of the simulator, which is rendered anew for each seed


class Plan(NamedTuple):
    """A checked comparison, in which every variant runs on every source with every seed."""

    sources: list[Source]
    variants: dict[str, RunConfig]
    seeds: list[int]
    external: dict[str, External]


def make_plan(paths: Sequence[Path], file: Path | None, modes: str | None, flags: Mapping[str, Any]) -> Plan:
    """Combine the recordings at `paths` and the comma-separated `modes` with the plan `file`, if there is one.

    `flags` are options for every variant that does not set its own.
    """
    folder = file.parent if file else Path()
    stored = validated(_PlanFile, read_yaml(file) if file else {}, str(file))
    sources = _name_sources([*paths, *(folder / path for path in stored.sources)], stored.scenes)
    shared = ("options", {name: value for name, value in flags.items() if value is not None})
    chosen = stored.modes if modes is None else [mode.strip() for mode in modes.split(",") if mode.strip()]
    variants = {mode: layered_config([shared, ("--modes", {"mode": mode})]) for mode in chosen}
    for name, values in stored.variants.items():
        # A variant that is named after one of the chosen modes takes its place, and runs in that mode by default.
        mode = {"mode": name} if name in variants else {}
        origin = f"{file}, variant {name}"
        variants[name] = layered_config([shared, (origin, mode | resolve_paths(values or {}, folder))])
    external = {}
    for name, given in stored.external.items():
        if name in variants:
            raise InputError(f"{file}: {name} names both a variant and an external system; rename one")
        system = External(trajectory=given) if isinstance(given, str) else given
        external[name] = system.model_copy(update={"trajectory": str(folder / system.trajectory)})
    if not variants and not external:
        raise InputError(f"{file or '--modes'}: there is nothing to compare; name a mode or a variant")
    return Plan(sources, variants, list(dict.fromkeys(stored.seeds)), external)


def slug(name: str) -> str:
    """Return a file name that is safe on every system. Names that differ, even only in case, get different ones."""
    plain = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:_MAX_SLUG_CHARS]
    if name and plain == name:
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
    return f"{plain}.{digest}".lstrip(".")


def _name_sources(paths: Sequence[Path], scenes: Sequence[str]) -> list[Source]:
    """Check the sources, and name each recording by as many of the last parts of its path as make it unique."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such recording; check the path")
    if not paths and not scenes:
        raise InputError("there is nothing to compare on; give a recording, or a plan with sources or scenes")
    absolute = (Path(path).absolute() if path.name not in ("", "..") else path.resolve() for path in paths)
    depth = dict.fromkeys(absolute, 1)
    while True:
        names = {path: "/".join(path.parts[-count:]) for path, count in depth.items()}
        counts = Counter([*names.values(), *set(scenes)])
        clashing = [path for path, name in names.items() if counts[name] > 1]
        if not clashing:
            break
        depth |= {path: depth[path] + 1 for path in clashing}
    recordings = [Source(name, path) for path, name in names.items()]
    return recordings + [Source(scene, None) for scene in dict.fromkeys(scenes)]
