"""The table of estimates, and that of the cells of `tables`."""

import pandera.polars as pa
import polars as pl

from surveyfill.schemas.tables.columns import number, text

# Each with its meaning, for the manual.
ESTIMATE_COLUMNS = {
    "name": (text(), "From the spec"),
    "model": (
        text(),
        "`ignorable`, in which values are missing at random within cells; or a model of `sensitivity`, "
        "such as `higher: scale 1.2`",
    ),
    "level": (
        text(nullable=True),
        "A proportion's level, a quantile's probability, a density's point, a model's term, a number of "
        "calls, or what a test is of",
    ),
    "estimate": (number(nullable=True), "For a test, its F"),
    "se": (number(0, nullable=True), "The standard error, which counts the imputation and the weighting"),
    "ci_low": (number(nullable=True), "The lower end of the interval at `confidence`"),
    "ci_high": (number(nullable=True), "Its upper end"),
    "df": (number(1, nullable=True), "Its degrees of freedom"),
    "n": (
        pa.Column(pl.Int64, pa.Check.ge(0)),
        "Respondents in the domain whose weight is not 0. One who is only partly in it counts as that "
        "fraction",
    ),
    "se_naive": (
        number(0, nullable=True),
        "The standard error if imputed values, and their fractions, were taken as reported",
    ),
    "imputed_share": (
        number(0, 1 + 1e-9, nullable=True),
        "The weighted share of the domain with an imputed value in any variable that the estimate uses",
    ),
    "fmi": (
        number(0, 1, nullable=True),
        "The fraction of missing information of multiple imputation; blank for every other method",
    ),
    "deff": (
        number(0, nullable=True),
        "The variance over that of a simple random sample, with replacement, of `n` complete records from"
        " the domain. Blank for rows that are `of` other estimates, and for tests",
    ),
    "cv": (number(0, nullable=True), "`se` over the size of the estimate"),
    "flag": (text(nullable=True), "Any of the flags, joined by `;`"),
    "p_value": (
        number(0, 1, nullable=True),
        "Of a test; and two-sided, against 0, of a coefficient, a slope, a difference or a correlation. "
        "That of a ratio of estimates is against 1",
    ),
    "df_numerator": (number(0, nullable=True), "Of a test's F, whose denominator has `df`"),
    "bias": (
        number(nullable=True),
        "The error that the imputation is expected to give the estimate, in its units and with its sign. "
        "Blank for a row without imputed values, and where it could not be measured",
    ),
    "bias_se": (number(0, nullable=True), "The standard error with which `bias` was measured"),
}
CELL_COLUMNS = {
    "table": (text(), "The table's `name`"),
    "variable": (text(), "One of its `rows`"),
    "level": (text(nullable=True), "The variable's code, or a net's name. Blank for a mean"),
    "banner": (text(nullable=True), "One of the `banner` variables. Blank in everyone's column"),
    "column": (text(nullable=True), "That variable's code"),
    "letter": (text(nullable=True), "The column's letter"),
    "estimate": (number(nullable=True), "A share from 0 to 1, or a mean"),
    "se": ESTIMATE_COLUMNS["se"],
    "n": (ESTIMATE_COLUMNS["n"][0], "The unweighted base: the column's respondents who have the variable"),
    "higher_than": (
        text(nullable=True),
        "The letters of the columns of the same banner variable that this one exceeds, joined by spaces",
    ),
    "flag": ESTIMATE_COLUMNS["flag"],
    "statistic": (text(), "`proportion`, `net` or `mean`"),
    "weighted_n": (number(), "The weighted base"),
    **{
        name: ESTIMATE_COLUMNS[name]
        for name in ("ci_low", "ci_high", "df", "se_naive", "imputed_share", "bias", "bias_se")
    },
}
SCHEMAS = {
    table: pa.DataFrameSchema({name: column for name, (column, _) in columns.items()})
    for table, columns in {
        "estimates": ESTIMATE_COLUMNS,
        "table_estimates": ESTIMATE_COLUMNS,
        "tables": CELL_COLUMNS,
    }.items()
}
