"""One step's problem, as a method is given it."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import polars as pl

from surveyfill.errors import SpecError, Warn, suggest
from surveyfill.imputation.fills import Draws, filled
from surveyfill.imputation.models.bounds import share_kept, within_range
from surveyfill.imputation.pools import Pools
from surveyfill.numerics.grouping import Floats, Ints, Mask
from surveyfill.phrases import phrase
from surveyfill.schemas.sections.sensitivity import Assumptions
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.sql.values import kind_of
from surveyfill.variables.derived import Variables
from surveyfill.variables.levels import label, labels, match_levels


class Rules(Protocol):
    """The `fix` rules. A record passes if its blanks can still be filled so that it meets them."""

    @property
    def columns(self) -> list[str]: ...

    def on(self, names: Iterable[str]) -> "Rules":
        """Those that bear on any of these variables."""

    def passes(self, records: pl.DataFrame) -> Mask: ...

    def forced(self, records: pl.DataFrame, names: Collection[str]) -> Mask:
        """Whether the rules leave only one choice for a blank in any of these variables."""

    def mended(
        self, records: pl.DataFrame, movable: Mapping[str, Mask], whole: Collection[str]
    ) -> pl.DataFrame:
        """With the movable values of failing records changed least."""

    def tied(self, records: pl.DataFrame, first: Mapping[str, Mask], second: Mapping[str, Mask]) -> Mask: ...


def earlier(name: str) -> str:
    """The hidden column with a variable's values in an earlier wave."""
    return f"\0earlier {name}"


def _carried(values: pl.Expr) -> pl.Expr:
    """Rounded up or down so that the running sum is never off by more than a half."""
    parts = (values - values.floor()).fill_null(0).cum_sum().round()
    return values.floor() + (parts - parts.shift(1, fill_value=0))


@dataclass(frozen=True)
class ImputationProblem:
    """Arrays and frames have a row for each unit, and then for each row of the step's cold deck.

    With waves, the pools hold one wave's units, and the others have no `values` and no weight. They are in
    `frame`, so a method must take a statistic of that, or draw a number for each unit, only over `members`.
    """

    place: str
    names: list[str]
    auxiliaries: list[str]
    interactions: list[tuple[str, ...]]
    look: Callable[[], pl.DataFrame]  # makes `frame`, which few methods need
    values: pl.DataFrame  # the step's variables as reported
    variables: Variables
    columns: Mapping[str, Column]
    rules: Rules
    pools: Pools
    weights: Floats
    factors: Callable[[], Floats | float]  # on the weights, of the bootstrap that a tree was grown on
    psu: Ints  # for the units alone
    wave: str  # empty in a survey without waves
    members: Ints  # the wave's units
    rng: np.random.Generator
    warn: Warn
    whole: frozenset[str]  # the variables whose imputed values are rounded
    keeps_sums: bool  # whether each rounding makes up for those before it, as it must for means
    wanted: Callable[[], dict[str, Mask]]  # for each variable, the units that need a value
    assumed: Assumptions  # of the step's variables, in a sensitivity model

    @cached_property
    def frame(self) -> pl.DataFrame:
        """The data, resolved, with what the steps that this one depends on have filled."""
        return self.look()

    @property
    def units(self) -> int:
        return len(self.psu)

    @cached_property
    def pool_of_unit(self) -> Ints:
        return self.pools.pool_of_unit(self.units)

    def crossed(self, names: Collection[str]) -> list[tuple[str, ...]]:
        """The interactions that a model on only these variables has."""
        return [each for each in self.interactions if all(name in names for name in each)]

    def donors_of(self, recipient: int) -> Ints:
        pool, bounds = self.pool_of_unit[recipient], self.pools.bounds
        return self.pools.donor[bounds[pool] : bounds[pool + 1]] if pool >= 0 else self.pools.donor[:0]

    @property
    def has_rules(self) -> bool:
        return bool(self.rules.columns)

    def is_number(self, name: str) -> bool:
        return self.variables.is_number(self.values[name] if name in self.values else self.frame[name])

    def require_numbers(self, key: str, names: Iterable[str]) -> None:
        for name in names:
            if not self.is_number(name):
                dtype = self.frame.schema[name]
                raise SpecError.at(
                    f"{self.place}.{key}",
                    f"{name} is {'a category' if dtype.is_numeric() else kind_of(dtype)}, and this method "
                    "needs a number",
                    f"Use a method that copies donors' values, or declare `{name}: {{type: number}}`.",
                )

    def lacking(self, units: Ints) -> dict[str, Mask]:
        return {name: self.values[name][units].is_null().to_numpy() for name in self.names}

    def range(self, name: str) -> tuple[float, float]:
        return self.columns.get(name, Column()).range

    def valid(self, values: pl.DataFrame, rounds: bool = True) -> pl.DataFrame:
        """Computed numbers, brought into their columns' ranges."""
        for name in (name for name in values.columns if values.schema[name].is_float()):
            value, (low, high) = pl.col(name).fill_nan(None), self.range(name)
            if rounds and name in self.whole:
                value = _carried(value.clip(low, high)) if self.keeps_sums else value.round()
                low, high = np.ceil(low), np.floor(high)
            values = values.with_columns(value.clip(low, high))
        return values

    def bounded(
        self, name: str, units: Ints, predicted: Floats, residuals: Floats, spread: Floats
    ) -> pl.Series:
        """A model's values for these recipients, in the column's range and with the model's weighted mean.

        `spread` is the variance of the model's errors. A prediction that is out of range by over two of their
        standard deviations is an extrapolation, which the other values need not make up for.
        """
        (low, high), reach, lacks = self.range(name), 2 * np.sqrt(spread), self.lacking(units)[name]
        allowed = np.clip(predicted, low, high)
        predicted = np.where(np.abs(predicted - allowed) > reach, allowed, predicted)
        targets = predicted + share_kept(predicted[lacks], residuals[lacks], low, high) * residuals
        own, values = units[lacks], predicted + residuals
        given = (values[lacks], targets[lacks], predicted[lacks])
        values[lacks] = within_range(*given, self.pool_of_unit[own], self.weights[own], low, high)
        return pl.Series(name, values)

    @property
    def moved(self) -> list[str]:
        """The variables that the model scales or shifts."""
        return [name for name, each in self.assumed.items() if not each.odds]

    def assumed_number(self, name: str) -> Callable[[Any], Any]:
        return self.assumed[name].applied if name in self.moved else lambda values: values

    def assumed_numbers(self, values: pl.DataFrame) -> pl.DataFrame:
        """The values, scaled or shifted as the sensitivity model assumes.

        A declared integer is rounded to the nearest. If that shifts the sum by over a tenth of the assumed
        change, it is rounded so as to keep the sum instead.
        """
        for name in self.moved:
            before = values[name].cast(pl.Float64)
            after = self.valid(self.assumed[name].applied(before).to_frame(), rounds=False)
            if self.columns.get(name, Column()).kind == "integer" and name in self.whole:
                change, lost = ((after[name] - each).to_numpy() for each in (before, after[name].round()))
                undoes = abs(np.nansum(lost)) > abs(np.nansum(change)) / 10
                after = self.valid(after.select(_carried(pl.col(name))) if undoes else after)
            values = values.with_columns(after)
        return values

    def odds(self, name: str, values: pl.Series) -> Floats | None:
        """The model's factor on the odds of each of these values, if it has any."""
        if name not in self.assumed or not (odds := self.assumed[name].odds):
            return None
        spelled, factors = labels(values), {label(level): factor for level, factor in odds.items()}
        found = match_levels(spelled.drop_nulls().unique(), factors)
        if absent := sorted(factors.keys() - found.values()):
            known = spelled.drop_nulls().unique().sort()
            cause = f"nobody reported {name} as `{absent[0]}`" + phrase(" in wave {}", self.wave)
            raise SpecError.at("sensitivity", cause, suggest(absent[0], known))
        by_level = {level: factors[wanted] for level, wanted in found.items()}
        return spelled.replace_strict(by_level, default=1.0, return_dtype=pl.Float64).fill_null(1).to_numpy()

    def completed(self, units: Ints, offered: pl.DataFrame) -> pl.DataFrame:
        """The step's variables for these units, with the offered values where they are missing."""
        return pl.DataFrame([filled(self.values[name][units], offered[name]) for name in self.names])

    def passes(self, units: Ints, offered: pl.DataFrame) -> Mask:
        """`offered` may hold values of other steps' variables too."""
        if not self.has_rules:
            return np.ones(len(units), bool)
        return self.rules.passes(self.records(units, offered.with_columns(self.completed(units, offered))))

    def mended(self, units: Ints, offered: pl.DataFrame) -> tuple[pl.DataFrame, Mask]:
        """The values to give: `completed`, under the model's assumptions, so that the records pass.

        The mask marks those that the rules moved; or, under an assumption, those in which they overruled it.
        """
        given, adjusted = self.restored(units, offered)
        if not self.moved:
            return given, adjusted
        assumed, others = self.assumed_numbers(given), [name for name in self.names if name not in self.moved]
        open_to_change = assumed.with_columns(assumed[name].clear(len(units)) for name in others)
        allowed, overruled = self.restored(units, open_to_change)
        kept = given.with_columns(allowed.select(self.moved))
        return self.restored(units, kept, held=self.moved)[0], overruled

    def computed(self, units: Ints, offered: pl.DataFrame) -> Draws:
        """The draws for values that no donor gave, `mended`."""
        return Draws.of(units, np.full(len(units), -1), *self.mended(units, offered))

    def restored(
        self,
        units: Ints,
        offered: pl.DataFrame,
        changed: pl.DataFrame | None = None,
        held: Collection[str] = (),
    ) -> tuple[pl.DataFrame, Mask]:
        """`completed`, so that the records pass; and which were moved.

        `changed` holds other values for the variables of earlier steps.
        """
        given = self.completed(units, offered)
        if not self.has_rules or not len(units):
            return given, np.zeros(len(units), bool)
        records = self.records(units, given if changed is None else changed.with_columns(given))
        movable = {name: mask for name, mask in self.lacking(units).items() if name not in held}
        after = self.rules.mended(records, movable, self.whole)
        after = pl.DataFrame([after[n].fill_null(given[n]) if n in after else given[n] for n in self.names])
        return after, np.any([after[n].ne_missing(given[n]).to_numpy() for n in self.names], axis=0)

    def records(self, units: Ints, changed: pl.DataFrame) -> pl.DataFrame:
        """What the rules see of these units with other values, less those that do not apply."""
        scoped = [name for name in changed.columns if self.variables.is_scoped(name)]
        needed = self.variables.stored(scoped).union(self.rules.columns, changed.columns)
        records = self.frame.select(sorted(needed))[units].with_columns(changed)
        return records.with_columns(self.variables.resolve(records, scoped).select(scoped))
