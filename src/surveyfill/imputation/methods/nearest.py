"""Nearest-neighbour imputation, and predictive mean matching (Little 1988).

A recipient takes one of the k donors of its pool that lie nearest to it, at random. `nearest` measures the
distance on the variables of `on`. `pmm` measures it on the predictions x′β of a weighted regression, and
`donors/mean_matching.py` matches on a single one. The logarithm of the weight is one more axis, or one more
predictor, so that a donor stands for the population (Andridge and Little 2009). The coordinates are donors ×
axes and recipients × axes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from surveyfill.errors import with_and
from surveyfill.imputation.donors.coordinates import coordinates, is_ordered
from surveyfill.imputation.donors.drawing import Choice, draw_passing_donors, resample
from surveyfill.imputation.donors.mean_matching import MeanMatching, prediction_model
from surveyfill.imputation.donors.neighbours import Neighbours
from surveyfill.imputation.donors.weight_classes import log_weights
from surveyfill.imputation.fills import Draws
from surveyfill.imputation.imputed_value import ImputedValue
from surveyfill.imputation.method import ImputationMethod
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.variance.matching_refit import refits
from surveyfill.imputation.variance.residual_transfer import ResidualTransfer, against_neighbours
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance
from surveyfill.numerics.grouping import Floats, Ints
from surveyfill.phrases import model_terms, names, phrase
from surveyfill.schemas.sections.imputation import Nearest, Pmm


@dataclass(frozen=True)
class Space:
    donors: Floats  # a point beside each of the pools' donors
    recipients: Floats
    norm: int

    @classmethod
    def of_variables(cls, options: Nearest, problem: ImputationProblem) -> "Space":
        """The Euclidean distance in standard deviations, or with any category Gower's (1971) distance."""
        rows = np.concatenate([problem.pools.donor, problem.pools.recipient])
        donors = len(problem.pools.donor)
        columns = [coordinates(problem, name, rows, "on") for name in problem.auxiliaries]
        gower = not all(is_ordered(problem, name) for name in problem.auxiliaries)
        for axes, name in zip(columns, problem.auxiliaries, strict=True):
            axes -= axes.mean(axis=0)
            axes /= ((np.ptp(axes) if gower else axes.std()) or 1) if is_ordered(problem, name) else 2
        points = np.hstack(columns)
        return cls(points[:donors], points[donors:], 1 if gower else 2).with_weight(options, problem)

    @classmethod
    def of_predictions(cls, options: Pmm, problem: ImputationProblem) -> "Space":
        """Each variable's prediction, in its own standard deviations. A category has one for each level.

        If an outcome depends on x z, the relation of x to it changes with z. So z is one more axis for x.
        """
        outcomes, pools, model = _outcomes(problem), problem.pools, prediction_model(options, problem)
        coefficients = model.solved(outcomes)
        donors = model.predict(coefficients, model.z, pools.donor_pool)
        recipients = model.predict(coefficients, model.x[pools.recipient], pools.recipient_pool)
        for name in _crossed_with_own(problem):
            axes = coordinates(problem, name, np.concatenate([pools.donor, pools.recipient]), "interactions")
            axes /= (axes.std() or 1) if is_ordered(problem, name) else 0.5
            donors, recipients = (
                np.hstack([donors, axes[: len(donors)]]),
                np.hstack([recipients, axes[len(donors) :]]),
            )
        return cls(donors, recipients, 2)

    def with_weight(self, options: Nearest, problem: ImputationProblem) -> "Space":
        """Weights that differ by a factor of e are one standard deviation apart, or a quarter of a range."""
        pools, logs = problem.pools, log_weights(problem.weights) / (4 if self.norm == 1 else 1)
        if not options.matches_on_weight or not np.ptp(logs[pools.donor]):
            return self
        donors = np.column_stack([self.donors, logs[pools.donor]])
        return Space(donors, np.column_stack([self.recipients, logs[pools.recipient]]), self.norm)

    def neighbours(self, problem: ImputationProblem) -> Neighbours:
        return Neighbours(problem.pools.donor_pool, self.donors, self.norm, problem.rng)

    def distance(self, who: Ints, at: Ints) -> Floats:
        return np.asarray(np.linalg.norm(self.donors[at] - self.recipients[who], self.norm, axis=1))


def _crossed_with_own(problem: ImputationProblem) -> list[str]:
    """The predictors that are in an interaction with a variable of the step."""
    crossed = {name for each in problem.interactions if set(each) & set(problem.names) for name in each}
    return [name for name in problem.auxiliaries if name in crossed]


def _by_distance(options: Nearest | Pmm, problem: ImputationProblem, space: Space) -> Choice:
    """One of the k nearest at random. If it fails the rules, the others from the nearest on."""
    pools, k = problem.pools, options.k
    neighbours, pool, weights = space.neighbours(problem), pools.recipient_pool, problem.weights[pools.donor]
    first = problem.rng.integers(np.minimum(k, np.diff(pools.bounds)[pool]))

    def tried(who: Ints, tries: Ints) -> Ints:
        rank = np.where(tries < k, (first[who] + tries) % k, tries)
        return pools.donor[neighbours.ranked(space.recipients[who], pool[who], rank, weights)]

    return Choice(tried, space.distance)


def _by_prediction(options: Pmm, problem: ImputationProblem, space: Space) -> Choice:
    pools = problem.pools
    weights = problem.weights[pools.donor] if options.matches_on_weight else np.ones(len(pools.donor))
    matching = MeanMatching.of(pools, space.donors[:, 0], space.recipients[:, 0], weights, problem.rng)

    def tried(who: Ints, tries: Ints) -> Ints:
        at = matching.ranked(who, tries - 1) if tries.any() else matching.drawn(who, options.k)
        return pools.donor[at]

    return Choice(tried, space.distance)


def _outcomes(problem: ImputationProblem) -> Floats:
    """The step's variables as numbers, beside the pools' donors, standardised."""
    y = np.hstack([coordinates(problem, name, problem.pools.donor, "variables") for name in problem.names])
    # Of two levels, the second's prediction follows from the first's.
    is_binary = len(problem.names) == 1 and y.shape[1] == 2
    y = np.nan_to_num(y[:, :1] if is_binary else y)
    return np.asarray((y - y.mean(axis=0)) / np.where(y.std(axis=0) > 0, y.std(axis=0), 1))


def _impute(
    space: Callable[[Any, ImputationProblem], Space], options: Nearest | Pmm, problem: ImputationProblem
) -> Draws:
    """A proper imputation resamples the donors. To fit on those is to draw the coefficients."""
    if options.resamples:
        kept = np.sort(resample(problem.pools.donor_pool, problem.rng))
        problem = replace(problem, pools=replace(problem.pools, donor=problem.pools.donor[kept]))
    own = space(options, problem)
    if isinstance(options, Pmm) and own.donors.shape[1] == 1:
        return draw_passing_donors(problem, problem.pools.recipient, _by_prediction(options, problem, own))
    return draw_passing_donors(problem, problem.pools.recipient, _by_distance(options, problem, own))


def _variance(
    space: Callable[[Any, ImputationProblem], Space], options: Nearest | Pmm, step: FilledStep
) -> StepVariance:
    problem, draws = step.problem, step.draws

    def transfer() -> ResidualTransfer:
        neighbours = space(options, problem).neighbours(problem)
        return against_neighbours(problem, draws, neighbours.of_draws(problem, draws))

    return StepVariance(transfer=transfer)


def _variance_of_pmm(options: Pmm, step: FilledStep) -> StepVariance:
    return replace(_variance(Space.of_predictions, options, step), refits=lambda: refits(options, step))


def _donors(k: int) -> str:
    return "the nearest donor" if k == 1 else f"one of the {k} nearest donors"


def _describe_pmm(options: Pmm) -> str:
    terms = model_terms(options.predictors, options.interactions)
    return f"by predictive mean matching on {names(terms)}, from {_donors(options.k)}"


def _explain(measure: str, options: Nearest | Pmm, y: ImputedValue) -> str:
    rank = "the nearest" if options.k == 1 else f"one of the {options.k} nearest"
    crossed = [each for each in options.crossed() if set(each).isdisjoint(options.variables)]
    more = [*_crossed_with_own(y.problem), *["weight"] * y.is_matched_on_weight(options)]
    terms, also = with_and(model_terms(options.auxiliaries, crossed)), phrase(", and in {},", more)
    return y.copied(f"{rank} {measure} {terms}{also} of {y.pool}")


NEAREST = ImputationMethod(
    impute=partial(_impute, Space.of_variables),
    variance=partial(_variance, Space.of_variables),
    describe=lambda s: f"from {_donors(s.k)} on {names(s.on)}",
    explain=partial(_explain, "in"),
)
PMM = ImputationMethod(
    impute=partial(_impute, Space.of_predictions),
    variance=_variance_of_pmm,
    describe=_describe_pmm,
    explain=partial(_explain, "in the value predicted from"),
)
