"""YAML 1.2 text as plain values, with the line of every key."""

import re
from typing import Any

from surveyfill import limits
from surveyfill.errors import Fault, SpecError
from surveyfill.schemas.yaml_nodes import DEEPEST, TAG, compose

_INTEGER = re.compile(r"-?(0|[1-9]\d{0,30})")
_DECIMAL = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][+-]?\d+)?")


def read_yaml(text: str, file: str) -> tuple[Any, dict[str, int]]:
    """The document's value, and the line of each dotted key."""
    root, reader = compose(text, file), _NodeReader(file)
    return (None if root is None else reader.value(root, ())), reader.lines


class _NodeReader:
    def __init__(self, file: str) -> None:
        self.file = file
        self.lines: dict[str, int] = {}
        self.nodes = 0

    def value(self, node: Any, path: tuple[str, ...]) -> Any:
        self.nodes += 1
        if self.nodes > limits.SPEC_NODES or len(path) > DEEPEST:
            cause = f"the spec, with aliases expanded, has over {limits.SPEC_NODES:,} nodes or nests too deep"
            raise self._error(node, (), cause, "Remove aliases that hold other aliases, or split the spec.")
        self.lines.setdefault(".".join(path), node.start_mark.line + 1)
        if node.id == "sequence":
            return [self.value(item, (*path, str(index))) for index, item in enumerate(node.value)]
        if node.id == "mapping":
            return self._mapping(node, path)
        return _scalar(node)

    def _mapping(self, node: Any, path: tuple[str, ...]) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, child in node.value:
            if not isinstance(key.value, str):
                raise self._error(key, path, "a key is not a name", "Write `key: value`.")
            if key.tag == f"{TAG}merge":
                for source in child.value if child.id == "sequence" else [child]:
                    if not isinstance(keys := self.value(source, (*path, "<<")), dict):
                        raise self._error(key, path, "`<<` is not given a mapping", "Write `<<: *anchor`.")
                    merged = keys | merged
                continue
            if key.value in own:
                raise self._error(key, path, f"`{key.value}` is given twice", "Keep one, or join the two.")
            self.lines[".".join((*path, key.value))] = key.start_mark.line + 1
            own[key.value] = self.value(child, (*path, key.value))
        return merged | own

    def _error(self, node: Any, path: tuple[str, ...], cause: str, remedy: str) -> SpecError:
        return SpecError(Fault(".".join(path), cause, remedy, self.file, node.start_mark.line + 1))


def _scalar(node: Any) -> Any:
    """Only plain numerals become numbers, so codes such as 01 and 1_2 keep their spelling."""
    text, tag = node.value, str(node.tag).removeprefix(TAG)
    if tag == "null":
        return None
    if tag == "bool":
        return text.lower() == "true"
    if tag == "int" and _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if tag == "float" and _DECIMAL.fullmatch(text) else text
