"""Reading YAML as people and OpenCV write it, within the limits on size, depth and number of values."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ptam_robot.io.text import read_text
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError


class _Loader(yaml.SafeLoader):
    """A safe loader that also rejects duplicate keys, deep nesting, and aliases that expand to too many values.

    ruamel.yaml would need the same count of values, and it lets a duplicate key pass in a mapping that merges another.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._nodes = 0
        self._sizes: dict[int, int] = {}  # by a node's id, its number of values with aliases expanded

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark
        is_alias = self.check_event(yaml.AliasEvent)
        nodes_before = self._nodes
        self._depth += 1
        if self._depth > limits.MAX_YAML_DEPTH:
            raise yaml.MarkedYAMLError(
                problem=f"it nests deeper than the limit of {limits.MAX_YAML_DEPTH}", problem_mark=mark
            )
        node = super().compose_node(parent, index)
        self._depth -= 1
        # An alias of a node that has no size yet lies inside that node, so it would expand without end.
        self._nodes += self._sizes.get(id(node), limits.MAX_YAML_NODES) if is_alias else 1
        self._sizes.setdefault(id(node), self._nodes - nodes_before)
        if self._nodes > limits.MAX_YAML_NODES:
            problem = f"with its aliases written out it passes the limit of {limits.MAX_YAML_NODES} values"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if (name := str(key.value)) in names:  # PyYAML would silently drop the first value.
                raise yaml.MarkedYAMLError(problem=f"{name} is given twice", problem_mark=key.start_mark)
            names.add(name)
        return super().construct_mapping(node, deep)


def _construct_tuple(loader: _Loader, node: Any) -> list[Any]:
    return loader.construct_sequence(node, True)


def _refuse_python_object(_loader: _Loader, _suffix: str, node: yaml.Node) -> None:
    problem = "it holds a Python object, which could run any code (write an array with its .tolist())"
    raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


# OpenCV tags its matrices with `!!opencv-matrix`. They are read as plain mappings.
_Loader.add_multi_constructor("tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, True))
# PyYAML's own `dump` tags Python's tuples, and writes numpy's arrays as calls, which are never made here.
_Loader.add_constructor("tag:yaml.org,2002:python/tuple", _construct_tuple)
_Loader.add_multi_constructor("tag:yaml.org,2002:python/", _refuse_python_object)


def read_yaml(file: Path) -> dict[str, Any]:
    """Return the mapping in a YAML file, which is empty for an empty file."""
    return yaml_mapping(read_text(file, limits.MAX_YAML_MB), file)


def yaml_mapping(text: str, file: Path) -> dict[str, Any]:
    """Parse the text of `file` as a YAML mapping, and accept tabs and OpenCV's dialect in it."""
    # Neither OpenCV's header `%YAML:1.0` nor a `key:2` without a space is valid YAML. `cv2.FileStorage` reads both,
    # but it refuses tabs and lets a duplicate key pass.
    text = re.sub(r"(?m)^%YAML[: ].*", "", text).expandtabs(2)
    values = parse_yaml(re.sub(r"(?m)^( *[A-Za-z][\w.]+):(?=[^\s/\\])", r"\1: ", text), str(file))
    if values is not None and not isinstance(values, dict):
        raise InputError(f"{file}: it holds no `key: value` lines; check that this is the right file")
    return values or {}


def first_document(text: str, file: Path) -> dict[str, Any] | None:
    """Return the first mapping of a text that has several between lines of dashes, or else None."""
    documents = re.split(r"(?m)^-{3,}[ \t]*$", text)
    for document in documents[:2] if len(documents) > 1 else ():
        with suppress(InputError):
            if len(values := yaml_mapping(document, file)) > 1:
                return values
    return None


def parse_yaml(text: str, origin: str) -> Any:
    """Parse any YAML value. A fault raises `InputError`, whose message names `origin` and, if known, the line."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
        # The built-in errors come from the constructors of tagged values.
        mark = getattr(error, "problem_mark", None)
        where = f"{origin}, line {mark.line + 1}" if mark else origin
        raise InputError(f"{where}: {getattr(error, 'problem', None) or 'not YAML'}; correct the YAML") from None
