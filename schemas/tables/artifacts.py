"""The pandera schema of every table that a stage writes.

`unit` and `donor` are row positions in `sample`, and `step` is a position in the spec's list.
"""

from itertools import groupby
from typing import Any

import polars as pl

from surveyfill.schemas.tables import estimates, values, weights

SCHEMAS = values.SCHEMAS | weights.SCHEMAS | estimates.SCHEMAS
_TYPES: dict[str, Any] = {
    name: {key: column.dtype.type for key, column in schema.columns.items()}
    for name, schema in SCHEMAS.items()
}


def joined(name: str, parts: list[dict[str, Any]] | list[pl.DataFrame]) -> pl.DataFrame:
    """Parts of a table as one, in the schema's types. With no parts the table is empty."""
    types = _TYPES[name]
    given = (part if isinstance(part, pl.DataFrame) else pl.DataFrame(part) for part in parts)
    # Parts that are alike are joined first, since a cast takes as long for a few rows as for many.
    alike = (pl.concat(list(run)) for _, run in groupby(given, lambda part: (part.columns, part.dtypes)))
    frames = [frame.cast(types).select(*types, pl.exclude(types)) for frame in alike]
    return pl.concat(frames, how="diagonal") if frames else pl.DataFrame(schema=types)


def conform(name: str, parts: list[dict[str, Any]] | list[pl.DataFrame]) -> pl.DataFrame:
    table = joined(name, parts)
    if parts:
        SCHEMAS[name].validate(table)
    return table
