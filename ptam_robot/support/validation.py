"""Merging trees of settings, and validating them against a model with a message for the user."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ptam_robot.support.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

# A known key is suggested only if difflib's ratio reaches this, so that the suggestion is a likely misspelling.
_MIN_KEY_SIMILARITY = 0.7


class Section(BaseModel):
    """The base of settings models. They are immutable, and refuse unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def validated(model: type[Model], values: Mapping[str, Any], origin: str) -> Model:
    """Build `model` from `values`, or raise an `InputError` that starts with `origin`, the name of their source."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        # A misspelt key also makes the right one count as missing, so an unknown key is reported first.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_explain(model, error)}") from None


def _explain(model: type[BaseModel], error: Mapping[str, Any]) -> str:
    """Return the cause and the remedy of one of pydantic's errors, in words for the user."""
    key = ".".join(part for part in error["loc"] if isinstance(part, str))
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return _explain_unknown_key(model, key, error["input"])
    if error["type"] == "missing":
        lacks = "lacks a value" if isinstance(error["loc"][-1], int) else "is missing"
        return f"{key} {lacks}; add it"
    wanted = "it should be a section of keys and values" if error["type"] == "model_type" else error["msg"]
    return f"{key} has {error['input']!r}; {wanted[0].lower()}{wanted[1:]}"


def _explain_unknown_key(model: type[BaseModel], key: str, given: Any) -> str:
    """Name the unknown key in full, and suggest the closest known one. `given` is what pydantic refused."""
    value = given
    while isinstance(value, Mapping) and value:
        name, value = next(iter(value.items()))
        key += f".{name}"
    known = keys_of(model)
    close = get_close_matches(key, known, 1, _MIN_KEY_SIMILARITY) or [k for k in known if k.endswith(f".{key}")]
    remedy = f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"
    return f"unknown setting {key or given}; {remedy}"


def keys_of(model: type[BaseModel]) -> list[str]:
    """List every key that the model takes, with dots between the names of nested sections."""
    keys = []
    for name, field in model.model_fields.items():
        kinds: tuple[Any, ...] = (field.annotation, *get_args(field.annotation))
        sections = [kind for kind in kinds if hasattr(kind, "model_fields")]
        keys += [f"{name}.{key}" for key in keys_of(sections[0])] if sections else [name]
    return keys


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Expand dotted keys into nested dictionaries. Where two keys give the same setting, the later one wins."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        head, dot, rest = str(key).partition(".")
        value = {rest: value} if dot else value
        if isinstance(value, Mapping):
            earlier = tree.get(head)
            value = overlaid(earlier if isinstance(earlier, dict) else {}, nested(value))
        tree[head] = value
    return tree


def overlaid(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two trees of settings recursively. Where both give a value, the one in `top` wins."""
    merged = dict(base)
    for key, value in top.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlaid(merged[key], value) if both else value
    return merged
