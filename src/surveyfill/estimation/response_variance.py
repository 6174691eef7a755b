"""The variance that a finite population correction must not shrink.

Replicates carry the factor 1 − f on all variance, but who responds, and which donor is drawn, would be
random even in a census. This adds the share f of those back (Fuller and Kim, equation 17). A unit that
responds with chance p adds f (1 − p) u², u being the change in the linearised estimate that its response
makes. For an overall mean or total u = w e / p, so the sum is Σ f w² e² (1 − p)/p².
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
from surveyfill.imputation.followers import Follower
from surveyfill.imputation.records import Records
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

    @property
    def factors(self) -> Term:
        return [factor for term, _ in self.terms for factor in term]

    def variances(self) -> Floats:
        data, response = self.query.data.full_sample, self.response
        own = self._scores(data.respondents)
        calibrated = data.weights.base[:, None] * own
        naive = response.unit_variance(calibrated)
        direct, item = np.zeros_like(own), np.zeros(own.shape[1])
        for step in data.moving(self.factors):
            item += self._item_variance(step, own, direct if step.on_base_weights else calibrated)
        return np.stack([item + response.unit_variance(calibrated, direct), naive])

    def _item_variance(self, step: Imputation, own: Floats, influence: Floats) -> Floats:
        """The step's variance among respondents. Adds to `influence` what donors do through recipients.

        The unit term holds the share 1 − chance of this variance already, since it squares the influence.
        """
        data, pools = self.query.data.full_sample, step.fills.pools
        final, drawing = data.weights.base, step.weights.base
        scale = self.response.rate * self.response.chance
        followers = data.followers(step, self.factors)
        whole = WholePool(step.deck, step.weights, step.deck.seats())
        through = np.zeros((len(pools.donor), own.shape[1]))
        expected = self._scores(pools.recipient, whole, followers, through)
        variance = np.zeros(own.shape[1])
        if step.shares.shifts:
            # A later step's own draw is that step's to count.
            drawn = self._scores(pools.recipient, None, followers) if followers else own
            variance += (scale * final**2)[pools.recipient] @ (drawn - expected)[pools.recipient] ** 2

        held = whole.pool_weights[:, 0]
        share = (drawing[pools.donor] / held[pools.donor_pool])[:, None]
        donated = share * (through - sum_by(pools.donor_pool, pools.count, share * through)[pools.donor_pool])
        np.add.at(influence, pools.donor, donated)
        lacking = (drawing * self._need(step, followers))[pools.recipient]
        owed = sum_by(pools.recipient_pool, pools.count, lacking)
        # Had a donor left this blank, it would have left the later steps' blank as often as recipients do.
        also = np.any([np.zeros(len(final), bool), *(each.share.recipient for each in followers)], axis=0)
        together = divide(sum_by(pools.recipient_pool, pools.count, lacking * also[pools.recipient]), owed)
        for layer in _layers(pools.donor):
            donors, pool = pools.donor[layer], pools.donor_pool[layer]
            blank = whole.overwriting(donors, pool)
            gain = (own - self._scores(donors, blank))[donors]
            if followers:
                refilled = [each.overwriting(donors) for each in followers]
                joint = self._scores(donors, None, refilled) - self._scores(donors, blank, refilled)
                gain += together[pool, None] * (joint[donors] - gain)
            change = final[donors, None] * gain + donated[layer]
            variance += (scale[donors] * (owed / (owed + held))[pool]) @ change**2
        return variance

    def _need(self, step: Imputation, followers: Sequence[Follower]) -> Floats:
        """How far each unit lacks a value that matters: a follow-up counts only as its gate applies."""
        data = self.query.data.full_sample
        used = {name for factor in self.factors for name in factor.moves_with}
        used.update(*(data.variables.stored(each.cells) for each in followers))
        applies = Terms(data, "").present(pl.col(step.options.variables[0]))
        return data.by_unit(applies, np.flatnonzero(step.filled(used)))

    def _scores(
        self,
        units: Ints,
        instead: WholePool | None = None,
        followers: Sequence[Follower] = (),
        through: Floats | None = None,
    ) -> Floats:
        """Each unit's linearised value. Adds to `through` their total if all took each donor's value."""
        data, block = self.query.data.full_sample, self.block
        scores = np.zeros((data.frame.height, block.stop - block.start))
        for term, slopes in self.terms:
            varying = frozenset().union(*(factor.moves_with for factor in term))
            chain = followers if any(each.share.variables & varying for each in followers) else ()
            pieces = data.pieces(term, self.query.domains, units, instead, chain)
            for piece, position in self.query.located(pieces):
                inside = (position >= block.start) & (position < block.stop)
                piece, position = piece.where(inside), position[inside]
                piece = replace(piece, value=piece.value * slopes[position])
                np.add.at(scores, (piece.unit, position - block.start), piece.amount)
                if instead and through is not None:
                    _add_by_donor(
                        through, piece, position - block.start, instead.variables, data.weights.base
                    )
        return scores


def _add_by_donor(
    through: Floats, piece: Records, column: Ints, step: frozenset[str], weights: Floats
) -> None:
    for own in piece.multipliers:
        if own.mixture is not None and isinstance(own.share, WholePool) and own.share.variables == step:
            rest = replace(piece, multipliers=tuple(each for each in piece.multipliers if each is not own))
            shape = (len(own.table), through.shape[1])
            by_row = sparse.csr_array((rest.amount * weights[piece.unit], (own.row, column)), shape=shape)
            through += (own.mixture.T @ by_row).toarray()[own.share.deck.values.of_donor]


def _layers(donor: Ints) -> Iterator[Ints]:
    """Positions in `donor`, in sets within which no unit comes twice."""
    order = np.argsort(donor, kind="stable")
    rank = np.arange(len(donor)) - starts(np.bincount(donor))[donor[order]]
    return (order[rank == layer] for layer in range(rank.max() + 1))
