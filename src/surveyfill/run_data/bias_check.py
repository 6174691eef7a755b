"""The bias check of a run, from the spec and the completed sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.estimation.bias.check import BiasCheck, imputed_in
from surveyfill.estimation.totals.completed import Completed
from surveyfill.imputation.auto.relations import commonest_breakdowns
from surveyfill.imputation.donors.weight_classes import log_weights
from surveyfill.imputation.roles import has_all
from surveyfill.imputation.trials.odds import classes_among, informative
from surveyfill.imputation.trials.reimputed import Trials
from surveyfill.numerics.grouping import Ints
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs

_WEIGHT = "\0weight"


def bias_check(completions: Completions) -> BiasCheck:
    scenarios, data = completions.scenarios, completions.first.full_sample
    imputer, fills = scenarios.imputer(), scenarios.inputs.fills
    return BiasCheck(
        data,
        [
            (Trials(imputer, each.wave, fills, completions.drawing, frozenset(each.estimated)), each.classes)
            for each in Covariates(scenarios.inputs, data).waves
        ],
    )


@dataclass(frozen=True)
class Covariates:
    """The variables of the spec on which item nonresponse may depend."""

    inputs: Inputs
    data: Completed

    @cached_property
    def waves(self) -> list["WaveCovariates"]:
        return [WaveCovariates(self.inputs, self.data, wave) for wave in range(len(self.inputs.waves))]

    def differing(self, names: frozenset[str]) -> list[str]:
        """Those on which, in some wave, the units that lack any of these variables differ from the others."""
        return list(dict.fromkeys(name for wave in self.waves for name in wave.differing(names)))


@dataclass(frozen=True)
class WaveCovariates:
    inputs: Inputs
    data: Completed
    wave: int
    _classes: dict[str, Ints] = field(default_factory=dict)

    @cached_property
    def estimated(self) -> dict[frozenset[str], dict[str, None]]:
        """For each set of imputed variables that an estimate rests on, all that such estimates name."""
        found: dict[frozenset[str], dict[str, None]] = {}
        wave = self.inputs.waves.names[self.wave]
        for options in self.inputs.estimates:
            named = dict.fromkeys(name for _, name in options.mentions())
            if names := imputed_in(self.data, self.inputs.variables.sources(named), wave):
                found.setdefault(names, {}).update(named)
        return found

    def classes(self, names: frozenset[str]) -> Mapping[str, Ints]:
        inputs, steps = self.inputs, self.inputs.steps
        candidates = [*self.estimated.get(names, ()), *self._shared]
        for index in sorted(steps.filling(names, self.wave)):
            step = steps.options[index]
            candidates += [*step.cells, *step.auxiliaries, *sorted(steps.tied_to(index))]
        kept = (name for name in candidates if names.isdisjoint(inputs.variables.sources([name])))
        return {name: self._classes_of(name) for name in (*kept, _WEIGHT)}

    def differing(self, names: frozenset[str]) -> list[str]:
        is_member = self.inputs.waves.has(self.wave)
        lacks, has_weight = self.data.filled(set(names)) & is_member, (self.data.weights.base > 0) & is_member
        others = np.flatnonzero(has_all(self.inputs.reported, sorted(names)) & has_weight)
        if not lacks.any():
            return []
        found = informative(self.classes(names), np.flatnonzero(lacks), others, self.inputs.design.psu)
        return [name for name in found if name != _WEIGHT]

    @cached_property
    def _shared(self) -> list[str]:
        return [*commonest_breakdowns(self.inputs.spec), *sorted(self.inputs.weighting_variables)]

    def _classes_of(self, name: str) -> Ints:
        if name not in self._classes:
            inputs, units = self.inputs, self.inputs.waves.units(self.wave)
            if name == _WEIGHT:
                column = pl.Series(log_weights(self.data.weights.base * inputs.waves.has(self.wave)))
            else:
                column = inputs.reported[name]
            self._classes[name] = classes_among(column, inputs.variables.is_number(column), units)
        return self._classes[name]
