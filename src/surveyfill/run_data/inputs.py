"""Earlier stages' tables, as the objects that the statistics work on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.errors import Warn
from surveyfill.files.assembly import DataSource
from surveyfill.imputation.fills import Draws, Fills
from surveyfill.imputation.steps import Steps
from surveyfill.replication.design import SampleDesign
from surveyfill.run_data import tables
from surveyfill.run_data.stored_fills import StoredDraws
from surveyfill.run_data.stored_pools import read_pools
from surveyfill.run_data.weighting_inputs import stored_design, weighting_variables
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import with_tables
from surveyfill.variables.derived import Variables, unit_ids
from surveyfill.variables.labelling import Labels
from surveyfill.variables.table_rows import TableRows
from surveyfill.variables.waves import Waves
from surveyfill.weighting.labelled_levels import value_labels
from surveyfill.weighting.problem import Sample


@dataclass(frozen=True)
class Inputs:
    spec: Spec
    table: Callable[[str], pl.DataFrame]
    source: DataSource
    warn: Warn
    # Told how many of a long stage's steps or estimates are done, and how many there are.
    advance: Callable[[float, int], None] = lambda done, count: None

    @cached_property
    def sample(self) -> pl.DataFrame:
        return self.table("sample")

    @cached_property
    def ids(self) -> pl.Series:
        return unit_ids(self.sample, self.spec.data.id_columns)

    @cached_property
    def waves(self) -> Waves:
        return Waves.of(self.spec.data, self.sample)

    @cached_property
    def variables(self) -> Variables:
        return Variables.of(self.spec)

    @cached_property
    def design(self) -> SampleDesign:
        return stored_design(self.table("design"))

    @cached_property
    def reported(self) -> pl.DataFrame:
        """The sample after the edits, with the derived variables."""
        sample, edited = self.sample, dict[str, pl.Series]()
        changes = self.table("changes")["variable", "unit"]
        for (name,), rows in changes.partition_by("variable", as_dict=True).items():
            edited[name] = sample[name].clone().scatter(rows["unit"].sort(), None)
        for (name,), rows in self.table("deductions").partition_by("variable", as_dict=True).items():
            column = edited.get(name, sample[name])
            values = tables.parsed(rows["value"], column)
            edited[name] = column.cast(values.dtype).clone().scatter(rows["unit"], values)
        return self.variables.resolve(sample.with_columns(list(edited.values())) if edited else sample)

    @cached_property
    def estimates(self) -> list[Estimate]:
        """The spec's own, and then the entries of its tables."""
        return with_tables(self.spec, lambda name: self.table_rows.has_shares(name))

    def with_table_estimates(self, estimates: pl.DataFrame) -> pl.DataFrame:
        """With the rows behind the cells and the letters of `tables`."""
        more = [self.table("table_estimates")] if self.spec.tables else []
        return pl.concat([estimates, *more], how="diagonal")

    @cached_property
    def table_rows(self) -> TableRows:
        counted = self.design.responded & (self.design.weight != 0)
        return TableRows(self.spec, self.reported, counted, self.variables, Labels.of(self.table("labels")))

    @cached_property
    def steps(self) -> Steps:
        return Steps.of(self.spec, self.variables, (self.waves, self.reported) if self.spec.impute else None)

    @cached_property
    def margins(self) -> dict[str, pl.DataFrame]:
        return {key: self.table(key) for key in self.spec.margin_files}

    @cached_property
    def weighting_variables(self) -> set[str]:
        return weighting_variables(self.spec, self.margins)

    @cached_property
    def fills(self) -> dict[int, Fills]:
        """Under the plain model, in the first imputation."""
        if not self.spec.impute:
            return {}
        steps = self.steps.options
        pools = read_pools(self.table("recipients"), self.table("donors"), len(steps))
        return {
            index: Fills(step.variables, pools[index], self.draws(index, 0, 1, step.copies))
            for index, step in enumerate(steps)
        }

    def draws(self, index: int, model: int, repetition: int, copies: bool) -> Draws:
        """A step's values in a scenario that has its own."""
        reported = pl.DataFrame([self.reported[name] for name in self.steps.options[index].variables])
        return self._stored_draws.draws((index, model, repetition), reported, copies)

    def to_weigh(self, fills: Mapping[int, Fills], warn: Warn) -> Sample:
        needed = {index: fills[index] for index in sorted(self.steps.filling(self.weighting_variables))}
        frame = self.steps.single_values(self.reported, needed)
        outcomes = (self.design.responded, self.design.ineligible, self.design.unknown)
        labels = value_labels(self.spec)
        return Sample(frame, self.ids, self.variables, self.margins, warn, *outcomes, self.waves, labels)

    def removed(self, name: str, *reasons: str) -> np.ndarray:
        """The units whose value of a variable was removed for any of these reasons."""
        removed = np.zeros(self.sample.height, bool)
        for reason in reasons:
            removed[self._removals.get((name, reason), [])] = True
        return removed

    @cached_property
    def _removals(self) -> dict[tuple[str, ...], np.ndarray]:
        """The units, by variable and reason."""
        rows = pl.concat(self.table(name)["variable", "reason", "unit"] for name in ("decoded", "changes"))
        parts = rows.partition_by("variable", "reason", as_dict=True)
        return {key: own["unit"].to_numpy() for key, own in parts.items()}

    @cached_property
    def _stored_draws(self) -> StoredDraws:
        return StoredDraws(self.table("fills"), self.table("parameters"))
