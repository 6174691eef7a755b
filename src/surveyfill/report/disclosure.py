"""What is left out of all that is published: units' records, and suppressed figures."""

import re

import polars as pl

from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL
from surveyfill.schemas.tables.flags import EstimateFlag

# The fewest units that are shown in a class of a distribution, or in a pattern of missing values.
LEAST_UNITS = 5
# From a figure for two respondents, either could work out the other's value.
LEAST_IN_DOMAIN = 3
WITHHELD = "withheld"
IS_SUPPRESSED = pl.col("flag").str.contains(EstimateFlag.SUPPRESSED).fill_null(False)
# These say why a figure is suppressed, and nothing of its size.
_OF_THE_BASE = ("weighted_n", "df", "imputed_share")


def without_ids(warning: str) -> str:
    """Takes out what `name_units` lists. An id can hold a bracket, so this runs to the last one."""
    return re.sub(r"(\d units?) \(.*\)", r"\1", warning, flags=re.DOTALL)


def withheld(estimates: pl.DataFrame) -> pl.DataFrame:
    """Without the figures that are suppressed, or are of very few respondents. It serves for cells too."""
    estimates = with_every_model_suppressed(estimates)
    few = pl.col("n").is_between(1, LEAST_IN_DOMAIN - 1)
    figures = [name for name, dtype in estimates.schema.items() if dtype.is_float()]
    return estimates.with_columns(
        *(pl.when(~few if name in _OF_THE_BASE else ~few & ~IS_SUPPRESSED).then(name) for name in figures),
        flag=pl.when(IS_SUPPRESSED)
        .then(pl.lit(EstimateFlag.SUPPRESSED.value))
        .when(few)
        .then(pl.lit(WITHHELD))
        .otherwise("flag"),
    )


def with_every_model_suppressed(estimates: pl.DataFrame) -> pl.DataFrame:
    """A sensitivity model's number is near the plain one, and often equal to it."""
    if "model" not in estimates or not estimates.select(IS_SUPPRESSED.any()).item():
        return estimates
    is_plain = pl.col("model") == PLAIN_MODEL
    is_hidden = (IS_SUPPRESSED & is_plain).any().over(estimates.select("name", "level", "^by_.*$").columns)
    flag = pl.when(is_hidden).then(pl.lit(EstimateFlag.SUPPRESSED.value)).otherwise("flag")
    return estimates.with_columns(flag=flag)
