"""Dates in text, in the one format that fits a column best."""

import polars as pl

from surveyfill.errors import DataError
from surveyfill.schemas.expressions import blank_unless

ISO = "%Y-%m-%d"
# With points between its parts, a date has its day first everywhere.
_FORMATS = (ISO, "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_MONTH_NAMES = ("%d %B %Y", "%d-%B-%Y", "%d%B%Y", "%B %d, %Y")
_TIME = r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M|Z)?$"


def read_dates(text: pl.Series, stated: str | None) -> tuple[pl.Series, str]:
    """The dates, blank where the format does not fit, and that format."""
    distinct = text.drop_nulls().unique()
    days = distinct.str.replace(_TIME, "")
    readings = {form: _parsed(days, form) for form in ([stated] if stated else (*_FORMATS, *_MONTH_NAMES))}
    best = max(readings, key=lambda form: readings[form].count())
    for form, dates in readings.items():
        differs = (dates != readings[best]).fill_null(False)
        if dates.count() == readings[best].count() and differs.any():
            cause = f"`{distinct.filter(differs).sort()[0]}` could have its day or its month first"
            remedy = f'Set `columns.{text.name}.format` to "{best}" or "{form}".'
            raise DataError.at(f"columns.{text.name}", cause, remedy)
    return text.replace_strict(distinct, readings[best], default=None, return_dtype=pl.Date).cast(
        pl.Date
    ), best


def _parsed(days: pl.Series, form: str) -> pl.Series:
    # Polars would read 05-01-20 as the year 5, and 2026111 as a day in November.
    shape = r"^\d{8}$" if form == "%Y%m%d" else "^" * form.startswith("%Y") + r"\d{4}" * ("%Y" in form)
    return blank_unless(days, days.str.contains(shape)).str.to_date(form, strict=False)
