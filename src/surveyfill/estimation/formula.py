"""Rows that are not linear in the rows of an estimator's parts: ratios, and whatever is made of them.

A ratio R = a / b is made again from a and b in each replicate. Linearisation takes its slopes at the full
sample, dR = (da − R db) / b (Wolter 2007).

Shapes: the parts' values, their rows × columns, with the full sample first; slopes, rows × the parts' rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from surveyfill.estimation.inference.intervals import ROUNDING
from surveyfill.numerics.grouping import Floats, Ints


@dataclass(frozen=True)
class RowFunction:
    values: Callable[[Floats], Floats]
    slopes: Callable[[Floats], sparse.csr_array]  # of the full sample's column alone
    # If each row is a product of powers of the parts' rows, or the logarithm of one: rows × the parts' rows.
    powers: sparse.csr_array | None = None
    is_logarithm: bool = False

    @classmethod
    def linear(cls, matrix: sparse.csr_array) -> Self:
        return cls(lambda parts: matrix @ parts, lambda _: matrix, matrix if _only_chooses(matrix) else None)

    @classmethod
    def stacked(cls, each: Sequence[Self]) -> Self:
        """The rows of one after those of another, all from the same parts."""
        powers = [own.powers for own in each if own.powers is not None and not own.is_logarithm]
        return cls(
            lambda parts: np.concatenate([own.values(parts) for own in each]),
            lambda point: sparse.csr_array(sparse.vstack([own.slopes(point) for own in each])),
            sparse.csr_array(sparse.vstack(powers)) if len(powers) == len(each) else None,
        )

    def among(self, start: int, count: int, size: int) -> Self:
        """Where its parts have `count` rows of `size`, from `start` on."""
        own, placed = slice(start, start + count), sparse.eye_array(count, size, k=start, format="csr")
        return type(self)(
            lambda parts: self.values(parts[own]),
            lambda point: self.slopes(point[own]) @ placed,
            None if self.powers is None else self.powers @ placed,
            self.is_logarithm,
        )

    def combined(self, matrix: sparse.csr_array) -> Self:
        stays_product = self.is_logarithm or _only_chooses(matrix)
        return type(self)(
            lambda parts: matrix @ self.values(parts),
            lambda point: matrix @ self.slopes(point),
            matrix @ self.powers if stays_product and self.powers is not None else None,
            self.is_logarithm,
        )

    def divided(self, above: Ints, below: Ints) -> Self:
        """NaN where the denominator is 0 but for rounding."""

        def sides(parts: Floats) -> tuple[Floats, Floats]:
            own, point = self.values(parts), parts[:, :1]
            is_zero = np.abs(own[below]) <= ROUNDING * (abs(self.slopes(point)[below]) @ np.abs(point))
            return own[above], np.where(is_zero, np.nan, own[below])

        def slopes(point: Floats) -> sparse.csr_array:
            (a, b), own = sides(point), self.slopes(point)
            return sparse.csr_array(_scaled(1 / b, own[above]) - _scaled(a / b**2, own[below]))

        powers = None if self.powers is None else self.powers[above] - self.powers[below]
        return type(self)(lambda parts: np.asarray(np.divide(*sides(parts))), slopes, powers)

    def less_one(self) -> Self:
        return type(self)(lambda parts: self.values(parts) - 1, self.slopes)

    def logarithms(self) -> Self:
        """A replicate changes them by its relative change, as the interval of a ratio takes it to."""

        def values(parts: Floats) -> Floats:
            own = self.values(parts)
            point = np.where(own[:, :1] > 0, own[:, :1], np.nan)
            return np.asarray(np.log(point) + (own - point) / point)

        return type(self)(
            values, lambda point: _scaled(1 / self.values(point), self.slopes(point)), self.powers, True
        )


def _only_chooses(matrix: sparse.csr_array) -> bool:
    return bool((np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all())


def _scaled(factors: Floats, slopes: sparse.csr_array) -> sparse.csr_array:
    """A row without a value has no slopes."""
    return sparse.csr_array(slopes.multiply(np.where(np.isfinite(factors), factors, 0)))
