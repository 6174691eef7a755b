"""What a weighting method is given, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl
from scipy import sparse

from surveyfill.errors import Warn
from surveyfill.grouping import Floats, Ints, Mask
from surveyfill.variables import Variables


@dataclass(frozen=True)
class Sample:
    frame: pl.DataFrame  # with the single imputations that the weighting needs
    ids: pl.Series
    variables: Variables
    responded: Mask
    margins: Mapping[str, pl.DataFrame]  # by their key in the spec
    warn: Warn


@dataclass(frozen=True)
class Merge:
    """A class that could not stand alone."""

    cell: str
    respondents: int
    reason: str
    into: str


@dataclass(frozen=True)
class Adjustment:
    cell: Ints  # units
    factors: Floats  # cells × columns
    # Cells × controls: the totals that the step fixes. Residuals from them linearise the step.
    controls: sparse.csr_array
    merges: tuple[Merge, ...] = ()
