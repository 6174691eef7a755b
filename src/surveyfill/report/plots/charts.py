"""What each plot shows."""

from collections.abc import Sequence
from dataclasses import dataclass

from surveyfill.numerics.grouping import Floats


@dataclass(frozen=True)
class Chart:
    title: str
    alternative: str  # what it shows, for a reader who cannot see it


@dataclass(frozen=True)
class Band:
    """Estimates and their intervals. NaN is a blank."""

    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Intervals(Chart):
    labels: Sequence[str]
    honest: Band
    naive: Band | None
    is_effect: bool
    level: str  # of confidence, such as 95%


@dataclass(frozen=True)
class CurveChart:
    label: str
    at: Floats
    band: Band


@dataclass(frozen=True)
class Densities(Chart):
    variable: str
    curves: Sequence[CurveChart]


@dataclass(frozen=True)
class ShareChart(Chart):
    labels: Sequence[str]
    reported: Floats
    imputed: Floats


@dataclass(frozen=True)
class Trace(Chart):
    values: Floats  # chains × iterations × (mean, standard deviation)


@dataclass(frozen=True)
class Tipping(Chart):
    curve: CurveChart  # labelled by what is assumed
    plain: float
    is_effect: bool
    excludes_plain: Sequence[float]
    crosses_zero: Sequence[float]
