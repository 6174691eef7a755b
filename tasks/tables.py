"""The statistics' results as parts of tables, and back."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from surveyfill.editing.removals import Removal
from surveyfill.grouping import Ints
from surveyfill.imputation.fills import Draws, Fills
from surveyfill.imputation.pools import Pools

Parts = list[pl.DataFrame]


def ints(column: pl.Series) -> Ints:
    return column.to_numpy().astype(np.intp)


def rows(records: Iterable[Any], **constants: int) -> Parts:
    """Dataclasses, one a row."""
    table = [constants | asdict(record) for record in records]
    return [pl.DataFrame(table)] if table else []


def removals(removed: Iterable[Removal]) -> Parts:
    return [
        _part(
            {"unit": each.units, "reported": each.column.gather(each.units).cast(pl.String)},
            variable=each.column.name,
            reason=each.reason.value,
            rule=each.rule,
        )
        for each in removed
    ]


def pools(step: int, formed: Pools) -> Parts:
    return [
        _part(
            {"pool": formed.recipient_pool, "unit": formed.recipient, "collapse": formed.recipient_collapse},
            step=step,
            is_donor=False,
        ),
        _part({"pool": formed.donor_pool, "unit": formed.donor}, step=step, is_donor=True, collapse=-1),
    ]


def read_pools(table: pl.DataFrame, step: int) -> Pools:
    own = table.filter(step=step)
    recipients, donors = own.filter(is_donor=False), own.filter(is_donor=True)
    return Pools(*map(ints, (*recipients.select("unit", "pool", "collapse"), *donors.select("unit", "pool"))))


def fills(step: int, filled: Fills, reported: pl.DataFrame) -> Parts:
    draws = filled.draws
    number = np.arange(len(draws.unit)) - np.searchsorted(draws.unit, draws.unit)
    columns = {"unit": draws.unit, "draw": number, "donor": draws.donor, "fraction": draws.fraction}
    return [
        _part(
            columns | {"value": reported[name].gather(draws.donor).cast(pl.String)},
            step=step,
            variable=name,
            imputation=1,
        ).filter(reported[name].gather(draws.unit).is_null())
        for name in filled.variables
    ]


def parameters(step: int, draws: Draws) -> Parts:
    pool, position = np.indices(draws.parameters.shape).reshape(2, -1)
    value = pl.Series(draws.parameters.ravel()).fill_nan(None)
    return [_part({"pool": pool, "position": position, "value": value}, step=step)]


def read_draws(filled: pl.DataFrame, fitted: pl.DataFrame, step: int) -> Draws:
    own, fitted = filled.filter(step=step), fitted.filter(step=step)
    if own["variable"].n_unique() > 1:
        own = own.unique(["unit", "draw"]).sort("unit", "draw")
    shape = (fitted["pool"].n_unique(), fitted["position"].n_unique())
    return Draws(
        ints(own["unit"]),
        ints(own["donor"]),
        own["fraction"].to_numpy(),
        fitted["value"].to_numpy().reshape(shape),
    )


def _part(columns: dict[str, Any], **constants: object) -> pl.DataFrame:
    narrow = pl.DataFrame(columns).cast({pl.Int64: pl.Int32})
    return narrow.with_columns(pl.lit(value).alias(name) for name, value in constants.items())
