"""Earlier stages' tables, as the objects that the statistics work on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.errors import Warn
from surveyfill.files.reading import Source
from surveyfill.imputation.fills import Draws, Fills
from surveyfill.imputation.steps import Steps
from surveyfill.replication.design import SampleDesign
from surveyfill.run_data import tables
from surveyfill.run_data.weighting_inputs import stored_design, weighting_variables
from surveyfill.schemas.spec import Spec
from surveyfill.variables.derived import Variables, unit_ids
from surveyfill.weighting.problem import Sample


@dataclass(frozen=True)
class Inputs:
    spec: Spec
    table: Callable[[str], pl.DataFrame]
    source: Source
    warn: Warn
    # Told how many of a long stage's steps or estimates are done, and how many there are.
    advance: Callable[[int, int], None] = lambda done, count: None

    @cached_property
    def sample(self) -> pl.DataFrame:
        return self.table("sample")

    @cached_property
    def ids(self) -> pl.Series:
        return unit_ids(self.sample, self.spec.data.id)

    @cached_property
    def variables(self) -> Variables:
        return Variables.of(self.spec)

    @cached_property
    def design(self) -> SampleDesign:
        return stored_design(self.table("design"))

    @cached_property
    def reported(self) -> pl.DataFrame:
        """The sample after the edits, with the derived variables."""
        frame = self.sample
        for (name,), rows in self.table("changes").partition_by("variable", as_dict=True).items():
            frame = frame.with_columns(frame[name].clone().scatter(rows["unit"].sort(), None))
        for (name,), rows in self.table("deductions").partition_by("variable", as_dict=True).items():
            values = tables.parsed(rows["value"], frame[name])
            frame = frame.with_columns(frame[name].cast(values.dtype).clone().scatter(rows["unit"], values))
        return self.variables.resolve(frame)

    @cached_property
    def steps(self) -> Steps:
        return Steps.of(self.spec, self.variables)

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
        pools, fills, parameters = (
            tables.of_scenario(self.table(name)) for name in ("pools", "fills", "parameters")
        )
        return {
            index: Fills(
                step.variables,
                tables.read_pools(pools, index),
                self.draws(fills, parameters, index, step.copies),
            )
            for index, step in enumerate(self.steps.options)
        }

    def draws(self, fills: pl.DataFrame, parameters: pl.DataFrame, index: int, copies: bool) -> Draws:
        """A step's values, from one scenario's rows of `fills` and `parameters`."""
        reported = self.reported.select(self.steps.options[index].variables)
        return tables.read_draws(fills, parameters, index, reported, copies)

    def to_weigh(self, fills: Mapping[int, Fills], warn: Warn) -> Sample:
        needed = {index: fills[index] for index in sorted(self.steps.filling(self.weighting_variables))}
        frame = self.steps.single_values(self.reported, needed)
        outcomes = (self.design.responded, self.design.ineligible, self.design.unknown)
        return Sample(frame, self.ids, self.variables, self.margins, warn, *outcomes)

    def removed(self, name: str, *reasons: str) -> np.ndarray:
        """The units whose value of a variable was removed for any of these reasons."""
        removed = np.zeros(self.sample.height, bool)
        rows = self._removals.filter(pl.col("variable") == name, pl.col("reason").is_in(reasons))
        removed[rows["unit"].to_numpy()] = True
        return removed

    @cached_property
    def _removals(self) -> pl.DataFrame:
        return pl.concat([self.table("decoded"), self.table("changes")])
