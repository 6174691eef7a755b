"""What the spec does with each variable, as far as that tells its type."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import polars as pl

from surveyfill.run_data.weighting_inputs import margin_mentions
from surveyfill.schemas.sections.edits import Edit
from surveyfill.schemas.sections.estimates import Function, Proportion, Test
from surveyfill.schemas.sections.variables import Cut, Within
from surveyfill.schemas.sections.weighting import crossed
from surveyfill.schemas.spec import Spec

# Keys, in any section, that take only numbers; and those that treat a number otherwise than a category.
_OF_NUMBERS = ("weight", "fpc", "calls", "outlier", "auxiliary")
_OF_PREDICTORS = ("predictors", "on")


@dataclass(frozen=True)
class Uses:
    all: set[str]
    numbers: set[str]  # that only a number will do for
    predictors: set[str]  # and others that a model treats otherwise as numbers than as categories
    sorting: set[str]
    expressions: dict[str, bool]  # and whether each must give a number

    @classmethod
    def of(cls, spec: Spec, columns: Sequence[str], margins: Mapping[str, pl.DataFrame]) -> Self:
        # Under these, the last part of a place is a name that the user chose.
        named = ("columns.", "sensitivity.")
        keyed = [(p.rpartition(".")[2], name) for p, name in spec.mentions() if not p.startswith(named)]
        numbers = {name for key, name in keyed if key in _OF_NUMBERS} | set(_numbers(spec, columns, margins))
        modelled = [step for step in spec.steps.values() if step.models_its_variables]
        expressions: dict[str, bool] = {}
        for sql, is_number in _expressions(spec, numbers):
            expressions[sql] = is_number or expressions.get(sql, False)
        return cls(
            {name for _, name in (*spec.mentions(), *margin_mentions(margins))} | spec.derive.keys(),
            numbers,
            {name for key, name in keyed if key in _OF_PREDICTORS}.union(*(s.variables for s in modelled)),
            {name for key, name in keyed if key == "order_by"},
            expressions,
        )


def _numbers(spec: Spec, columns: Sequence[str], margins: Mapping[str, pl.DataFrame]) -> Iterator[str]:
    yield from spec.replicates.weight_columns(columns)
    yield from spec.replicates.count_columns(columns)
    yield from (rule.cut for rule in spec.derive.values() if isinstance(rule, Cut))
    for estimate in spec.estimates:
        if not isinstance(estimate, Proportion | Test | Function):
            yield from (name for key, name in estimate.measures() if key != "predictors")
    for step in spec.steps.values():
        yield from (name for name in step.variables if step.computes(name))
    for assumptions in spec.sensitivity.values():
        yield from (name for name, assumption in assumptions.items() if not assumption.odds)
    for table in margins.values():
        yield from (crossed(variable)[0] for variable in table.filter(level="")["variable"])


def _expressions(spec: Spec, numbers: set[str]) -> Iterator[tuple[str, bool]]:
    conditions = [
        spec.design.respondent,
        *(column.applies_when for column in spec.columns.values()),
        *(edit.condition for edit in spec.edits),
        *(edit.rule for edit in spec.edits if isinstance(edit, Edit)),
        *(estimate.where for estimate in spec.estimates),
        *(table.where for table in spec.tables),
    ]
    yield from ((sql, False) for sql in conditions if sql)
    yield from ((rule, name in numbers) for name, rule in spec.derive.items() if isinstance(rule, str))
    for name, rule in spec.derive.items():
        if isinstance(rule, Within):
            yield rule.sql, name in numbers or rule.kind in ("sum", "mean")
    for estimate in (each for each in spec.estimates if isinstance(each, Function)):
        yield from ((sql, True) for sql in estimate.totals.values())
