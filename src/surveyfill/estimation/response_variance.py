"""The variance that a finite population correction must not shrink.

Replicates carry the factor 1 − f on all variance, but who responds, and which donor is drawn, would be
random even in a census. This adds the share f of those back (Fuller and Kim, equation 17). A unit that
responds with chance p adds f (1 − p) u², u being the change in the linearised estimate that its response
makes. For an overall mean or total u = w e / p, so the sum is Σ f w² e² (1 − p)/p².
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.estimation.completed import Imputation, Term
from surveyfill.estimation.query import Query
from surveyfill.estimation.statistics import Statistic
from surveyfill.estimation.terms import Terms
from surveyfill.grouping import Floats, Ints, divide, even_blocks, starts, sum_by
from surveyfill.imputation.deck import WholePool
from surveyfill.imputation.domains import Domains
from surveyfill.replication.design import SampleDesign
from surveyfill.weighting.chain import Step


@dataclass(frozen=True)
class Response:
    rate: Floats  # units: the sampling fraction
    chance: Floats  # units: the chance of being a respondent, as the weighting estimates it
    steps: Sequence[Step]

    @classmethod
    def of(cls, design: SampleDesign, final: Floats, steps: Sequence[Step]) -> Self:
        """The chance is base weight over final weight, less the calibration's change of scale."""
        chance = np.ones(len(final))
        if design.weight[~design.responded].any():
            chance = np.minimum(divide(design.weight * final.sum() / design.weight.sum(), final, 1), 1)
        return cls(design.rate, chance, steps)

    def unit_variance(self, calibrated: Floats, direct: Floats | float = 0.0) -> Floats:
        """From the units' influence, units × k: the part that passes through the weighting, and the rest."""
        if self.chance.min() == 1:
            return np.zeros(calibrated.shape[1])
        for step in reversed(self.steps):
            calibrated = step.residuals(calibrated)
        return np.asarray((self.rate * (1 - self.chance)) @ (calibrated + direct) ** 2)


def response_variance(query: Query, statistic: Statistic, totals: Floats, response: Response) -> Floats:
    """2 × levels × domains: with the imputation, and as if imputed values had been reported."""
    gradient = _gradient(statistic, totals)
    added = np.zeros((2, gradient.shape[1], query.size))
    for level in range(gradient.shape[1]):
        terms = [
            (term, slopes)
            for quantity, slopes in zip(statistic.quantities, gradient[:, level], strict=True)
            if slopes.any()
            for term in query.terms(quantity)
        ]
        for block in even_blocks(query.size, len(response.rate), scale=4):
            added[:, level, block] = _Linearised(query, terms, block, response).variances()
    return added


def _gradient(statistic: Statistic, totals: Floats) -> Floats:
    """Quantities × levels × domains, by the complex step, which is exact to rounding."""
    step = 1e-30 * np.maximum(np.abs(totals), 1e-30)
    nudges = np.eye(len(totals))[:, :, None] * step[:, None, :]
    slopes = [statistic.value(totals + 1j * nudge).imag for nudge in nudges]
    gradient: Floats = np.array(slopes) / step[:, None, :]
    return np.where(np.isfinite(gradient), gradient, 0)


@dataclass(frozen=True)
class _Linearised:
    """One level of a statistic as a total, Σ slope × term, in a block of domains."""

    query: Query
    terms: list[tuple[Term, Floats]]
    block: slice
    response: Response

    def variances(self) -> Floats:
        data, response = self.query.data.full_sample, self.response
        own = self._scores(data.respondents)[0]
        calibrated = data.weights.base[:, None] * own
        naive = response.unit_variance(calibrated)
        direct, item = np.zeros_like(own), np.zeros(own.shape[1])
        for step in data.moving([factor for term, _ in self.terms for factor in term]):
            if step.fills.pools.count:
                item += self._item_variance(step, own, direct if step.on_base_weights else calibrated)
        return np.stack([item + response.unit_variance(calibrated, direct), naive])

    def _item_variance(self, step: Imputation, own: Floats, influence: Floats) -> Floats:
        """The step's variance among respondents. Adds to `influence` what donors do through recipients.

        The unit term holds the share 1 − chance of this variance already, since it squares the influence.
        """
        pools, values = step.fills.pools, step.deck.values
        final, drawing = self.query.data.full_sample.weights.base, step.weights.base
        scale = self.response.rate * self.response.chance
        whole = WholePool(step.deck, step.weights, step.deck.seats())
        expected, through_value = self._scores(pools.recipient, whole)
        variance = np.zeros(own.shape[1])
        if step.shares.shifts:
            variance += (scale * final**2)[pools.recipient] @ (own - expected)[pools.recipient] ** 2

        held, through = whole.pool_weights[:, 0], through_value[values.of_donor]
        share = (drawing[pools.donor] / held[pools.donor_pool])[:, None]
        donated = share * (through - sum_by(pools.donor_pool, pools.count, share * through)[pools.donor_pool])
        np.add.at(influence, pools.donor, donated)
        owed = sum_by(pools.recipient_pool, pools.count, (drawing * self._need(step))[pools.recipient])
        for layer in _layers(pools.donor):
            donors, pool = pools.donor[layer], pools.donor_pool[layer]
            seats = np.full(len(final), -1)
            seats[donors] = pool
            if_blank = self._scores(donors, WholePool(step.deck, step.weights, seats, overwrites=True))[0]
            change = final[donors, None] * (own - if_blank)[donors] + donated[layer]
            variance += (scale[donors] * (owed / (owed + held))[pool]) @ change**2
        return variance

    def _need(self, step: Imputation) -> Floats:
        """How far each unit lacks a value that matters: a follow-up counts only as its gate applies."""
        data = self.query.data.full_sample
        used = {name for term, _ in self.terms for factor in term for name in factor.moves_with}
        applies = Terms(data, "").present(pl.col(step.options.variables[0]))
        need = np.zeros(data.frame.height)
        for piece in data.pieces([applies], Domains(0, ""), np.flatnonzero(step.filled(used))):
            np.add.at(need, piece.unit, piece.amount)
        return need

    def _scores(self, units: Ints, instead: WholePool | None = None) -> tuple[Floats, Floats]:
        """Each unit's linearised value; and the weighted total if all of `instead` took each value."""
        data, block = self.query.data.full_sample, self.block
        width = block.stop - block.start
        scores = np.zeros((data.frame.height, width))
        by_value = np.zeros((len(instead.deck.values.pool) if instead else 0, width))
        for term, slopes in self.terms:
            moves = instead and any(factor.moves_with & instead.variables for factor in term)
            pieces = data.pieces(term, self.query.domains, units, instead if moves else None)
            for piece, position in self.query.located(pieces):
                inside = (position >= block.start) & (position < block.stop)
                piece, position = piece.where(inside), position[inside]
                column = position - block.start
                np.add.at(scores, (piece.unit, column), piece.amount * slopes[position])
                for own in (
                    each for each in piece.multipliers if each.share is instead and each.mixture is not None
                ):
                    rest = piece.value * slopes[position] * data.weights.base[piece.unit]
                    for other in (each for each in piece.multipliers if each is not own):
                        rest = rest * other.table[other.row, 0]
                    by_row = sparse.csr_array((rest, (own.row, column)), shape=(len(own.table), width))
                    by_value += (own.mixture.T @ by_row).toarray()  # type: ignore[union-attr]
        return scores, by_value


def _layers(donor: Ints) -> Iterator[Ints]:
    """Positions in `donor`, in sets within which no unit comes twice."""
    order = np.argsort(donor, kind="stable")
    rank = np.arange(len(donor)) - starts(np.bincount(donor))[donor[order]]
    return (order[rank == layer] for layer in range(rank.max() + 1))
