"""From a file or a mapping to a checked spec."""

import codecs
import copy
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from surveyfill import limits
from surveyfill.errors import Fault, SpecError, SurveyfillError
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.spec_faults import describe
from surveyfill.schemas.yaml_text import read_yaml

SpecSource = str | PathLike[str] | Mapping[str, Any]
_STARTER = "A spec is a YAML mapping that has at least `data: {path: FILE}`."


@dataclass(frozen=True)
class Origin:
    """Where a spec was written, so that a fault can name its line."""

    file: str | None = None
    lines: Mapping[str, int] = field(default_factory=dict)

    @contextmanager
    def locating(self) -> Iterator[None]:
        try:
            yield
        except SurveyfillError as error:
            raise type(error)(*map(self._located, error.faults)) from None

    def _located(self, fault: Fault) -> Fault:
        place = fault.place
        while place and place not in self.lines:
            place = place.rpartition(".")[0]
        return replace(fault, file=self.file, line=self.lines[place]) if place and not fault.file else fault


def load(source: SpecSource, overrides: Mapping[str, Any] | None = None) -> tuple[Spec, Origin]:
    """The spec with `overrides` (dotted keys) set, and its paths made absolute."""
    if isinstance(source, Mapping):
        document, origin, folder = _plain(source), Origin(), Path.cwd()
    else:
        path = Path(source)
        document, lines = read_yaml(_text(path), str(path))
        if not isinstance(document, dict):
            raise SpecError.at(str(path), "this file is not a spec", _STARTER)
        document.setdefault("name", re.sub(r"[^\w-]+", "-", path.stem)[:50].strip("-") or "survey")
        origin, folder = Origin(str(path), lines), path.absolute().parent
    for key, value in (overrides or {}).items():
        _set(document, key, _plain(value))
    with origin.locating():
        try:
            spec = Spec.model_validate(document)
        except ValidationError as error:
            raise SpecError(*(describe(found, document) for found in error.errors())) from None
    absolute = {key: str(folder / Path(name).expanduser()) for key, name in spec.input_files.items()}
    return spec.with_files(absolute), origin


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limits.SPEC_BYTES + 1)
    except OSError as error:
        raise SpecError.at(
            str(path), f"the spec cannot be read: {error.strerror}", "Check the path."
        ) from None
    if len(content) > limits.SPEC_BYTES:
        raise SpecError.at(str(path), f"a spec can have at most {limits.SPEC_BYTES:,} bytes", _STARTER)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise SpecError.at(str(path), "the spec is not UTF-8 text", "Save it as UTF-8.") from None


def _plain(value: Any) -> Any:
    """A copy of a caller's mapping that is safe to change, with paths as text."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return fspath(value) if isinstance(value, PathLike) else copy.copy(value)


def _set(document: Any, key: str, value: Any) -> None:
    parts = key.split(".")
    for depth, part in enumerate(parts):
        index: int | str = part
        if isinstance(document, list) and part.isdecimal() and int(part) < len(document):
            index = int(part)
        elif not isinstance(document, dict):
            cause = f"`{'.'.join(parts[:depth])}` has no item `{part}`"
            raise SpecError.at(f"--set {key}", cause, "Items of a list count from 0: `impute.0.donors=3`.")
        if depth == len(parts) - 1:
            document[index] = value
        elif isinstance(document, dict) and document.get(index) is None:
            document[index] = {}
        document = document[index]
