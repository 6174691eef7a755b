"""What a file with types of its own adds to the spec: its numbers that are stored as text, and its orders.

The run records the spec with these additions, so each stage's cache key covers them.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations

import polars as pl

from surveyfill.editing.decoding import decode
from surveyfill.errors import SurveyfillError, Warn
from surveyfill.files.numerals import as_plain
from surveyfill.files.reading import Source
from surveyfill.levels import labels, natural_type
from surveyfill.schemas.declared import declared_columns
from surveyfill.schemas.expressions import evaluate, inputs, parse
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.variables import Column
from surveyfill.tasks.variable_uses import Uses
from surveyfill.variables import Variables

# Whole numbers with no more values than this may be codes.
_MOST_CODES = 20


def with_the_files_types(spec: Spec, source: Source, margins: Mapping[str, pl.DataFrame], warn: Warn) -> Spec:
    """Text that the spec uses as numbers joins `data.numbers`, and an order becomes the column's `levels`."""
    declared, variables = declared_columns(spec), Variables.of(spec)
    if not (texts := source.text_columns()):
        return spec
    free = {name for name in texts if declared.get(name, Column()).kind is None}
    uses = Uses.of(spec, source.columns(), margins)
    used = {sql: variables.stored(inputs(parse(sql))) for sql in uses.expressions}
    used = {sql: names for sql, names in used.items() if names & free}
    ordered = {name for name in variables.stored(uses.all) if texts.get(name) == pl.Enum} - {spec.data.id}
    if not (wanted := set().union(free & (uses.numbers | uses.either), ordered, *used.values())):
        return spec
    raw = source.contents(only=wanted).frame
    stated = spec.data.numbers or []
    frame, numerals = _typed(raw, declared, free, stated)
    computed, compared_with_text = _in_expressions(used, variables, frame, numerals)
    numbers = (numerals.keys() & (uses.numbers | computed)) - compared_with_text
    has_types = len(texts) < len(source.columns())
    for name in sorted((numerals.keys() & uses.either) - numbers - compared_with_text):
        may_be_codes = _may_be_codes(numerals[name])
        if texts[name] == pl.String and not (may_be_codes and has_types):
            numbers.add(name)
        if texts[name] == pl.String and may_be_codes and name in uses.predictors:
            taken, other = ("a category", "number") if has_types else ("a number", "category")
            warn(
                f"{name} holds a few whole numbers as text, and was taken as {taken}. If it is a {other}, "
                f"set `columns.{name}.type: {other}`. Declaring either type silences this."
            )
    columns = dict(spec.columns)
    for name in sorted(ordered.difference(stated)):
        column = columns.get(name, Column())
        if column.kind not in (None, "category") or column.levels:
            continue
        levels = _in_order(raw[name], column)
        typed = natural_type(levels)
        # Declared levels that are numerals make a column of numbers.
        if (name in numbers and typed.dtype == pl.String) or (
            name in compared_with_text and typed.dtype != pl.String
        ):
            continue
        if not (typed if name in numbers else levels).is_sorted():
            columns[name] = column.model_copy(update={"levels": levels.to_list()})
            numbers.discard(name)
    data = spec.data.model_copy(update={"numbers": [*stated, *sorted(numbers)] or None})
    return spec.model_copy(update={"data": data, "columns": columns})


def _typed(
    raw: pl.DataFrame, declared: Mapping[str, Column], free: set[str], stated: list[str]
) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    """The columns as the spec has them, and the free ones that a text file would give as numbers."""
    typed, numerals = [], {}
    for values in raw:
        column = declared.get(values.name, Column())
        typed.append(decode(values, column, values.name in stated).values)
        if values.name in free and values.name not in stated:
            plain = as_plain(values.cast(pl.String), column)
            if plain is not None and (numbers := decode(plain, column, True).values).dtype.is_numeric():
                numerals[values.name] = numbers
    return pl.DataFrame(typed), numerals


def _in_expressions(
    used: Mapping[str, set[str]], variables: Variables, frame: pl.DataFrame, numerals: Mapping[str, pl.Series]
) -> tuple[set[str], set[str]]:
    """The columns that some expression needs as numbers, and those that some expression needs as text."""
    as_numbers, as_text = set[str](), set[str]()

    def result(sql: str, numbers: set[str]) -> pl.Series | None:
        trial = frame.with_columns(numerals[name] for name in numbers)
        with suppress(SurveyfillError):
            return evaluate(parse(sql), variables.resolve(trial, inputs(parse(sql))), "")
        return None

    for sql, names in used.items():
        own = names & numerals.keys()
        tried = ((kept, result(sql, own - kept)) for kept in _fewest_first(own))
        kept, best = next(((kept, values) for kept, values in tried if values is not None), (set(), None))
        as_text |= kept
        if best is not None and own - kept:
            # As text, '9' + '10' is '910' and '9' > '10'. An expression that builds text is left to do so.
            stored = result(sql, set())
            if stored is None or (best.dtype != pl.String and not best.equals(stored, check_dtypes=True)):
                as_numbers |= own - kept
    return as_numbers, as_text


def _fewest_first(names: set[str]) -> Iterator[set[str]]:
    """The subsets of up to two, and then the whole."""
    if names:
        yield from (set(some) for size in range(3) for some in combinations(sorted(names), size))
        yield names


def _may_be_codes(numbers: pl.Series) -> bool:
    distinct = numbers.drop_nulls().n_unique()
    return numbers.dtype.is_integer() and distinct <= min(_MOST_CODES, numbers.count() / 2)


def _in_order(values: pl.Series, column: Column) -> pl.Series:
    """The levels that occur, without the missing codes."""
    kept = decode(values.drop_nulls().unique().sort(), column, False).values.drop_nulls()
    return labels(kept).unique(maintain_order=True)
