"""A spec with its patterns, ranges and `each` written out, as it would be by hand."""

import copy
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from surveyfill.errors import Fault, SpecError, listed
from surveyfill.schemas.name_patterns import KnownNames
from surveyfill.schemas.origin import Moves, Origin, Written, place_before
from surveyfill.schemas.sections.each import EACH, ForEach, is_short
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.imputation import Chained, ImputeStep
from surveyfill.schemas.sections.publication import Table
from surveyfill.schemas.sections.section import Mention, Section, Sql, as_list, named
from surveyfill.schemas.spec import Spec, reachable
from surveyfill.schemas.spec_faults import describe
from surveyfill.schemas.sql.expressions import as_sql_name
from surveyfill.schemas.sql.tokens import renamed

_Keys = dict[str, Any]
_File = TypeVar("_File")
# The keys whose variables are changed or read anew, and so must be columns of the file.
_CHANGED = ("action.blank", "numbers", "id")


@dataclass(frozen=True)
class Rewritten:
    """A spec in which some entries have become several, as those with `each` and `auto` do."""

    spec: Spec
    moves: Moves

    def rekeyed(self, files: Mapping[str, _File]) -> dict[str, _File]:
        """From the keys that the files had before, since a step's file is known by the step's number."""
        others = {key: file for key, file in files.items() if not key.startswith("impute.")}
        return others | {key: files[place_before(key, self.moves)] for key in self.spec.source_files}


def expanded(spec: Spec, columns: Sequence[str]) -> Rewritten:
    """`columns` are the file's, in its order. A fault has the place at which it was written.

    A spec that has no short form is given back as it is.
    """
    expansion = _Expansion(spec, KnownNames(columns, spec.derive))
    document = {key: expansion.section(key) for key in Spec.model_fields}
    if expansion.faults:
        raise SpecError(*dict.fromkeys(expansion.faults))
    if not expansion.changed:
        return Rewritten(spec, {})
    changed = {key: document[key] for key in expansion.changed}
    with Origin().after(expansion.moves).locating():
        try:
            checked = Spec.model_validate(changed)
        except ValidationError as error:
            raise SpecError(*(describe(found, changed) for found in error.errors())) from None
    return Rewritten(spec.model_copy(update={key: getattr(checked, key) for key in changed}), expansion.moves)


def names_in_full(spec: Spec) -> list[str]:
    """Every name that the spec has for a variable, those of `each` among them."""
    entries = (entry for key in Spec.model_fields for entry in as_list(getattr(spec, key)))
    names = [name for entry in entries if isinstance(entry, ForEach) for name in entry.each or ()]
    names += [name for _, name in spec.mentions()] + (spec.data.numbers or [])
    return names + [source for name in spec.derive for source in spec.derived_from(name)]


def as_written(section: Section) -> _Keys:
    """Without the defaults, which would take the place of what a pattern says."""
    return section.model_dump(mode="json", exclude_unset=True)


class _Expansion:
    def __init__(self, spec: Spec, known: KnownNames) -> None:
        self.spec, self.known = spec, known
        self.faults: list[Fault] = []
        self.moves: dict[str, Written] = {}
        self.changed: set[str] = set()
        # For the name of an estimate with `each`: the name that it gets for each variable.
        self._families: dict[str, dict[str, str]] = {}
        self._single: set[str] = set()  # the names of the other estimates
        self._imputed = {name for step in spec.impute for name in step.each or step.variables}
        self._sources = cache(lambda name: reachable([name], spec.derived_from))

    def section(self, key: str) -> Any:
        """An entry that stays as it is keeps its checked form, and a changed one becomes plain keys."""
        value = getattr(self.spec, key)
        if key == "columns":
            return self._by_variable(key, value, self.known.columns)
        if key == "sensitivity":
            imputed = self._all_imputed() if value else set()
            return {name: self._by_variable(f"{key}.{name}", own, imputed) for name, own in value.items()}
        if isinstance(value, list):
            return self._list(key, value)
        if isinstance(value, dict):
            return {name: self._alone(f"{key}.{name}", entry) for name, entry in value.items()}
        return self._alone(key, value)

    def _list(self, key: str, entries: Sequence[Section]) -> list[Section | _Keys]:
        made: list[Section | _Keys] = []
        moves: dict[str, Written] = {}
        for index, entry in enumerate(entries):
            # These keys are most often left out, so what they hold was written under `each`.
            subjects = [
                own for own in ("variable", "variables") if as_list(getattr(entry, own, None)) == [EACH]
            ]
            for keys, written in self._entries(f"{key}.{index}", entry):
                place = f"{key}.{len(made)}"
                moves[place] = written
                for own in subjects if written.variable else ():
                    moves[f"{place}.{own}"] = replace(written, place=f"{written.place}.{EACH}")
                made.append(keys)
        self.moves |= moves if key in self.changed else {}
        return made

    def _all_imputed(self) -> set[str]:
        names = set(self._imputed)
        for word in filter(self.known.is_short, self._imputed):
            # Its step tells of a pattern that matches nothing.
            with suppress(SpecError):
                names.update(self.known.matches(word, ""))
        return names

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        try:
            yield
        except SpecError as error:
            self.faults += error.faults

    def _alone(self, place: str, entry: Any) -> Any:
        for made, written in self._entries(place, entry) if isinstance(entry, Section) else ():
            self.moves |= {place: written} if written.matched else {}
            return made
        return entry

    def _entries(self, place: str, entry: Section) -> list[tuple[Section | _Keys, Written]]:
        """Those that one entry stands for."""
        mentions = list(dict.fromkeys(_mentions(entry)))
        short = list(dict.fromkeys(key for key, name in mentions if self.known.is_short(name)))
        made: list[tuple[Section | _Keys, Written]] = []
        with self._collecting():
            variables = self._variables(place, entry, mentions)
            short = [key for key in short if not _is_expression(entry, key)]
            if not variables and isinstance(entry, Estimate):
                self._single.add(entry.name)
            if not (variables or short or _has_short_models(entry)):
                return [(entry, Written(place))]
            self.changed.add(place.partition(".")[0])
            template = {key: value for key, value in as_written(entry).items() if key != EACH}
            placed = {key: _is_expression(entry, key) for key, name in mentions if name == EACH}
            variable: str | None
            for variable in variables or (None,):
                keys = copy.deepcopy(template)
                if variable:
                    self._put(variable, entry, keys, placed)
                matched = self._write_lists(place, entry, keys, short)
                self._write_models(place, keys)
                written = Written(place, variable, len(variables), frozenset(() if variable else matched))
                made.append((keys, written))
        return made

    def _variables(self, place: str, entry: Section, mentions: Sequence[Mention]) -> list[str]:
        """Those that the entry is repeated for, if any."""
        followed = self._followed(entry)
        words = entry.each if isinstance(entry, ForEach) else None
        if words and not followed and all(name != EACH for _, name in mentions):
            cause = "nothing in this entry takes the variables of `each`"
            remedy = "Write `each` where the variable belongs, as in `by: [each]` or `rule: each >= 0`."
            raise SpecError.at(f"{place}.each", cause, remedy)
        if words and isinstance(entry, ImputeStep):
            return self._to_impute(f"{place}.each", words)
        variables = (
            self._listed(f"{place}.each", words) if words else [n for f in followed.values() for n in f]
        )
        for name, family in followed.items():
            if absent := [variable for variable in variables if variable not in family]:
                cause = f"`{name}` is not estimated for {listed(absent)}"
                remedy = "Estimates are paired by their variable. List those that they share under `each`."
                raise SpecError.at(f"{place}.of", cause, remedy)
        return list(dict.fromkeys(variables))

    def _followed(self, entry: Section) -> dict[str, dict[str, str]]:
        """The estimates with `each` that this one compares."""
        sources = entry.sources() if isinstance(entry, Estimate) else ()
        return {
            name: self._families[name]
            for name in sources
            if name in self._families and name not in self._single
        }

    def _put(self, variable: str, entry: Section, keys: _Keys, placed: Mapping[str, bool]) -> None:
        """In place: the entry for one variable. `placed` says of each key with `each` whether it is SQL."""
        for key, is_expression in placed.items():
            holder, last = _holder(keys, key)
            if is_expression:
                holder[last] = renamed(holder[last], EACH, as_sql_name(variable))
            elif isinstance(holder[last], list):
                holder[last] = [variable if name == EACH else name for name in holder[last]]
            elif holder[last] == EACH:
                holder[last] = variable
        if EACH in keys.get("models", ()):
            keys["models"][variable] = keys["models"].pop(EACH)
        for names in keys.get("interactions") or ():
            names[:] = [variable if name == EACH else name for name in names]
        if keys.get("between") == EACH:
            keys["between"] = variable
        if followed := self._followed(entry):
            keys["of"] = [followed[name][variable] if name in followed else name for name in keys["of"]]
        if "name" in keys:
            words = keys["name"].split("_")
            words += [] if EACH in words else [EACH]
            keys["name"] = "_".join(variable if word == EACH else word for word in words)
        if isinstance(entry, Estimate):
            self._families.setdefault(entry.name, {})[variable] = keys["name"]

    def _write_lists(self, place: str, entry: Section, keys: _Keys, short: Sequence[str]) -> set[str]:
        """In place. Gives the names that these keys then hold."""
        names = set[str]()
        for key in short:
            holder, last = _holder(keys, key)
            words, own = as_list(holder[last]), f"{place}.{key}"
            if isinstance(entry, Table) and key == "nets":
                nets = self._keys_of(own, entry.nets, set(keys["rows"]), "are not among its `rows`")
                holder[last] = {
                    name: {net: codes for word in words for net, codes in entry.nets[word].items()}
                    for name, words in nets.items()
                }
                continue
            if not _takes_list(entry, key):
                word = next(name for at, name in _mentions(entry) if at == key and self.known.is_short(name))
                also = " For an entry for each, list them under `each`." * isinstance(entry, ForEach)
                cause = f"`{word}` stands for several variables, and this takes one"
                raise SpecError.at(own, cause, f"Name one.{also}")
            if isinstance(entry, ImputeStep) and last == "variables":
                holder[last] = self._to_impute(f"{place}.variables", words)
            elif key in _CHANGED:
                holder[last] = self._listed(own, words, self.known.columns.__contains__, "are derived")
            else:
                holder[last] = self._beside_subject(own, words, entry, keys, last)
            names.update(holder[last])
        return names

    def _to_impute(self, place: str, words: Sequence[str]) -> list[str]:
        """A variable that a step names in full is left to that step."""

        def is_free(name: str) -> bool:
            return name in self.known.columns and (name not in self._imputed or name in words)

        return self._listed(place, words, is_free, "are derived, or named by other steps")

    def _beside_subject(
        self, place: str, words: Sequence[str], entry: Section, keys: _Keys, key: str
    ) -> list[str]:
        """A variable neither predicts itself nor makes its own cells."""
        if isinstance(entry, ImputeStep):
            filled = set(keys["variables"])
            others = "depend on what this step fills"
            return self._listed(place, words, lambda name: filled.isdisjoint(self._sources(name)), others)
        subject = keys.get("variable", keys.get("outlier"))
        return self._listed(place, words, lambda name: name != subject, "are this entry's own")

    def _listed(
        self, place: str, words: Sequence[str], keeps: Callable[[str], bool] | None = None, others: str = ""
    ) -> list[str]:
        """Each variable once. A pattern gives those that it `keeps`, and `others` says what the rest are."""
        names: list[str] = []
        for word in words:
            if not self.known.is_short(word):
                names.append(word)
            elif kept := list(filter(keeps, self.known.matches(word, place))):
                names += kept
            else:
                matches = listed(self.known.matches(word, place))
                cause = f"`{word}` stands only for variables that {others}: {matches}"
                raise SpecError.at(place, cause, "Change it, or leave it out.")
        return list(dict.fromkeys(names))

    def _write_models(self, place: str, step: _Keys) -> None:
        """In place, for a step and its fallbacks."""
        if models := step.get("models"):
            filled = step["variables"]
            words = self._keys_of(f"{place}.models", models, set(filled), "this step does not fill")
            step["models"] = {name: models[own[-1]] for name, own in words.items()}
            for name in (name for name in words if name not in filled):
                cause = f"`models` names {name}, which is not among the step's `variables`"
                raise SpecError.at(place, cause, "Correct the spec there.")
        if step.get("fallback"):
            self._write_models(f"{place}.fallback", step["fallback"])

    def _keys_of(
        self, place: str, words: Iterable[str], among: Container[str], others: str
    ) -> dict[str, list[str]]:
        """For each variable, the keys that stand for it: the patterns in their order, and then its name."""
        keys: dict[str, list[str]] = {}
        for word in words:
            with self._collecting():
                for name in self._listed(f"{place}.{word}", [word], among.__contains__, others):
                    keys.setdefault(name, []).append(word)
        return {name: sorted(own, key=name.__eq__) for name, own in keys.items()}

    def _by_variable(
        self, place: str, entries: Mapping[str, Section], among: Container[str]
    ) -> Mapping[str, Any]:
        """Where several entries stand for a variable their keys are joined, and the last has its way."""
        if not any(map(self.known.is_short, entries)):
            return entries
        self.changed.add(place.partition(".")[0])
        written = {word: as_written(entry) for word, entry in entries.items()}
        others = "are derived" if place == "columns" else "no step imputes"
        words_of = self._keys_of(place, entries, among, others)
        copies = Counter(word for words in words_of.values() for word in words)
        joined: dict[str, _Keys] = {}
        for name, words in words_of.items():
            for word in words:
                joined[name] = joined.get(name, {}) | written[word]
                whole = Written(f"{place}.{word}", name if word != name else None, copies[word])
                self.moves[f"{place}.{name}"] = whole
                self.moves |= {
                    f"{place}.{name}.{key}": replace(whole, place=f"{whole.place}.{key}")
                    for key in written[word]
                }
        return joined


def _mentions(entry: Section) -> Iterator[Mention]:
    """With `data.numbers`, which names variables without needing them in the sample."""
    yield from entry.mentions()
    yield from named("numbers", *getattr(entry, "numbers", None) or ())


def _has_short_models(entry: Section) -> bool:
    """Whether a step's `models` could not be checked against its variables without the file."""
    steps = entry.chain("").values() if isinstance(entry, ImputeStep) else ()
    return any(
        is_short(name)
        for s in steps
        if isinstance(s, Chained) and s.models
        for name in [*s.variables, *s.models]
    )


def _holder(keys: _Keys, key: str) -> tuple[_Keys, str]:
    """The mapping that holds a dotted key, and the key's name there."""
    while key not in keys:
        first, _, key = key.partition(".")
        keys = keys[first]
    return keys, key


def _declaration(section: Section, key: str) -> list[Any]:
    """All that the type of a dotted key is made of."""
    first, _, rest = key.partition(".")
    name, field = next((n, f) for n, f in type(section).model_fields.items() if (f.alias or n) == first)
    if rest and isinstance(inner := getattr(section, name), Section):
        return _declaration(inner, rest)
    parts = [field.annotation, *field.metadata]
    for part in parts:
        parts += get_args(part)
    return parts


def _is_expression(section: Section, key: str) -> bool:
    return get_args(Sql)[-1] in _declaration(section, key)


def _takes_list(section: Section, key: str) -> bool:
    return any(get_origin(part) is list for part in _declaration(section, key))
