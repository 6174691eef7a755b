"""The variance that a finite population correction must not shrink (Fuller and Kim 2005, equation 17).

Replicates carry the factor 1 − f on all variance. But who responds, and which donor is drawn, would be random
even in a census, so this adds the share f of those back. A unit that responds with the propensity p adds

    f (1 − p) u²,

where u is the change in the linearised estimate that its response makes. For an overall mean or total,
u = w e / p, with e its residual, so the sum is Σ f w² e² (1 − p)/p².

That is added for unit nonresponse, and for each imputation step with p the response rate of the donor's cell.
A hot deck's draws add f w² (y* − E y*)² for each recipient. A step with perturbations, or a joint or ruled
fractional one, adds instead f t² for each donor and f w² s² for each recipient. There t is what the donor's
residual adds to the imputed total, and s² is the variance of the value that was not observed.

Shapes: u, units × k, for k rows of an estimate at a time.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import polars as pl

from surveyfill.estimation.totals.imputation_step import Imputation, Perturbed
from surveyfill.estimation.totals.terms import Terms
from surveyfill.estimation.variance.scores import Amounts, OfSlopes, Placed, Scores
from surveyfill.imputation.fractional.explicit import ExplicitFractions
from surveyfill.imputation.fractional.joint import FractionsByPattern, donor_weights, fefi_fractions
from surveyfill.imputation.variance.dependent_cells import DependentCells
from surveyfill.imputation.variance.fuller_kim import FefiFractions
from surveyfill.imputation.variance.perturbations import Perturbations
from surveyfill.numerics.grouping import Floats, Ints, divide, ranks, sum_by
from surveyfill.replication.design import SampleDesign
from surveyfill.weighting.chain import Step, response_propensity


@dataclass(frozen=True)
class Response:
    rate: Floats  # units: the sampling fraction
    propensity: Floats  # units: the chance of being a respondent, as the weighting estimates it
    steps: Sequence[Step]

    @classmethod
    def of(cls, design: SampleDesign, final: Floats, steps: Sequence[Step]) -> Self:
        return cls(design.rate, response_propensity(design, final, steps), steps)

    def unit_variance(self, calibrated: Floats, direct: Floats | float = 0.0) -> Floats:
        """From the units' influence, units × k: the part that passes through the weighting, and the rest."""
        for step in reversed(self.steps):
            calibrated = step.residuals(calibrated)
        return np.asarray((self.rate * (1 - self.propensity)) @ (calibrated + direct) ** 2)


@dataclass(frozen=True)
class _StepVariance:
    """A step's variance among the respondents, in each row; and what it adds to their influence, units × k.

    The unit term holds the share 1 − p of this variance already, since it squares the influence.
    """

    variance: Floats
    influence: OfSlopes


def response_variance(scores: Scores, response: Response) -> Floats:
    """2 × rows: with the imputation, and as if imputed values had been reported."""
    data, scale = scores.data, response.rate * response.propensity
    steps = (s for s in data.moving(scores.factors) if not s.options.is_multiple and not data.holds(s))
    added = [(step.on_base_weights, _Sources(scores.moved_by(step), scale).of_step(step)) for step in steps]
    variance = np.zeros((2, scores.rows))
    variance[0] = sum(each.variance for _, each in added)
    if response.propensity.min() == 1:
        return variance
    weighted = scores.of_units(data.respondents).times(data.weights.base)

    def of_unit_nonresponse(slopes: Floats) -> Floats:
        calibrated = weighted.scores(slopes)
        naive, direct = response.unit_variance(calibrated), np.zeros_like(calibrated)
        for on_base_weights, each in added:
            influence = direct if on_base_weights else calibrated
            influence += each.influence(slopes)
        return np.stack([response.unit_variance(calibrated, direct) if added else naive, naive])

    return variance + scores.in_blocks(of_unit_nonresponse)


@dataclass(frozen=True)
class _Sources:
    scores: Scores
    scale: Floats  # units: f p

    @property
    def final(self) -> Floats:
        return self.scores.data.weights.base

    @cached_property
    def own(self) -> Amounts:
        return self.scores.of_units(self.scores.data.respondents)

    def of_step(self, step: Imputation) -> _StepVariance:
        if step.perturbed:
            return self._of_perturbed(step)
        if step.fractions and (len(step.options.variables) > 1 or step.fills.draws.ruled.any()):
            return self._of_joint(step)
        return self._of_pools(step)

    def _of_pools(self, step: Imputation) -> _StepVariance:
        scores, final, scale, pools = self.scores, self.final, self.scale, step.fills.pools
        later = scores.data.dependent_cells(step, scores.factors)
        whole = FefiFractions.of(step.donor_values, step.weights)
        placed = list(scores.placed(pools.recipient, whole, later))
        donated, variance = _donated(whole, placed, final), np.zeros(scores.rows)
        if step.variance.rao_shao:
            # A later step's own draw is that step's to count.
            drawn = scores.of_units(pools.recipient, None, later) if later else self.own
            noise = drawn.rows(pools.recipient) - Amounts.of(len(final), placed).rows(pools.recipient)
            variance += scores.squares(noise, (scale * final**2)[pools.recipient])

        lacking = (step.weights.base * self._need(step, later))[pools.recipient]
        owed = sum_by(pools.recipient_pool, pools.count, lacking)
        # Had a donor left this blank, it would have left the later steps' blank as often as recipients do.
        also = np.any([np.zeros(len(final), bool), *(each.fractions.recipient for each in later)], axis=0)
        together = divide(sum_by(pools.recipient_pool, pools.count, lacking * also[pools.recipient]), owed)
        gains = []
        for layer in _layers(pools.donor):
            donors, pool = pools.donor[layer], pools.donor_pool[layer]
            blank = whole.overwriting(donors, pool)
            gain = self.own.rows(donors) - scores.of_units(donors, blank).rows(donors)
            if later:
                refilled = [each.overwriting(donors) for each in later]
                joint = scores.of_units(donors, None, refilled) - scores.of_units(donors, blank, refilled)
                gain = gain.times(1 - together[pool]) + joint.rows(donors).times(together[pool])
            gains.append(replace(gain.times(final[donors]), size=len(pools.donor), row=layer[gain.row]))
        change = reduce(Amounts.__add__, gains)
        share = scale[pools.donor] * (owed / (owed + whole.pool_weights[:, 0]))[pools.donor_pool]
        variance += scores.in_blocks(lambda slopes: share @ (change.scores(slopes) + donated(slopes)) ** 2)
        return _StepVariance(variance, lambda slopes: sum_by(pools.donor, len(final), donated(slopes)))

    def _of_perturbed(self, step: Imputation) -> _StepVariance:
        """What the donors give through the imputed values, and the recipients' unseen values."""
        entries = [(each, self.scores.of_entries(step, each.perturbations)) for each in step.perturbed]

        def errors(slopes: Floats) -> Iterator[tuple[Perturbed, Floats, Floats, Floats]]:
            return ((each, *each.errors(own.scores(slopes), self.final)) for each, own in entries)

        def variance(slopes: Floats) -> Floats:
            given, found = np.zeros((len(self.final), slopes.shape[1])), np.zeros(slopes.shape[1])
            for each, donated, _, unseen in errors(slopes):
                given += donated
                found += self.scale[each.perturbations.unit] @ unseen
            return np.asarray(found + self.scale @ given**2)

        def influence(slopes: Floats) -> Floats:
            return reduce(np.add, (donated - taken for _, donated, taken, _ in errors(slopes)))

        return _StepVariance(self.scores.in_blocks(variance), influence)

    def _of_joint(self, step: Imputation) -> _StepVariance:
        """The donors' t² and the recipients' s² for fractional values. Donors show how large s² is."""
        scores, final, scale = self.scores, self.final, self.scale
        drawing, draws = donor_weights(step.donor_values, step.weights), step.fills.draws
        variance, givers = np.zeros(scores.rows), list[tuple[Ints, OfSlopes]]()
        is_free = np.bincount(draws.unit, draws.ruled, len(final)) == 0
        free = fefi_fractions(step.donor_values, drawing, is_free)
        for whole in free.parts() if isinstance(free, FractionsByPattern) else [free]:
            pools, units = whole.donor_values.pools, np.flatnonzero(whole.recipient)
            givers.append((pools.donor, _donated(whole, scores.placed(units, whole), final)))
            owed = divide(sum_by(whole.pool[units], pools.count, final[units]), whole.pool_weights[:, 0])
            for layer in _layers(pools.donor):
                donors, pool = pools.donor[layer], pools.donor_pool[layer]
                gain = self.own.rows(donors) - scores.of_units(donors, whole.overwriting(donors, pool)).rows(
                    donors
                )
                variance += scores.squares(gain, (scale * final * drawing.full)[donors] * owed[pool])
        for listed in (each for each in step.fractions if type(each) is ExplicitFractions):
            own = self._of_listed(step, listed, drawing.full)
            variance += own.variance
            givers.append((listed.groups[2], own.influence))

        def given(slopes: Floats) -> Floats:
            found = np.zeros((len(final), slopes.shape[1]))
            for donors, donated in givers:
                np.add.at(found, donors, donated(slopes))
            return found

        return _StepVariance(variance + scores.in_blocks(lambda slopes: scale @ given(slopes) ** 2), given)

    def _of_listed(self, step: Imputation, listed: ExplicitFractions, drawing: Floats) -> _StepVariance:
        """The recipients' s², and the influence beside the members of the donors' groups."""
        final, rows, (group, member_group, member) = self.final, listed.draws, listed.groups
        values, entry = step.problem().completed(rows.unit, rows.values), np.arange(len(group))
        each = Perturbations(len(final), rows.unit, entry, np.ones(len(group)), values, is_shift=False)
        entries, fraction = self.scores.of_entries(step, each), rows.fraction[:, None]
        held = sum_by(member_group, group.max() + 1, drawing[member])
        share = (drawing[member] / held[member_group])[:, None]
        unbiased = np.where(listed.is_drawn, listed.size / max(listed.size - 1, 1), 1)
        weights = self.scale[rows.unit] * unbiased * rows.fraction

        def gain(slopes: Floats) -> Floats:
            own = entries.scores(slopes)
            return np.asarray(
                final[rows.unit, None] * (own - sum_by(rows.unit, len(final), fraction * own)[rows.unit])
            )

        return _StepVariance(
            self.scores.in_blocks(lambda slopes: weights @ gain(slopes) ** 2),
            lambda slopes: share * sum_by(group, len(held), fraction * gain(slopes))[member_group],
        )

    def _need(self, step: Imputation, later: Sequence[DependentCells]) -> Floats:
        """How far each unit lacks a value that matters: a follow-up counts only as far as it applies."""
        data = self.scores.data
        used = {name for factor in self.scores.factors for name in factor.moves_with}
        used.update(*(data.variables.stored(each.cells) for each in later))
        applies = Terms(data, "").present(pl.col(step.options.variables[0]))
        return data.by_unit(applies, np.flatnonzero(step.filled(used)))


def _donated(whole: FefiFractions, placed: Iterable[Placed], final: Floats) -> OfSlopes:
    """Each donor's effect on the total, from the total if its pool's recipients all took its value."""
    pools, taken = whole.donor_values.pools, []
    share = (whole.weights.full[pools.donor] / whole.pool_weights[pools.donor_pool, 0])[:, None]
    for piece, total in placed:
        for own in piece.multipliers:
            fefi = own.contribution
            if (
                own.mixture is not None
                and isinstance(fefi, FefiFractions)
                and fefi.variables == whole.variables
            ):
                rest = replace(
                    piece, multipliers=tuple(each for each in piece.multipliers if each is not own)
                )
                by_row = Amounts(len(own.table), own.row, total, rest.amount * final[piece.unit])
                taken.append((by_row, own.mixture, fefi.donor_values.values.of_donor))

    def donated(slopes: Floats) -> Floats:
        through = np.zeros((len(pools.donor), slopes.shape[1]))
        for by_row, mixture, value in taken:
            through += (mixture.T @ by_row.scores(slopes)).take(value, axis=0)
        through -= sum_by(pools.donor_pool, pools.count, share * through).take(pools.donor_pool, axis=0)
        through *= share
        return through

    return donated


def _layers(donor: Ints) -> Iterator[Ints]:
    """Positions in `donor`, in sets within which no unit comes twice."""
    rank = ranks(donor) if np.bincount(donor).max() > 1 else np.zeros_like(donor)
    return (np.flatnonzero(rank == layer) for layer in range(rank.max() + 1))
