"""Whether a table shows a variable's shares or its mean."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from surveyfill.errors import Warn, listed
from surveyfill.numerics.grouping import Mask
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.spec import Spec
from surveyfill.variables.derived import Variables
from surveyfill.variables.labelling import Labels
from surveyfill.variables.levels import labels

# A scale often has labels only for its ends, and for codes such as "don't know", which would spoil a mean.
_MOST_ON_A_SCALE = 15


@dataclass(frozen=True)
class TableRows:
    spec: Spec
    reported: pl.DataFrame
    counted: Mask  # the respondents that have a weight
    variables: Variables
    labels: Labels

    def has_shares(self, name: str) -> bool:
        """`type: number` asks for a mean. So does an amount with few labels, such as one for a top code."""
        if not self.variables.is_number(self.reported[name]):
            return True
        labelled, count = self._labelled(name)
        is_coded = 2 * len(labelled) >= count or count <= _MOST_ON_A_SCALE
        return bool(labelled) and is_coded and name not in self._computed

    def warn_of_codes(self, name: str, warn: Warn) -> None:
        """For a variable whose mean is shown."""
        if labelled := self._labelled(name)[0]:
            codes = listed([f"{code} ({self.labels.value(name, code)})" for code in labelled])
            warn(
                f"{name} is shown as a mean, which takes its labelled values for amounts: {codes}. List any "
                f"that is no amount under `columns.{name}.missing`. For shares, declare `type: category`, "
                "and to confirm the mean, `type: number`."
            )

    @cached_property
    def _computed(self) -> set[str]:
        return computed(self.spec)

    def _labelled(self, name: str) -> tuple[list[str], int]:
        """The values that have labels, and the number of all."""
        known = self.labels.values.get(name, {})
        if not known or self.spec.columns.get(name, Column()).type == "number":
            return [], 0
        values = labels(self.reported[name].filter(self.counted).drop_nulls().unique().sort())
        return values.filter(values.is_in(list(known))).to_list(), len(values)


def computed(spec: Spec) -> set[str]:
    """The variables whose imputed values can lie between their codes."""
    steps = (step for step in spec.steps.values() if not step.copies)
    names = {name for step in steps for name in step.variables if step.computes(name)}
    return {name for name in names if spec.columns.get(name, Column()).kind != "integer"}
