"""How far estimates moved from one run to another."""

import polars as pl

from surveyfill.estimation.partials import AGAINST

# Closer than this, two numbers differ by the order of their sums, which other estimates can change.
_SAME = 1e-10


def _published(rows: pl.DataFrame) -> pl.DataFrame:
    """Without the differences behind a table's letters."""
    return rows.filter(pl.col(AGAINST).is_null()) if AGAINST in rows else rows


def movement(before: pl.DataFrame, after: pl.DataFrame) -> pl.DataFrame:
    """Rows matched by name, model, domain and level. `change_in_se` is in the earlier standard errors.

    Those are the yardstick, since a wild value in new data inflates their own standard error and would
    hide itself. An estimate whose earlier standard error is 0 or blank has no `change_in_se`.
    """
    before, after = (_published(each) for each in (before, after))
    by = [name for name in dict.fromkeys([*after.columns, *before.columns]) if name.startswith("by_")]
    keys = ["name", "model", *by, "level"]

    def side(table: pl.DataFrame, label: str) -> pl.DataFrame:
        table = table.with_columns(pl.lit(None, pl.String).alias(key) for key in by if key not in table)
        numbers = [pl.col("estimate").alias(label), pl.col("se").alias(f"se_{label}")]
        return table.select(*keys, *numbers, pl.lit(True).alias(f"in_{label}"))

    def same(first: str, second: str) -> pl.Expr:
        near = (pl.col(first) - pl.col(second)).abs() <= _SAME * pl.col(first).abs()
        return near.fill_null(pl.col(first).is_null() & pl.col(second).is_null())

    both = side(after, "after").join(
        side(before, "before"),
        on=keys,
        how="full",
        coalesce=True,
        nulls_equal=True,
        maintain_order="left_right",
    )
    change = pl.col("after") - pl.col("before")
    return both.select(
        *keys,
        "before",
        "after",
        "se_before",
        "se_after",
        change=change,
        change_in_se=pl.when(pl.col("se_before") > 0).then(change / pl.col("se_before")),
        state=pl.when(pl.col("in_before").is_null())
        .then(pl.lit("added"))
        .when(pl.col("in_after").is_null())
        .then(pl.lit("removed"))
        .when(same("before", "after") & same("se_before", "se_after"))
        .then(pl.lit("same"))
        .otherwise(pl.lit("moved")),
    )
