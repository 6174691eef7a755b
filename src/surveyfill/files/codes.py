"""Where the spec's `missing` and `levels` meet a file's own labels and missing codes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain

import polars as pl

from surveyfill.editing.decoding.missing_codes import labelled_values
from surveyfill.editing.decoding.values import positions_of_codes
from surveyfill.errors import SpecError
from surveyfill.files.contents import Contents
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.sql.broadcasting import blank_unless
from surveyfill.variables.levels import as_number, label, labels, match_levels


def with_spec_codes(
    found: Contents, declared: Mapping[str, Column], other_labels: Callable[[str], Mapping[str | None, str]]
) -> Contents:
    """Lets the spec overrule the file on which values are missing codes.

    A code that the file declares missing is a value if the spec lists it among the levels. A value is a code
    if the spec lists its label as missing. `other_labels` serve a column that has no labels.
    """
    columns, codes = found.frame.to_dict(), dict(found.codes)
    for name in (name for name in declared if name in columns):
        values, column = columns[name], declared[name]
        if name in codes and (wanted := codes[name].is_in(list(map(label, column.levels or ())))).any():
            values = codes[name].zip_with(wanted.fill_null(False), values.cast(pl.String))
            codes[name] = blank_unless(codes[name], ~wanted)
        if any(as_number(code) is None for code in column.missing):
            own = found.labels.get(name, {})
            own = own if own.keys() - {None} else other_labels(name)
            if (is_code := _has_a_listed_label(values, column, own)).any():
                coded = labels(blank_unless(values, is_code))
                codes[name] = coded.fill_null(codes[name]) if name in codes else coded
                values = blank_unless(values, ~is_code)
        columns[name] = values.alias(name)
    return replace(found, frame=pl.DataFrame(columns), codes=codes)


def _has_a_listed_label(values: pl.Series, column: Column, own: Mapping[str | None, str]) -> pl.Series:
    meant, is_code = labelled_values(column, own), pl.repeat(False, len(values), eager=True)
    for word, codes in meant.items():
        if both := match_levels(codes, map(label, column.levels or ())):
            cause = f"`{word}` is the label of {min(both)}, which is among the `levels`"
            raise SpecError.at(f"columns.{values.name}.missing", cause, "Take it out of one of the two.")
    if not meant:
        return is_code
    return is_code.scatter(positions_of_codes(chain(*meant.values()), values, column, False), True)
