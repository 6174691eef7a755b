"""From the raw file to a typed sample in id order, or to a list of all that is wrong with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfill.editing.decoding import decode
from surveyfill.editing.removals import Removal
from surveyfill.errors import DataError, Fault, Warn, counted, listed
from surveyfill.grouping import Ints
from surveyfill.levels import label
from surveyfill.replication.design import name_units
from surveyfill.schemas.flags import Reason
from surveyfill.schemas.sample import out_of_range
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.variables import Column
from surveyfill.variables import Variables, applies, unit_ids


@dataclass(frozen=True)
class Validated:
    sample: pl.DataFrame
    removals: list[Removal]


def validate(raw: pl.DataFrame, from_text: bool, spec: Spec, warn: Warn) -> Validated:
    columns = _columns(spec, raw)
    if spec.data.id:
        raw = _in_id_order(raw, decode(raw[spec.data.id], columns[spec.data.id], from_text).values)
    decoded = {name: decode(raw[name], column, from_text) for name, column in columns.items()}
    sample = pl.DataFrame([column.values for column in decoded.values()])
    if doubtful := [
        f"{name} ({', '.join(d.doubtful_gaps)})" for name, d in decoded.items() if d.doubtful_gaps
    ]:
        warn(
            f"These were read as gaps: {listed(doubtful, most=10)}. "
            "If one is a value, put it in the column's `levels`."
        )

    invalid = {
        name: d.unreadable.to_numpy().astype(np.intp) for name, d in decoded.items() if len(d.unreadable)
    }
    for name, rows in out_of_range(sample, spec.columns).items():
        invalid[name] = np.union1d(invalid.get(name, np.zeros(0, np.intp)), rows.to_numpy().astype(np.intp))
        sample = sample.with_columns(sample[name].clone().scatter(rows, None))
    removals = [
        Removal(raw[name], d.missing_codes.to_numpy().astype(np.intp), Reason.MISSING_CODE)
        for name, d in decoded.items()
        if len(d.missing_codes)
    ]

    # A skip code in a question that does not apply is no fault.
    resolved, ids, faults = Variables.of(spec).resolve(sample), unit_ids(sample, spec.data.id), []
    for name in (name for name in columns if name in invalid):
        in_scope = applies(resolved, name, if_undecided=True)[invalid[name]]
        units = invalid[name][in_scope]
        removals.append(Removal(raw[name], invalid[name][~in_scope], Reason.NOT_APPLICABLE))
        removals.append(Removal(raw[name], units, Reason.INVALID))
        if len(units) and columns[name].invalid == "stop" and columns[name].kind:
            faults.append(_invalid(raw[name], units, columns[name], ids))
        elif len(units):
            warn(
                f"{name} must be {_expected(columns[name])}, "
                f"so it was blanked for {counted(len(units), 'unit')}."
            )
    if faults:
        raise DataError(*faults)
    return Validated(sample, removals)


def _columns(spec: Spec, raw: pl.DataFrame) -> dict[str, Column]:
    """Ids, strata and PSUs are codes unless declared otherwise, so 1.1 and 1.10 stay apart."""
    codes = {spec.data.id, spec.design.psu, *spec.design.strata}
    undeclared = {name: Column(type="category" if name in codes else None) for name in raw.columns}
    return undeclared | dict(spec.columns)


def _in_id_order(raw: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    if faults := list(_id_faults(ids)):
        raise DataError(*faults)
    return raw if ids.is_sorted() else raw[ids.arg_sort()]


def _id_faults(ids: pl.Series) -> Iterator[Fault]:
    if ids.has_nulls():
        rows = (ids.is_null().arg_true() + 1).to_list()
        cause = f"{ids.name} is blank or invalid in {counted(len(rows), 'row')} of data: {listed(rows)}"
        yield Fault("data.id", cause, "Give every unit an id, or remove those rows.")
    if ids.drop_nulls().n_unique() < len(ids) - ids.null_count():
        repeated = ids.filter(ids.is_duplicated()).drop_nulls().unique().sort().to_list()
        cause = f"{counted(len(repeated), 'id is', 'ids are')} repeated in {ids.name}: {listed(repeated)}"
        yield Fault("data.id", cause, "Remove the duplicates, or name a column that is unique to each row.")


def _expected(column: Column) -> str:
    if column.levels:
        return f"one of {listed(column.levels, most=10)}"
    kind = {"integer": "a whole number", "date": "a date such as 2026-01-31"}.get(
        column.kind or "", "a finite number"
    )
    bounds = [
        f"at {end} {label(at)}" for end, at in (("least", column.min), ("most", column.max)) if at is not None
    ]
    return f"{kind} of {' and '.join(bounds)}" if bounds else kind


def _invalid(raw: pl.Series, units: Ints, column: Column, ids: pl.Series) -> Fault:
    found = [f"`{str(value)[:40]}`" for value in raw.gather(units).unique(maintain_order=True).head(3)]
    return Fault(
        f"columns.{raw.name}",
        f"{raw.name} must be {_expected(column)}, and is not for {name_units(ids, units)}, with values "
        f"such as {', '.join(found)}",
        "Correct the file, list the codes under `missing`, or set `invalid: blank` to have them imputed.",
    )
