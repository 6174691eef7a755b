"""One imputation step, under the replicates of the weights that it was filled with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import polars as pl

from surveyfill.errors import Warn, ignore, prefixed
from surveyfill.imputation.donors.donor_values import DonorValues
from surveyfill.imputation.fills import Fills
from surveyfill.imputation.imputer import Imputer
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.registry import METHODS
from surveyfill.imputation.variance.dependent_cells import DependentCells
from surveyfill.imputation.variance.propagation import Dependant, propagate
from surveyfill.imputation.variance.rao_shao import RaoShaoAdjustment
from surveyfill.imputation.variance.records import Contribution
from surveyfill.imputation.variance.refit import RefitAdjustment
from surveyfill.imputation.variance.residual_transfer import ResidualTransfer
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance
from surveyfill.numerics.grouping import Mask
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sections.imputation import ImputeStep, SuppliedImputation

Perturbed = ResidualTransfer | RefitAdjustment


@dataclass(frozen=True)
class Imputation:
    options: ImputeStep
    fills: Fills
    donor_values: DonorValues
    weights: Weights
    on_base_weights: bool
    warn: Warn
    problem: Callable[[], ImputationProblem]  # made anew, so that its random stream starts again
    # The later steps whose values follow from this one's, and the data with every step's values.
    dependants: tuple["Imputation", ...]
    completed: pl.DataFrame

    @classmethod
    def each_of(
        cls,
        imputer: Imputer,
        fills: Mapping[int, Fills],
        completed: pl.DataFrame,
        weights: Mapping[int, Weights],
        on_base: set[int],
    ) -> list[Self]:
        made: dict[int, Self] = {}
        for index in sorted(fills, reverse=True):
            options, done, own = imputer.steps.options[index], fills[index], weights[index]
            problem = partial(imputer.problem_again, index, fills, own)
            values = DonorValues(imputer.reported.select(options.variables), done.pools)
            own = imputer.donor_weights(index, fills, done.pools, own)
            if imputer.assumed.keys() & set(options.variables):
                values, own = _under_assumptions(problem(), values, own)
            later = tuple(
                made[at] for at in imputer.steps.dependants(index) if len(fills[at].pools.recipient)
            )
            warn = prefixed(imputer.steps.places[index], imputer.warn)
            made[index] = cls(options, done, values, own, index in on_base, warn, problem, later, completed)
        return [made[index] for index in fills]

    @classmethod
    def of_supplied(cls, fills: Fills, reported: pl.DataFrame, weights: Weights, is_plausible: bool) -> Self:
        def unknown() -> ImputationProblem:
            raise AssertionError("a step without donors is never worked again")

        options = SuppliedImputation(variables=list(fills.variables), is_plausible=is_plausible)
        values = DonorValues(reported.select(fills.variables), fills.pools)
        return cls(options, fills, values, weights, False, ignore, unknown, (), reported)

    @property
    def varies(self) -> bool:
        """Whether another sample would have given other values. If not, they count as known."""
        pools = self.fills.pools
        return self.options.uses_respondents and len(pools.recipient) > 0 and len(pools.donor) > 0

    @property
    def is_own(self) -> bool:
        """Whether it is a step of the spec, and not an imputation that came with the file."""
        return not isinstance(self.options, SuppliedImputation)

    @property
    def reach(self) -> set[str]:
        """The variables that move when this step's values do."""
        later = () if self.options.fractional else self.dependants
        return {name for step in (self, *later) for name in step.options.variables}

    @cached_property
    def variance(self) -> StepVariance:
        if not self.varies:
            return StepVariance()
        problem, later = self.problem(), [each.options for each in self.dependants]
        predictors = problem.variables.stored(name for each in later for name in each.auxiliaries)
        names = sorted({name for each in later for name in each.variables})
        values = self.completed.select(names) if later else None
        is_predictor = not predictors.isdisjoint(self.options.variables)
        step = FilledStep(problem, self.donor_values, self.fills.draws, self.weights, is_predictor, values)
        variance = METHODS[self.options.method].variance(self.options, step)
        variance.require_fit(self.options)
        return variance

    @cached_property
    def fractions(self) -> tuple[Contribution, ...]:
        return tuple(make()) if self.options.fractional and (make := self.variance.fractions) else ()

    @cached_property
    def rao_shao(self) -> RaoShaoAdjustment | None:
        return self.variance.rao_shao() if self.variance.rao_shao else None

    @cached_property
    def perturbed(self) -> tuple[Perturbed, ...]:
        """The estimators that try other values in a recipient's record."""
        transfer, refits = self.variance.transfer, self.variance.refits
        return self._with_dependants((*([transfer()] if transfer else ()), *(refits() if refits else ())))

    @cached_property
    def curvatures(self) -> tuple[Perturbed, ...]:
        return self._with_dependants(tuple(self.variance.curvatures()) if self.variance.curvatures else ())

    def _with_dependants(self, perturbed: tuple[Perturbed, ...]) -> tuple[Perturbed, ...]:
        if not self.dependants or not perturbed:
            return perturbed
        onwards = partial(propagate, [later._as_dependant() for later in self.dependants], self.completed)
        return tuple(replace(each, perturbations=each.perturbations.followed(onwards)) for each in perturbed)

    @cached_property
    def dependent_cells(self) -> list[DependentCells]:
        """Empty, until `Completed` has made this step's."""
        return []

    def forget(self) -> None:
        """Free all that was worked out. It is made again, and the same, if it is needed."""
        for each in (self, self.donor_values):
            for name in vars(each).keys() - {field.name for field in fields(each)} - {"gave"}:
                del vars(each)[name]

    @cached_property
    def gave(self) -> frozenset[str]:
        """The variables of which it gave some unit a value."""
        units = self.fills.pools.recipient
        return frozenset(each.name for each in self.donor_values.reported if each.gather(units).has_nulls())

    def filled(self, names: set[str]) -> Mask:
        """The units that were given a value of any of these variables."""
        filled, units = np.zeros(self.donor_values.reported.height, bool), self.fills.pools.recipient
        for name in names.intersection(self.options.variables):
            filled[units] |= self.donor_values.reported[name].is_null().to_numpy()[units]
        return filled

    def report_empty_pools(self) -> None:
        pools = self.fills.pools
        if not self.varies:
            return
        # A few donors from all over each pool nearly always show that every replicate has some.
        sizes = np.diff(pools.bounds)
        doubtful = np.flatnonzero(sizes)
        for count in (4, 32):
            few = pools.bounds[doubtful, None] + np.arange(count) * sizes[doubtful, None] // count
            pool = np.repeat(np.arange(len(doubtful)), count)
            doubtful = doubtful[
                ~self.weights.totals(pool, len(doubtful), pools.donor[few.ravel()]).all(axis=1)
            ]
            if not len(doubtful):
                return
        held = self.weights.totals(pools.donor_pool, pools.count, pools.donor)
        needed = self.weights.totals(pools.recipient_pool, pools.count, pools.recipient) > 0
        if (needed & (held == 0) & (held[:, :1] > 0)).any():
            self.warn(
                "a replicate deleted all the donors of a cell. That cell kept the full sample's imputation, "
                "so standard errors may be low. Raise `min_donors`, or use coarser `cells`."
            )

    def _as_dependant(self) -> Dependant:
        options, method = self.options, METHODS[self.options.method]
        problem = method.widened(options, self.problem())
        return Dependant(
            problem, method.models(options, problem) if problem.auxiliaries else {}, options.copies
        )


def _under_assumptions(
    problem: ImputationProblem, donor_values: DonorValues, weights: Weights
) -> tuple[DonorValues, Weights]:
    """What the donors give under a scale or a shift, and their weights under other odds."""
    if problem.moved:
        donor_values = replace(
            donor_values, assumed=problem.assumed_numbers(problem.values.head(problem.units))
        )
    odds = problem.odds(problem.names[0], donor_values.reported.to_series())
    if odds is not None and donor_values.reported.width == 1:
        factors, kind = np.unique(odds, return_inverse=True)
        weights = weights.adjusted(kind, np.repeat(factors[:, None], weights.columns, axis=1))
    return donor_values, weights
