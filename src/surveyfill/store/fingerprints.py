"""Hashes of all that a stage's result depends on."""

import hashlib
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import surveyfill
import surveyfill.schemas

NUMERIC_LIBRARIES = ("numpy", "polars", "pyarrow", "scipy", "fastexcel", "pyreadstat")
_IMPORT = re.compile(r"^\s*(?:from|import) (surveyfill[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


def flattened(value: Any, key: str = "") -> dict[str, Any]:
    """A spec by dotted keys. A list of plain values is one value."""
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key: value}
    parts = (flattened(item, f"{key}.{name}" if key else name) for name, item in value.items())
    return {name: item for part in parts for name, item in part.items()}


@cache
def version_of(distribution: str) -> str:
    return version(distribution)


def code_of(*modules: str) -> dict[str, str]:
    """The hash of each module's source, and of every module of surveyfill that they import in turn."""
    hashes, waiting = {}, list(modules)
    while waiting:
        name = waiting.pop()
        if name not in hashes and (found := _inspect(name)):
            hashes[name] = found[0]
            waiting += found[1]
    return hashes


@cache
def _inspect(module: str) -> tuple[str, list[str]] | None:
    """A module's hash, and the names that it imports, of which some are modules."""
    if (text := _source(module)) is None:
        return None
    imported = []
    for parent, names in _IMPORT.findall(text):
        imported += [parent, *(f"{parent}.{word}" for word in re.findall(r"\w+", names))]
    return hashlib.sha256(text.encode()).hexdigest(), imported


def _source(module: str) -> str | None:
    """Read without importing. In a checkout, some packages stand beside `schemas` and not under `src`."""
    *package, name = module.split(".")
    path = _modules(tuple(package[1:])).get(name) if package else None
    return path.read_text(encoding="utf-8") if path else None


@cache
def _modules(package: tuple[str, ...]) -> dict[str, Path]:
    """Most imported names are no modules, which one listing shows for all of them."""
    roots = (Path(surveyfill.schemas.__file__).parent.parent, Path(surveyfill.__file__).parent)
    return {path.stem: path for root in roots for path in root.joinpath(*package).glob("*.py")}
