"""Earlier stages' tables, as the objects that the statistics work on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.errors import Warn
from surveyfill.files.reading import Source
from surveyfill.imputation.fills import Fills
from surveyfill.imputation.sequence import Steps
from surveyfill.replication.design import SampleDesign
from surveyfill.schemas.spec import Spec
from surveyfill.tasks import tables
from surveyfill.variables import Variables, unit_ids
from surveyfill.weighting.adjustment import Sample


def weighting_variables(spec: Spec, margins: Mapping[str, pl.DataFrame]) -> set[str]:
    named = {name for step in spec.weighting for _, name in step.mentions()}
    return named.union(*(table["variable"] for table in margins.values()))


@dataclass(frozen=True)
class Inputs:
    spec: Spec
    table: Callable[[str], pl.DataFrame]
    source: Source
    warn: Warn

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
        table = self.table("design")
        return SampleDesign(
            table["weight"].to_numpy(),
            tables.ints(table["stratum"]),
            tables.ints(table["psu"]),
            table["rate"].to_numpy(),
            table["responded"].to_numpy(),
        )

    @cached_property
    def reported(self) -> pl.DataFrame:
        """The sample after the edits, with the derived variables."""
        changes = self.table("changes").partition_by("variable", as_dict=True)
        blanked = [
            self.sample[name].clone().scatter(rows["unit"].sort(), None) for (name,), rows in changes.items()
        ]
        return self.variables.resolve(self.sample.with_columns(blanked))

    @cached_property
    def steps(self) -> Steps:
        return Steps(self.spec.impute, self.variables)

    @cached_property
    def margins(self) -> dict[str, pl.DataFrame]:
        return {key: self.table(key) for key in self.spec.margin_files}

    @cached_property
    def weighting_variables(self) -> set[str]:
        return weighting_variables(self.spec, self.margins)

    @cached_property
    def fills(self) -> dict[int, Fills]:
        if not self.spec.impute:
            return {}
        pools, fills, parameters = map(self.table, ("pools", "fills", "parameters"))
        return {
            index: Fills(
                step.variables, tables.read_pools(pools, index), tables.read_draws(fills, parameters, index)
            )
            for index, step in enumerate(self.spec.impute)
        }

    def to_weigh(self, fills: Mapping[int, Fills], warn: Warn) -> Sample:
        needed = {index: fills[index] for index in sorted(self.steps.filling(self.weighting_variables))}
        frame = self.steps.single_values(self.reported, needed)
        return Sample(frame, self.ids, self.variables, self.design.responded, self.margins, warn)

    def removed(self, name: str, *reasons: str) -> np.ndarray:
        """The units whose value of a variable was removed for any of these reasons."""
        removed = np.zeros(self.sample.height, bool)
        rows = self._removals.filter(pl.col("variable") == name, pl.col("reason").is_in(reasons))
        removed[rows["unit"].to_numpy()] = True
        return removed

    @cached_property
    def _removals(self) -> pl.DataFrame:
        return pl.concat([self.table("decoded"), self.table("changes")])
