"""The imputation steps in their order: what each can see, and which weights it uses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfill.errors import DataError
from surveyfill.grouping import Mask
from surveyfill.imputation.fills import Fills
from surveyfill.imputation.pools import Collapse, Pools, form_pools
from surveyfill.imputation.roles import follow_ups, matches
from surveyfill.replication.design import SampleDesign, name_units
from surveyfill.schemas.methods import DonorStep
from surveyfill.variables import Variables, applies, scope_of


@dataclass(frozen=True)
class Steps:
    """Every `fills` below holds the steps that are done, by their index."""

    options: Sequence[DonorStep]
    variables: Variables

    def filling(self, names: Iterable[str]) -> set[int]:
        """The steps that fill these variables, or any that they are computed from."""
        sources = self.variables.sources(names)
        return {index for index, step in enumerate(self.options) if sources.intersection(step.variables)}

    def prerequisites(self, index: int) -> set[int]:
        """The earlier steps that decide this one's cells, recipients or donors."""
        step = self.options[index]
        scopes = map(scope_of, [*step.variables, *follow_ups(self.variables, step.variables)])
        return {earlier for earlier in self.filling([*step.cells, *scopes]) if earlier < index}

    def before_weighting(self, weighting_variables: Iterable[str]) -> set[int]:
        early = self.filling(weighting_variables)
        for index in reversed(range(len(self.options))):
            if index in early:
                early |= self.prerequisites(index)
        return early

    def on_base_weights(self, weighting_variables: Iterable[str]) -> set[int]:
        asked = {index for index, step in enumerate(self.options) if step.weights == "base"}
        return asked | self.before_weighting(weighting_variables)

    def single_values(self, reported: pl.DataFrame, fills: Mapping[int, Fills]) -> pl.DataFrame:
        """The data with these steps' values, bar the fractional ones, and all that follows from them."""
        frame, filled = reported, list[str]()
        for index, step in fills.items():
            if not self.options[index].fractional:
                frame = step.complete(frame)
                filled += step.variables
        return self.variables.following(filled).resolve(frame)

    def seen_by(self, index: int, reported: pl.DataFrame, fills: Mapping[int, Fills]) -> pl.DataFrame:
        return self.single_values(reported, {i: fills[i] for i in self.prerequisites(index)})

    def form_pools(
        self,
        index: int,
        reported: pl.DataFrame,
        fills: Mapping[int, Fills],
        design: SampleDesign,
        weighted: Mask,
        ids: pl.Series,
    ) -> tuple[Pools, list[Collapse]]:
        step = self.options[index]
        frame = self.seen_by(index, reported, fills)
        open_gate = self._open_gate(step.variables[0], reported, fills)
        found = matches(step.variables, frame, self.variables, design.responded, weighted, open_gate)
        for match in found:
            if not len(match.donors):
                raise DataError.at(
                    f"impute.{index}",
                    f"no respondent can donate {' and '.join(step.variables)} "
                    f"to {name_units(ids, match.recipients)}",
                    "A donor needs a weight above 0, a reported value, and one that fits the recipient's "
                    "follow-up answers. Check the column's `missing` codes and `applies_when`.",
                )
        return form_pools(self.variables.cells(frame, step.cells), found, design.psu, step.min_donors)

    def _open_gate(self, name: str, reported: pl.DataFrame, fills: Mapping[int, Fills]) -> Mask:
        """The units for whom imputed answers, and no blank that stays, decide whether a variable applies."""
        opened, filled = np.zeros(reported.height, bool), reported
        for index in self.filling([scope_of(name)]):
            opened[fills[index].pools.recipient] = True
            filled = fills[index].complete(filled)
        for gate in self.variables.stored([scope_of(name)]) if opened.any() else ():
            opened &= filled[gate].is_not_null().to_numpy() | ~applies(reported, gate, if_undecided=True)
        return opened
