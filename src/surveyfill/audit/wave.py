"""Which data a run read, and where its report is."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Self

import polars as pl

from surveyfill.errors import SurveyfillError, counted
from surveyfill.files.survey import data_source
from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Manifest
from surveyfill.store.store import Store


@dataclass(frozen=True)
class Wave:
    path: str | None  # None if the run named no data
    rows: int | None  # None if it could not read them

    @classmethod
    def of(cls, store: Store, run: Manifest) -> Self:
        path = run.spec.get("data", {}).get("path") or ("a data frame" if "data" in run.artifacts else None)
        # The manifest of an older run has no count.
        if run.rows is None and "sample" in run.artifacts:
            with suppress(SurveyfillError):
                return cls(path, count_rows(store, run))
        return cls(path, run.rows)

    @property
    def name(self) -> str | None:
        # This kind of path takes both separators, and a store may come from another system.
        return self.path and PureWindowsPath(self.path).name

    def __str__(self) -> str:
        rows = "not read" if self.rows is None else counted(self.rows, "row")
        return f"{self.name} ({rows})" if self.name else "none"


def count_rows(store: Store, run: Manifest) -> int:
    """The sample has a row for each of the file's, unless that stacks imputed copies."""
    with store.explained():
        if "sample" in run.artifacts and not run.spec["data"].get("imputation"):
            sample = pl.scan_parquet(store.path(store.verified(run.artifacts["sample"])), glob=False)
            return int(sample.select(pl.len()).collect().item())
        path = store.path(store.verified(run.artifacts["data"]))
        return data_source(Spec.model_validate(run.spec), path, "the data").read().height


def unchanged_notice(run: Manifest) -> str:
    return f"The data are unchanged from run {run.unchanged_since}, so no new wave has arrived."


def report_path(store: Store, run: Manifest) -> Path | None:
    """In the output folder if the run was published, and else in the store."""
    if report := run.artifacts.get("report.html"):
        return Path(run.out, report.name) if run.status == "completed" else store.path(report)
    return None
