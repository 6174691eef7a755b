"""Whether two runs' tables hold the same values, though another release or library wrote one of them."""

from dataclasses import dataclass, field

import polars as pl

from surveyfill.audit.earlier_tables import PREDECESSORS, SUCCESSORS
from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import counted, listed

# Numbers that agree to ten digits differ by the order in which sums were taken.
_NOISE = 1e-10
# Below this a double has digits to spare, so rounding does not turn one whole number into another.
_EXACTLY_WHOLE = 1e13
_ESTIMATES = ("estimates", "estimates.csv", "table_estimates", "tables", "tables.csv")
_IN_THE_ESTIMATES_UNIT = ("estimate", "se", "se_naive", "ci_low", "ci_high")
_LABELS = ("variable_label", "level_label", "banner_label", "column_label")
# Columns that describe to people what their tables' other columns count.
_WORDING = {
    **dict.fromkeys(["cell_collapses", "collapses", "merges"], ("cell", "reason", "into")),
    **dict.fromkeys(["weight_classes", "weight_margins"], ("name",)),
}
# Their column `value` holds any variable's values as text.
_VALUES_AS_TEXT = ("fills", "deductions", "copies")


@dataclass(frozen=True)
class Agreement:
    """How two tables differ, in words. If both lists are empty, the tables are identical."""

    mismatches: list[str] = field(default_factory=list)
    harmless: list[str] = field(default_factory=list)


def agreement(before: StoredRun, after: StoredRun, name: str) -> Agreement:
    """Compare an artifact of `before` with the one of the same name in `after`."""
    # The two runs may hold the same pools in tables of different forms.
    forms = [name, *SUCCESSORS.get(name, ()), PREDECESSORS.get(name, name)]
    if (held := next(filter(after.has, forms), None)) is None:
        return Agreement(["it is no longer made"])
    first, second = before.manifest.artifacts[name], after.manifest.artifacts[held]
    if first.sha256 == second.sha256:
        return Agreement()
    if not all(map(before.store.is_intact, (first, second))):
        return Agreement(["the stored copy is damaged or gone"])
    if name == "tables.xlsx":
        # It names the release that wrote it, so its cells decide.
        if agreement(before, after, "tables").mismatches:
            return Agreement(["its cells differ"])
        return Agreement(harmless=["another wording, layout or rounding of the same cells"])
    if held == name:
        return compare(name, _table(before, name), _table(after, name))
    found = [compare(each, before.table(each), after.table(each)) for each in SUCCESSORS.get(name, [name])]
    mismatches = [mismatch for each in found for mismatch in each.mismatches]
    return Agreement(mismatches, [] if mismatches else ["stored in another form"])


def compare(name: str, old: pl.DataFrame, new: pl.DataFrame) -> Agreement:
    """Columns are matched by name, and rows by position."""
    found, excused_columns = Agreement(), dict[str, list[str]]()
    if name == "labels" and new.height > old.height:
        new = new.join(old, ["variable", "value"], "semi", nulls_equal=True, maintain_order="left")
        found.harmless.append("added labels")
    if old.height != new.height:
        return Agreement([f"it had {counted(old.height, 'row')}, and has {new.height:,}"])
    if added := [column for column in new.columns if column not in old.columns]:
        found.harmless.append(f"added columns ({listed(added)})")
    wrong, rows = [], pl.repeat(False, old.height, eager=True)
    for column in old.columns:
        if column in new.columns and (unequal := _unequal(old[column], new[column])).any():
            kind, excused = _excuse(name, old, old[column], new[column])
            if (unequal & ~excused).any():
                wrong.append(column)
                rows |= unequal & ~excused
            else:
                excused_columns.setdefault(kind, []).append(column)
    found.harmless.extend(f"{kind} ({listed(columns)})" for kind, columns in excused_columns.items())
    if wrong:
        extent = f"{rows.sum():,} of {counted(old.height, 'row')}"
        found.mismatches.append(f"other values of {listed(wrong)} in {extent}")
    if gone := [column for column in old.columns if column not in new.columns]:
        found.mismatches.append(f"it no longer has {listed(gone)}")
    return found


def _table(run: StoredRun, name: str) -> pl.DataFrame:
    if not name.endswith(".csv"):
        return run.table(name)
    # The levels and domains of these files stay text, however much they look like numbers.
    types = run.table(name.removesuffix(".csv")).select(pl.selectors.numeric()).schema
    with run.store.explained():
        path = run.store.path(run.verified(name))
        return pl.read_csv(path, infer_schema=False, schema_overrides=types, glob=False)


def _unequal(old: pl.Series, new: pl.Series) -> pl.Series:
    if old.dtype == new.dtype or (old.dtype.is_numeric() and new.dtype.is_numeric()):
        return old.ne_missing(new)
    return pl.Series([first != second for first, second in zip(old, new, strict=True)], dtype=pl.Boolean)


def _excuse(name: str, table: pl.DataFrame, old: pl.Series, new: pl.Series) -> tuple[str, pl.Series]:
    """The one way in which this column may differ, and the rows where it differs in no other."""
    column = old.name
    if column in _WORDING.get(name, ()):
        return "reworded text", new.is_not_null()
    if (name, column) == ("replicate_plan", "block"):
        return "another division of the work", new.is_not_null()
    if name in _ESTIMATES and (column.startswith("label_by_") or column in _LABELS):
        return "added labels", old.is_null()
    is_number = old.dtype.is_numeric() and new.dtype.is_numeric()
    if not is_number and not (name in _VALUES_AS_TEXT and column == "value"):
        return "", pl.repeat(False, old.len(), eager=True)
    a, b = (pl.lit(values.cast(pl.Float64, strict=False)) for values in (old, new))
    size = pl.max_horizontal(a.abs(), b.abs())
    is_exact = (a == a.round()) & (b == b.round()) & (a != b) & (size < _EXACTLY_WHOLE)
    is_near = (a - b).abs() <= _NOISE * pl.max_horizontal(size, _scale(name, column, a))
    can_round = not (old.dtype.is_integer() and new.dtype.is_integer())
    is_noise = size.is_finite() & (a - b).is_finite() & is_near & ~is_exact & can_round
    return "rounding in the last digits", table.select(is_noise.fill_null(False)).to_series()


def _scale(name: str, column: str, values: pl.Expr) -> pl.Expr:
    """What a value that is 0 but for rounding is measured against.

    Each estimate has its own, since a total's would hide a change in a proportion.
    """
    if name not in _ESTIMATES:
        return values.abs().filter(values != 0).median()
    size = pl.max_horizontal(pl.col("estimate").abs(), "se")
    return size if column in _IN_THE_ESTIMATES_UNIT else pl.lit(1.0)
