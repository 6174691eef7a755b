"""The Python API."""

import datetime
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import ignore
from surveyfill.estimation.inference.rubin import pool
from surveyfill.flows.job import RunRequest, attempted, prepare
from surveyfill.flows.progress import Progress
from surveyfill.flows.runner import runner
from surveyfill.flows.stopping import stoppable
from surveyfill.notebook.drawing import run_html
from surveyfill.notebook.survey import Survey
from surveyfill.schemas.loading import SpecSource, load, with_defaults
from surveyfill.store.store import PathName

__all__ = ["Run", "Survey", "load_spec", "open_run", "pool", "run"]


class Run:
    """A run in the store. Its tables are read on first use, and checked against their hashes."""

    def __init__(self, stored: StoredRun) -> None:
        self._stored, manifest = stored, stored.manifest
        self.run_id: str = manifest.run_id
        self.status: str = manifest.status
        self.out: Path = Path(manifest.out)
        self.warnings: list[str] = list(manifest.warnings)
        self.manifest: dict[str, Any] = manifest.model_dump(mode="json")

    def __repr__(self) -> str:
        return f"<Run {self.run_id} of {self._stored.manifest.name}: {self.status}>"

    def _repr_html_(self) -> str:
        return run_html(self._stored)

    @property
    def estimates(self) -> pl.DataFrame:
        return self._stored.estimates

    @property
    def tables(self) -> pl.DataFrame | None:
        """The cells of the spec's `tables`, if it has any."""
        return self._stored.tables

    @cached_property
    def microdata(self) -> pl.DataFrame:
        return self._stored.table("microdata.parquet")

    @cached_property
    def fractions(self) -> pl.DataFrame | None:
        """The fractional values, if they were too many for the microdata."""
        return self._stored.table("fractions.parquet") if self._stored.has("fractions.parquet") else None


def load_spec(spec: SpecSource) -> dict[str, Any]:
    """Check a spec, and return it as a dict with its defaults filled in and its paths absolute.

    The dict can be changed and passed to `run`.
    """
    return with_defaults(load(spec)[0])


def run(
    spec: SpecSource,
    data: Any = None,
    *,
    out: PathName | None = None,
    store: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    date: datetime.date | None = None,
    direct: bool = False,
    dask: str | None = None,
) -> Run:
    """Take a survey from its raw file to estimates, as `surveyfill run` does.

    spec: the path of a YAML file, or the same keys as a dict.
    data: a path, or a polars or pandas frame, in place of the spec's `data.path`.
    out: the output folder; by default out/NAME.
    store: by default $SURVEYFILL_STORE, else .surveyfill.
    overrides: values for dotted keys of the spec, such as {"impute.0.donors": 3}.
    date: the day for `{date}` in a path; by default today.
    direct: run without Prefect. The store and the results are the same.
    dask: the address of a Dask scheduler whose workers share the store.

    Raises a `SurveyfillError` for a fault in the call, the spec or the data, or a quality gate that fails.
    """
    request = RunRequest(spec, data, out, store=store, overrides=overrides or {}, day=date)
    with stoppable(), attempted(store, ignore) as attempt:
        job = prepare(request, attempt)
        with runner(direct, dask, Progress()) as run_job:
            return Run(run_job(job, attempt))


def open_run(run: str = "latest", store: PathName | None = None) -> Run:
    """A stored run, by its id, a unique prefix of one, or "latest"."""
    return Run(StoredRun.find(run, store))
