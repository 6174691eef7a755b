"""Margins, matched to the sample's levels and checked."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfill.errors import DataError, Fault, counted, listed
from surveyfill.grouping import Floats, Ints, Mask, encode
from surveyfill.levels import labels, match_levels
from surveyfill.replication.design import name_units
from surveyfill.weighting.adjustment import Sample

_ROUNDING = 0.001


@dataclass(frozen=True)
class Margins:
    names: list[str]  # such as "sex = female"
    targets: Floats  # margins; each variable's add to `grand_total`
    grand_total: float  # 1 for shares
    of_unit: list[Ints]  # for each variable, every unit's margin; −1 for a unit without weight


def match_margins(table: pl.DataFrame, place: str, sample: Sample, weighted: Mask) -> Margins:
    names = [f"{variable} = {level}" for variable, level, _ in table.iter_rows()]
    targets = table["total"].to_numpy().copy()
    rows = {
        name: np.flatnonzero(table["variable"] == name)
        for name in table["variable"].unique(maintain_order=True)
    }
    faults: list[Fault] = []
    of_unit = []
    for variable, own in rows.items():
        code, levels = encode(sample.frame[variable])
        spelled = labels(levels).to_list()
        row_of = dict(zip(table["level"].gather(own), own, strict=True))
        matched = match_levels(spelled, row_of)
        margin = np.array([row_of[matched[level]] if level in matched else -1 for level in spelled] + [-1])
        of_unit.append(np.where(weighted, margin[code], -1))
        faults += _unmatched(variable, spelled, code, margin, weighted, place, sample.ids)
        empty = np.setdiff1d(own[targets[own] > 0], of_unit[-1])
        if len(empty):
            cause = f"there is a target, and no respondent, for {listed([names[row] for row in empty])}"
            faults.append(Fault(place, cause, "Join the level to another, in the margins and with `derive`."))
    if faults:
        raise DataError(*faults)
    return Margins(names, targets, _reconcile(targets, rows, place, sample), of_unit)


def _unmatched(
    variable: str, spelled: list[str], code: Ints, margin: Ints, weighted: Mask, place: str, ids: pl.Series
) -> Iterator[Fault]:
    if (blank := weighted & (code < 0)).any():
        cause = f"{variable} is blank for {name_units(ids, blank)}"
        yield Fault(place, cause, f"Raking needs it for every respondent: impute {variable} with `hot_deck`.")
    counts = np.bincount(code[weighted & ~blank], minlength=len(spelled))
    if len(absent := np.flatnonzero((counts > 0) & (margin[:-1] < 0))):
        levels = listed([f"{spelled[level]} ({counted(counts[level], 'respondent')})" for level in absent])
        cause = f"{variable} has levels that the margins lack: {levels}"
        yield Fault(place, cause, "Add a row for each to the margins, or check their spelling.")


def _reconcile(targets: Floats, rows: dict[str, Ints], place: str, sample: Sample) -> float:
    """Scale each variable's targets, in place, to the first one's grand total."""
    sums = {variable: float(targets[own].sum()) for variable, own in rows.items()}
    first, grand_total = next(iter(sums.items()))
    if grand_total == 0:
        raise DataError.at(place, f"the margins of {first} add to 0", "Give population totals, or shares.")
    if abs(grand_total - 1) <= _ROUNDING:
        grand_total = 1.0
    for variable, total in sums.items():
        both = f"the margins of {variable} add to {total:,.12g}, and those of {first} to {sums[first]:,.12g}"
        if abs(total - sums[first]) > _ROUNDING * sums[first] * (1 + 1e-9):
            raise DataError.at(place, both, "They must describe one population, to within 0.1%.")
        if abs(total - sums[first]) > 1e-12 * grand_total:
            sample.warn(f"{place}: {both}. They were scaled to the latter.")
        targets[rows[variable]] *= grand_total / total
    return grand_total
