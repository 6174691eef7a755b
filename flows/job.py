"""A run before it starts: its spec checked, and its inputs copied into the store."""

import os
import platform
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import polars as pl

from surveyfill.errors import SpecError
from surveyfill.files import out_folder
from surveyfill.files.parquet import read_folder
from surveyfill.files.reading import Source
from surveyfill.files.survey import data_source, margins_source, stored_margins, with_the_files_spelling
from surveyfill.files.waves import find_file
from surveyfill.flows.held_tables import HeldTables
from surveyfill.flows.patience import patiently
from surveyfill.io_faults import explained
from surveyfill.schemas.loading import Origin, SpecSource, load
from surveyfill.schemas.spec import Spec
from surveyfill.store.fingerprints import NUMERIC_LIBRARIES, version_of
from surveyfill.store.history import History
from surveyfill.store.records import Artifact, Manifest
from surveyfill.store.store import Store
from surveyfill.tasks import preflight

PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    spec: SpecSource
    data: Any = None  # a path or a frame, in place of `data.path`
    out: PathName | None = None
    parent: PathName = "out"  # without `out`, the outputs go to a folder here that has the spec's name
    store: PathName | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    day: date | None = None  # for `{date}` in a path; by default today

    def out_for(self, name: str) -> Path:
        return Path(self.out or Path(self.parent) / name).expanduser().resolve()


@dataclass(frozen=True)
class Job:
    """Names and hashes alone, so that it can be sent to any process that has the store."""

    spec: Spec
    origin: Origin
    store: Store
    manifest: Manifest  # as it stands before the first stage
    is_rerun: bool = False  # which uses no cache, and leaves neither a record nor an output folder

    def file_name(self, key: str) -> str:
        path = self.spec.input_files.get(key)
        return Path(path).name if path else "the data frame"

    @cached_property
    def source(self) -> Source:
        return data_source(self.spec, self._path("data"), self.file_name("data"))

    @cached_property
    def tables(self) -> HeldTables:
        return HeldTables(self.store)

    def margins(self) -> dict[str, pl.DataFrame]:
        derived = tuple(self.spec.derive)
        return {
            key: stored_margins(self._beside(key), self.source, derived) for key in self.spec.margin_files
        }

    def guesses(self) -> list[str]:
        """What was guessed of the files beside the data, for which the validate stage speaks."""
        sources = [self._beside(key) for key in self.spec.input_files if key != "data"]
        return [text for each in sources for text in each.contents().warnings(each.name, is_data=False)]

    def _path(self, key: str) -> Path:
        return self.store.path(self.manifest.artifacts[key])

    def _beside(self, key: str) -> Source:
        if key in self.spec.margin_files:
            return margins_source(self.source, self._path(key), self.file_name(key), key)
        return self.source.sibling(self._path(key), self.file_name(key), key)


@contextmanager
def prepared(request: Request, note: Callable[[str], None]) -> Iterator[Job]:
    with prepared_from(*load(request.spec, request.overrides), request, note) as job:
        yield job


@contextmanager
def prepared_from(spec: Spec, origin: Origin, request: Request, note: Callable[[str], None]) -> Iterator[Job]:
    out = request.out_for(spec.name)
    out_folder.check(out)
    is_frame = request.data is not None and not isinstance(request.data, str | os.PathLike)
    if request.data is not None:
        spec = spec.with_files(
            {"data": None if is_frame else str(Path(request.data).expanduser().absolute())}
        )
    with origin.locating():
        if not is_frame and not spec.data.path:
            raise SpecError.at("data", "no data file is named", "Add `data: {path: FILE}`, or pass --data.")
        spec = patiently(partial(_with_this_wave, spec, request), note)
    store = Store.open(request.store, create=True)
    if store.root.resolve().is_relative_to(out) or out.is_relative_to(store.root.resolve()):
        raise SpecError.at(
            "--out", "the output folder and the store would lie in one another", "Keep the two apart."
        )

    run_id, started = _stamp()
    with History(store).working(run_id):
        inputs = [store.add_table("data", _as_polars(request.data))] if is_frame else []
        with origin.locating():
            inputs += [patiently(partial(_kept, store, *each), note) for each in spec.input_files.items()]
            job = Job(spec, origin, store, _manifest(run_id, started, spec, out, inputs))
            if (respelled := with_the_files_spelling(spec, job.source.columns())) != spec:
                job = Job(respelled, origin, store, _manifest(run_id, started, respelled, out, inputs))
            preflight.check(job.spec, job.source.columns(), job.margins())
            warnings = list(dict.fromkeys([*origin.guesses, *job.guesses()]))
        job = replace(job, manifest=job.manifest.model_copy(update={"warnings": warnings}))
        yield job


@contextmanager
def repeated(store: Store, run: Manifest) -> Iterator[Job]:
    """A job that does a stored run again, from the store's copies of its inputs."""
    run_id, started = _stamp()
    with History(store).working(run_id):
        spec, inputs = Spec.model_validate(run.spec), [store.verified(artifact) for artifact in run.inputs]
        yield Job(
            spec, Origin(), store, _manifest(run_id, started, spec, Path(run.out), inputs), is_rerun=True
        )


def _kept(store: Store, key: str, name: str) -> Artifact:
    """The store's copy of a file. A folder is kept as one table."""
    if not Path(name).is_dir():
        return store.add_file(key, Path(name))
    place = "data.path" if key == "data" else key
    with explained(place, f"{name} cannot be read", "Check that its files can be opened."):
        return store.add_table(key, read_folder(Path(name), place))


def _with_this_wave(spec: Spec, request: Request) -> Spec:
    found = {}
    for key, pattern in spec.input_files.items():
        place = key if key != "data" else "data.path" if request.data is None else "--data"
        with explained(place, f"{pattern} cannot be looked for", "Check that its folder can be opened."):
            found[key] = str(find_file(pattern, request.day or date.today(), place))
    return spec.with_files(found)


def _stamp() -> tuple[str, str]:
    """An id that sorts by time, to the millisecond, and that time."""
    now = datetime.now(UTC)
    return f"{now:%Y%m%d-%H%M%S}-{now.microsecond // 1000:03}{secrets.token_hex(3)}", now.isoformat(
        timespec="seconds"
    )


def _manifest(run_id: str, started: str, spec: Spec, out: Path, inputs: list[Artifact]) -> Manifest:
    versions = {name: version_of(name) for name in ("surveyfill", *NUMERIC_LIBRARIES, "pandera", "prefect")}
    return Manifest(
        run_id=run_id,
        name=spec.name,
        started=started,
        out=str(out),
        spec=spec.model_dump(mode="json", exclude_none=True),
        inputs=inputs,
        versions=versions | {"python": platform.python_version()},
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
