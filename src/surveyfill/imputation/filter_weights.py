"""Donors' weights for a filter question, so that reported follow-ups do not bias it.

A unit that skipped a filter question but answered its follow-up must be imputed "yes". If the other
recipients drew "yes" at the donors' rate, there would be too many. So the donors are reweighted until, in
each cell, the recipients as a whole have the distribution of those who answered the filter question.

Answers under which the same follow-ups apply are of one kind k. A donor of that kind gets the factor

    max(t_k / h_k, 0.0001),   t_k ∝ max(a_k B − S_k, 0),

where a and h are the weighted shares among those who answered and among the donors, B is the weight of all
who skipped, and S_k is the part of it that is already bound to k. The factors are kinds × (1 + R).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from surveyfill.imputation.pools import Pools, form_pools
from surveyfill.imputation.roles import has_all, matches
from surveyfill.numerics.grouping import Floats, Ints, Mask, cross, divide, mask, row_codes, sum_by, union
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sections.imputation import ImputeStep
from surveyfill.variables.derived import Variables, scope_of

# No donor loses all its weight, since some recipient may have no other kind.
_LEAST = 1e-4


@dataclass(frozen=True)
class FilterWeights:
    pools: Pools
    kind: Ints  # units: the cell, and which follow-ups apply
    cell: Ints  # kinds
    answered: Ints  # respondents who answered the filter question
    blank: Ints  # recipients who did not
    bound: Mask  # beside those: whether they reported a follow-up
    deduced: Ints  # respondents who skipped it, and whose value the rules gave

    @classmethod
    def of(
        cls,
        step: ImputeStep,
        frame: pl.DataFrame,
        variables: Variables,
        pools: Pools,
        responded: Mask,
        deduced: Mask,
    ) -> Self | None:
        """None where the donors, as they are, already stand for the blanks."""
        asked = variables.follow_ups(step.variables)
        filters = [name for name in step.variables if name in variables.sources(map(scope_of, asked))]
        known = has_all(frame, filters)
        blank = pools.recipient[~known[pools.recipient]]
        told = np.asarray(frame.select(pl.col(asked).is_not_null()).to_numpy().any(axis=1))
        bound = told[blank]
        if bound.all() or not (bound.any() or told[deduced].any() or set(asked) & set(step.variables)):
            return None
        cells = variables.cells(frame, step.cells)
        if step.draws_parameters:
            # Such a step's own pool holds every respondent.
            may_donate, is_blank = (mask(units, frame.height) for units in (pools.donor, blank))
            found = matches(dict.fromkeys(filters, is_blank), frame, variables, may_donate)
            if not all(len(match.donors) for match in found):
                return None
            pools = form_pools(cells, found, np.arange(frame.height), step.min_donors)[0]
        cell = cross(np.zeros(frame.height, np.intp), *row_codes(cells))[0]
        # A cell that is too small to stand alone is taken together with the others that are.
        donors = np.bincount(cell[union(pools.donor)], minlength=cell.max() + 1)
        cell = np.where(donors[cell] < step.min_donors, 0, cell + 1)
        kind, example = cross(cell, *row_codes(frame.select(map(scope_of, asked))))
        answered = np.flatnonzero(known & responded & ~deduced)
        return cls(pools, kind, cell[example], answered, blank, bound, np.flatnonzero(deduced))

    def applied(self, weights: Weights) -> Weights:
        size, cells, donors = len(self.cell), int(self.cell.max()) + 1, union(self.pools.donor)

        def shares(sums: Floats) -> Floats:
            return divide(sums, sum_by(self.cell, cells, sums)[self.cell])

        answers = shares(weights.totals(self.kind[self.answered], size, self.answered))
        held = shares(weights.totals(self.kind[donors], size, donors))
        unanswered = np.concatenate([self.blank, self.deduced])
        blanks = weights.totals(self.cell[self.kind[unanswered]], cells, unanswered)[self.cell]
        settled = self._bound_to(weights) + weights.totals(self.kind[self.deduced], size, self.deduced)
        wanted = shares(np.maximum(answers * blanks - settled, 0))
        has_free = sum_by(self.cell, cells, wanted)[self.cell] > 0
        factors = np.where(has_free, np.maximum(divide(wanted, held, 1), _LEAST), 1)
        kind = np.full(len(self.kind), size)
        kind[donors] = self.kind[donors]
        return weights.adjusted(kind, np.vstack([factors, np.ones(weights.columns)]))

    def _bound_to(self, weights: Weights) -> Floats:
        """The weight that recipients with a follow-up bring to each kind."""
        pools, units = self.pools, self.blank[self.bound]
        own = pools.recipient_pool[np.searchsorted(pools.recipient, units)]
        owed = weights.totals(own, pools.count, units)
        pair, example = cross(pools.donor_pool, self.kind[pools.donor])
        held, pool = weights.totals(pair, len(example), pools.donor), pools.donor_pool[example]
        given = owed[pool] * divide(held, sum_by(pool, pools.count, held)[pool])
        return sum_by(self.kind[pools.donor[example]], len(self.cell), given)
