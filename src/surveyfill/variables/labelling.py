"""What variables and their values are called."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import polars as pl

from surveyfill.schemas.sections.estimates import Estimate, Proportion, Regression, Test
from surveyfill.schemas.sections.interactions import TIMES
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import with_tables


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

    def value(self, name: str, code: str) -> str:
        return self.values.get(name, {}).get(code, code)

    def in_cell(self, text: str) -> str:
        """The name of a cell, a class or a margin, such as "race = 1 or 2, age*sex = 3*1", with labels."""
        name, parts = "", []
        for part in text.split(", "):
            head, equals, codes = part.partition(" = ")
            name, head, codes = (head, head + equals, codes) if equals else (name, "", part)
            parts.append(head + " or ".join(self._crossed(name, code) for code in codes.split(" or ")))
        return ", ".join(parts)

    def beside(self, estimates: pl.DataFrame, spec: Spec) -> pl.DataFrame:
        """The estimates with a column for each kind of label that any of them has."""
        if estimates.is_empty() or not (self.variables or self.values):
            return estimates
        # A row of a table has levels only if it has shares.
        options = {each.name: each for each in with_tables(spec, lambda _: True)}
        origins = {name: _origins(each, options) for name, each in options.items()}
        measured = {name: {getattr(e, "variable", None) or "" for e in own} for name, own in origins.items()}
        names = {name: self.variables.get(of) for name, (of, *others) in measured.items() if not others}
        added = {"variable_label": _looked_up(estimates["name"], names)}
        for column in (name for name in estimates.columns if name.startswith("by_")):
            codes = estimates[column].drop_nulls().unique()
            domains = {code: self._domain(column[3:], code) for code in codes}
            added[f"label_{column}"] = _looked_up(estimates[column], domains)
        levels = {
            f"{name}\0{level}": self._level(origins[name], level)
            for name, level in estimates.select("name", "level").drop_nulls().unique().iter_rows()
            if name in origins
        }
        added["level_label"] = _looked_up(estimates["name"] + "\0" + estimates["level"], levels)
        return estimates.with_columns(**{name: column for name, column in added.items() if column.count()})

    def beside_cells(self, cells: pl.DataFrame) -> pl.DataFrame:
        """The same for the cells of `tables`."""
        values = {f"{name}\0{code}": text for name, own in self.values.items() for code, text in own.items()}
        added = {
            "variable_label": _looked_up(cells["variable"], self.variables),
            "level_label": _looked_up(cells["variable"] + "\0" + cells["level"], values),
            "banner_label": _looked_up(cells["banner"], self.variables),
            "column_label": _looked_up(cells["banner"] + "\0" + cells["column"], values),
        }
        return cells.with_columns(**{name: column for name, column in added.items() if column.count()})

    def _crossed(self, name: str, code: str) -> str:
        names, codes = name.split("*"), code.split("*")
        if name in self.values or len(names) != len(codes):
            return self.value(name, code)
        return "*".join(map(self.value, names, codes))

    def _domain(self, name: str, code: str) -> str | None:
        """The label of a `by` value, or of a comparison of some, such as "2 - 1" or "(3 - 1) / (2 - 1)"."""
        known = self.values.get(name, {})

        @cache
        def read(text: str) -> tuple[int, str]:
            """The reading that has the most labels, and their number."""
            if text in known:
                return 1, known[text]
            readings = [(0, text)]
            if text.startswith("(") and text.endswith(")"):
                count, inner = read(text[1:-1])
                readings.append((count, f"({inner})"))
            for sign in re.finditer(" [-/] ", text):
                (left, first), (right, second) = read(text[: sign.start()]), read(text[sign.end() :])
                readings.append((left + right, first + sign[0] + second))
            return max(readings, key=lambda reading: reading[0])

        count, words = read(code) if known else (0, code)
        return words if count else None

    def _level(self, origins: Sequence[Estimate], level: str) -> str | None:
        """Other statistics' levels are probabilities or points, and no values of a variable."""
        found = set()
        for options in origins:
            if isinstance(options, Proportion):
                found.add(self.values.get(options.variable, {}).get(level))
            elif isinstance(options, Regression):
                found.add(self._term(options, level))
        return found.pop() if len(found) == 1 else None

    def _term(self, model: Regression, term: str) -> str | None:
        """An interaction's term begins as a predictor's does, so the longest are tried first."""
        for names in (*reversed(model.crossed()), *((name,) for name in model.predictors)):
            pattern = re.escape(TIMES).join(f"{re.escape(name)}(?:: (.*))?" for name in names)
            if match := re.fullmatch(pattern, term, re.DOTALL):
                codes = list(zip(names, match.groups(), strict=True))
                words = (
                    name if code is None else f"{name}: {self.value(name, code)}" for name, code in codes
                )
                return TIMES.join(words) if any(code in self.values.get(n, {}) for n, code in codes) else None
        return None


def _origins(options: Estimate, known: Mapping[str, Estimate]) -> list[Estimate]:
    """The estimates whose variable and levels a difference, a ratio or a margin has, or else itself."""
    if not options.sources() or isinstance(options, Test):
        return [options]
    return [origin for name in options.sources() for origin in _origins(known[name], known)]


def in_words(estimates: pl.DataFrame) -> pl.DataFrame:
    """For people to read: the labels that stand beside the estimates take the place of the codes."""
    pairs = {name: f"label_{name}" for name in estimates.columns} | {"level": "level_label"}
    words = [pl.coalesce(label, name).alias(name) for name, label in pairs.items() if label in estimates]
    if "variable_label" in estimates:
        words.append(pl.concat_str("name", "variable_label", separator=": ", ignore_nulls=True))
    return estimates.with_columns(words)


def _looked_up(keys: pl.Series, labels: Mapping[str, str | None]) -> pl.Series:
    known, texts = (pl.Series(list(part), dtype=pl.String) for part in (labels, labels.values()))
    return keys.cast(pl.String).replace_strict(known, texts, default=None, return_dtype=pl.String)
