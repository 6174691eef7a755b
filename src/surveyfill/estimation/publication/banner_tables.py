"""The cells of `tables` with their significance letters, from the finished estimates of their entries.

A cell gets another column's letter if it is the greater, and the two-sided p-value of their difference is
under 1 − `confidence`. Of the m pairs in one line and one banner variable, Bonferroni's adjustment multiplies
each p-value by m. Holm's (1979) multiplies the j-th smallest by m − j + 1, and raises it to any before it.
"""

from collections.abc import Sequence
from string import ascii_uppercase

import polars as pl

from surveyfill.estimation.partials import AGAINST
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.spec import Spec, reachable
from surveyfill.schemas.sql.expressions import inputs, parse
from surveyfill.schemas.tables.flags import EstimateFlag
from surveyfill.schemas.tabulation import Cells, ColumnDifferences, Shares

_COLUMN, _LINE = ["table", "banner", "column"], ["table", "variable", "level"]
_FIGURES = ("estimate", "se", "n", "higher_than", "flag", "statistic", "weighted_n")
_FURTHER = ("ci_low", "ci_high", "df", "se_naive", "imputed_share", "bias", "bias_se")


def letter(number: int) -> str:
    """A to Z from 0, and then AA."""
    more, last = divmod(number, 26)
    return (letter(more - 1) if more else "") + ascii_uppercase[last]


def banner_tables(rows: pl.DataFrame, entries: Sequence[Estimate], spec: Spec) -> pl.DataFrame:
    """By table, row variable, line and column. `rows` has the entries' rows in their order."""
    rows = rows.with_columns(column=pl.coalesce(pl.selectors.starts_with("by_"), pl.lit(None, pl.String)))
    cells = rows.join(_described(entries, spec), "name", maintain_order="left")
    is_net = pl.col("nets").list.contains(pl.col("level")).fill_null(False)
    cells = cells.with_columns(
        statistic=pl.when(is_net).then(pl.lit("net")).otherwise("statistic"),
        line=pl.int_range(pl.len()).over("name", "column"),
    )
    is_everyone = pl.col("banner").is_null()
    # An answer that `where` leaves out is no line of the table, and a column without anyone is no column.
    is_left_out = (is_everyone & pl.col("is_filtered") & (pl.col("estimate") == 0)).any().over(_LINE)
    cells = cells.filter(~is_left_out & (is_everyone | (pl.col("n").max().over(_COLUMN) > 0)))
    cells = cells.join(_letters(cells), _COLUMN, "left", maintain_order="left")
    called = _calls(_tested(rows, entries, cells), spec.confidence)
    cells = cells.join(called, ["name", "level", "column"], "left", nulls_equal=True, maintain_order="left")
    return cells.sort("row", "line", maintain_order=True).select(
        *_LINE, "banner", "column", "letter", *_FIGURES, *_FURTHER
    )


def _described(entries: Sequence[Estimate], spec: Spec) -> pl.DataFrame:
    """For each entry that has cells, where they belong."""
    filtered = [reachable(inputs(parse(each.where or "true")), spec.derived_from) for each in spec.tables]
    described = [
        {
            "name": each.name,
            "table": spec.tables[each.table].name,
            "variable": each.variable,
            "banner": each.by[0] if each.by else None,
            "statistic": each.statistic,
            "nets": list(each.nets) if isinstance(each, Shares) else [],
            "adjust": spec.tables[each.table].adjust,
            "is_filtered": isinstance(each, Shares) and each.variable in filtered[each.table],
        }
        for each in entries
        if isinstance(each, Cells)
    ]
    frame = pl.DataFrame(described, schema_overrides={"banner": pl.String, "nets": pl.List(pl.String)})
    return frame.with_columns(row=pl.col("banner").is_null().cum_sum())


def _letters(cells: pl.DataFrame) -> pl.DataFrame:
    columns = cells.select(_COLUMN).drop_nulls().unique(maintain_order=True)
    columns = columns.with_columns(position=pl.int_range(pl.len()).over("table"))
    return columns.with_columns(letter=pl.Series(list(map(letter, columns["position"])), dtype=pl.String))


def _tested(rows: pl.DataFrame, entries: Sequence[Estimate], cells: pl.DataFrame) -> pl.DataFrame:
    """The differences between cells that have estimates, with the letter of each side."""
    sources = {each.name: each.of[0] for each in entries if isinstance(each, ColumnDifferences)}
    pairs = rows.filter(pl.col("name").is_in(list(sources))).select(
        pl.col("name").replace(sources),
        "level",
        "column",
        "estimate",
        "p_value",
        column_right=pl.col(AGAINST) if AGAINST in rows else pl.lit(None, pl.String),
    )
    is_shown = ~pl.col("flag").str.contains(EstimateFlag.SUPPRESSED).fill_null(False)
    sides = cells.drop_nulls("estimate").select(
        "name", "level", "column", "position", "letter", "adjust", is_shown=is_shown
    )
    pairs = pairs.join(sides, ["name", "level", "column"], nulls_equal=True)
    others = sides.rename({"column": "column_right"})
    return pairs.join(others, ["name", "level", "column_right"], nulls_equal=True)


def _calls(pairs: pl.DataFrame, confidence: float) -> pl.DataFrame:
    """A pair with a suppressed cell gets no letter, but counts among the m."""
    family, p = ["name", "level"], pl.col("p_value").fill_null(1)
    pairs = pairs.sort(p).with_columns(
        p_value=pl.when(pl.col("adjust") == "holm")
        .then((p * (pl.len() - pl.int_range(pl.len()))).cum_max().over(family))
        .when(pl.col("adjust") == "bonferroni")
        .then(p * pl.len().over(family))
        .otherwise(p)
    )
    pairs = pairs.filter("is_shown", "is_shown_right", pl.col("p_value") < 1 - confidence)

    def of_the_side(name: str, is_greater: bool) -> pl.Expr:
        is_first = (pl.col("estimate") > 0) == is_greater
        return pl.when(is_first).then(name).otherwise(f"{name}_right").alias(name)

    calls = pairs.select(
        *family, of_the_side("column", True), of_the_side("position", False), of_the_side("letter", False)
    )
    return calls.sort("position").group_by(*family, "column").agg(higher_than=pl.col("letter").str.join(" "))
