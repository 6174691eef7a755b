"""What the report says. Nothing here is a unit's record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Gate


@dataclass(frozen=True)
class Rate:
    count: int
    of: int
    weighted: float | None

    @property
    def unweighted(self) -> float | None:
        return self.count / self.of if self.of else None


@dataclass(frozen=True)
class Item:
    name: str
    reported: Rate
    imputed: Rate
    method: str | None
    cells: Sequence[str]
    on_base_weights: bool


@dataclass(frozen=True)
class WeightStep:
    name: str
    units: int
    total: float
    least: float
    most: float
    kish: float
    factors: tuple[float, float] | None


@dataclass(frozen=True)
class Provenance:
    run_id: str
    started: str
    inputs: Mapping[str, str]  # each file's name and hash
    versions: Mapping[str, str]


@dataclass(frozen=True)
class Content:
    spec: Spec
    provenance: Provenance
    warnings: Sequence[str]
    gates: Sequence[Gate]
    estimates: pl.DataFrame
    unit_response: Rate
    items: Sequence[Item]
    edits: pl.DataFrame
    collapses: pl.DataFrame
    weights: Sequence[WeightStep]
    merges: pl.DataFrame
    replicates: int
    has_fpc: bool
