"""Design matrices, and generalised linear models under a block of weight columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from math import prod
from typing import Self

import numpy as np
import polars as pl
from scipy.special import expit, logit

from surveyfill.errors import SpecError
from surveyfill.numerics.grouping import Floats, Mask, divide, encode, even_blocks
from surveyfill.schemas.sections.interactions import TIMES
from surveyfill.variables.derived import Variables
from surveyfill.variables.levels import label

INTERCEPT = "(Intercept)"
MOST_TERMS = 500
# A term is aliased if those before it leave less than this share of its sum of squares.
ALIASED = 1e-11
# Newton's method squares its error, so the step after one of this size would be rounding.
_SETTLED = 1e-8
_ITERATIONS = 30
_HALVINGS = 30


@dataclass(frozen=True)
class Predictor:
    """A number or date, as (value − centre) / scale; or a category, with indicators of its later levels."""

    name: str
    levels: pl.Series | None = None
    centre: float = 0.0
    scale: float = 1.0
    held: Floats | None = None  # its terms, if every row is given the same value

    @classmethod
    def of(cls, column: pl.Series, variables: Variables) -> Self:
        name = column.name
        if variables.is_number(column) or column.dtype.is_temporal():
            # Sorted, so that the sums do not depend on the order of the rows.
            values = np.sort(column.drop_nulls().cast(pl.Float64).to_numpy())
            values = values[np.isfinite(values)]
            if not len(values):
                return cls(name)
            return cls(name, None, float(values.mean()), float(values.std()) or 1.0)
        codes, levels = encode(column, variables.declared(name, column.dtype))
        return cls(name, levels.gather(np.unique(codes[codes >= 0])))

    @cached_property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}: {label(level)}" for level in self.levels[1:]]

    def columns(self, frame: pl.DataFrame) -> Floats:
        if self.held is not None:
            return np.broadcast_to(self.held, (frame.height, len(self.held)))
        column = frame[self.name]
        if self.levels is None:
            return np.asarray((column.cast(pl.Float64).to_numpy()[:, None] - self.centre) / self.scale)
        codes = encode(column, self.levels)[0][:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(self.levels)))

    def known(self, frame: pl.DataFrame) -> Mask:
        if self.levels is None:
            return np.asarray(np.isfinite(frame[self.name].cast(pl.Float64).to_numpy()))
        return encode(frame[self.name], self.levels)[0] >= 0


@dataclass(frozen=True)
class Effect:
    """One predictor, or the interaction of several: every product of a term of each."""

    each: tuple[Predictor, ...]

    @property
    def names(self) -> list[str]:
        """The variables that it reads."""
        return [predictor.name for predictor in self.each if predictor.held is None]

    @property
    def size(self) -> int:
        return prod(len(predictor.terms) for predictor in self.each)

    @property
    def terms(self) -> list[str]:
        return [TIMES.join(terms) for terms in product(*(predictor.terms for predictor in self.each))]

    def factors(self) -> list[tuple[tuple[Predictor, int], ...]]:
        """For each term, the predictors' own terms that it is the product of."""
        return list(product(*([(own, at) for at in range(len(own.terms))] for own in self.each)))

    def columns(self, frame: pl.DataFrame) -> Floats:
        found, *others = (predictor.columns(frame) for predictor in self.each)
        for other in others:
            found = (found[:, :, None] * other[:, None]).reshape(
                frame.height, found.shape[1] * other.shape[1]
            )
        return found


@dataclass(frozen=True)
class Predictors:
    """Makes design matrices: an intercept, then each predictor's terms, then each interaction's."""

    each: tuple[Predictor, ...]
    # With each come all those of lower order, without which centring would change the model.
    interactions: Sequence[Sequence[str]] = ()

    @classmethod
    def of(
        cls,
        frame: pl.DataFrame,
        variables: Variables,
        names: Sequence[str],
        place: str,
        interactions: Sequence[Sequence[str]] = (),
    ) -> Self:
        """`frame` is resolved. It gives the centres and scales, and the levels: those that occur in it."""
        made = cls(tuple(Predictor.of(frame[name], variables) for name in names), interactions)
        if (count := 1 + sum(effect.size for effect in made.effects)) > MOST_TERMS:
            widest = max(made.each, key=lambda predictor: len(predictor.terms)).name
            cause = f"the predictors make {count:,} terms, and a model takes {MOST_TERMS}"
            remedy = f"Group the values of {widest} with `derive`, or declare it `{{type: number}}`."
            raise SpecError.at(place, cause, remedy + " Or remove an interaction." * bool(interactions))
        return made

    @cached_property
    def effects(self) -> list[Effect]:
        named = {predictor.name: predictor for predictor in self.each}
        crossed = (tuple(named[name] for name in names) for names in self.interactions)
        return [*(Effect((predictor,)) for predictor in self.each), *map(Effect, crossed)]

    @property
    def terms(self) -> list[str]:
        return [INTERCEPT, *(term for effect in self.effects for term in effect.terms)]

    def positions(self) -> list[tuple[Predictor, range]]:
        """Each predictor, with the places of its own terms."""
        return [(own, places) for own, (_, places) in zip(self.each, self.placed_effects(), strict=False)]

    def placed_effects(self) -> list[tuple[Effect, range]]:
        """Each effect, with the places of its terms."""
        bounds = np.cumsum([1, *(effect.size for effect in self.effects)]).tolist()
        return [(effect, range(*bounds[at : at + 2])) for at, effect in enumerate(self.effects)]

    def holding(self, value: pl.Series) -> Self:
        """With the predictor of this name at this one value in every row, in its interactions too."""
        each = (
            replace(own, held=own.columns(value.to_frame())[0]) if own.name == value.name else own
            for own in self.each
        )
        return replace(self, each=tuple(each))

    def known(self, frame: pl.DataFrame) -> Mask:
        """The rows with no blank, no infinite number and no level that the first frame lacked."""
        return np.asarray(np.all([np.ones(frame.height, bool), *(p.known(frame) for p in self.each)], axis=0))

    def matrix(self, frame: pl.DataFrame) -> Floats:
        """Rows × terms. A predictor's terms are not finite where it is not `known`."""
        return design_matrix(self.effects, frame)

    def in_own_units(self, coefficients: Floats) -> Floats:
        """Coefficients of `matrix` (… × terms) as those of the predictors, neither centred nor scaled.

        Multiplied out, a product of (value − centre) / scale has a part in each term of fewer predictors.
        """
        terms = [(), *(factors for effect in self.effects for factors in effect.factors())]
        position = {frozenset((p.name, at) for p, at in factors): own for own, factors in enumerate(terms)}
        found = np.zeros(coefficients.shape)
        for own, (key, factors) in enumerate(zip(position, terms, strict=True)):
            slope = coefficients[..., own] / prod(p.scale for p, _ in factors)
            numbers = [p for p, _ in factors if p.levels is None]
            for centred in (each for size in range(len(numbers) + 1) for each in combinations(numbers, size)):
                rest = key - {(p.name, 0) for p in centred}
                found[..., position[rest]] += slope * prod(-p.centre for p in centred)
        return found


def design_matrix(effects: Sequence[Effect], frame: pl.DataFrame) -> Floats:
    return np.hstack([np.ones((frame.height, 1)), *(effect.columns(frame) for effect in effects)])


@dataclass(frozen=True)
class Family:
    """A canonical link: the log-likelihood is y η − cumulant(η)."""

    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]  # of η
    variance: Callable[[Floats], Floats]  # of the mean
    cumulant: Callable[[Floats], Floats]


LINEAR = Family(lambda mean: mean, lambda eta: eta, np.ones_like, lambda eta: eta**2 / 2)
FAMILIES = {
    "linear": LINEAR,
    "logistic": Family(logit, expit, lambda mean: mean * (1 - mean), lambda eta: np.logaddexp(0, eta)),
    "poisson": Family(np.log, np.exp, lambda mean: mean, np.exp),
}


@dataclass(frozen=True)
class Fit:
    coefficients: Floats  # columns × terms, always finite; 0 for an aliased term
    aliased: Mask  # columns × terms: constant, or a combination of earlier terms, among rows with weight
    converged: Mask  # columns
    # Not converged because the likelihood has no maximum: some fitted means tend to a bound, and are near it.
    separated: Mask  # columns


def grams(x: Floats, weights: Floats) -> Floats:
    """The weighted sums of products of the terms, for each column of weights: columns × terms × terms."""
    terms, columns = x.shape[1], weights.shape[1]
    if 4 * columns <= terms:
        return np.stack([(x * weight[:, None]).T @ x for weight in weights.T])
    first, second = np.triu_indices(terms)
    sums = np.zeros((columns, len(first)))
    for rows in even_blocks(len(x), min(len(first), 200), scale=0.05):
        own = np.ascontiguousarray(x[rows].T)
        products, start = np.empty((len(first), own.shape[1])), 0
        for term in range(terms):
            np.multiply(own[term], own[term:], out=products[start : start + terms - term])
            start += terms - term
        sums += (products @ weights[rows]).T
    stack = np.empty((columns, terms, terms))
    stack[:, first, second] = stack[:, second, first] = sums
    return stack


def solve_normal(gram: Floats, right: Floats, without: Mask | None = None) -> tuple[Floats, Mask]:
    """Solve gram b = right for a stack of symmetric matrices, … × terms × terms.

    `right` is … × terms, or … × terms × k; the identity gives the inverse. Terms are eliminated in their
    order. One that adds nothing to those before it, or is in `without`, gets 0 and is marked as aliased.
    """
    terms, is_vector = gram.shape[-1], right.ndim < gram.ndim
    system = np.concatenate([gram, right[..., None] if is_vector else right], axis=-1, dtype=np.float64)
    aliased = np.zeros(gram.shape[:-1], bool) | (False if without is None else without)
    for term in range(terms):
        pivot = system[..., term, term]
        aliased[..., term] |= ~(np.abs(pivot) > ALIASED * np.abs(gram[..., term, term]))
        row = divide(system[..., term, term:], np.where(aliased[..., term], 0, pivot)[..., None])
        system[..., term:] -= system[..., term, None] * row[..., None, :]
        system[..., term, term:] = row
    return (system[..., terms] if is_vector else system[..., terms:]), aliased


def invert_normal(gram: Floats) -> Floats:
    """`solve_normal` of one matrix and the identity, by Cholesky's factors unless a term is aliased."""
    # Few runs get here, and the others need not wait for this import.
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(gram, lower=True)
    if failed or not (root.diagonal() ** 2 > ALIASED * gram.diagonal()).all():
        return solve_normal(gram, np.eye(len(gram)))[0]
    lower = lapack.dpotri(root, lower=True)[0]
    return np.asarray(lower + lower.T - np.diag(lower.diagonal()))


def null_space(gram: Floats) -> Floats:
    """Columns that span the changes of the coefficients which change no fitted value: … × terms × terms."""
    return np.asarray(np.eye(gram.shape[-1]) - solve_normal(gram, gram)[0])


def fit(
    x: Floats,
    y: Floats,
    weights: Floats,
    family: Family,
    start: Floats | None = None,
    added: Floats | None = None,
) -> Fit:
    """Fit y (rows) on x (rows × terms, the intercept first) under each column of weights (rows × columns).

    Column 0 is the full sample, and the others start from its fit. To go through many replicates a block
    at a time, give the full sample's coefficients as `start`. A logistic y may be a share. `added`
    (columns × terms) is a constant part of each column's score.
    """
    added = np.zeros((weights.shape[1], x.shape[1])) if added is None else added
    if start is None and family is not LINEAR:
        start = _intercept_only(x, y, weights[:, 0], family)
        if weights.shape[1] > 1:
            first = _fit_block(x, y, weights[:, :1], family, start, added[:1])
            start = first.coefficients[0] if first.converged[0] else start
    start = np.zeros(x.shape[1]) if start is None else start
    blocks = even_blocks(weights.shape[1], len(y) + x.shape[1] ** 2)
    parts = [
        vars(_fit_block(x, y, weights[:, block], family, start, added[block])).values() for block in blocks
    ]
    return Fit(*map(np.concatenate, zip(*parts, strict=True)))


@np.errstate(divide="ignore", invalid="ignore")
def _intercept_only(x: Floats, y: Floats, weight: Floats, family: Family) -> Floats:
    start = np.zeros(x.shape[1])
    start[:1] = np.nan_to_num(family.link(np.array([weight @ y / weight.sum()])), posinf=0, neginf=0)
    return start


@np.errstate(over="ignore", invalid="ignore")
def _fit_block(x: Floats, y: Floats, weights: Floats, family: Family, start: Floats, added: Floats) -> Fit:
    """Newton's method, for the columns that have not yet settled."""
    gram = grams(x, weights)
    if family is LINEAR:
        coefficients, aliased = solve_normal(gram, weights.T @ (x * y[:, None]) + added)
        return Fit(coefficients, aliased, (~aliased).sum(axis=1) > 0, np.zeros(len(gram), bool))
    # The start's linear predictor, in the terms that each column can estimate.
    coefficients, aliased = solve_normal(gram, gram @ start)
    converged, going = np.zeros(len(gram), bool), np.flatnonzero(~aliased.all(axis=1))
    for _ in range(_ITERATIONS):
        if not len(going):
            break
        weight, now = weights[:, going], coefficients[going]
        mean = family.mean(np.where(weight == 0, 0, x @ now.T))
        information = grams(x, weight * family.variance(mean))
        score = (weight * (y[:, None] - mean)).T @ x + added[going]
        step, flat = solve_normal(information, score, aliased[going])
        stuck = (flat & ~aliased[going]).any(axis=1) | ~np.isfinite(step).all(axis=1)
        step[stuck] = 0
        converged[going] = ~stuck & (np.abs(step) <= _SETTLED * (1 + np.abs(now))).all(axis=1)
        coefficients[going] += _uphill(x, y, weight, family, now, step, added[going])
        going = going[~stuck & ~converged[going]]
    separated = ~converged
    variance = family.variance(family.mean(x @ coefficients[separated].T))
    separated[~converged] = ((variance < 1e-8) & (weights[:, ~converged] != 0)).any(axis=0)
    return Fit(coefficients, aliased, converged, separated)


def _uphill(
    x: Floats, y: Floats, weights: Floats, family: Family, now: Floats, step: Floats, added: Floats
) -> Floats:
    """Each column's step, halved until the likelihood does not fall. A short step cannot overshoot."""

    def likelihood(coefficients: Floats, columns: Mask) -> Floats:
        eta = np.where(weights[:, columns] == 0, 0, x @ coefficients[columns].T)
        own = (weights[:, columns] * (y[:, None] * eta - family.cumulant(eta))).sum(axis=0)
        return np.asarray(own + (added * coefficients).sum(axis=1)[columns])

    doubtful = np.abs(step) @ np.abs(x).max(axis=0) > 0.5
    floor = np.zeros(len(now))
    floor[doubtful] = likelihood(now, doubtful)
    floor -= 1e-12 * np.abs(floor)
    for _ in range(_HALVINGS):
        if not doubtful.any():
            break
        doubtful[doubtful.copy()] = ~(likelihood(now + step, doubtful) >= floor[doubtful])
        step = np.where(doubtful[:, None], step / 2, step)
    return np.where(doubtful[:, None], 0, step)
