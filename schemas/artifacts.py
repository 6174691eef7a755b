"""The pandera schema of every table that a stage writes.

`unit` and `donor` are row positions in `sample`, and `step` is a position in the spec's list.
"""

from typing import Any

import pandera.polars as pa
import polars as pl

from surveyfill.schemas.flags import Reason


def _table(**columns: pa.Column) -> pa.DataFrameSchema:
    return pa.DataFrameSchema(columns, strict=True)


def _index() -> pa.Column:
    return pa.Column(pl.Int32, pa.Check.ge(0))


def _text(*checks: pa.Check, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.String, list(checks), nullable=nullable)


def _number(low: float | None = None, high: float | None = None, nullable: bool = False) -> pa.Column:
    finite = 1e300
    bounds = pa.Check.in_range(-finite if low is None else low, finite if high is None else high)
    return pa.Column(pl.Float64, bounds, nullable=nullable)


_REMOVALS = _table(
    unit=_index(),
    variable=_text(),
    reported=_text(),
    reason=_text(pa.Check.isin([reason.value for reason in Reason])),
    rule=_text(nullable=True),
)
_POOLS = _table(
    step=_index(),
    pool=_index(),
    unit=_index(),
    is_donor=pa.Column(pl.Boolean),
    collapse=pa.Column(pl.Int32, pa.Check.ge(-1)),
)
_COLLAPSES = _table(
    step=_index(), cell=_text(), recipients=_index(), donors=_index(), reason=_text(), into=_text()
)
# A matrix, row by row, with a column for the full sample and one for each replicate.
_FACTORS = _table(factor=_number())

SCHEMAS = {
    "design": _table(
        weight=_number(0), stratum=_index(), psu=_index(), rate=_number(0, 1), responded=pa.Column(pl.Boolean)
    ),
    "decoded": _REMOVALS,
    "changes": _REMOVALS,
    "edits": _table(rule=_text(), action=_text(), checked=_index(), failed=_index()),
    "cell_pools": _POOLS,
    "cell_collapses": _COLLAPSES,
    "pools": _POOLS,
    "collapses": _COLLAPSES,
    "fills": _table(
        step=_index(),
        unit=_index(),
        variable=_text(),
        imputation=_index(),
        draw=_index(),
        donor=_index(),
        value=_text(),
        fraction=_number(0, 1 + 1e-9),
    ),
    "parameters": _table(step=_index(), pool=_index(), position=_index(), value=_number(nullable=True)),
    "weight_factors": _table(step=_index(), unit=_index(), factor=_number(0)),
    "merges": _table(step=_index(), cell=_text(), respondents=_index(), reason=_text(), into=_text()),
    "replicate_units": _table(row=_index(), cell=_index(), stratum=_index(), psu=_index()),
    "psu_factors": _FACTORS,
    "cell_factors": _FACTORS,
    "coefficients": _table(coefficient=_number(0)),
    "estimates": pa.DataFrameSchema(
        {
            "name": _text(),
            "model": _text(),
            "level": _text(nullable=True),
            "estimate": _number(nullable=True),
            "se": _number(0, nullable=True),
            "ci_low": _number(nullable=True),
            "ci_high": _number(nullable=True),
            "df": _number(1, nullable=True),
            "n": pa.Column(pl.Int64, pa.Check.ge(0)),
            "se_naive": _number(0, nullable=True),
            "imputed_share": _number(0, 1 + 1e-9, nullable=True),
            "fmi": _number(0, 1, nullable=True),
            "deff": _number(0, nullable=True),
            "cv": _number(0, nullable=True),
            "flag": _text(nullable=True),
        }
    ),
}
_TYPES: dict[str, Any] = {
    name: {key: column.dtype.type for key, column in schema.columns.items()}
    for name, schema in SCHEMAS.items()
}


def joined(name: str, parts: list[dict[str, Any]] | list[pl.DataFrame]) -> pl.DataFrame:
    """Parts of a table as one, in the schema's types. With no parts the table is empty."""
    types = _TYPES[name]
    frames = [pl.DataFrame(part).cast(types).select(*types, pl.exclude(types)) for part in parts]
    return pl.concat(frames, how="diagonal") if frames else pl.DataFrame(schema=types)


def conform(name: str, parts: list[dict[str, Any]] | list[pl.DataFrame]) -> pl.DataFrame:
    table = joined(name, parts)
    SCHEMAS[name].validate(table)
    return table
