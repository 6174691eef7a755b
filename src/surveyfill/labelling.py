"""What variables and their values are called."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import polars as pl

from surveyfill.schemas.spec import Spec


@dataclass(frozen=True)
class Labels:
    variables: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pl.DataFrame) -> Self:
        variables: dict[str, str] = {}
        values: dict[str, dict[str, str]] = {}
        for variable, value, label in table.iter_rows():
            if value is None:
                variables[variable] = label
            else:
                values.setdefault(variable, {})[value] = label
        return cls(variables, values)

    def titled(self, name: str) -> str:
        return f"{name}: {self.variables[name]}" if name in self.variables else name

    def beside(self, estimates: pl.DataFrame, spec: Spec) -> pl.DataFrame:
        """The estimates with a column for each kind of label that any of them has."""
        if estimates.is_empty() or not (self.variables or self.values):
            return estimates
        measured = {each.name: getattr(each, "variable", None) or "" for each in spec.estimates}
        # Other statistics' levels are probabilities or terms, and no values of the variable.
        levels = {
            f"{each.name}\0{value}": label
            for each in spec.estimates
            if each.statistic == "proportion"
            for value, label in self.values.get(measured[each.name], {}).items()
        }
        names = {name: self.variables[of] for name, of in measured.items() if of in self.variables}
        added = {"variable_label": _looked_up(estimates["name"], names)}
        for name in (name for name in estimates.columns if name.startswith("by_")):
            added[f"label_{name}"] = _looked_up(estimates[name], self.values.get(name[3:], {}))
        added["level_label"] = _looked_up(estimates["name"] + "\0" + estimates["level"], levels)
        return estimates.with_columns(**{name: column for name, column in added.items() if column.count()})


def in_words(estimates: pl.DataFrame) -> pl.DataFrame:
    """For people to read: the labels that stand beside the estimates take the place of the codes."""
    pairs = {"level": "level_label"} | {name: f"label_{name}" for name in estimates.columns}
    words = [pl.coalesce(label, name).alias(name) for name, label in pairs.items() if label in estimates]
    if "variable_label" in estimates:
        words.append(pl.concat_str("name", "variable_label", separator=": ", ignore_nulls=True))
    return estimates.with_columns(words)


def _looked_up(keys: pl.Series, labels: Mapping[str, str]) -> pl.Series:
    known, texts = (pl.Series(list(part), dtype=pl.String) for part in (labels, labels.values()))
    return keys.cast(pl.String).replace_strict(known, texts, default=None, return_dtype=pl.String)
