"""The statistics, by their name in the spec."""

from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.statistics import (
    basic,
    calls_trend,
    comparisons,
    density,
    income,
    moments,
    quantiles,
)
from surveyfill.estimation.statistics.models import predictive_margins, regression

STATISTICS: dict[str, StatisticKind] = {
    "total": basic.TOTAL,
    "mean": basic.MEAN,
    "proportion": basic.PROPORTION,
    "ratio": comparisons.RATIO,
    "function": basic.FUNCTION,
    "variance": moments.VARIANCE,
    "correlation": moments.CORRELATION,
    "quantile": quantiles.STATISTIC,
    "density": density.STATISTIC,
    "gini": income.GINI,
    "quintile_share": income.QUINTILE_SHARE,
    "poverty_line": income.POVERTY_LINE,
    "poverty_rate": income.POVERTY_RATE,
    "regression": regression.STATISTIC,
    "predictive_margin": predictive_margins.STATISTIC,
    "calls_trend": calls_trend.STATISTIC,
    "difference": comparisons.DIFFERENCE,
    "test": comparisons.TEST,
}
