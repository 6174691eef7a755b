"""What the report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from surveyfill.replication.replicates import Replicates
from surveyfill.report.banners.questions import BannerTable
from surveyfill.report.change import WaveChange
from surveyfill.report.items import Distributions, ItemSummary, Pattern
from surveyfill.report.plots.charts import Trace
from surveyfill.report.rates import Rate
from surveyfill.report.weights import WeightSummary
from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Gate
from surveyfill.variables.labelling import Labels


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
