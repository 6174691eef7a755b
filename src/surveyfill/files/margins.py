"""A margins file: the columns variable, level and total."""

import polars as pl

from surveyfill.errors import DataError, Fault, listed
from surveyfill.files.reading import Source
from surveyfill.levels import labels

_COLUMNS = ("variable", "level", "total")


def read_margins(source: Source) -> pl.DataFrame:
    raw = source.read()
    found = {name.lower(): raw[name].cast(pl.String).str.strip_chars().fill_null("") for name in raw.columns}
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
    table = table.filter((found["variable"] != "") | (found["level"] != "") | (found["total"] != ""))
    checks = {
        "a blank variable or level": ((pl.col("variable") == "") | (pl.col("level") == ""), "Fill it in."),
        "a total that is not a number of 0 or more": (
            ~(pl.col("total").is_finite() & (pl.col("total") >= 0)).fill_null(False),
            "Write it as 12345.6, without thousands separators.",
        ),
        "the same level twice": (pl.struct("variable", "level").is_duplicated(), "Keep one row for each."),
    }
    faults = [
        Fault(source.place, f"{source.name} has {cause}, in row {listed(rows)}", remedy)
        for cause, (fails, remedy) in checks.items()
        if (rows := table.filter(fails)["row"].to_list())
    ]
    if table.is_empty():
        faults.append(Fault(source.place, f"{source.name} has no margins", "Add a row for each level."))
    if faults:
        raise DataError(*faults)
    return table.select(_COLUMNS)
