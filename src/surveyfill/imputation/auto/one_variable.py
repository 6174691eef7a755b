"""The step for one variable, given those that it is related to.

A hot deck in the cells of all of them keeps every relation, whatever the distribution. Where the sample is
too small for that, the most closely related make the cells, and predictive mean matching takes the rest. A
tree takes them instead if several have blanks. All three copy real values, so they keep zeros and long tails.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import polars as pl

from surveyfill.fitting.glm import MOST_TERMS
from surveyfill.imputation.auto.relations import among
from surveyfill.imputation.roles import has_all
from surveyfill.imputation.trials.odds import MOST_VALUES, classes_of
from surveyfill.numerics.grouping import Ints, Mask, cross, encode
from surveyfill.schemas.sections.interactions import with_lower_orders
from surveyfill.variables.derived import Variables, applies

# Cells will do if this share of the recipients is in one with enough donors: for a hot deck, or for a model.
_SERVED, _FOR_A_HOT_DECK, _FOR_A_MODEL, _FOR_A_TERM = 0.95, 8, 60, 15
# A variable that fewer donors have than this tells nothing.
_LEAST_DONORS = 10
_MOST_PREDICTORS = 30
# More neighbours reach further, which flattens a strong relation at its ends.
_NEIGHBOURS = 2

Keys = dict[str, Any]


@dataclass(frozen=True)
class Respondents:
    """The respondents' reported values, and what is known of their columns."""

    frame: pl.DataFrame
    variables: Variables
    responded: Mask
    psu: Ints
    _codes: dict[str, Ints] = field(default_factory=dict)
    _cells: dict[tuple[str, ...], Ints] = field(default_factory=dict)

    def codes(self, name: str) -> Ints:
        """−1 for a blank."""
        if name not in self._codes:
            self._codes[name] = encode(self.frame[name])[0].astype(np.int32)
        return self._codes[name]

    def cells(self, names: Sequence[str]) -> Ints:
        if (key := tuple(names)) not in self._cells:
            codes = (self.codes(name) + np.intp(1) for name in names)
            self._cells[key] = cross(np.zeros(self.frame.height, np.intp), *codes)[0].astype(np.int32)
        return self._cells[key]

    def is_number(self, name: str) -> bool:
        return self.variables.is_number(self.frame[name]) or self.frame[name].dtype.is_temporal()

    def makes_cells(self, name: str) -> bool:
        return not self.is_number(name) or self.codes(name).max() < MOST_VALUES

    def terms(self, name: str) -> int:
        return 1 if self.is_number(name) else int(self.codes(name).max())

    def crossing(self, wanted: Iterable[Sequence[str]], predictors: Sequence[str]) -> Keys:
        """The key `interactions` of a model on these predictors, with as many as it has room for."""
        kept: list[list[str]] = []
        for names in among(wanted, predictors):
            effects = [*([name] for name in predictors), *with_lower_orders([*kept, names])]
            # The intercept and the weight are terms too.
            kept += [names] * (2 + sum(prod(map(self.terms, each)) for each in effects) <= MOST_TERMS)
        return {"interactions": kept} if kept else {}

    def has_blanks(self, name: str, among: Mask) -> bool:
        return self.frame[name].has_nulls() and bool((self.codes(name)[among] < 0).any())

    def stays_blank(self, name: str, among: Mask, filled: Collection[str]) -> bool:
        """Whether any of these units will lack it, once the `filled` ones are imputed where they apply."""
        origins = self.variables.own_origins(name)
        if origins.issubset(filled):
            return not all(applies(self.frame, each, if_undecided=False)[among].all() for each in origins)
        return self.has_blanks(name, among)

    def asked(self, name: str) -> Mask:
        return self.responded & applies(self.frame, name, if_undecided=True)


@dataclass(frozen=True)
class Item:
    sample: Respondents
    name: str
    cells: Sequence[str]  # that the spec itself asks for
    filled: frozenset[str]  # the variables that earlier steps complete
    interactions: Sequence[Sequence[str]]  # of the models that it is in

    def step(self, related: Sequence[str], helpful: Sequence[str], needs_hot_deck: bool = False) -> Keys:
        """`helpful` variables are used only as far as they cost nothing."""
        sample, (related, helpful) = self.sample, (self._usable(each) for each in (related, helpful))
        helpful = [name for name in helpful if name not in related]
        can_divide = [name for name in related if self._can_divide(name)]
        if len(can_divide) == len(related) and self._serves(related, _FOR_A_HOT_DECK):
            more = self._as_many_as_serve(related, filter(self._can_divide, helpful), _FOR_A_MODEL)
            return {"method": "hot_deck", "cells": [*self.cells, *more]}
        related = sorted(related, key=self._relation, reverse=True)
        can_divide.sort(key=related.index)
        if needs_hot_deck or sample.terms(self.name) > MOST_TERMS or self._donors.sum() < _FOR_A_TERM:
            return {"method": "hot_deck", "cells": [*self.cells, *can_divide]}
        terms = sum(map(sample.terms, related))
        cells = [name for name in related if sample.terms(name) >= MOST_TERMS // 2]
        least = max(_FOR_A_MODEL, _FOR_A_TERM * min(terms, _MOST_PREDICTORS))
        cells = self._as_many_as_serve(cells, (name for name in can_divide if name not in cells), least)
        if not (predictors := [name for name in related if name not in cells][:_MOST_PREDICTORS]):
            return {"method": "hot_deck", "cells": [*self.cells, *cells]}
        return self._model([*self.cells, *cells], predictors)

    def _model(self, cells: list[str], predictors: list[str]) -> Keys:
        asked = self.sample.asked(self.name)
        incomplete = [name for name in predictors if self.sample.stays_blank(name, asked, self.filled)]
        if len(incomplete) > 1 or sum(map(self.sample.terms, predictors)) >= MOST_TERMS:
            return {"method": "tree", "cells": cells, "predictors": predictors}
        step: Keys = {"method": "pmm", "cells": cells, "predictors": predictors, "k": _NEIGHBOURS}
        step |= self.sample.crossing(self.interactions, [*predictors, self.name])
        if incomplete:
            others = [name for name in (*cells, *predictors) if name not in (*incomplete, *self.cells)]
            step["fallback"] = self.step(others, ())
        return step

    @cached_property
    def _donors(self) -> Mask:
        return self.sample.responded & has_all(self.sample.frame, [self.name])

    def _usable(self, names: Sequence[str]) -> list[str]:
        donors, found = self._donors, []
        for name in (name for name in dict.fromkeys(names) if name not in self.cells):
            codes = self.sample.codes(name)[donors]
            if len(codes := codes[codes >= 0]) >= _LEAST_DONORS and codes.min() < codes.max():
                found.append(name)
        return found

    def _can_divide(self, name: str) -> bool:
        """A unit to which a variable does not apply has a cell of its own, and one with a blank has none."""
        sample, origins = self.sample, self.sample.variables.own_origins(name)
        asked = np.all([sample.asked(each) for each in (self.name, *origins)], axis=0)
        return sample.makes_cells(name) and (origins <= self.filled or not sample.has_blanks(name, asked))

    def _serves(self, names: Sequence[str], least: int) -> bool:
        cell, donors = self.sample.cells([*self.cells, *names]), self._donors
        sizes = np.bincount(cell[donors], minlength=cell.max() + 1)
        is_served = sizes[cell[self.sample.asked(self.name)]] >= least
        return not names or bool(is_served.mean() >= _SERVED)

    def _as_many_as_serve(self, first: Sequence[str], more: Iterable[str], least: int) -> list[str]:
        names = list(first)
        for name in more:
            names += [name] * self._serves([*names, name], least)
        return names

    def _relation(self, name: str) -> float:
        """Pearson's chi-square between the two variables' classes, in standard deviations above chance."""
        frame, sample = self.sample.frame, self.sample
        both = self._donors & (sample.codes(name) >= 0)
        first, second = (
            classes_of(frame[each].filter(both), sample.is_number(each)) for each in (self.name, name)
        )
        pair, example = cross(first, second)
        expected = np.bincount(first)[first[example]] * (np.bincount(second)[second[example]] / len(pair))
        df = max(int(first.max()) * int(second.max()), 1)
        return float(((np.bincount(pair) ** 2 / expected).sum() - len(pair) - df) / np.sqrt(2 * df))
