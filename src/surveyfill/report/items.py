"""What the report says of edits and imputation."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from surveyfill.imputation.registry import METHODS
from surveyfill.phrases import phrase
from surveyfill.report.plots.charts import ShareChart
from surveyfill.report.rates import Rate
from surveyfill.schemas.sections.imputation import ImputeStep, SuppliedImputation


@dataclass(frozen=True)
class ItemResponse:
    name: str
    reported: Rate
    imputed: Rate
    deduced: int


@dataclass(frozen=True)
class Pattern:
    variables: Sequence[str] | None  # that are blank together; None for all the rarer patterns
    rate: Rate


@dataclass(frozen=True)
class Distributions:
    charts: Sequence[ShareChart]
    left_out: Sequence[str]  # the imputed variables without a chart
    repetitions: int  # that the charts average over


@dataclass(frozen=True)
class DonorUse:
    available: int | None  # None for a cold deck
    once: int
    twice: int
    more: int
    most: int


@dataclass(frozen=True)
class StepSummary:
    place: str
    options: ImputeStep
    on_base_weights: bool
    recipients: int
    adjusted: int
    donors: DonorUse | None
    estimators: Sequence[str]  # by which the replicates count the step
    under_assumptions: Sequence[str]  # those that take their place where a sensitivity model moves its values

    @property
    def is_fallback(self) -> bool:
        return self.place.endswith("fallback")

    @property
    def variance(self) -> str:
        """What a reader must know of the step's part in the standard errors."""
        step = self.options
        if isinstance(step, SuppliedImputation):
            return "It was done elsewhere, so only Rubin's rules can count it."
        if not step.uses_respondents:
            return "Its values count as known, so standard errors leave out their error."
        has_other_rule = step.is_multiple or step.has_analytic_variance
        notes = [
            phrase("It is repeated, and standard errors count its variance.", step.is_multiple),
            phrase("The replicates count it by {}.", not has_other_rule and list(self.estimators)),
            phrase("The values that came from its cold deck count as known.", step.deck_key),
            phrase(
                "Its values are means, so only totals, means and ratios of them are sound.", not step.draws
            ),
            phrase("With `proper: false`, Rubin's variance is too small.", step.is_improper),
            METHODS[step.method].caveat(step),
        ]
        return " ".join(filter(None, notes))


@dataclass(frozen=True)
class ItemSummary:
    items: Sequence[ItemResponse]
    steps: Sequence[StepSummary]
    edits: pl.DataFrame
    collapses: pl.DataFrame
    unsettled: int
