"""From the entries of `estimates` to their estimators."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from surveyfill.errors import SpecError, Warn, prefixed
from surveyfill.estimation.estimator import Estimator, Request
from surveyfill.estimation.publication import table_cells
from surveyfill.estimation.registry import STATISTICS
from surveyfill.estimation.statistics.signs import has_negatives
from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.terms import Terms
from surveyfill.estimation.wave_shares import WaveShares
from surveyfill.numerics.grouping import Ints
from surveyfill.replication.design import require_no_negative_weight
from surveyfill.schemas.sections.estimates import Estimate, Ratio, source_faults
from surveyfill.schemas.spec import reachable
from surveyfill.schemas.tabulation import Cells, ColumnDifferences


def variance_methods(estimates: Sequence[Estimate]) -> list[str | None]:
    """Each entry's `variance`. A comparison that has none takes the one that its sources share."""
    if faults := list(source_faults(estimates)):
        raise SpecError(*faults)
    methods: dict[str, str | None] = {}
    for options in estimates:
        shared = {methods[name] for name in options.sources()}
        methods[options.name] = options.variance or (shared.pop() if len(shared) == 1 else None)
    return [methods[options.name] for options in estimates]


def replicates_multiple(method: str | None, is_clustered: bool) -> bool:
    """Whether replicates, and not Rubin's rules, count a multiple imputation under this `variance`."""
    return method == "replicates" or (method is None and is_clustered)


def replicates_means(method: str | None, is_clustered: bool) -> bool:
    """Whether replicates, and not Schafer and Schenker's variance, count imputed means."""
    return method == "replicates" or (method != "taylor" and is_clustered)


@dataclass(frozen=True)
class Planner:
    """The estimators of a spec on one completed sample. Only those that others are `of` are kept."""

    estimates: Sequence[Estimate]
    data: Completed
    warn: Warn
    shares: WaveShares | None  # if the sample has waves
    psu: Ints | None = None  # under linearisation, whose weights do not tell; −1 in a certainty
    _kept: dict[int, Estimator] = field(default_factory=dict)

    def estimator(self, index: int) -> Estimator:
        if index in self._kept:
            return self._kept[index]
        options = self.estimates[index]
        sources = [
            (self.estimates[at], self.estimator(at))
            for at in map(self._sources.__getitem__, options.sources())
        ]
        kind = STATISTICS[options.statistic]
        terms = Terms(self.data, f"estimates.{index}", kind.needs_each_value)
        if kind.spreads(options) and not kind.allows_negative_weights(options):
            weights = self.data.full_sample.weights.base
            require_no_negative_weight(weights, terms.place, f"this {options.statistic}")
        request = Request(options, terms, prefixed(options.name, self.warn), self.shares, sources, self.psu)
        if self.shares:
            self.shares.warn_of_empty_sums(self.data, options, request.warn)
        estimator = table_cells.BUILDS.get(type(options), kind.build)(options, request)
        if isinstance(options, ColumnDifferences):
            # Nothing else is of a table's cells, and there can be thousands.
            del self._kept[self._sources[options.of[0]]]
        if options.name in self._sources:
            if not isinstance(options, Cells):
                estimator = replace(estimator, occupied=estimator.parts[0].query.occupied(terms.place))
            if options.name in self._behind_ratios:
                estimator = replace(estimator, has_negatives=has_negatives(request, estimator))
            self._kept[index] = estimator
        return estimator

    @cached_property
    def _sources(self) -> dict[str, int]:
        """The position of each entry that another is `of`."""
        named = {name for each in self.estimates for name in each.sources()}
        return {each.name: index for index, each in enumerate(self.estimates) if each.name in named}

    @cached_property
    def _behind_ratios(self) -> set[str]:
        sides = (name for each in self.estimates if isinstance(each, Ratio) for name in each.of)
        return reachable(sides, lambda name: self.estimates[self._sources[name]].sources())


def can_wait(options: Estimate) -> bool:
    """Whether an entry's estimator is light enough to be held while others' totals are collected."""
    return not options.sources() and not STATISTICS[options.statistic].needs_each_value
