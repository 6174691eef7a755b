"""Read the file, type it, and check it against the spec."""

from collections.abc import Collection
from dataclasses import replace

import polars as pl

from surveyfill.editing.decoding import copies, validation
from surveyfill.editing.decoding.code_checks import code_faults
from surveyfill.editing.decoding.plausible import (
    as_copies,
    numbers_as_text,
    plausible_columns,
    require_unused_by_design,
    with_each_declared,
)
from surveyfill.errors import DataError, Fault, SpecError, Warn, ignore
from surveyfill.files.contents import Contents
from surveyfill.numerics.grouping import Mask
from surveyfill.replication.design import read_design
from surveyfill.run_data import tables
from surveyfill.run_data.copy_weights import with_weights_of
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.needs import Needs, Tables
from surveyfill.schemas.spec import Spec
from surveyfill.tasks.stage import Stage
from surveyfill.variables.derived import unit_ids
from surveyfill.variables.levels import label


def validate(inputs: Inputs) -> Tables:
    spec, found = inputs.spec, inputs.source.contents()
    # Not by its name, since this is cached by the file's content.
    for warning in found.warnings("The data file", "data"):
        inputs.warn(warning)

    plausible = plausible_columns(spec.data, found.frame.columns)
    if plausible:
        require_unused_by_design(spec)
    from_text = found.from_text | numbers_as_text(found.frame, found.from_text, spec, plausible)
    spec = with_each_declared(spec, plausible)

    def validated(rows: Mask | None = None) -> validation.Validated:
        raw, codes = found.frame, found.codes
        if rows is not None:
            raw, codes = raw.filter(rows), {name: column.filter(rows) for name, column in codes.items()}
        return validation.validate(raw, from_text, spec, inputs.warn, codes)

    stacked: Tables = {}
    if spec.data.imputation:
        apart = copies.unstack(found.frame, found.from_text, spec, validated, inputs.warn)
        result, stacked = apart.first, {"copies": apart.cells, "copy_weights": apart.weights}
    elif plausible:
        apart = as_copies(validated(), plausible, spec, inputs.warn)
        result, stacked = apart.first, {"copies": apart.cells}
    else:
        result = validated()
    _check_codes(found, from_text, spec, inputs.warn)
    frame, ids = inputs.variables.resolve(result.sample), unit_ids(result.sample, spec.data.id_columns)
    design = read_design(spec.design, spec.data, frame, ids, inputs.warn)
    if spec.data.imputation:
        for own in apart.weights[1:]:
            _check_weights(inputs.variables.resolve(with_weights_of(result.sample, own)), ids, spec, own)
    made: Tables = {
        "sample": [result.sample],
        "design": [design.as_table(spec.design)],
        "decoded": tables.removals(result.removals),
        "labels": _labels(found, spec),
    }
    return made | stacked


def _check_weights(frame: pl.DataFrame, ids: pl.Series, spec: Spec, own: pl.DataFrame) -> None:
    try:
        read_design(spec.design, spec.data, frame, ids, ignore)
    except DataError as error:
        copy = own["imputation"][0]
        raise DataError(
            *(replace(f, cause=f"in imputation {copy}, {f.cause}") for f in error.faults)
        ) from None


def _check_codes(found: Contents, from_text: Collection[str], spec: Spec, warn: Warn) -> None:
    faults = list[Fault]()
    for name, column in spec.declared_columns.items():
        if column.missing:
            is_text = name in from_text or name in (spec.data.numbers or ())
            faults += code_faults(found.frame[name], column, is_text, found.labels.get(name, {}), warn)
    if faults:
        raise SpecError(*faults)


def _labels(found: Contents, spec: Spec) -> list[pl.DataFrame]:
    """The spec's labels, over the file's."""
    labels = {(name, value): text for name, own in found.labels.items() for value, text in own.items()}
    for name, column in (spec.columns | spec.declared_columns).items():
        labels |= {(name, None): column.label} if column.label else {}
        labels |= {(name, label(value)): text for value, text in (column.labels or {}).items()}
    rows = [(*key, text) for key, text in labels.items()]
    return [pl.DataFrame(rows, dict.fromkeys(["variable", "value", "label"], pl.String), orient="row")]


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    # Each of a stacked file's copies may have its own replicate weights.
    replicates = ("replicates",) if spec.data.imputation else ()
    return Needs(("data", "columns", "design", *replicates), spec.data_keys)


STAGE = Stage("validate", needs, validate)
