"""Partial estimates: an entry's rows in one imputation and one block of replicates.

They stay arrays until all are made, since a table for each of thousands of entries costs more than its sums.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveyfill.numerics.grouping import Floats, Ints, members, starts


@dataclass(frozen=True)
class Lists:
    """A column with several numbers in each row."""

    values: Floats  # end to end
    sizes: Ints  # rows


Columns = dict[str, NDArray[Any] | Lists]
SIDES = ("first_side", "second_side")
FOR_SUPPRESSION = (
    *SIDES,
    "least_n",
    "least_psus",
    "is_proportion",
    "binomial_variance",
    "events",
    "effective_events",
)
# Numbers that only some entries have. They go on into the finished rows, as the mean of the imputations'.
KEPT = (*FOR_SUPPRESSION, "weighted_n")
# The label of a difference in a table that names the column which is subtracted.
AGAINST = "against"


@dataclass(frozen=True)
class Partial:
    labels: pl.DataFrame
    columns: Columns
    constants: Mapping[str, str | int]  # the columns that have one value

    def numbers(self, name: str) -> NDArray[Any]:
        return np.asarray(self.columns[name])


def as_table(partials: Sequence[Partial]) -> pl.DataFrame:
    """Their rows in turn. A column is blank in those that lack it."""
    heights = np.array([each.labels.height for each in partials], np.intp)
    # Most share their labels with others.
    distinct = {id(each.labels): each.labels for each in partials}
    number = {key: at for at, key in enumerate(distinct)}
    bounds = starts(np.array([labels.height for labels in distinct.values()]))
    owner, row = members(bounds, np.array([number[id(each.labels)] for each in partials]))
    columns = pl.concat(distinct.values(), how="diagonal_relaxed")[row].get_columns()
    for name in dict.fromkeys(name for each in partials for name in each.columns):
        has = np.array([name in each.columns for each in partials]).repeat(heights)
        column = _joined([each.columns[name] for each in partials if name in each.columns]).alias(name)
        columns.append(
            column if has.all() else column.gather(pl.Series(has.cumsum() - 1).set(pl.Series(~has), None))
        )
    for name in dict.fromkeys(name for each in partials for name in each.constants):
        columns.append(pl.Series(name, [each.constants.get(name) for each in partials]).gather(owner))
    return pl.DataFrame(columns)


def _joined(parts: Sequence[NDArray[Any] | Lists]) -> pl.Series:
    if not (lists := [part for part in parts if isinstance(part, Lists)]):
        return pl.Series(np.concatenate([np.asarray(part) for part in parts]))
    values, sizes = np.concatenate([each.values for each in lists]), np.concatenate([e.sizes for e in lists])
    owner = pl.DataFrame({"row": np.repeat(np.arange(len(sizes)), sizes), "values": values})
    found = owner.group_by("row", maintain_order=True).agg("values")
    every = pl.DataFrame({"row": np.arange(len(sizes))}).join(found, "row", "left", maintain_order="left")
    return every["values"].fill_null([])
