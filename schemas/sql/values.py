"""What operators and functions are given, and give back.

Each is a series with a value for every unit, or with one value for them all. Whole numbers have 64 bits,
or 128 while they need them, and other numbers are finite: what is undefined is blank.
"""

import math
from collections.abc import Callable
from datetime import date

import polars as pl

DAY = 86_400_000_000  # microseconds
_QUOTING = "Put text in 'single quotes' and numbers in none, or declare the types in `columns`"


class Misfit(ValueError):
    """An operand is of a kind that the operation cannot take."""

    def __init__(self, cause: str, remedy: str = _QUOTING) -> None:
        super().__init__(cause)
        self.remedy = remedy


def kind_of(dtype: pl.DataType) -> str:
    if dtype.is_numeric():
        return "a number"
    return "text" if dtype == pl.String else "true or false" if dtype == pl.Boolean else f"of type {dtype}"


def by_unit(build: Callable[..., pl.Expr], *operands: pl.Series) -> pl.Series:
    literals = (pl.lit(each).first() if len(each) == 1 else pl.lit(each) for each in operands)
    return pl.select(build(*literals)).to_series()


def in_polars_sql(template: str) -> Callable[..., pl.Series]:
    """For what polars' own SQL gets right. `{}` stands for each operand in turn, or `{all}` for them all."""

    def compute(*operands: pl.Series) -> pl.Series:
        columns: list[pl.Series] = []
        written = []
        for operand in operands:
            # Polars takes patterns and formats only as literals.
            if len(operand) == 1 and operand.dtype in (pl.String, pl.Int64) and operand[0] is not None:
                value = operand[0]
                written.append(
                    "'{}'".format(value.replace("'", "''")) if isinstance(value, str) else str(value)
                )
            else:
                written.append(f"c{len(columns)}")
                columns.append(operand.alias(written[-1]))
        sql = template.format(*written, all=", ".join(written))
        return pl.DataFrame(spread(*columns)).select(pl.sql_expr(sql)).to_series()

    return compute


def spread(*operands: pl.Series) -> list[pl.Series]:
    """All at one length."""
    length = next((len(each) for each in operands if len(each) != 1), 1)
    return [each if len(each) == length else each.new_from_index(0, length) for each in operands]


def blank_unless(values: pl.Series, keep: pl.Series) -> pl.Series:
    return pl.select(pl.when(keep).then(values)).to_series().alias(values.name)


def blank_where(values: pl.Series, undefined: pl.Series) -> pl.Series:
    return (
        by_unit(lambda v, u: pl.when(u).then(None).otherwise(v), values, undefined)
        if undefined.any()
        else values
    )


def regular(values: pl.Series) -> pl.Series:
    """In the one type of its kind, so that no later step meets a narrow or an unsigned number."""
    dtype = values.dtype
    if dtype == pl.Float64:
        return values if math.isfinite(values.sum()) else blank_unless(values, values.is_finite())
    if dtype.is_float():
        return regular(values.cast(pl.Float64))
    if dtype.is_integer() and dtype not in (pl.Int64, pl.Int128):
        return values.cast(pl.Int128 if dtype in (pl.UInt64, pl.UInt128) else pl.Int64, strict=False)
    if isinstance(dtype, pl.Datetime | pl.Duration) and dtype.time_unit != "us":
        return values.dt.cast_time_unit("us")
    return values.cast(pl.String) if isinstance(dtype, pl.Categorical | pl.Enum) else values


def in_calendar(values: pl.Series) -> pl.Series:
    """A date outside the years 1 to 9999 is blank."""
    ticks, scale = values.to_physical().cast(pl.Int64), 1 if values.dtype == pl.Date else DAY
    first, last = ((day - date(1970, 1, 1)).days for day in (date.min, date.max))
    return blank_where(values, (ticks < first * scale) | (ticks >= (last + 1) * scale))


def quotient(over: pl.Series, under: pl.Series) -> pl.Series:
    """Polars divides by one number by multiplying with its reciprocal, which makes 49 / 49 less than 1."""
    over, under = spread(over.cast(pl.Float64), under.cast(pl.Float64))
    return over / under


def number(values: pl.Series) -> pl.Series:
    """True counts as 1, and a span of time as its days."""
    if values.dtype.is_numeric():
        return values
    if values.dtype in (pl.Boolean, pl.Null):
        return values.cast(pl.Int64)
    if values.dtype == pl.Duration:
        return quotient(values.to_physical(), pl.Series([DAY]))
    raise Misfit(f"a value is {kind_of(values.dtype)}, where a number is needed")


def real(values: pl.Series) -> pl.Series:
    return number(values).cast(pl.Float64)


def whole(values: pl.Series) -> pl.Series:
    """SPSS and Stata files hold whole numbers as floats. A fraction is blank."""
    values = number(values)
    if not values.dtype.is_integer():
        values = blank_where(values := real(values), values != values.floor())
    return values.cast(pl.Int64, strict=False)


def text(values: pl.Series) -> pl.Series:
    """The spelling that CAST gives."""
    if values.dtype == pl.String:
        return values
    return (number(values) if values.dtype == pl.Duration else values).cast(pl.String)


def code(values: pl.Series) -> pl.Series:
    """As text, where the code 4411 has four characters even if the file holds it as 4411.0."""
    return text(values).str.strip_suffix(".0") if values.dtype.is_float() else text(values)


def truth(values: pl.Series) -> pl.Series:
    """Any number but 0 is true."""
    if values.dtype in (pl.Boolean, pl.Null):
        return values.cast(pl.Boolean)
    if not values.dtype.is_numeric():
        raise Misfit(f"a value is {kind_of(values.dtype)}, where true or false is needed")
    return values != 0


def alike(*operands: pl.Series) -> list[pl.Series]:
    """In one type that holds them all, for an operation that chooses among them."""
    types = {each.dtype for each in operands} - {pl.Null()}
    if len(types) > 1 and pl.String() in types:
        return [text(each) for each in operands]
    if len(types) > 1 and all(each.is_numeric() or each in (pl.Boolean, pl.Duration) for each in types):
        operands = tuple(map(number, operands))
        types = {each.dtype for each in operands}
        if len(types) > 1:
            types = {pl.Int128() if all(each.is_integer() for each in types) else pl.Float64()}
    elif len(types) > 1 and all(each in (pl.Date, pl.Datetime) for each in types):
        zoned = any(getattr(each, "time_zone", None) for each in types)
        types = {pl.Datetime("us", "UTC" if zoned else None)}
    elif len(types) > 1 and all(each == pl.List for each in types):
        types = {
            pl.concat([each.clear().to_frame("") for each in operands], how="vertical_relaxed").dtypes[0]
        }
    if len(types) > 1:
        if any(each.is_temporal() for each in types):
            raise Misfit(
                "a date or a time meets a value of another kind", "Write a date as DATE '2026-01-31'"
            )
        raise Misfit(f"values are {' and '.join(sorted(map(kind_of, types)))}, and must be of one kind")
    common = types.pop() if types else pl.Null()
    return [each if each.dtype == common else each.cast(common) for each in operands]


def are_conditions(left: pl.Series, right: pl.Series) -> bool:
    """Whether both are, and not both numbers. One of each is refused: it is the slip `status = 1 OR 2`."""
    types = {left.dtype, right.dtype} - {pl.Null()}
    if len(types) > 1 and pl.Boolean() in types:
        other = (types - {pl.Boolean()}).pop()
        raise Misfit(
            f"a condition is joined to a value that is {kind_of(other)}",
            "Write each side as a comparison, such as `status = 1 OR status = 2`",
        )
    return types <= {pl.Boolean()}
