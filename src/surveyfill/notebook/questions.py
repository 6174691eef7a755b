"""The estimates of one call, and how they join those that were asked for before."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Self

from surveyfill.errors import Fault, SpecError, SurveyfillError
from surveyfill.notebook.arguments import plain
from surveyfill.schemas.expansion import as_written, expanded
from surveyfill.schemas.loading import load
from surveyfill.schemas.origin import place_before
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.publication import Table
from surveyfill.schemas.sections.section import as_list
from surveyfill.schemas.spec import Spec, reachable
from surveyfill.schemas.sql.tokens import quoted, renamed
from surveyfill.variables.levels import respellings


@dataclass(frozen=True)
class Questions:
    every: dict[str, Estimate]  # of all calls so far, by name; a comparison comes after its sources
    own: dict[str, str]  # the names of this call's, each with the place that a fault of it gets

    @classmethod
    def of(cls, given: Any, spec: Spec, columns: Sequence[str]) -> Self:
        """`given` is the keys of one estimate, or a list of them. `spec` has the earlier ones."""
        is_one = isinstance(given, Mapping)
        entries = plain([given] if is_one else given, "estimates", {})
        if not isinstance(entries, list) or not entries:
            remedy = (
                "Pass the keys of one, as in `{'statistic': 'mean', 'variable': 'age'}`, or a list of such."
            )
            raise SpecError.at("estimates", "no estimate is given", remedy)
        places = [""] if is_one else [f"estimates.{index}" for index in range(len(entries))]
        with placing(places):
            known = [*columns, *spec.derive]
            written = _checked([_respelled(each, known) for each in _checked(entries)])
            whole = expanded(Spec(derive=spec.derive).model_copy(update={"estimates": written}), columns)
        numbers = [
            int(place_before(f"estimates.{index}", whole.moves).split(".")[1])
            for index in range(len(whole.spec.estimates))
        ]
        stated = {
            each.name for each, at in zip(whole.spec.estimates, numbers, strict=True) if "name" in entries[at]
        }
        made, became = cls({each.name: each for each in spec.estimates}, {}), dict[str, str]()
        each: Estimate
        for each, at in zip(whole.spec.estimates, numbers, strict=True):
            name = each.name
            if each.sources():
                each = each.model_copy(update={"of": [became.get(of, of) for of in each.sources()]})
            if "name" not in entries[at]:
                each = made._named(each, stated)
            elif name in made.own:
                raise SpecError.at(
                    f"estimates.{at}.name", f"the name `{name}` is used twice", "Give each its own."
                )
            if "name" in entries[at] or name not in stated:
                became[name] = each.name
            made._add(each, places[at])
        return made

    @property
    def needed(self) -> list[Estimate]:
        return with_sources(list(self.own), self.every)

    def _named(self, estimate: Estimate, stated: set[str]) -> Estimate:
        """Under the first name that is free, or that the same estimate has already."""
        fuller = "_by_".join([estimate.name, *filter(None, ["_".join(estimate.by)])])
        names = (
            [estimate.name, fuller][number] if number < 2 else f"{fuller}_{number}" for number in count()
        )
        tried = (estimate.model_copy(update={"name": name}) for name in names if name not in stated)
        return next(each for each in tried if self.every.get(each.name, each) == each)

    def _add(self, estimate: Estimate, place: str) -> None:
        """One that has an earlier one's name replaces it, as when a cell is edited and run again."""
        if self.every.get(estimate.name, estimate) != estimate:
            users = reachable(
                [estimate.name], lambda of: [n for n, e in self.every.items() if of in e.sources()]
            )
            if lost := sorted(users & self.own.keys()):
                cause = f"`{lost[0]}` is of the earlier estimate that has this name"
                raise SpecError.at(f"{place}.name", cause, "List this one first, or give it another name.")
            for name in users:
                del self.every[name]
        self.every[estimate.name] = estimate
        self.own.setdefault(estimate.name, place)


def table_of(given: Mapping[str, Any], spec: Spec, columns: Sequence[str]) -> Table:
    """Without a name it gets the first of table, table_2 and so on that no other table of `spec` has."""
    with placing([""], "tables"):
        [table] = load({"tables": plain([{"name": "table", **given}], "tables", {})})[0].tables
        written = load({"tables": [_respelled(table, [*columns, *spec.derive])]})[0].tables
        [table] = expanded(Spec(derive=spec.derive, tables=written), columns).spec.tables
    if "name" in given:
        return table
    earlier = {each.name: each for each in spec.tables}
    tried = (table.model_copy(update={"name": "table" + f"_{number}" * (number > 1)}) for number in count(1))
    return next(each for each in tried if earlier.get(each.name, each) == each)


def with_sources(names: Sequence[str], every: Mapping[str, Estimate]) -> list[Estimate]:
    needed = reachable(names, lambda name: every[name].sources() if name in every else ())
    return [each for name, each in every.items() if name in needed]


@contextmanager
def placing(places: Sequence[str], key_of_list: str = "estimates") -> Iterator[None]:
    """A fault in one of a list of entries gets that one's place. Of a single one, it is the argument."""

    def placed(fault: Fault) -> Fault:
        section, number, key = [*fault.place.split(".", 2), "", ""][:3]
        if section != key_of_list or not number.isdecimal() or int(number) >= len(places):
            return fault
        return replace(fault, place=".".join(filter(None, [places[int(number)], key])))

    try:
        yield
    except SurveyfillError as error:
        raise type(error)(*dict.fromkeys(map(placed, error.faults))) from None


def _checked(entries: list[Any]) -> list[Any]:
    return load({"estimates": entries})[0].estimates


def _respelled(estimate: Estimate | Table, known: Sequence[str]) -> dict[str, Any]:
    """Its keys, with each variable in the survey's letter case.

    A spec renames the column instead, but an earlier call may have named it as it is.
    """
    keys = as_written(estimate)
    others = ((key, name) for key in ("each", "between") for name in as_list(keys.get(key) or []))
    for place, name in dict.fromkeys([*estimate.mentions(), *others]):
        for right in respellings(known, [name]) if name not in known else ():
            key, _, inner = place.partition(".")
            if key == "where":
                keys[key] = renamed(keys[key], name, quoted(right))
            elif key == "totals":
                keys[key][inner] = renamed(keys[key][inner], name, quoted(right))
            elif isinstance(keys[key], dict):
                keys[key] = {right if each == name else each: value for each, value in keys[key].items()}
            else:
                names = [right if each == name else each for each in as_list(keys[key])]
                keys[key] = names if isinstance(keys[key], list) else names[0]
    return keys
