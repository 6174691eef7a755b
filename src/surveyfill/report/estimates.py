"""The estimates, as the report's tables and charts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import polars as pl

from surveyfill.report.disclosure import IS_SUPPRESSED
from surveyfill.report.display import Line, confidence_level, label_of, lines, number
from surveyfill.report.plots.charts import Band, Chart, CurveChart, Densities, Intervals
from surveyfill.schemas.sections.estimates import Density, Estimate
from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL
from surveyfill.schemas.spec import Spec
from surveyfill.variables.labelling import in_words

_MOST_CHARTS, _MOST_INTERVALS = 9, 16
_MOST_DENSITIES, _MOST_CURVES, _LEAST_POINTS = 6, 4, 5


def band(rows: pl.DataFrame) -> Band:
    return Band(*(rows[key].to_numpy() for key in ("estimate", "ci_low", "ci_high")))


def worded(rows: pl.DataFrame) -> list[Line]:
    return list(lines(in_words(rows).with_columns(model=pl.lit(PLAIN_MODEL))))


@dataclass(frozen=True)
class Estimates:
    spec: Spec
    table: pl.DataFrame  # of all models, with labels

    @cached_property
    def options(self) -> dict[str, Estimate]:
        return {each.name: each for each in self.spec.estimates}

    @cached_property
    def curves(self) -> list[str]:
        """The densities that are drawn in place of their rows."""
        densities = (each for each in self.spec.estimates if isinstance(each, Density))
        return [each.name for each in densities if not 0 < len(each.at) < _LEAST_POINTS]

    @cached_property
    def listed(self) -> pl.DataFrame:
        return self.table.filter(~pl.col("name").is_in(self.curves))

    @cached_property
    def plain(self) -> pl.DataFrame:
        return self.listed.filter(model=PLAIN_MODEL)

    def has_suppressed(self, rows: pl.DataFrame) -> bool:
        return bool(rows.select(IS_SUPPRESSED.any()).item())

    @property
    def drawn(self) -> pl.DataFrame:
        return self.table.filter(pl.col("name").is_in(self.curves))

    def having(self, column: str) -> pl.DataFrame:
        """The rows with a figure in a column that only some methods add."""
        return self.plain.drop_nulls(column) if column in self.plain else self.plain.clear()

    @cached_property
    def with_intervals(self) -> pl.DataFrame:
        return self.plain.drop_nulls(["estimate", "ci_low", "ci_high"])

    def intervals(self) -> list[Intervals]:
        rows = self.with_intervals
        names = rows["name"].unique(maintain_order=True).head(_MOST_CHARTS)
        charts = [self._intervals(rows.filter(name=name)) for name in names]
        # Those of a size then stand side by side.
        return sorted(charts, key=lambda chart: len(chart.labels))

    def densities(self) -> list[Chart]:
        """The plain model's first, and apart from the others."""
        is_plain = pl.col("model") == PLAIN_MODEL
        parts = (self.table.filter(kept, name=name) for kept in (is_plain, ~is_plain) for name in self.curves)
        return list(islice((chart for rows in parts for chart in self._densities(rows)), _MOST_DENSITIES))

    def _intervals(self, every: pl.DataFrame) -> Intervals:
        rows = every.head(_MOST_INTERVALS)
        shown, honest = worded(rows), band(rows)
        ratio = (rows["se_naive"] / rows["se"]).fill_nan(1).fill_null(1).clip(0, 1e6).to_numpy()
        ends = (honest.estimate + ratio * (end - honest.estimate) for end in (honest.low, honest.high))
        cut = f" (first {rows.height} of {every.height:,})" if rows.height < every.height else ""
        return Intervals(
            shown[0].name + cut,
            "; ".join(f"{line.label or line.name}: {line.estimate}, from {line.interval}" for line in shown),
            [line.label for line in shown],
            honest,
            Band(honest.estimate, *ends) if (abs(ratio - 1) > 1e-9).any() else None,
            self.options[rows["name"][0]].is_effect,
            confidence_level(self.spec.confidence),
        )

    def _densities(self, rows: pl.DataFrame) -> Iterator[Densities]:
        if rows.is_empty():
            return
        # A suppressed point stays as a blank, so that no line is drawn through it.
        kept = pl.col("estimate").is_not_null() | IS_SUPPRESSED
        rows, options = in_words(rows.filter(kept)), self.options[rows["name"][0]]
        assert isinstance(options, Density)
        groups = rows.group_by("model", pl.selectors.starts_with("by_"), maintain_order=True)
        curves = (self._curve(own) for _, own in groups if own["estimate"].count())
        while some := list(islice(curves, _MOST_CURVES)):
            peaks = (
                f"{c.label or 'it'} is highest at {number(c.at[np.nanargmax(c.band.estimate)])}" for c in some
            )
            words = f"The density of {options.variable}: {'; '.join(peaks)}."
            yield Densities(rows["name"][0], words, options.variable, some)

    def _curve(self, rows: pl.DataFrame) -> CurveChart:
        first = rows.row(0, named=True)
        words = [label_of(first | {"level": None}), "" if first["model"] == PLAIN_MODEL else first["model"]]
        rows = rows.with_columns(pl.col("level").cast(pl.Float64)).sort("level")
        return CurveChart(", ".join(filter(None, words)), rows["level"].to_numpy(), band(rows))
