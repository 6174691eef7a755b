"""The sensitivity models side by side, and where a conclusion tips."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import polars as pl

from surveyfill.numerics.grouping import Floats, Mask
from surveyfill.report.disclosure import IS_SUPPRESSED
from surveyfill.report.display import Line
from surveyfill.report.estimates import Estimates, band, worded
from surveyfill.report.plots.charts import Chart, CurveChart, Tipping
from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL, one_by_one, series

_MOST_CHARTS, _MOST_TABLES, _MODELS_A_TABLE = 9, 12, 4
_MOST_TRIED = 100
_DIFFERS = (pl.col("estimate") - pl.col("plain")).abs() > 1e-12 * pl.col("plain").abs()
_MOVES = _DIFFERS | (IS_SUPPRESSED & pl.col("plain").is_not_null())
_NO_CHANGE = {"scale": 1, "shift": 0}


def first_from(neutral: float, values: Floats, holds: Mask) -> list[float]:
    """On each side of the value that changes nothing, the nearest at which something holds."""
    below, above = values[holds & (values < neutral)], values[holds & (values >= neutral)]
    return [*np.sort(below)[-1:].tolist(), *np.sort(above)[:1].tolist()]


@dataclass(frozen=True)
class Sensitivity:
    estimates: Estimates

    @cached_property
    def _rows(self) -> pl.DataFrame:
        """All models' rows beside the position of the plain model's, for those that some model moves."""
        table = self.estimates.listed
        keys = ["name", "level", *(name for name in table.columns if name.startswith("by_"))]
        table = table.with_columns(twin=pl.int_range(pl.len()).over("model", *keys))
        plain = table.filter(model=PLAIN_MODEL).select(*keys, "twin", plain="estimate").with_row_index("row")
        rows = table.join(plain, on=[*keys, "twin"], nulls_equal=True, maintain_order="left")
        return rows.filter(_MOVES.any().over("row"))

    @cached_property
    def moved(self) -> pl.DataFrame:
        return self._rows.filter(model=PLAIN_MODEL)

    @property
    def models_left_out(self) -> int:
        return max(len(self.estimates.spec.models) - 1 - _MOST_TABLES * _MODELS_A_TABLE, 0)

    def tables(self, most_rows: int) -> Iterator[tuple[list[str], list[list[Line | None]]]]:
        """A few models at a time, and their rows, each of which starts with the plain model's line."""
        models = list(self.estimates.spec.models)[1:]
        for start in range(0, len(models) - self.models_left_out, _MODELS_A_TABLE):
            own = models[start : start + _MODELS_A_TABLE]
            moving = self._rows.filter(_MOVES, pl.col("model").is_in(own))
            shown = moving["row"].unique().sort().head(most_rows)
            columns = [self._lines(model, shown) for model in (PLAIN_MODEL, *own)]
            if len(shown):
                yield own, [[column.get(row) for column in columns] for row in shown]

    def charts(self) -> list[Chart]:
        """Those in which an effect crosses 0 come first, and then the others that tip."""
        effects = [name for name, options in self.estimates.options.items() if options.is_effect]
        rows = self.moved.drop_nulls("ci_low").sort(~pl.col("name").is_in(effects), maintain_order=True)
        lists = [name for name, assumed in self.estimates.spec.sensitivity.items() if series(assumed)]
        tried = (self._tipping(rows[at], name) for at in range(rows.height) for name in lists)
        charts = [chart for chart in islice(tried, _MOST_TRIED) if chart]
        charts.sort(key=lambda chart: (not chart.crosses_zero, not chart.excludes_plain))
        return list(charts[:_MOST_CHARTS])

    def _lines(self, model: str, shown: pl.Series) -> dict[int, Line]:
        rows = self._rows.filter(pl.col("row").is_in(shown.implode()), model=model)
        return dict(zip(rows["row"], worded(rows), strict=True))

    def _tipping(self, plain: pl.DataFrame, name: str) -> Tipping | None:
        assumed, base = self.estimates.spec.sensitivity[name], plain.row(0, named=True)
        ((variable, key),) = series(assumed)
        values = {model: getattr(own[variable], key)[0] for model, own in one_by_one(name, assumed).items()}
        rows = self._rows.filter(pl.col("model").is_in(list(values)), row=base["row"])
        # The conclusion may tip at the very value whose estimate is suppressed.
        if self.estimates.has_suppressed(rows) or rows["estimate"].drop_nulls().n_unique() < 2:
            return None
        rows = rows.drop_nulls("estimate").with_columns(
            at=pl.col("model").replace_strict(values, return_dtype=pl.Float64)
        )
        rows = rows.sort("at")
        at, own, is_effect = rows["at"].to_numpy(), band(rows), self.estimates.options[base["name"]].is_effect
        outside = (own.low > base["estimate"]) | (own.high < base["estimate"])
        excludes = first_from(_NO_CHANGE[key], at, outside)
        differs = ((own.low > 0) != (base["ci_low"] > 0)) | ((own.high < 0) != (base["ci_high"] < 0))
        crosses = first_from(_NO_CHANGE[key], at, differs & ~np.isnan(own.low) & is_effect)
        (line,) = worded(plain)
        words = _when(key, excludes, f"the plain estimate ({line.estimate})", is_inside=True)
        if is_effect:
            words += " " + _when(key, crosses, "0", base["ci_low"] <= 0 <= base["ci_high"])
        title = f"{', '.join(filter(None, [line.name, line.label]))} [{name}]"
        curve = CurveChart(f"{key} of imputed {variable}", at, own)
        return Tipping(title, words, curve, base["estimate"], is_effect, excludes, crosses)


def _when(key: str, values: Sequence[float], what: str, is_inside: bool) -> str:
    if not values:
        return f"The interval {'holds' if is_inside else 'excludes'} {what} at every listed {key}."
    listed = " and at ".join(f"{value:,.12g}" for value in values)
    return f"The interval first {'excludes' if is_inside else 'crosses'} {what} at a {key} of {listed}."
