"""Variables that are computed from others: derivations, and the scope of `applies_when`.

All but household sums are computed record by record, so any rows will do, and rows of trial values too.
A household sum is computed on the whole sample. Rows that are taken from it carry the sum as they would a
column of the file.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Self

import numpy as np
import polars as pl

from surveyfill.errors import SpecError, with_and
from surveyfill.numerics.grouping import Ints, Mask, encode
from surveyfill.schemas.sections.data import WAVE
from surveyfill.schemas.sections.section import several
from surveyfill.schemas.sections.variables import Cut, Within
from surveyfill.schemas.spec import Spec, reachable
from surveyfill.schemas.sql.expressions import evaluate, holds, inputs, operation, parse
from surveyfill.variables.household_sums import HouseholdSum
from surveyfill.variables.levels import labels, natural_type


def scope_of(name: str) -> str:
    """The hidden column that says whether a variable applies: true, false or undecided."""
    return f"\0applies {name}"


def _condition_of(name: str) -> str:
    return f"\0condition {name}"


def unit_ids(sample: pl.DataFrame, names: Sequence[str]) -> pl.Series:
    """An id of several columns is spelled with slashes, as is its name: household/person is 17/2."""
    if not names:
        return pl.Series("row", np.arange(1, sample.height + 1))
    if len(names) == 1:
        return sample[names[0]]
    spelled = pl.concat_str([labels(sample[name]) for name in names], separator="/")
    return pl.select(spelled).to_series().alias("/".join(names))


def applies(frame: pl.DataFrame, name: str, if_undecided: bool) -> Mask:
    """Whether a variable applies to each unit of a resolved frame."""
    if (scope := frame.get_column(scope_of(name), default=None)) is None:
        return np.ones(frame.height, bool)
    return np.asarray(scope.fill_null(if_undecided).to_numpy())


@dataclass(frozen=True)
class Definition:
    expression: pl.Expr
    inputs: tuple[str, ...]
    place: str
    is_condition: bool = False
    over_household: HouseholdSum | None = None  # if the expression is a member's part in that


@dataclass(frozen=True)
class Variables:
    """Definitions in the order they can be computed, and the declared levels of categories.

    A variable with `applies_when` is defined as itself, blanked where it does not apply.
    """

    definitions: Mapping[str, Definition]
    levels: Mapping[str, list[str]]
    categories: frozenset[str]
    derived_from: Mapping[str, list[str]]
    all_sums: frozenset[str]  # the household sums, whether or not `following` has kept their definitions
    derivations: Mapping[str, Definition]  # likewise, those that take a unit's own record, in their order

    @classmethod
    def of(cls, spec: Spec) -> Self:
        definitions: dict[str, Definition] = {}
        levels = {name: column.levels for name, column in spec.declared_columns.items() if column.levels}

        def define(name: str, expression: pl.Expr, place: str, is_condition: bool = False) -> None:
            definitions[name] = Definition(expression, inputs(expression), place, is_condition)

        for name, rule in spec.derive.items():
            if isinstance(rule, Cut):
                levels[name] = rule.levels
            define(name, _expression(rule), f"derive.{name}")
        derived_from = {name: list(each.inputs) for name, each in definitions.items()}
        scoped = {name: parse(c.applies_when) for name, c in spec.columns.items() if c.applies_when}
        sums = {name: rule for name, rule in spec.derive.items() if isinstance(rule, Within)}
        in_record = {name: sources for name, sources in derived_from.items() if name not in sums}
        exemptions = _Exemptions(_in_order({n: definitions[n] for n in in_record}, set()), set(scoped))
        for name, rule in sums.items():
            own, within = definitions[name], [*several(rule.within), *[WAVE] * spec.data.has_waves]
            is_exempt, within = exemptions.of(own.expression), list(dict.fromkeys(within))
            over = HouseholdSum(rule.kind, own.expression, is_exempt, within, own.place)
            needed = tuple(dict.fromkeys([*over.member_inputs, *within]))
            definitions[name] = replace(own, inputs=needed, over_household=over)
        for name, condition in scoped.items():
            place = f"columns.{name}.applies_when"
            define(_condition_of(name), condition, place, is_condition=True)
            filter_questions = _origins(inputs(condition), in_record)
            define(scope_of(name), _scope(name, filter_questions, set(scoped)), place)
            define(name, pl.when(pl.col(scope_of(name)).fill_null(True)).then(pl.col(name)), place)
        categories = frozenset(name for name, column in spec.columns.items() if column.kind == "category")
        ordered = _in_order(definitions, set(scoped))
        return cls(ordered, levels, categories, derived_from, frozenset(sums), exemptions.derived)

    @cached_property
    def scoped(self) -> list[str]:
        """The variables that have an `applies_when`."""
        return list(filter(self.is_scoped, self.definitions))

    @cached_property
    def sums(self) -> dict[str, HouseholdSum]:
        return {name: each.over_household for name, each in self.definitions.items() if each.over_household}

    def summed(self, names: Iterable[str]) -> set[str]:
        """All that the household sums behind these variables are computed from."""
        sums = self.sums.keys() & self.sources(names) if self.sums else ()
        return self.sources(source for name in sums for source in self._inputs(name))

    def blanking(self, expression: pl.Expr) -> set[str]:
        """The variables whose value can decide whether an expression is blank, though they have one."""
        if expression.meta.is_column():
            name = expression.meta.output_name()
            if self._is_read(name):
                return self.sources([scope_of(name)])
            return self.blanking(self.definitions[name].expression)
        operator, operands = operation(expression)
        deciding = {
            "Plus": [],
            "Minus": [],
            "Mul": [],
            "COALESCE": [],
            "Div": operands[1:],
            "Case": operands[:1],
        }
        found = self.sources(name for each in deciding.get(operator, [expression]) for name in inputs(each))
        return found.union(*map(self.blanking, operands))

    def is_scoped(self, name: str) -> bool:
        return name in self._inputs(name)

    def follow_ups(self, filters: Iterable[str]) -> list[str]:
        """The variables whose `applies_when` depends on any of these."""
        moved = self._computed_from(filters)
        return [name for name in moved if self.is_scoped(name) and scope_of(name) in moved]

    def is_number(self, column: pl.Series) -> bool:
        """Whether a variable is an amount, and not text or a code."""
        return (
            column.dtype.is_numeric()
            and column.name not in self.categories
            and column.name not in self.levels
        )

    def sources(self, names: Iterable[str]) -> set[str]:
        """These variables, and all that they are computed from."""
        return reachable(names, self._inputs)

    def origins(self, name: str) -> set[str]:
        """The columns of the file that a variable is, or is derived from."""
        return _origins([name], self.derived_from)

    def own_origins(self, name: str) -> set[str]:
        """`origins` in a unit's own record, where a household sum stands for itself."""
        return _origins([name], self._in_record)

    def stored(self, names: Iterable[str]) -> set[str]:
        """The columns that any rows must hold for these variables to be computed, household sums included."""
        return {name for name in self._down_to(self.sums, names) if name in self.sums or self._is_read(name)}

    def read(self, names: Iterable[str]) -> set[str]:
        """The columns of the file that the whole sample must hold for these variables to be computed."""
        return set(filter(self._is_read, self.sources(names)))

    def following(self, names: Iterable[str]) -> Self:
        """Only the definitions whose values can change when these variables do."""
        return replace(self, definitions=self._computed_from(names))

    def resolve(self, frame: pl.DataFrame, names: Iterable[str] | None = None) -> pl.DataFrame:
        """The frame with every definition computed, or those that `names` need.

        It keeps the household sums that it holds. One that lacks them must be the whole sample.
        """
        held = {name for name in self.sums if frame.get_column(name, default=None) is not None}
        needed = self.definitions if names is None else self._in_turn(self._down_to(held, names))
        computed = dict[str, pl.Series]()
        for name, definition in needed.items():
            if name in held:
                continue
            # Each sees only its inputs, since every operation on a frame takes time for each column.
            known = (computed.get(each, frame.get_column(each, default=None)) for each in definition.inputs)
            columns = [column for column in known if column is not None]
            seen = pl.DataFrame(columns) if columns else frame
            if definition.over_household:
                computed[name] = definition.over_household.of_sample(seen).alias(name)
                continue
            compute = holds if definition.is_condition else evaluate
            computed[name] = compute(definition.expression, seen, definition.place).alias(name)
        return frame.with_columns(list(computed.values())) if computed else frame

    def resolve_sample(self, frame: pl.DataFrame, names: Iterable[str] | None = None) -> pl.DataFrame:
        """`resolve` for the whole sample after its values have changed, with household sums made anew."""
        return self.resolve(frame.drop(list(self.sums), strict=False) if self.sums else frame, names)

    def cells(self, frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        """The cell variables of a resolved frame. Not applicable counts as a value, and not as missing."""
        columns = []
        for name in names:
            column, scoped = frame[name], [each for each in self.own_origins(name) if scope_of(each) in frame]
            if scoped:
                outside = np.any([~applies(frame, each, if_undecided=True) for each in scoped], axis=0)
                marker = pl.select(pl.when(pl.Series(outside)).then(pl.lit("(not applicable)"))).to_series()
                column = labels(column).fill_null(marker)
            columns.append(column)
        return pl.DataFrame(columns) if columns else pl.DataFrame(height=frame.height)

    def views(self, names: Iterable[str], of: frozenset[str]) -> frozenset[str]:
        """The variables through which `names` depend on the variables `of`.

        Each is one of those variables, or is computed from just one of them.
        """
        own = of | {scope_of(name) for name in of}

        def is_view(name: str) -> bool:
            stored = self.stored([name])
            return name in of or (stored <= own and len(stored & of) == 1)

        return frozenset(filter(is_view, reachable(names, lambda n: () if is_view(n) else self._inputs(n))))

    def context(self, frame: pl.DataFrame, names: Iterable[str], of: frozenset[str]) -> pl.DataFrame:
        """All else that `names` depend on, beside the variables `of`, computed as far as it can be."""
        reached = reachable(names, lambda name: self._inputs(name) if self.stored([name]) & of else ())
        free = {name for name in reached if not self.stored([name]) & of}
        # A variable with a scope is defined by its own stored value.
        return self.resolve(frame, free).select(sorted(free | (set(filter(self.is_scoped, reached)) - of)))

    def declared(self, name: str, dtype: pl.DataType) -> pl.Series | None:
        """A category's declared levels, in their order and in the column's type."""
        if name not in self.levels:
            return None
        levels = labels(pl.Series(self.levels[name]))
        return levels if dtype == pl.String else natural_type(levels).cast(dtype)

    def natural_levels(self, name: str) -> pl.Series:
        """Declared levels, in the type that a column of them gets."""
        return natural_type(labels(pl.Series(self.levels[name])))

    def codes(self, frame: pl.DataFrame, name: str) -> Ints:
        """Each unit's level, counted in the declared order or else the sorted one; −1 if it is missing."""
        return encode(frame[name], self.declared(name, frame[name].dtype))[0]

    def _inputs(self, name: str) -> tuple[str, ...]:
        return self.definitions[name].inputs if name in self.definitions else ()

    def _is_read(self, name: str) -> bool:
        return name not in self.definitions or self.is_scoped(name)

    def _down_to(self, held: Collection[str], names: Iterable[str]) -> set[str]:
        """`sources`, without what only the `held` variables are computed from."""
        if not held:
            return self.sources(names)
        return reachable(names, lambda name: () if name in held else self._inputs(name))

    def _computed_from(self, names: Iterable[str]) -> dict[str, Definition]:
        def users(name: str) -> Sequence[str]:
            return self._users.get(name, ())

        return self._in_turn(reachable((user for name in names for user in users(name)), users))

    def _in_turn(self, names: set[str]) -> dict[str, Definition]:
        """The definitions of those of these names that have one, in the order they can be computed."""
        defined = sorted((name for name in names if name in self._turns), key=self._turns.__getitem__)
        return {name: self.definitions[name] for name in defined}

    @cached_property
    def _in_record(self) -> dict[str, list[str]]:
        return {name: sources for name, sources in self.derived_from.items() if name not in self.all_sums}

    @cached_property
    def _turns(self) -> dict[str, int]:
        return {name: turn for turn, name in enumerate(self.definitions)}

    @cached_property
    def _users(self) -> dict[str, list[str]]:
        """For each variable, the definitions that name it."""
        users: dict[str, list[str]] = {}
        for name, definition in self.definitions.items():
            for source in definition.inputs:
                users.setdefault(source, []).append(name)
        return users


@dataclass(frozen=True)
class _Exemptions:
    """Tells the blank values that add nothing to a household's sum from its gaps."""

    derived: Mapping[str, Definition]  # from a unit's own record
    scoped: set[str]

    def of(self, expression: pl.Expr) -> pl.Expr:
        """True where an item does not apply and no other is missing, or where a CASE has no value to give."""
        names = inputs(expression)
        if not names:
            return pl.lit(True)
        if expression.meta.is_column() and names[0] in self.derived:
            return self.of(self.derived[names[0]].expression)
        operator, operands = operation(expression)
        if operator == "Case":
            condition, value, otherwise = operands
            condition = condition.cast(pl.Boolean)
            is_decided = condition.is_not_null() | self._is_skipped(inputs(condition))
            return pl.when(condition).then(self.of(value)).otherwise(is_decided & self.of(otherwise))
        return self._is_skipped(names)

    def _is_skipped(self, names: Iterable[str]) -> pl.Expr:
        items = _origins(names, {name: list(each.inputs) for name, each in self.derived.items()})
        return _is_skipped(items, self.scoped) if items & self.scoped else pl.lit(False)


def _expression(rule: str | Cut | Within) -> pl.Expr:
    if isinstance(rule, Cut):
        return _classes(rule)
    return parse(rule.sql if isinstance(rule, Within) else rule)


def _classes(rule: Cut) -> pl.Expr:
    position = pl.sum_horizontal([pl.col(rule.cut) >= edge for edge in rule.breaks], ignore_nulls=False)
    levels = natural_type(labels(pl.Series(rule.levels)))
    return position.replace_strict(range(len(levels)), levels, default=None)


def _origins(names: Iterable[str], derived_from: Mapping[str, list[str]]) -> set[str]:
    return reachable(names, lambda name: derived_from.get(name, ())) - derived_from.keys()


def _scope(name: str, filter_questions: set[str], scoped: set[str]) -> pl.Expr:
    """A condition on a missing filter question is undecided, unless that question itself does not apply."""
    condition = pl.col(_condition_of(name))
    if not filter_questions & scoped:
        return condition
    # If none was skipped, the condition is missing through an undefined operation, and stays undecided.
    return condition.fill_null(pl.when(_is_skipped(filter_questions, scoped)).then(False))


def _is_skipped(items: set[str], scoped: set[str]) -> pl.Expr:
    """Whether some of these items do not apply, and all the others have a value."""
    skipped = {each: ~pl.col(scope_of(each)) for each in sorted(items & scoped)}
    settled = [pl.col(each).is_not_null() | skipped.get(each, False) for each in sorted(items)]
    return pl.all_horizontal(settled) & pl.any_horizontal(skipped.values())


def _in_order(definitions: dict[str, Definition], scoped: set[str]) -> dict[str, Definition]:
    graph = {
        name: [source for source in definition.inputs if source != name or name not in scoped]
        for name, definition in definitions.items()
    }
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = [name.partition(" ")[2] if name.startswith("\0") else name for name in error.args[1]]
        names = list(dict.fromkeys(cycle))
        cause = f"{with_and(names)} would be computed from {'each other' if names[1:] else 'itself'}"
        remedy = "Give a derived variable a new name, and keep a variable out of its own `applies_when`."
        raise SpecError.at(definitions[error.args[1][0]].place, cause, remedy) from None
    return {name: definitions[name] for name in order if name in definitions}
