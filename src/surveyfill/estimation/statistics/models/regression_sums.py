"""Weighted sums of a model's terms, and of their products, in each domain and under every column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from surveyfill.estimation.totals.query import Query
from surveyfill.estimation.totals.terms import Quantity, Terms, constant, product
from surveyfill.fitting.glm import Predictor, Predictors, grams
from surveyfill.imputation.variance.records import Factor
from surveyfill.numerics.grouping import Floats


@dataclass(frozen=True)
class ModelSums:
    """Terms that no imputation touches are the units' own, and go through matrix products all at once.

    Each of the others has a factor for each of its predictors, so that products still come from cell sums.
    """

    query: Query
    settled: Floats  # units × terms; 0 for the terms in `moving`
    moving: Mapping[int, Quantity]

    @classmethod
    def of(cls, query: Query, terms: Terms, predictors: Predictors) -> Self:
        settled = np.nan_to_num(predictors.matrix(terms.data.resolved), copy=False)
        moving: dict[int, Quantity] = {}
        for effect, positions in predictors.placed_effects():
            if any(map(terms.moves, effect.names)):
                settled[:, positions] = 0
                for position, factors in zip(positions, effect.factors(), strict=True):
                    moving[position] = [tuple(_factor(terms, *each) for each in factors)]
        return cls(query, settled, moving)

    @property
    def full_sample(self) -> Self:
        return replace(self, query=self.query.full_sample)

    def of_terms(self, quantity: Quantity, known: Sequence[int] = ()) -> Floats:
        """Σ weight × quantity × term: 2 × domains × columns × terms. Those that are `known` are left 0."""
        sums = np.zeros(self._shape)
        for domain, units, parts in self.query.weighted(quantity):
            sums[:, domain] += parts.swapaxes(1, 2) @ self.settled[units]
        moving = {at: product(quantity, term) for at, term in self.moving.items() if at not in known}
        sums[..., list(moving)] = np.moveaxis(self.query.totals(list(moving.values())), 0, -1)
        return sums

    def of_products(self, quantity: Quantity) -> Floats:
        """Σ weight × quantity × term × term: 2 × domains × columns × terms × terms."""
        sums = np.zeros((*self._shape, self.settled.shape[1]))
        for domain, units, parts in self.query.weighted(quantity):
            sums[:, domain] += np.stack([grams(self.settled[units], part) for part in parts])
        known: list[int] = []
        for position, term in self.moving.items():
            row = self.of_terms(product(quantity, term), known)
            row[..., known] = sums[..., position, known]
            sums[..., position, :] = sums[..., position] = row
            known.append(position)
        return sums

    @property
    def _shape(self) -> tuple[int, ...]:
        return 2, self.query.size, self.query.data.weights.columns, self.settled.shape[1]


def _factor(terms: Terms, predictor: Predictor, index: int) -> Factor:
    if predictor.held is not None:
        return constant(float(predictor.held[index]))
    return terms.function([predictor.name], partial(_term, predictor, index))


def _term(predictor: Predictor, index: int, frame: pl.DataFrame) -> pl.Series:
    return pl.Series(np.nan_to_num(predictor.columns(frame)[:, index]))
