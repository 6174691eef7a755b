"""How much each wave counts in an estimate that pools several, by NCHS's rule for combining NHANES cycles.

With s_t the share of wave t, and T_t its total in a domain, the pooled total is

    T = Σ s_t T_t / Σ s_t,

summed over the waves that the domain's definition takes in. So it is the total of the average wave, and a
wave's own domain has that wave's whole total. The weights are multiplied by s_t, which is all that a mean or
any other ratio needs. A total is then divided by the sum of the shares.

Shapes: the shares, (waves,); the waves that each domain takes in, domains × waves.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from surveyfill.errors import Warn, listed
from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.query import Query
from surveyfill.numerics.grouping import Floats, Mask, divide
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.variables import Within
from surveyfill.schemas.spec import Spec, reachable
from surveyfill.schemas.sql.expressions import inputs, parse
from surveyfill.variables.levels import label, labels, match_levels
from surveyfill.variables.wave_scopes import WaveScopes
from surveyfill.variables.waves import Waves


def shares_of(spec: Spec, names: list[str]) -> Floats:
    """They add to 1. The spec has been checked against these names."""
    given = {label(name): share for name, share in (spec.design.wave_shares or {}).items()}
    spelled = match_levels(names, given)
    shares = np.array([given[spelled[name]] if given else 1 for name in names], float)
    return np.asarray(shares / shares.sum())


@dataclass(frozen=True)
class WaveShares:
    spec: Spec
    waves: Waves
    relative: Floats  # to the largest, so that equal shares leave the weights as they are

    @classmethod
    def of(cls, spec: Spec, waves: Waves) -> Self:
        shares = shares_of(spec, waves.names)
        return cls(spec, waves, shares / shares.max())

    def pooled(self, weights: Weights) -> Weights:
        if (self.relative == 1).all():
            return weights
        return weights.adjusted(self.waves.of_unit, np.outer(self.relative, np.ones(weights.columns)))

    def scales(self, query: Query, options: Estimate) -> Floats:
        """For each domain, what its totals under the pooled weights are multiplied by."""
        return divide(np.ones(query.size), self.taken(query, options) @ self.relative)

    def taken(self, query: Query, options: Estimate) -> Mask:
        """The waves that each domain takes in."""
        data, scopes = query.data, self._scopes(query.data)
        taken = np.ones((query.size, len(self.waves)), bool)
        if options.where:
            taken &= scopes.can_be(True, parse(options.where))
        for key, name in options.measures():
            taken &= ~scopes.leave_blank(options.expression_of(key, name))
        for keys in query.keys:
            taken &= ~scopes.unasked(keys.name)
            if scopes.is_shared(keys.name):
                of_waves = data.resolved[keys.name].gather(scopes.examples)
                taken &= labels(keys).to_numpy()[:, None] == labels(of_waves).to_numpy()
        return taken

    def keeps_waves_whole(self, data: Completed, options: Estimate) -> bool:
        """Whether `by` and `where` tell apart only units of different waves."""
        names = [*options.by, *inputs(parse(options.where or "true"))]
        return all(map(self._scopes(data).is_shared, names))

    def warn_of_empty_sums(self, data: Completed, options: Estimate, warn: Warn) -> None:
        """A household sum is 0, and not blank, in a wave that did not ask for what it adds up."""
        for name in sorted(reachable((name for _, name in options.mentions()), self.spec.derived_from)):
            if isinstance(rule := self.spec.derive.get(name), Within) and rule.sum is not None:
                scopes = self._scopes(data)
                unasked = scopes.unasked(name) & scopes.can_be(True, parse(options.where or "true"))
                if waves := [self.waves.names[wave] for wave in np.flatnonzero(unasked)]:
                    warn(
                        f"{name} is 0 throughout wave {listed(waves)}, which did not ask for what it adds "
                        "up. To keep those zeros out of the estimate, leave the wave out with `where`."
                    )

    def _scopes(self, data: Completed) -> WaveScopes:
        return data.once("wave scopes", lambda: WaveScopes(self.spec, self.waves, data.resolved))
