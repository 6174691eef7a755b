"""SQL expressions: parsing them safely, taking them apart, and evaluating them."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import polars as pl

from surveyfill.errors import SpecError
from surveyfill.schemas.arithmetic import TimeAgainstNumber, made_safe

_QUOTED = re.compile(r"""('(?:[^']|'')*'|"(?:[^"]|"")*")""")
_DECIMAL = re.compile(r"(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])")
_FORBIDDEN = re.compile(
    r"\b(select|current_date|current_time|current_timestamp|localtime|localtimestamp)\b"
    r"|\b(now|today|columns)\s*\(",
    re.IGNORECASE,
)
_CHAINED = re.compile(r"(<=|>=|<>|!=|==|<|>|=)[^<>=(),]*(<|>|=)")
_KEYWORDS = re.compile(r"\b(and|or|when|then|else|end)\b", re.IGNORECASE)
_OF_MANY_UNITS = frozenset({"Agg", "Over", "Len", "Sort", "SortBy", "Gather", "Slice", "Explode", "Filter"})
_LONGEST = 20_000
_MOST_OPERATORS = 200
_OPERATOR = re.compile(r"[-+*/%(|]|\b(and|or|not|when)\b", re.IGNORECASE)


@lru_cache(maxsize=1024)
def parse(sql: str) -> pl.Expr:
    """An expression of one unit's own values. Anything else raises ValueError with the cause."""
    pieces = _QUOTED.split(sql)
    code = " x ".join(pieces[::2])
    if len(sql) > _LONGEST or len(_OPERATOR.findall(code)) > _MOST_OPERATORS:
        raise ValueError("the expression is too long, and needs splitting into several under `derive`")
    if found := _FORBIDDEN.search(code):
        raise ValueError(f"`{found[0].strip('( ')}` is not allowed: only a unit's own values can be used")
    if _CHAINED.search(re.sub(r"<=|>=|<>|!=|==", "=", _KEYWORDS.sub(",", code))):
        raise ValueError(f"`{sql}` chains comparisons, where SQL needs AND or OR between them")
    # Polars reads 0.1 as a fixed-point decimal, whose quotients keep only a few digits.
    pieces[::2] = [_DECIMAL.sub(r"\1e0", piece) for piece in pieces[::2]]
    try:
        expression = pl.sql_expr("".join(pieces))
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"`{sql}` is not valid SQL: {_first_line(error)}") from None
    kinds = set(_kinds(_tree(expression)))
    if "Alias" in kinds:
        raise ValueError(f'`{sql}` lacks an operator; a name with spaces is written "like this"')
    if kinds & _OF_MANY_UNITS:
        raise ValueError(f"`{sql}` looks at other units, and only a unit's own values can be used")
    return expression


def inputs(expression: pl.Expr) -> tuple[str, ...]:
    return tuple(dict.fromkeys(expression.meta.root_names()))


def operation(expression: pl.Expr) -> tuple[str, list[pl.Expr]]:
    """The outermost operator (Plus, Mul, And, Not, Lt, …) and its operands, or ("", [])."""
    match _tree(expression):
        case {"BinaryExpr": {"op": str(name)}} | {"Function": {"function": {"Sql": {"Binary": str(name)}}}}:
            return name, expression.meta.pop()[::-1]
        case {"Function": {"function": {"Boolean": "Not"}}}:
            return "Not", expression.meta.pop()
        case {"Function": {"function": {"Sql": {"IsIn": _}}}}:
            return "In", expression.meta.pop()[::-1]
        case {"Function": {"function": "Abs"}}:
            return "Abs", expression.meta.pop()
        case {"Ternary": _}:
            condition, otherwise, then = expression.meta.pop()
            return "Case", [condition, then, otherwise]
        case {"Cast": {"dtype": {"Literal": "Boolean"}}}:
            return operation(expression.meta.pop()[0])
    return "", []


def evaluate(expression: pl.Expr, frame: pl.DataFrame, place: str) -> pl.Series:
    """One value for each row. A division by zero gives a blank, and a span of time is in days."""
    types = tuple((name, frame.schema[name]) for name in inputs(expression))
    try:
        if not expression.meta.is_column():
            *parts, expression = made_safe(expression.meta.serialize(format="json"), types)
            for part in parts:
                frame = frame.with_columns(part)
        values = frame.with_columns(expression.alias("\0value")).get_column("\0value")
    except TimeAgainstNumber:
        raise SpecError.at(
            place,
            "a date, or the time between two, is compared with a number or with text",
            "Write a date as DATE '2026-01-31'. A difference of dates that has its own name under `derive` "
            "is a number of days.",
        ) from None
    except pl.exceptions.PolarsError as error:
        kinds = ", ".join(f"{name} is {kind_of(dtype)}" for name, dtype in types)
        raise SpecError.at(
            place,
            f"the expression cannot be computed: {_first_line(error)}",
            f"Put text in 'single quotes' and numbers in none, or declare the types in `columns` ({kinds}).",
        ) from None
    if values.dtype == pl.Duration:
        return values.dt.total_seconds() / 86_400
    if values.dtype.is_integer():
        return values.cast(pl.Int64)
    if values.dtype.is_numeric():
        return blank_unless(values.cast(pl.Float64), values.cast(pl.Float64).is_finite())
    return values


def holds(expression: pl.Expr, frame: pl.DataFrame, place: str) -> pl.Series:
    """A condition for each row: true, false, or blank where it is undecided."""
    values = evaluate(expression, frame, place)
    if values.dtype not in (pl.Boolean, pl.Null):
        raise SpecError.at(
            place,
            f"the expression gives {kind_of(values.dtype)}, where true or false is needed",
            "Write a comparison, such as `age >= 18` or `outcome = 1`.",
        )
    return values.cast(pl.Boolean)


def blank_unless(values: pl.Series, keep: pl.Series) -> pl.Series:
    return pl.select(pl.when(keep).then(values)).to_series().alias(values.name)


def kind_of(dtype: pl.DataType) -> str:
    if dtype.is_numeric():
        return "a number"
    return "text" if dtype == pl.String else "true or false" if dtype == pl.Boolean else f"of type {dtype}"


def _tree(expression: pl.Expr) -> Any:
    return json.loads(expression.meta.serialize(format="json"))


def _kinds(node: Any) -> Iterator[str]:
    """The names of a tree's nodes; those of variables and literals are left out."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, list):
        for child in node:
            yield from _kinds(child)
    elif isinstance(node, dict):
        for key, child in node.items():
            if key not in ("Column", "Literal"):
                yield key
                yield from _kinds(child)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
