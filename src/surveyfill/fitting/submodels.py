"""Many linear regressions that each leave a few terms out of one model, from that model's solution.

The cross-products G of the terms x and the outcomes y are swept on the terms (Goodnight 1979), which gives

    S_xx = −G_xx⁻¹,   S_xy = β,   S_yy = RSS.

To leave out the terms V is to undo their sweeps, which takes a system of the size of V alone:

    z = S_VV⁻¹ S_Vy,   β_V = β − S_xV z,   RSS_V = RSS − S_yV z.

A term that is aliased in the whole model may not be so in the smaller one. It therefore joins V, last, and
the same elimination sweeps it in if its pivot allows. So the terms that stay are those of `solve_normal`.

Shapes: p terms, k outcomes, C weight columns. The columns come last, so that each step works on long rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from surveyfill.fitting.glm import ALIASED
from surveyfill.numerics.grouping import Floats, Ints, Mask, blocks, divide, each_group, grouped, members


@dataclass(frozen=True)
class Submodels:
    swept: Floats  # pools × (p + k) × (p + k) × C
    aliased: Mask  # pools × p × C
    squares: Floats  # pools × p × C: the diagonal of G

    @classmethod
    def of(cls, grams: Floats, terms: int) -> Self:
        """From the cross-products of the terms and then the outcomes, pools × C × (p + k) × (p + k)."""
        swept, each = np.moveaxis(grams, 1, -1).copy(), np.arange(terms)
        squares = np.abs(swept[:, each, each])
        aliased = np.zeros(squares.shape, bool)
        for term in range(terms):
            own = swept[:, term].copy()
            aliased[:, term] = skipped = ~(np.abs(own[:, term]) > ALIASED * squares[:, term])
            inverse = divide(np.where(skipped, 0.0, 1.0), own[:, term])
            row = own * inverse[:, None]
            swept -= own[:, :, None] * row[:, None]
            row[:, term] = -inverse
            swept[:, term] = swept[:, :, term] = np.where(skipped[:, None], own, row)
        return cls(swept, aliased, squares)

    def predict(self, pool: Ints, without: Mask, x: sparse.csr_array, model: Ints) -> tuple[Floats, Floats]:
        """Model g is that of `pool[g]`, without some terms (models × p). Each row of x has its `model`.

        Gives the rows' predictions, k × rows × C; and the residual sums of squares, k × models × C.
        """
        terms, (_, size, _, columns) = without.shape[1], self.swept.shape
        outcomes, (order, bounds) = np.arange(terms, size), grouped(model, len(pool))
        predicted, left = (np.empty((len(outcomes), count, columns)) for count in (len(model), len(pool)))
        may_enter = (self.aliased & (self.squares > 0)).sum(axis=2)[pool] > 0
        turn = np.where(without, 0, np.where(may_enter, 1, 2))
        for count, alike in each_group((turn < 2).sum(axis=1)):
            costs = (count + len(outcomes)) * columns * (count + np.diff(bounds)[alike])
            for models in (alike[block] for block in blocks(costs, scale=0.1)):
                changed = np.argsort(turn[models], axis=1, kind="stable")[:, :count].T
                used = np.vstack([changed, np.repeat(outcomes[:, None], len(models), axis=1)])
                z, left[:, models] = self._eliminated(pool[models], used, without[models, changed])
                owner, at = members(bounds, models)
                along = self._along(x[order[at]], pool[models[owner]], used[:, owner])
                for slope, step in zip(along[:count], z, strict=True):
                    along[count:] -= slope * step[:, owner]
                predicted[:, order[at]] = along[count:]
        return predicted, left

    def _eliminated(self, pool: Ints, used: Ints, leaves: Mask) -> tuple[Floats, Floats]:
        """z, V × k × models × C, and RSS_V. `used` is (V + k) × models, and `leaves` is V × models."""
        count = len(leaves)
        system = self.swept[pool, used[:count, None], used]
        left = self.swept[pool, used[count:], used[count:]]
        for at, term in enumerate(used[:count]):
            pivot, aliased = system[at, at], self.aliased[pool, term]
            enters = aliased & (np.abs(pivot) > ALIASED * self.squares[pool, term])
            row = system[at, at + 1 :] * divide(1.0 * np.where(leaves[at, :, None], ~aliased, enters), pivot)
            for later in range(at + 1, count):
                system[later, later:] -= system[at, later] * row[later - at - 1 :]
            left -= system[at, count:] * row[count - at - 1 :]
            system[at, at + 1 :] = row
        for at in range(count - 1, 0, -1):
            system[:at, count:] -= system[:at, at, None] * system[at, count:]
        return system[:, count:], left

    def _along(self, x: sparse.csr_array, pool: Ints, used: Ints) -> Floats:
        """x′ S, in the columns of S that each row uses: (V + k) × rows × C."""
        (rows, terms), size = x.shape, self.swept.shape[1]
        places = np.repeat((pool * size + used) * terms, np.diff(x.indptr), axis=1) + x.indices
        bounds = np.append(0, x.indptr[1:] + x.nnz * np.arange(len(used))[:, None])
        shape = (len(used) * rows, len(self._slopes))
        picking = sparse.csr_array((np.tile(x.data, len(used)), places.ravel(), bounds), shape=shape)
        return np.asarray(picking @ self._slopes).reshape(len(used), rows, self.swept.shape[3])

    @cached_property
    def _slopes(self) -> Floats:
        """S_·x, in rows of C. An aliased term has no coefficient but the one that it gains by entering."""
        (_, size, _, columns), terms = self.swept.shape, self.aliased.shape[1]
        own = -np.eye(size, terms)[:, :, None]
        return np.where(self.aliased[:, None], own, self.swept[:, :, :terms]).reshape(-1, columns)
