"""What a stage is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from surveyfill.schemas.spec import Spec
from surveyfill.tasks.inputs import Inputs

# Tables by name, each in parts that `schemas.artifacts.conform` joins.
Tables = dict[str, list[dict[str, Any]] | list[pl.DataFrame]]


@dataclass(frozen=True)
class Needs:
    """All that a stage is given, and so all that its cache key has to cover."""

    keys: tuple[str, ...] = ()  # of the spec
    tables: tuple[str, ...] = ()

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(self.keys + other.keys, self.tables + other.tables)


@dataclass(frozen=True)
class Stage:
    name: str
    # From the spec, and the variables that its weighting uses.
    needs: Callable[[Spec, set[str]], Needs]
    compute: Callable[[Inputs], Tables]


@dataclass(frozen=True)
class SplitStage:
    """A stage whose work falls into blocks that can be computed anywhere, in any order."""

    name: str
    needs: Callable[[Spec, set[str]], Needs]
    count: Callable[[Inputs], int]
    block: Callable[[Inputs, int], pl.DataFrame]
    combine: Callable[[Sequence[pl.DataFrame]], Tables]

    def compute(self, inputs: Inputs) -> Tables:
        return self.combine([self.block(inputs, index) for index in range(self.count(inputs))])


REPORTED = Needs(("data", "columns"), ("sample", "design", "changes", "deductions"))
FILLS = Needs(("impute", "edits"), ("pools", "fills", "parameters"))


def imputing(spec: Spec) -> Needs:
    rules = ("edits", "solver") if spec.fix_rules else ()
    # A cold deck may have the design's weight.
    weight = ("design",) if spec.source_files else ()
    return REPORTED | Needs(("impute", *rules, *weight), ("outliers", *spec.source_files))


def weighting(spec: Spec) -> Needs:
    return Needs(("weighting",), tuple(spec.margin_files))


def scenarios(spec: Spec) -> Needs:
    """All that it takes to impute under each model and in each repetition."""
    copies = ("copies",) if spec.data.imputation else ()
    return imputing(spec) | Needs(("seed", "imputations", "sensitivity"), copies)
