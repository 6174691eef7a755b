"""A run before it starts: its spec checked, and its inputs copied into the store."""

import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from surveyfill.errors import ResourceError, SpecError, suggest
from surveyfill.files import out_folder
from surveyfill.files.margins import read_margins
from surveyfill.files.reading import Source
from surveyfill.schemas.loading import Origin, SpecSource, load
from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Artifact
from surveyfill.store.store import Store
from surveyfill.tasks import preflight

PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class Job:
    run_id: str
    started: str
    spec: Spec
    origin: Origin
    store: Store
    out: Path
    inputs: Mapping[str, Artifact]  # "data", and each margins file by its key in the spec

    def file_name(self, key: str) -> str:
        path = self.spec.data.path if key == "data" else self.spec.margin_files[key]
        return Path(path).name if path else "the data frame"

    @property
    def source(self) -> Source:
        data = self.spec.data
        return Source(
            self.store.path(self.inputs["data"]),
            self.file_name("data"),
            "data.path",
            data.encoding,
            data.separator,
        )

    @cached_property
    def margins(self) -> dict[str, pl.DataFrame]:
        return {
            key: read_margins(Source(self.store.path(self.inputs[key]), self.file_name(key), key))
            for key in self.spec.margin_files
        }


def prepare(
    source: SpecSource,
    data: Any = None,
    out: PathName | None = None,
    store: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    parent: PathName = "out",
) -> Job:
    """Without `out`, the outputs go to a folder under `parent` that has the spec's name."""
    spec, origin = load(source, overrides)
    is_frame = data is not None and not isinstance(data, str | os.PathLike)
    if data is not None:
        path = None if is_frame else str(Path(data).expanduser().absolute())
        spec = spec.model_copy(update={"data": spec.data.model_copy(update={"path": path})})
    folder = Path(out or Path(parent) / spec.name).expanduser().resolve()
    out_folder.check(folder)
    with origin.locating():
        if not is_frame and not spec.data.path:
            raise SpecError.at("data", "no data file is named", "Add `data: {path: FILE}`, or pass --data.")
        paths = ({} if is_frame else {"data": str(spec.data.path)}) | spec.margin_files
        for key, path in paths.items():
            _require_file(Path(path), key if key != "data" else "data.path" if data is None else "--data")
        opened = Store.open(store)
        if opened.root.resolve().is_relative_to(folder):
            raise SpecError.at("--out", "the store would lie inside the output folder", "Keep the two apart.")
        inputs = {key: opened.add_file(key, Path(path)) for key, path in paths.items()}
        if is_frame:
            inputs["data"] = opened.add_table("data", _as_polars(data))
        now = datetime.now(UTC)
        run_id = f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        job = Job(run_id, now.isoformat(timespec="seconds"), spec, origin, opened, folder, inputs)
        preflight.check(spec, job.source.columns(), job.margins)
    return job


def _require_file(path: Path, place: str) -> None:
    if not path.exists():
        beside = [entry.name for entry in path.parent.glob(f"*{path.suffix}")]
        hint = suggest(path.name, sorted(beside)) if beside else "A path in a spec is relative to the spec."
        raise ResourceError.at(place, f"there is no file {path}", hint)
    if not path.is_file() or not os.access(path, os.R_OK):
        raise ResourceError.at(
            place, f"{path} is not a file that can be read", "Name a CSV or Parquet file that you may read."
        )


def _as_polars(data: Any) -> pl.DataFrame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy().collect()
    if not type(data).__module__.startswith("pandas") or not hasattr(data, "columns"):
        raise SpecError.at(
            "data", f"a {type(data).__name__} was given", "Pass a path, or a polars or pandas frame."
        )
    try:
        return pl.from_pandas(data)
    except (TypeError, ValueError) as error:
        cause = f"the frame cannot be converted: {error}"
        raise SpecError.at("data", cause, "Give each column its own name and a single type.") from None
