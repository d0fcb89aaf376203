"""YAML as people and OpenCV write it, within the limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from ptam_robot.io.text import read_text
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError


class _Loader(yaml.SafeLoader):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._nodes = 0
        self._sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, alias, before = self.peek_event().start_mark, self.check_event(yaml.AliasEvent), self._nodes
        self._depth += 1
        if self._depth > limits.YAML_DEPTH:
            raise yaml.MarkedYAMLError(
                problem=f"it nests deeper than the limit of {limits.YAML_DEPTH}", problem_mark=mark
            )
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._nodes += self._sizes.get(id(node), limits.YAML_NODES) if alias else 1  # one without a size holds itself
        self._sizes.setdefault(id(node), self._nodes - before)
        if self._nodes > limits.YAML_NODES:
            problem = f"with its aliases written out it passes the limit of {limits.YAML_NODES} values"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if (name := str(key.value)) in names:  # YAML would silently drop the first
                raise yaml.MarkedYAMLError(problem=f"{name} is given twice", problem_mark=key.start_mark)
            names.add(name)
        return super().construct_mapping(node, deep)


_Loader.add_multi_constructor("tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node, True))


def read_yaml(file: Path) -> dict[str, Any]:
    return yaml_mapping(read_text(file, limits.YAML_MB), file)


def yaml_mapping(text: str, file: Path) -> dict[str, Any]:
    text = re.sub(r"(?m)^%YAML[: ].*", "", text).expandtabs(2)  # OpenCV's header is not YAML
    values = parse_yaml(re.sub(r"(?m)^( *[A-Za-z][\w.]+):(?=[^\s/\\])", r"\1: ", text), str(file))  # nor is `key:2`
    if values is not None and not isinstance(values, dict):
        raise InputError(f"{file}: it holds no `key: value` lines; check that this is the right file")
    return values or {}


def parse_yaml(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:  # the last four: from tags
        mark = getattr(error, "problem_mark", None)
        where = f"{origin}, line {mark.line + 1}" if mark else origin
        raise InputError(f"{where}: {getattr(error, 'problem', None) or 'not YAML'}; correct the YAML") from None
