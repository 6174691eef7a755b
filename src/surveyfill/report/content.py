"""What the report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import polars as pl

from surveyfill.replication.replicates import Replicates
from surveyfill.report.banners.questions import BannerTable
from surveyfill.report.change import WaveChange
from surveyfill.report.items import Distributions, ItemSummary, Pattern
from surveyfill.report.plots.charts import Trace
from surveyfill.report.rates import Rate
from surveyfill.report.weights import WeightSummary
from surveyfill.schemas.sections.section import Section
from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Gate
from surveyfill.variables.labelling import Labels

_S = TypeVar("_S", bound=Section)


@dataclass(frozen=True)
class Provenance:
    run_id: str
    started: str
    inputs: Mapping[str, str]  # each file's name and hash
    versions: Mapping[str, str]


@dataclass(frozen=True)
class BiasedEstimate:
    name: str
    rows: int  # that have the flag
    size: float | None  # the largest bias, in standard errors. A test has none
    remedy: str


@dataclass(frozen=True)
class Content:
    spec: Spec
    provenance: Provenance
    warnings: Sequence[str]
    gates: Sequence[Gate]
    estimates: pl.DataFrame  # with their labels beside them
    cells: pl.DataFrame | None  # of `tables`, if the spec has any
    banners: Sequence[BannerTable]
    variance_methods: Mapping[str, str | None]  # by estimate
    labels: Labels
    units: int
    unit_response: Rate
    item_summary: ItemSummary
    patterns: Sequence[Pattern]
    distributions: Distributions
    traces: Sequence[Trace]
    repetitions: int
    weight_summary: WeightSummary
    replicates: int
    first_block: Replicates
    has_long_file: bool  # of fractional values, beside the microdata
    has_fpc: bool
    has_weighted_copies: bool  # whether the file's own imputations differ in their weights
    is_clustered: bool
    change: WaveChange | None
    biased: Sequence[BiasedEstimate] = ()  # the worst
    biased_count: int = 0
    hides_names: bool = False  # whether the methods are for a reader who knows variables only by their labels

    def of_tables(self) -> "Content":
        """For a reader of the tables alone, who sees no other estimate and no sensitivity model."""
        spec = self.spec.model_copy(update={"estimates": [], "sensitivity": {}})
        steps = [replace(step, under_assumptions=()) for step in self.item_summary.steps]
        summary = replace(self.item_summary, steps=steps)
        return replace(
            self, spec=spec, estimates=self.estimates.clear(), item_summary=summary, hides_names=True
        )

    def called(self, names: Any) -> Any:
        """What the methods call a variable, or those in a list or in a mapping's keys."""
        if isinstance(names, list):
            return list(map(self.called, names))
        if isinstance(names, dict):
            return {self.called(name): value for name, value in names.items()}
        label = self.labels.variables.get(names) if self.hides_names else None
        return f"“{label}”" if label else names

    def worded(self, section: _S) -> _S:
        """With its variables as the methods call them, and so fit only to be described."""
        keys = {key for key, _ in section.mentions()} | {"interactions", "models"}
        return section.model_copy(update={key: self.called(own) for key, own in section if key in keys})
