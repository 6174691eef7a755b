"""Whether a table shows a variable's shares or its mean."""

import polars as pl

from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.spec import Spec
from surveyfill.variables.derived import Variables
from surveyfill.variables.labelling import Labels
from surveyfill.variables.levels import labels

# A scale often has labels only for its ends, and for codes such as "don't know", which would spoil a mean.
_MOST_ON_A_SCALE = 15


def has_shares(reported: pl.Series, spec: Spec, variables: Variables, known: Labels) -> bool:
    """`type: number` asks for a mean. So does an amount with a label for one value, such as a top code."""
    if not variables.is_number(reported):
        return True
    labelled = known.values.get(reported.name, {})
    if not labelled or spec.columns.get(reported.name, Column()).type == "number":
        return False
    values = labels(reported.drop_nulls().unique())
    has_label = values.is_in(list(labelled))
    return has_label.all() or (has_label.any() and len(values) <= _MOST_ON_A_SCALE)
