"""Trees of settings: merging them, and checking one against a model with a message for the user."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ptam_robot.support.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def validated(model: type[Model], values: Mapping[str, Any], origin: str) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        # A misspelt key also leaves one missing, and the spelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        if error["type"] in ("extra_forbidden", "invalid_key"):
            value = error["input"]
            while isinstance(value, Mapping) and value:
                name, value = next(iter(value.items()))
                key += f".{name}"
            known = keys_of(model)
            close = get_close_matches(key, known, 1, 0.7) or [k for k in known if k.endswith(f".{key}")]
            remedy = f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"
            raise InputError(f"{origin}: unknown setting {key or error['input']}; {remedy}") from None
        if error["type"] == "missing":
            lacks = "lacks a value" if isinstance(error["loc"][-1], int) else "is missing"
            raise InputError(f"{origin}: {key} {lacks}; add it") from None
        wanted = "it should be a section of keys and values" if error["type"] == "model_type" else error["msg"]
        raise InputError(f"{origin}: {key} has {error['input']!r}; {wanted[0].lower()}{wanted[1:]}") from None


def keys_of(model: type[BaseModel]) -> list[str]:
    """Every dotted key that the model takes."""
    keys = []
    for name, field in model.model_fields.items():
        kinds: tuple[Any, ...] = (field.annotation, *get_args(field.annotation))
        sections = [kind for kind in kinds if hasattr(kind, "model_fields")]
        keys += [f"{name}.{key}" for key in keys_of(sections[0])] if sections else [name]
    return keys


def nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Expand dotted keys; where two give the same setting, the later wins."""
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
    merged = dict(base)
    for key, value in top.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlaid(merged[key], value) if both else value
    return merged
