"""A design matrix whose categories are held as codes, which makes its cross-products cheap.

A few categories form a bundle, in which a row has one code for its combination of their levels. With T_a the
indicators of bundle a's codes, the cross-products of two bundles are

    Σ w x_a x_b′ = T_a′ N T_b,

where N is the table of the weights by the two codes. That takes one addition for a row, however many terms
the bundles have. Shapes: n rows, p terms, k columns of values or weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import isqrt, prod
from typing import Self

import numpy as np
from scipy import sparse

from surveyfill.fitting.glm import grams
from surveyfill.numerics.grouping import Floats, Ints

# With fewer terms than this in a bundle, or fewer rows, it is quicker to multiply the indicators themselves.
_FEWEST_TERMS = 4
_FEWEST_ROWS = 2_000
# The table of two bundles should stay in the processor's cache.
_MOST_CODES = 128


@dataclass(frozen=True)
class Bundle:
    terms: Ints
    code: Ints  # n
    indicators: Floats  # codes × terms

    @classmethod
    def of(cls, x: Floats, categories: Sequence[Sequence[int]]) -> Self:
        sizes = [len(own) + 1 for own in categories]
        levels = np.indices(sizes).reshape(len(sizes), -1)
        indicators = np.hstack([np.eye(size)[level, 1:] for size, level in zip(sizes, levels, strict=True)])
        places = np.concatenate(
            [np.arange(1.0, size) * prod(sizes[at + 1 :]) for at, size in enumerate(sizes)]
        )
        terms = np.concatenate(categories)
        return cls(terms, (x[:, terms] @ places).astype(np.intp), indicators)


@dataclass(frozen=True)
class BundledMatrix:
    bundles: list[Bundle]
    loose: Ints  # the terms of no bundle
    values: Floats  # those terms × n

    @classmethod
    def of(cls, x: Floats, categories: Sequence[Sequence[int]] = ()) -> Self:
        """Each of `categories` lists terms of x (n × p) that are 0 or 1, with at most one 1 in a row."""
        bundles = [Bundle.of(x, each) for each in _packed(categories, len(x))]
        loose = np.delete(np.arange(x.shape[1]), [term for each in bundles for term in each.terms])
        return cls(bundles, loose, x.T[loose])

    @property
    def terms(self) -> int:
        return len(self.loose) + sum(len(each.terms) for each in self.bundles)

    def times(self, coefficients: Floats) -> Floats:
        """x β, as k × n, from coefficients p × k."""
        product = self.values.T @ coefficients[self.loose]
        for each in self.bundles:
            product += (each.indicators @ coefficients[each.terms]).take(each.code, axis=0)
        return np.ascontiguousarray(product.T)

    def sums(self, values: Floats) -> Floats:
        """Σ x values′, p × k, from values n × k."""
        sums, values = np.empty((self.terms, values.shape[1])), np.ascontiguousarray(values)
        sums[self.loose] = self.values @ values
        for each, adding in zip(self.bundles, self._by_code, strict=True):
            sums[each.terms] = each.indicators.T @ (adding @ values)
        return sums

    def grams(self, weights: Floats) -> Floats:
        """Σ w x x′ for each column of weights (n × k): k × p × p."""
        columns, weights = weights.shape[1], np.ascontiguousarray(weights)
        found = np.empty((self.terms, self.terms, columns))

        def put(first: Ints, second: Ints, block: Floats) -> None:
            found[np.ix_(first, second)], found[np.ix_(second, first)] = block, block.swapaxes(0, 1)

        put(self.loose, self.loose, grams(self.values.T, weights).transpose(1, 2, 0))
        for each, adding, loose in zip(self.bundles, self._by_code, self._loose_by_code, strict=True):
            own, left = each.indicators, len(self.loose)
            put(each.terms, each.terms, (own.T[:, None] * own.T) @ (adding @ weights))
            sums = own.T @ (loose @ weights).reshape(len(own), left * columns)
            put(each.terms, self.loose, sums.reshape(len(each.terms), left, columns))
        for (first, second), adding in zip(combinations(self.bundles, 2), self._by_pair, strict=True):
            sums = first.indicators.T @ (adding @ weights).reshape(len(first.indicators), -1)
            put(first.terms, second.terms, second.indicators.T @ sums.reshape(len(sums), -1, columns))
        return found.transpose(2, 0, 1)

    @cached_property
    def _by_code(self) -> list[sparse.csc_array]:
        return [_adding(each.code[:, None], len(each.indicators)) for each in self.bundles]

    @cached_property
    def _loose_by_code(self) -> list[sparse.csc_array]:
        count, values = len(self.loose), np.ascontiguousarray(self.values.T)
        places = (each.code[:, None] * count + np.arange(count) for each in self.bundles)
        return [
            _adding(place, len(each.indicators) * count, values)
            for each, place in zip(self.bundles, places, strict=True)
        ]

    @cached_property
    def _by_pair(self) -> list[sparse.csc_array]:
        return [
            _adding((a.code * len(b.indicators) + b.code)[:, None], len(a.indicators) * len(b.indicators))
            for a, b in combinations(self.bundles, 2)
        ]


def _adding(places: Ints, size: int, factors: Floats | None = None) -> sparse.csc_array:
    """The matrix, size × n, that adds row i to each of `places[i]`, times the factor beside that place."""
    factors = np.ones(places.shape) if factors is None else factors
    bounds = np.arange(len(places) + 1) * places.shape[1]
    return sparse.csc_array((factors.ravel(), places.ravel(), bounds), shape=(size, len(places)))


def _packed(categories: Sequence[Sequence[int]], rows: int) -> Iterator[list[Sequence[int]]]:
    """Runs of categories with so few codes that the table of two is no larger than the rows."""
    most, runs = min(isqrt(rows), _MOST_CODES), list[list[Sequence[int]]]()
    for own in filter(len, categories) if rows >= _FEWEST_ROWS else ():
        if not runs or prod(len(each) + 1 for each in (*runs[-1], own)) > most:
            runs.append([])
        runs[-1].append(own)
    return (run for run in runs if sum(map(len, run)) >= _FEWEST_TERMS)
