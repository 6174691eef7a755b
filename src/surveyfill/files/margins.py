"""A weighting step's file: margins (variable, level, total), or totals (a column for each variable)."""

import polars as pl

from surveyfill.errors import DataError, Fault, listed
from surveyfill.files.reading import Source
from surveyfill.levels import labels

_COLUMNS = ("variable", "level", "total")
_STAR = r"(?:^|[^\\])\*"


def read_margins(source: Source) -> pl.DataFrame:
    """As margins either way: totals become one crossed margin."""
    raw = source.read()
    text = {name: raw[name].cast(pl.String).str.strip_chars().fill_null("") for name in raw.columns}
    is_totals = source.place.endswith(".totals")
    found = _crossed(text, source) if is_totals else {name.lower(): column for name, column in text.items()}
    if absent := [name for name in _COLUMNS if name not in found]:
        cause = f"{source.name} lacks the columns {listed(absent)}"
        raise DataError.at(source.place, cause, "Its header must be `variable,level,total`.")
    table = pl.DataFrame(
        {
            "variable": found["variable"],
            "level": labels(found["level"]),
            "total": found["total"].cast(pl.Float64, strict=False),
        }
    ).with_row_index("row", offset=2)
    table = table.filter(
        pl.DataFrame(list(text.values())).select(pl.any_horizontal(pl.all() != "")).to_series()
    )
    faults = [
        Fault(source.place, f"{source.name} has {cause}, in row {listed(rows)}", remedy)
        for cause, (fails, remedy) in _checks(is_totals).items()
        if (rows := table.filter(fails)["row"].to_list())
    ]
    if table.is_empty():
        faults.append(Fault(source.place, f"{source.name} has no margins", "Add a row for each level."))
    if faults:
        raise DataError(*faults)
    return table.select(_COLUMNS)


def _checks(is_totals: bool) -> dict[str, tuple[pl.Expr, str]]:
    variable, level, total = map(pl.col, _COLUMNS)
    is_crossed, is_blank = variable.str.contains(_STAR), level == ""
    # A number's total is the only row of its variable.
    is_number = is_blank & (pl.len().over("variable") == 1) & ~is_crossed & (not is_totals)
    parts = [text.str.replace_all(r"\*", "", literal=True).str.split("*") for text in (variable, level)]
    spelled = parts[1].list.eval(pl.element().str.strip_chars().str.replace(r"^(-?\d+)\.0*$", "$1"))
    key = pl.when(is_crossed & ~level.str.contains(r"\*", literal=True)).then(spelled.list.join("*"))
    return {
        "a blank variable or level": (
            (variable == "") | (is_blank & ~is_number),
            "Fill it in." if is_totals else "Fill it in. Only a number's total, in one row, has no level.",
        ),
        "a level that does not have one part for each crossed variable": (
            is_crossed
            & ~is_blank
            & ((parts[0].list.len() != parts[1].list.len()) | spelled.list.contains("")),
            "Fill it in." if is_totals else "For `age*sex`, write a level as `young*female`.",
        ),
        "a total that is not a number of 0 or more": (
            ~(total.is_finite() & ((total >= 0) | is_number)).fill_null(False),
            "Write it as 12345.6, without thousands separators.",
        ),
        "the same level twice": (
            pl.struct(variable, key.otherwise(level).alias("level")).is_duplicated(),
            "Keep one row for each.",
        ),
    }


def _crossed(text: dict[str, pl.Series], source: Source) -> dict[str, pl.Series]:
    total = next((name for name in text if name.lower() == "total"), None)
    names = [name for name in text if name != total]
    if total is None or not names or {name.lower() for name in names} == set(_COLUMNS[:2]):
        cause = f"{source.name} has the columns {listed(list(text))}"
        remedy = "It needs a column for each variable, and `total`: such as `age,sex,total`."
        raise DataError.at(source.place, cause, remedy)
    starred = [text[name].str.replace_all("*", r"\*", literal=True) for name in names]
    level = pl.select(pl.concat_str(starred, separator="*")).to_series() if names[1:] else text[names[0]]
    variable = "*".join(name.replace("*", r"\*") for name in names)
    return {
        "variable": pl.Series([variable] * len(level), dtype=pl.String),
        "level": level,
        "total": text[total],
    }
