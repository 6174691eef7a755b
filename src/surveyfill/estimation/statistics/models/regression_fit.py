"""A regression's estimating equations, Σ w x (y − mean) = 0 (Binder 1983), under each column of weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import polars as pl

from surveyfill.errors import Warn
from surveyfill.estimation.statistic import STEADY_SHARE
from surveyfill.estimation.statistics.models.regression_sums import ModelSums
from surveyfill.estimation.totals.outcomes import outcomes, written_out
from surveyfill.estimation.totals.query import Query, weighted_records
from surveyfill.estimation.totals.terms import ONE, Quantity, Terms, constant, product
from surveyfill.fitting.glm import (
    Effect,
    Family,
    Fit,
    Predictors,
    design_matrix,
    fit,
    grams,
    null_space,
    solve_normal,
)
from surveyfill.numerics.grouping import Floats, Ints, Mask, each_group

_MORE_STEPS = 6
# A fitted mean this close to an outcome of 0 or 1 may be on its way there.
_AT_BOUND = 1e-5


@dataclass(frozen=True)
class Solution:
    """In the terms of `Predictors.matrix`. The leading axes are domains, or 2 × domains × columns."""

    coefficients: Floats  # … × terms; NaN if there is no fit
    information: Floats  # … × terms × terms; for replicates, any matrix with its null space


@dataclass(frozen=True)
class RegressionModel(ABC):
    query: Query
    terms: Terms
    predictors: Predictors
    y: Quantity
    family: Family
    warn: Warn

    @property
    @abstractmethod
    def full_sample(self) -> Solution: ...

    @abstractmethod
    def replicated(self) -> Solution: ...

    @abstractmethod
    def predicted(self, predictors: Predictors) -> Quantity:
        """The mean under each domain's full-sample coefficients. The predictors may hold one at a value."""

    @abstractmethod
    def steepness(self, predictors: Predictors) -> Quantity:
        """The derivative of that mean by the linear predictor."""

    @abstractmethod
    def gains(self, query: Query, each: Sequence[Predictors], sums: Floats, coefficients: Floats) -> Floats:
        """What these coefficients add to a query's totals of the predicted means: k × 2 × domains × columns.

        `sums` has the totals of the terms of each of the k sets of predictors, k × that × terms.
        """

    def fitted(self) -> Quantity:
        return self.predicted(self.predictors)

    def unbounded(self) -> Floats:
        """Domains × terms × terms: a record is separated if its terms times this are not all 0."""
        count = len(self.predictors.terms)
        return np.zeros((self.query.size, count, count))

    @cached_property
    def sums(self) -> ModelSums:
        return ModelSums.of(self.query, self.terms, self.predictors)

    def residual(self) -> Quantity:
        return self.y + product([(constant(-1.0),)], self.fitted())

    def linear(self, coefficients: Floats, predictors: Predictors | None = None) -> Quantity:
        """Σ coefficient × term, from domains × terms. Each effect with an imputed predictor is a term."""
        effects = (predictors or self.predictors).placed_effects()
        moves = [any(map(self.terms.moves, effect.names)) for effect, _ in effects]
        settled = [each for each, moved in zip(effects, moves, strict=True) if not moved]
        parts = [(settled, True), *(([each], False) for each in compress(effects, moves))]
        return [term for own, intercept in parts for term in self._function(coefficients, own, intercept)]

    def _function(
        self,
        coefficients: Floats,
        own: Sequence[tuple[Effect, range]],
        intercept: bool,
        then: Callable[[Floats], Floats] = np.asarray,
    ) -> Quantity:
        effects, positions = [effect for effect, _ in own], [at for _, ats in own for at in ats]
        names = list(dict.fromkeys(name for effect in effects for name in effect.names))
        # The last row is for records in no domain.
        table = np.pad(np.nan_to_num(coefficients[:, [0, *positions]]), ((0, 1), (0, 0)))
        table[:, 0] *= intercept

        def compute(frame: pl.DataFrame) -> pl.Series:
            x = np.nan_to_num(design_matrix(effects, frame), copy=False)
            if not self.query.by:
                return pl.Series(then(x @ table[0]))
            return pl.Series(then(np.einsum("rt,rt->r", x, table[self.query.positions(frame)])))

        return [(self.terms.function([*names, *self.query.by], compute),)]


class LeastSquaresModel(RegressionModel):
    """The equations are in totals of products, so every imputation is repeated exactly."""

    @cached_property
    def full_sample(self) -> Solution:
        gram, sums = self.sums.full_sample.of_products(ONE), self.sums.full_sample.of_terms(self.y)
        return Solution(solve_normal(gram, sums)[0][0, :, 0], gram[0, :, 0])

    def replicated(self) -> Solution:
        """A shift can leave a rare level nearly no weight, or give some to one that has no records.

        The equations are then wild, so in that replicate the shift acts through the full sample's instead.
        """
        gram, sums, full = self.sums.of_products(ONE), self.sums.of_terms(self.y), self.full_sample
        coefficients, aliased = solve_normal(gram, sums)
        if self.query.is_shifted([ONE, *self.sums.moving.values()]):
            is_thin = np.linalg.eigvalsh(gram[0] - STEADY_SHARE * gram[1])[..., 0] < 0
            is_wild = aliased[1].any(axis=-1) | is_thin
            scores = sums - np.einsum("kdcab,db->kdca", gram, full.coefficients)
            linear = solve_normal(full.information, (scores[0] - scores[1]).swapaxes(1, 2))[0].swapaxes(1, 2)
            coefficients[0, is_wild], gram[0, is_wild] = (coefficients[1] + linear)[is_wild], gram[1, is_wild]
        return Solution(coefficients, gram)

    def predicted(self, predictors: Predictors) -> Quantity:
        return self.linear(self.full_sample.coefficients, predictors)

    def steepness(self, predictors: Predictors) -> Quantity:
        return ONE

    def gains(self, query: Query, each: Sequence[Predictors], sums: Floats, coefficients: Floats) -> Floats:
        return np.asarray((sums * (coefficients - self.full_sample.coefficients[:, None])).sum(axis=-1))


@dataclass(frozen=True)
class _Rows:
    """One domain's records, with a single value of each predictor."""

    domain: int
    unit: Ints
    fraction: Floats
    x: Floats
    y: Floats  # the unit's mean

    def score(self, weights: Floats, residual: Floats) -> Floats:
        return np.asarray(weights.T @ (self.x * residual[:, None]))


class IteratedModel(RegressionModel):
    """Newton's method on the full sample's records, under each replicate's weights.

    What the imputation changes in a replicate is the total of the score at the full sample's coefficients,
    less the records' own. That is added to the equations as a constant. Where predictors are imputed
    fractionally, the iterations then go on with each replicate's own fractions. A replicate without a maximum
    keeps the one Newton step of the linearisation.
    """

    @cached_property
    def full_sample(self) -> Solution:
        count = len(self.predictors.terms)
        coefficients = np.full((self.query.size, count), np.nan)
        information = np.zeros((self.query.size, count, count))
        for rows, own, found in self._fits:
            if found.converged[0]:
                coefficients[rows.domain] = found.coefficients[0]
                spread = self.family.variance(self.family.mean(rows.x @ found.coefficients.T))
                information[rows.domain] = grams(rows.x, own * spread)[0]
        return Solution(coefficients, information)

    def unbounded(self) -> Floats:
        """Without a maximum, Newton's method takes the separated records' means to their outcomes.

        The coefficients can grow without bound only in directions that leave all other records as they are.
        """
        directions = super().unbounded()
        for rows, own, found in self._fits:
            if not found.converged[0]:
                errors = np.abs(rows.y - self.family.mean(rows.x @ found.coefficients[0]))
                inside = (self.family.variance(rows.y) > 1e-12) | ~(errors < _AT_BOUND)
                if not inside.all():
                    directions[rows.domain] = null_space(grams(rows.x[inside], own[inside])[0])
        return directions

    @cached_property
    def _fits(self) -> list[tuple[_Rows, Floats, Fit]]:
        """For each domain: its records, their weights in the full sample (records × 1), and their fit."""
        weights, fits = self.query.data.full_sample.weights.base, []
        observed = self.sums.full_sample.of_terms(self.y)[0] if self._is_imputed else None
        for rows in self._rows:
            own = (weights[rows.unit] * rows.fraction)[:, None]
            added = None if observed is None else observed[rows.domain] - rows.score(own, rows.y)
            fits.append((rows, own, fit(rows.x, rows.y, own, self.family, added=added)))
        return fits

    def replicated(self) -> Solution:
        weights, count = self.query.data.weights, len(self.predictors.terms)
        coefficients = np.full((2, self.query.size, weights.columns, count), np.nan)
        gram = np.zeros((*coefficients.shape[1:], count))
        scores = self.sums.of_terms(self.residual()) if self._is_imputed else None
        for rows in self._rows:
            if np.isnan(self.full_sample.coefficients[rows.domain]).any():
                continue
            for columns, block in weights.in_blocks(4 * len(rows.unit)):
                own = block.of(rows.unit) * rows.fraction[:, None]
                wanted = [None] if scores is None else scores[:, rows.domain, columns]
                coefficients[:, rows.domain, columns] = [self._refitted(rows, own, each) for each in wanted]
                gram[rows.domain, columns] = grams(rows.x, own)
        factors = [factor for term in self.query.terms(self.fitted()) for factor in term]
        has_fractions = any(step.fractions for step in self.query.data.moving(factors))
        if scores is not None and self.sums.moving and has_fractions:
            coefficients[0] = self._under_own_fractions(coefficients[0], scores[0])
        return Solution(coefficients, np.broadcast_to(gram, (2, *gram.shape)))

    def predicted(self, predictors: Predictors) -> Quantity:
        return self._function(
            self.full_sample.coefficients, predictors.placed_effects(), True, self.family.mean
        )

    def steepness(self, predictors: Predictors) -> Quantity:
        def slope(eta: Floats) -> Floats:
            return self.family.variance(self.family.mean(eta))

        return self._function(self.full_sample.coefficients, predictors.placed_effects(), True, slope)

    def gains(self, query: Query, each: Sequence[Predictors], sums: Floats, coefficients: Floats) -> Floats:
        """On the records, with each column's own fractions."""
        found, mean = np.zeros(sums.shape[:-1]), self.family.mean
        names = [predictor.name for predictor in self.predictors.each]
        for piece, position, frame in written_out(query, self.terms, names):
            for domain, rows, parts in weighted_records(piece, position, query.data.weights):
                # Without imputed values the two sets of coefficients are the same.
                own, records = coefficients[: 1 + self._is_imputed, domain].swapaxes(1, 2), frame[rows]
                for at, predictors in enumerate(each):
                    x = predictors.matrix(records)
                    before = mean(x @ self.full_sample.coefficients[domain])[:, None]
                    found[at, :, domain] += np.where(parts == 0, 0, parts * (mean(x @ own) - before)).sum(
                        axis=1
                    )
        return found

    def _refitted(self, rows: _Rows, weights: Floats, score: Floats | None) -> Floats:
        start = self.full_sample.coefficients[rows.domain]
        information = self.full_sample.information[rows.domain]
        own = rows.score(weights, rows.y - self.family.mean(rows.x @ start))
        score = own if score is None else score
        found = fit(rows.x, rows.y, weights, self.family, start, score - own)
        failed: Mask = ~found.converged
        if (failed & weights.any(axis=0)).any():
            self.warn(
                "the model has no fit in some replicates, where it was linearised instead. A predictor's "
                "level may have very few events, and its standard error may then be low."
            )
        return np.where(failed[:, None], start + solve_normal(information, score.T)[0].T, found.coefficients)

    def _under_own_fractions(self, near: Floats, scores: Floats) -> Floats:
        """Domains × columns × terms. Records × columns would not fit in memory, so each step streams them."""
        full = np.broadcast_to(self.full_sample.coefficients[:, None], near.shape)
        target, now = scores + self._expected(full)[0], near
        for _ in range(_MORE_STEPS):
            expected, information = self._expected(now)
            step = solve_normal(information, target - expected)[0]
            now, moved = now + step, (np.abs(step) > 1e-6 * (1 + np.abs(now))).any(axis=-1, keepdims=True)
            if not moved.any():
                break
        return np.where(moved | ~np.isfinite(now), near, now)

    def _expected(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Σ w x mean, and its derivative, with each column's coefficients and fractions."""
        sums = np.zeros(coefficients.shape)
        information = np.zeros((*coefficients.shape, coefficients.shape[2]))
        names = [each.name for each in self.predictors.each]
        for piece, position, frame in written_out(self.query, self.terms, names):
            for domain, rows, parts in weighted_records(piece, position, self.query.data.weights):
                x = self.predictors.matrix(frame[rows])
                mean = self.family.mean(x @ coefficients[domain].T)
                sums[domain] += (parts[0] * mean).T @ x
                information[domain] += grams(x, parts[0] * self.family.variance(mean))
        return sums, information

    @cached_property
    def _is_imputed(self) -> bool:
        factors = [factor for term in self.query.terms(self.y) for factor in term]
        return bool(self.sums.moving or self.query.data.moving(factors))

    @cached_property
    def _rows(self) -> list[_Rows]:
        data, taken = self.query.data.full_sample, self.query.members()
        unit, domain, fraction = taken.unit, taken.domain, taken.fraction
        if self.sums.moving:
            apart = outcomes(self.query, self.terms, [each.name for each in self.predictors.each])
            unit, domain, fraction = apart.unit, apart.domain, apart.fraction
        y = np.zeros(data.frame.height)
        for term in self.query.terms(self.y):
            for piece, _ in self.query.located(data.pieces(term, self.query.domains)):
                np.add.at(y, piece.unit, piece.amount)
        y, found = y[unit] / np.bincount(unit, fraction)[unit], []
        for number, rows in each_group(domain):
            own = unit[rows]
            x = self.predictors.matrix(apart.frame[rows]) if self.sums.moving else self.sums.settled[own]
            found.append(_Rows(number, own, fraction[rows], x, y[rows]))
        return found
