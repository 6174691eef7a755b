"""A linear model in each pool, fitted on its donors. Shapes: p terms, k outcomes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from surveyfill.fitting.bundles import BundledMatrix
from surveyfill.fitting.glm import Predictor, Predictors, solve_normal
from surveyfill.imputation.pools import Pools
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.numerics.grouping import Floats, Ints, divide, even_blocks, grouped, sum_by, union
from surveyfill.replication.weights import Weights


def predictors_of(problem: ImputationProblem) -> Predictors:
    if not problem.auxiliaries:
        return Predictors(())
    used = problem.frame.select(problem.auxiliaries)[union(problem.pools.donor, problem.pools.recipient)]
    return Predictors.of(used, problem.variables, used.columns, problem.place, problem.crossed(used.columns))


@dataclass(frozen=True)
class LinearModel:
    """Solves Σ w z (y − x'β) = 0 in each pool. z is x for a regression, and 1 for a ratio."""

    pools: Pools
    weights: Floats
    design: Callable[[pl.DataFrame], Floats] | None  # makes x
    x: Floats  # units × p
    z: Floats  # donors × p
    is_ratio: bool = False
    curvature: Floats | None = None  # donors: the slope of the mean in x'β, for a model that is not linear
    known_gram: Floats | None = None

    @classmethod
    def regression(cls, problem: ImputationProblem) -> Self:
        predictors, recipients = predictors_of(problem), problem.pools.recipient
        x = predictors.matrix(problem.frame) if problem.auxiliaries else np.ones((problem.values.height, 1))
        x[np.isnan(x)] = 0  # only a tree takes units with a blank
        model = cls(problem.pools, problem.weights, predictors.matrix, x, x[problem.pools.donor])
        if any(each.levels is not None for each in predictors.each):
            x[recipients], unseen = model.without_unseen_levels(x[recipients], predictors.positions())
            if unseen:
                problem.warn(f"{unseen}.")
        return model

    def without_unseen_levels(
        self, x: Floats, terms: Iterable[tuple[Predictor, Sequence[int]]]
    ) -> tuple[Floats, str]:
        """The recipients' terms, with the donors' mix of levels in place of a level that no donor has.

        Left as it is, such a recipient would be taken for whichever level comes first. The text is a warning,
        or empty.
        """
        pools, names = self.pools, []
        for predictor, own in ((each, list(own)) for each, own in terms if each.levels is not None):
            size = len(own) + 1
            given, asked = ((rows[:, own] @ np.arange(1, size)).astype(np.intp) for rows in (self.z, x))
            cells = pools.donor_pool * size + given
            held = sum_by(cells, pools.count * size, self.weights[pools.donor]).reshape(-1, size)
            if len(rows := np.flatnonzero(held[pools.recipient_pool, asked] == 0)):
                mix = divide(held, held.sum(axis=1, keepdims=True))
                x[rows[:, None], own] = mix[pools.recipient_pool[rows], 1:]
                names.append(predictor.name)
        said = (
            f"some recipients have a level of {' or '.join(names)} that no donor of their cell has. "
            "They were predicted from the donors' mix of levels"
        )
        return x, said * bool(names)

    @classmethod
    def ratio(cls, problem: ImputationProblem, auxiliary: str) -> Self:
        def design(frame: pl.DataFrame) -> Floats:
            return frame[auxiliary].cast(pl.Float64).to_numpy()[:, None]

        ones = np.ones((len(problem.pools.donor), 1))
        return cls(problem.pools, problem.weights, design, design(problem.frame), ones, is_ratio=True)

    @cached_property
    def gram(self) -> Floats:
        """Pools × p × p."""
        return self.sums(self._slopes) if self.known_gram is None else self.known_gram

    @property
    def _slopes(self) -> Floats:
        """Of the donors' means in β."""
        if self.is_ratio:
            return self.x[self.pools.donor]
        return self.z if self.curvature is None else self.z * self.curvature[:, None]

    def updated(self, terms: Ints) -> Self:
        """After these columns of z were changed in place."""
        gram, sums = self.gram.copy(), self.sums(self.z[:, terms])
        gram[:, :, terms], gram[:, terms] = sums, sums.swapaxes(1, 2)
        return replace(self, known_gram=gram)

    def terms(self, frame: pl.DataFrame) -> Floats:
        assert self.design is not None
        return self.design(frame)

    @cached_property
    def inverse(self) -> Floats:
        """With rows of 0 for a term that is constant in the pool, or follows from the others."""
        return solve_normal(self.gram, np.broadcast_to(np.eye(self.x.shape[1]), self.gram.shape))[0]

    def sums(self, values: Floats) -> Floats:
        """Σ w z values', pools × p × k, from values beside the donors."""
        weighted, bounds = values * self.weights[self.pools.donor, None], self.pools.bounds
        if self.pools.count < 50 * self.z.shape[1]:
            return np.stack([self.z[a:b].T @ weighted[a:b] for a, b in pairwise(bounds)])
        return np.stack(
            [sum_by(self.pools.donor_pool, self.pools.count, z[:, None] * weighted) for z in self.z.T], 1
        )

    def solved(self, y: Floats) -> Floats:
        """β, pools × p × k."""
        return solve_normal(self.gram, self.sums(y))[0]

    def predict(self, coefficients: Floats, x: Floats, pool: Ints) -> Floats:
        if len(coefficients) == 1:
            return np.asarray(x @ coefficients[0])
        predicted = np.zeros((len(x), coefficients.shape[2]))
        for term in range(x.shape[1]):
            predicted += x[:, term, None] * coefficients[pool, term]
        return predicted

    def effects(self, residuals: Floats) -> Floats:
        """What each donor's weighted residual adds to β: donors × p."""
        scores = self.z * (self.weights[self.pools.donor] * residuals)[:, None]
        return self.predict(self.inverse.swapaxes(1, 2), scores, self.pools.donor_pool)

    def covariance(self, residuals: Floats) -> Floats:
        """Of β, if the donors' errors are independent and of these sizes: pools × p × p."""
        effects, pools = self.effects(residuals), self.pools
        return np.stack(
            [sum_by(pools.donor_pool, pools.count, each[:, None] * effects) for each in effects.T], 1
        )

    def refitted(self, residuals: Floats, weights: Weights) -> Floats:
        """The change in β under each column of weights: pools × p × columns.

        It is 0 in a pool without donors.
        """
        pools = self.pools
        if self.is_ratio:
            sums = [
                weights.totals(pools.donor_pool, pools.count, pools.donor, v)
                for v in (residuals, self._slopes[:, 0])
            ]
            changes = divide(sums[0], sums[1])[:, None]
        else:
            root = np.ones(len(residuals)) if self.curvature is None else np.sqrt(self.curvature)
            gram = replicate_grams(
                np.column_stack([self.z * root[:, None], divide(residuals, root)]), pools, weights
            )
            changes = solve_normal(gram[:, :, :-1, :-1], gram[:, :, :-1, -1])[0].swapaxes(1, 2)
        changes[:, :, 0] = 0
        return changes


def replicate_grams(
    x: Floats, pools: Pools, weights: Weights, categories: Sequence[Sequence[int]] = ()
) -> Floats:
    """Σ w x x' over each pool's donors, from rows beside them: pools × columns × p × p."""
    terms = x.shape[1]
    gram = np.zeros((pools.count, weights.columns, terms, terms))
    group, example = weights.alike(pools.donor, pools.donor_pool)
    if terms > 4 and len(x) > 30 * len(example):
        order, bounds = grouped(group)
        units, rows = pools.donor[example], x[order] * np.sqrt(weights.base[pools.donor[order], None])
        for block in even_blocks(len(example), terms**2 + weights.columns):
            own = np.stack(
                [(rows[a:b].T @ rows[a:b]).ravel() for a, b in pairwise(bounds[block.start : block.stop + 1])]
            )
            factors = divide(weights.of(units[block]), weights.base[units[block], None])
            pool = pools.donor_pool[example[block]]
            for each in np.unique(pool):
                gram[each] += (factors[pool == each].T @ own[pool == each]).reshape(-1, terms, terms)
        return gram
    if terms > 4 and len(x) > 200 * pools.count:
        for number, (start, stop) in enumerate(pairwise(pools.bounds)):
            for block in even_blocks(stop - start, weights.columns):
                bundled = BundledMatrix.of(x[start:stop][block], categories)
                gram[number] += bundled.grams(weights.of(pools.donor[start:stop][block]))
        return gram
    for first, second in zip(*np.triu_indices(terms), strict=True):
        used = np.flatnonzero(products := x[:, first] * x[:, second])
        totals = weights.totals(pools.donor_pool[used], pools.count, pools.donor[used], products[used])
        gram[:, :, first, second] = gram[:, :, second, first] = totals
    return gram
