"""Reading a run back from the store."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import PureWindowsPath
from typing import Self

import polars as pl

from surveyfill.audit.earlier_tables import (
    ONCE_ABSENT,
    PREDECESSORS,
    successors,
    with_added_columns,
    without_rows,
)
from surveyfill.audit.input_files import input_files
from surveyfill.errors import SpecError, SurveyfillError, ignore, listed
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.data import Data
from surveyfill.schemas.spec import Spec
from surveyfill.store.history import History
from surveyfill.store.records import Artifact, Manifest
from surveyfill.store.store import PathName, Store
from surveyfill.tasks.publish import in_output_order
from surveyfill.variables.labelling import Labels


@dataclass(frozen=True)
class StoredRun:
    """A run in any state. Each of its tables is checked against its hash when it is read."""

    store: Store
    manifest: Manifest

    @classmethod
    def find(cls, reference: str, root: PathName | None) -> Self:
        """The run with this id or prefix, or the "latest", in the store at `root`."""
        store = Store.open(root)
        return cls(store, History(store).find(reference))

    def has(self, name: str) -> bool:
        return name in self.manifest.artifacts

    def verified(self, name: str) -> Artifact:
        """Raises an error if the run has no such artifact, or if the store's copy is damaged."""
        if not self.has(name):
            status = self.manifest.status
            why = "`outputs.microdata` was false" if status == "completed" else f"its status is {status}"
            remedy = "Choose another from `surveyfill runs`."
            raise SpecError.at(self.manifest.run_id, f"the run has no {name}: {why}", remedy)
        return self.store.verified(self.manifest.artifacts[name])

    def table(self, name: str) -> pl.DataFrame:
        """A table that an earlier release stored in another form is given in today's."""
        if not self.has(name) and self.has(old := PREDECESSORS.get(name, name)):
            return successors(old, self.table(old))[name]
        return self.store.table(self.verified(name))

    @cached_property
    def spec(self) -> Spec:
        return Spec.model_validate(self.manifest.spec)

    @cached_property
    def labels(self) -> Labels:
        """Runs of older versions have no table of labels."""
        return Labels.of(self.table("labels")) if self.has("labels") else Labels()

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """The estimates as estimates.csv has them, with their labels."""
        return self.labels.beside(in_output_order(self.table("estimates")), self.spec)

    @cached_property
    def tables(self) -> pl.DataFrame | None:
        """The cells as tables.csv has them, if the spec has `tables`."""
        return self.labels.beside_cells(self.table("tables")) if self.spec.tables else None

    @cached_property
    def every_estimate(self) -> pl.DataFrame:
        """Without labels, and with the rows behind any tables."""
        names = ["estimates", *filter(self.has, ["table_estimates"])]
        return pl.concat(map(self.table, names), how="diagonal")

    def inputs(self) -> Inputs:
        """The run's tables and files, as its stages were given them."""
        files = input_files(self.store, self.manifest, self.spec)

        @cache
        def table(name: str) -> pl.DataFrame:
            if name in self.spec.input_files:
                self.verified(name)
                return files.read(name)
            if name in ONCE_ABSENT and not self.has(name):
                return without_rows(name)
            return with_added_columns(name, self.table(name))

        return Inputs(self.spec, table, files.source, ignore)

    def inputs_of_verified_files(self) -> Inputs:
        """For work that looks into the data's files, if there are several, to tell them apart."""
        for artifact in files if len(files := self.manifest.data_inputs) > 1 else ():
            self.verified(artifact.name)
        return self.inputs()

    @cached_property
    def data_paths(self) -> dict[str, str]:
        """Where each file of the data came from, by its key."""
        frame = {"data": "a data frame"} if self.has("data") else {}
        return frame | Data.model_validate(self.manifest.spec.get("data", {})).files("data")

    @property
    def data_name(self) -> str | None:
        # This kind of path takes both separators, and a store may come from another system.
        return listed([PureWindowsPath(path).name for path in self.data_paths.values()], most=2) or None

    @cached_property
    def rows(self) -> int | None:
        """The number of rows in the data file, or None if it could not be read."""
        # The manifest of an older run has no count.
        if self.manifest.rows is None and self.has("sample"):
            with suppress(SurveyfillError):
                return self.count_rows()
        return self.manifest.rows

    def count_rows(self) -> int:
        """The sample has one row for each row of the file, unless the file stacks several imputations."""
        with self.store.explained():
            if self.has("sample") and not self.manifest.spec["data"].get("imputation"):
                sample = pl.scan_parquet(self.store.path(self.verified("sample")), glob=False)
                return int(sample.select(pl.len()).collect().item())
            for artifact in self.manifest.data_inputs:
                self.verified(artifact.name)
            return self.inputs().source.read().height

    @property
    def unchanged_notice(self) -> str | None:
        earlier = self.manifest.unchanged_since
        return earlier and f"The data are unchanged from run {earlier}, so no new wave has arrived."
