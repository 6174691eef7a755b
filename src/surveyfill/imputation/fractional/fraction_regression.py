"""Fuller and Kim's (2005) equation 18: fractions under which a cell's imputed values meet given means.

With z̄_j the mean of recipient j's donors' z under their starting fractions f0, the adjusted fractions are

    f_ij = f0_ij (1 + (z_i − z̄_j)′ S⁻¹ (target − z̄)),

where z̄ is the recipients' weighted mean of z̄_j, and S is their weighted mean of the covariance of z within
a recipient.

Shapes: G groups that are adjusted side by side, m recipients in each, M donors for each recipient,
K controlled variables z, C weight columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from surveyfill.numerics.grouping import (
    Floats,
    Ints,
    Mask,
    blocks,
    cross,
    divide,
    each_group,
    even_blocks,
    grouped,
)
from surveyfill.replication.weights import Weights

# The least eigenvalue of S that counts as positive. z has about unit scale.
_SINGULAR = 1e-9
_DELETED = 0.01


@dataclass(frozen=True)
class Batch:
    """Groups of about one size, as a table. A smaller one repeats its last recipient, without weight."""

    groups: Ints  # G
    rows: Ints  # G × m: positions among all the groups' recipients
    is_own: Mask  # G × m: false for a repeat

    @classmethod
    def each_of(cls, group: Ints, kind: Ints, cost: Ints) -> Iterator[Self]:
        """`kind` and `cost`, the numbers held for a recipient, are by group. A batch is of one kind."""
        order, bounds = grouped(group, len(kind))
        sizes = np.diff(bounds)
        present = np.flatnonzero(sizes)
        for _, alike in each_group(cross(kind[present], (3 * np.log(sizes[present])).astype(np.intp))[0]):
            for block in blocks((sizes * cost)[present[alike]], scale=0.25):
                groups = present[alike[block]]
                place, last = np.arange(sizes[groups].max()), sizes[groups, None] - 1
                yield cls(groups, order[bounds[groups, None] + np.minimum(place, last)], place <= last)

    def parts(self, cost: int) -> Iterator[Self]:
        """With some of each group's recipients, for a group that is too large to hold."""
        for block in even_blocks(self.rows.shape[1], len(self.groups) * cost):
            yield type(self)(self.groups, self.rows[:, block], self.is_own[:, block])

    def weights(self, weights: Weights, units: Ints) -> Floats:
        """G × m × C, from all the recipients' units."""
        own = weights.of(units[self.rows.ravel()]).reshape(*self.rows.shape, weights.columns)
        return np.asarray(own * self.is_own[:, :, None])


@dataclass(frozen=True)
class Moments:
    """Sums over each group's recipients, each times its weight."""

    weight: Floats  # G × C
    first: Floats  # G × C × K: the mean of the recipient's z
    second: Floats  # G × C × K × K: the covariance of z within the recipient

    @classmethod
    def of(cls, z: Floats, start: Floats, weights: Floats) -> Self:
        """`z` is G × m × M × K, the starting fractions are G × m × M × C, and `weights` is G × m × C."""
        groups, count, columns = len(z), z.shape[3], weights.shape[2]
        means = (z.swapaxes(2, 3) @ start).transpose(0, 3, 1, 2).copy()
        weighted = means * weights.swapaxes(1, 2)[..., None]
        squares = (z[..., :, None] * z[..., None, :]).reshape(groups, -1, count**2)
        raw = (start * weights[:, :, None]).reshape(groups, -1, columns).swapaxes(1, 2) @ squares
        within = raw.reshape(groups, columns, count, count) - weighted.swapaxes(2, 3) @ means
        return cls(weights.sum(axis=1), np.einsum("gcmk->gck", weighted), within)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.weight + other.weight, self.first + other.first, self.second + other.second)

    def slopes(self, targets: Floats, most: Ints | None = None) -> tuple[Floats, Ints]:
        """S⁻¹ (target − mean), G × C × K, on as many of the leading z as S and `most` allow; and how many."""
        used = self._regular if most is None else np.minimum(self._regular, most)
        count, slopes = used.max(initial=0), np.zeros(targets.shape[2:] + used.shape)
        shortfalls = np.moveaxis(targets - divide(self.first, self.weight[..., None]), 2, 0)
        system = np.concatenate([self._covariance[:count, :count], shortfalls[:count, None]], axis=1)
        for at in range(count):
            _eliminate(system, at, at < used)
        for at in reversed(range(count)):
            slopes[at] = system[at, count] - (system[at, at + 1 : count] * slopes[at + 1 : count]).sum(axis=0)
        return np.moveaxis(slopes, 0, 2), used

    @cached_property
    def _covariance(self) -> Floats:
        """S, K × K × G × C, so that each step of an elimination works on long rows."""
        return np.multiply(self.second.transpose(2, 3, 0, 1), divide(np.ones(1), self.weight), order="C")

    @cached_property
    def _regular(self) -> Ints:
        """How many leading z leave S no eigenvalue under the bound b: S − b I has positive pivots."""
        system = self._covariance - _SINGULAR * np.eye(len(self._covariance))[..., None, None]
        count = np.zeros(self.weight.shape, np.intp)
        for at in range(len(system)):
            if not (going := (count == at) & (system[at, at] > 0)).any():
                break
            count += going
            _eliminate(system, at, going)
        return count


def _eliminate(system: Floats, at: int, going: Mask) -> None:
    """One step on the upper triangles of symmetric systems. The row is left over its pivot, or as 0."""
    row = system[at, at + 1 :] * divide(going.astype(np.float64), system[at, at])
    for later in range(at + 1, len(system)):
        system[later, later:] -= system[at, later] * row[later - at - 1 :]
    system[at, at + 1 :] = row


def starting_fractions(fractions: Floats, donors: Ints, weights: Weights) -> Floats:
    """The full sample's (… × M), each changed as its donor's weight is, but to no less than a hundredth.

    This alone carries a donor's variance to what is not controlled, such as the share in a tail.
    """
    own = weights.of(donors.ravel()).reshape(*donors.shape, weights.columns)
    start = np.maximum(divide(own, own[..., :1], otherwise=1), _DELETED)
    start *= fractions[..., None]
    start /= np.einsum("...dc->...c", start)[..., None, :]
    return np.asarray(start)


def adjusted_fractions(z: Floats, start: Floats, slopes: Floats) -> Floats:
    """… × M × C fractions that still add to 1 for each recipient. `slopes` is … × C × K."""
    scores = z @ np.swapaxes(slopes, -1, -2)
    scores += 1 - np.einsum("...dc,...dc->...c", start, scores)[..., None, :]
    return np.asarray(start * scores)


def positive_fractions(
    z: Floats, weights: Floats, targets: Floats, fewest: Ints | int
) -> tuple[Floats, Ints]:
    """The full sample's fractions, G × m × M, which start equal; and how many of z each group meets.

    The last of z is given up until no fraction is negative. The count is 0 if that leaves under `fewest`.
    """
    start = np.full((*z.shape[:3], 1), 1 / z.shape[2])
    moments, most = Moments.of(z, start, weights), np.full(len(z), z.shape[3])
    found, met = np.zeros(z.shape[:3]), np.zeros(len(z), np.intp)
    while (most >= fewest).any():
        slopes, used = moments.slopes(targets, most[:, None])
        fractions, count = adjusted_fractions(z, start, slopes[:, None])[..., 0], used[:, 0]
        passes = (count >= fewest) & (fractions.min(axis=(1, 2)) >= 0)
        found[passes], met[passes] = fractions[passes], count[passes]
        most = np.where(passes, 0, np.maximum(count - 1, 0))
    return found, met
