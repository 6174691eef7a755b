"""The steps' imputed values and fitted parameters as tables, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from surveyfill.imputation.fills import Draws, Fills, rows_of
from surveyfill.numerics.grouping import cross
from surveyfill.run_data.tables import Parts, end_to_end, ints, runs, spread

_KEYS = ("step", "model", "imputation")
# The values of `_KEYS`.
Key = tuple[int, int, int]


def fills(done: Mapping[Key, Fills], reported: pl.DataFrame) -> Parts:
    """A row for each value that a recipient lacked."""
    parts: list[dict[str, Any]] = []
    for key, each in done.items():
        draws = each.draws
        columns = {name: getattr(draws, name) for name in ("unit", "donor", "fraction", "adjusted", "ruled")}
        first = np.flatnonzero(np.diff(draws.unit, prepend=-1))
        columns["draw"] = np.arange(len(draws.unit)) - np.repeat(
            first, np.diff(first, append=len(draws.unit))
        )
        for name in each.variables if len(draws.unit) else ():
            own, value = columns, draws.values[name].cast(pl.String)
            if (known := reported[name][draws.unit]).count():
                lacks = known.is_null().to_numpy()
                own, value = {column: rows[lacks] for column, rows in columns.items()}, value.filter(lacks)
            parts.append(own | dict(zip(_KEYS, key, strict=True)) | {"variable": name, "value": value})
    return end_to_end(parts)


def parameters(done: Mapping[Key, Fills]) -> Parts:
    parts: list[dict[str, Any]] = []
    for key, each in done.items():
        if (fitted := each.draws.parameters).size:
            pool, position = np.indices(fitted.shape).reshape(2, -1)
            value = pl.Series(fitted.ravel(), dtype=pl.Float64, nan_to_null=True)
            own = {"pool": pool, "position": position, "value": value}
            parts.append(dict(zip(_KEYS, key, strict=True)) | own)
    return end_to_end(parts)


class StoredDraws:
    def __init__(self, fills: pl.DataFrame, parameters: pl.DataFrame) -> None:
        self._fills, self._parameters = runs(fills, *_KEYS), runs(parameters, *_KEYS)
        self._none = fills.clear()

    def draws(self, key: Key, reported: pl.DataFrame, copies: bool) -> Draws:
        """`reported` holds the step's variables.

        The table has a row for each value, and a draw may have several.
        """
        cells = own = self._fills.get(key, self._none)
        row = np.arange(cells.height)
        if reported.width > 1 and cells.height:
            row, example = cross(ints(cells["unit"]), ints(cells["draw"]))
            own = cells.drop("value", "variable")[example]
        donor, adjusted = ints(own["donor"]), own["adjusted"].to_numpy()
        if copies and not adjusted.any() and donor.max(initial=0) < reported.height:
            values = rows_of(reported, donor)
        else:
            values = spread(cells, row, reported)
        fraction, ruled = own["fraction"].to_numpy(), own["ruled"].to_numpy()
        draws = Draws(ints(own["unit"]), donor, fraction, values, adjusted, ruled)
        if (fitted := self._parameters.get(key)) is None:
            return draws
        return draws.fitted(fitted["value"].to_numpy().reshape(fitted["pool"].n_unique(), -1))
