"""Faults that the spec and the file's header show, before any stage runs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import polars as pl

from surveyfill.editing.fellegi_holt.contradictions import rule_faults
from surveyfill.errors import Fault, SpecError, suggest
from surveyfill.preflight.household_faults import household_faults
from surveyfill.preflight.publication_faults import publication_faults
from surveyfill.preflight.weighting_faults import weighting_faults
from surveyfill.run_data.weighting_inputs import margin_mentions
from surveyfill.schemas.sections.data import WAVE
from surveyfill.schemas.sections.estimates import source_faults
from surveyfill.schemas.sections.imputation import Auto, ImputeStep, by_wave
from surveyfill.schemas.sections.interactions import interaction_faults
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.spec import Spec
from surveyfill.variables.derived import Variables, scope_of

_OF_THE_FILE = ("data.id", "data.imputation", "data.wave", "data.numbers")
_Mentions = list[tuple[str, str]]


def check(spec: Spec, columns: Sequence[str], margins: Mapping[str, pl.DataFrame]) -> None:
    mentions = [*spec.mentions(), *margin_mentions(margins)]
    mentions += [("data.numbers", name) for name in spec.data.numbers or ()]
    if faults := [*_names(spec, set(columns), mentions), *_repeats(spec), *weighting_faults(spec, columns)]:
        raise SpecError(*faults)
    variables = Variables.of(spec)
    if faults := household_faults(spec, variables):
        raise SpecError(*faults)
    if faults := [
        *_changed(spec, variables),
        *dict.fromkeys(f for own in by_wave(spec.impute) for f in _steps(spec, own, variables)),
        *dict.fromkeys(
            f for own in by_wave(spec.impute) for f in _several_values(spec, own, variables, mentions)
        ),
        *rule_faults(spec, variables),
        *_assumptions(spec),
        *_unmeasured(spec),
        *source_faults(spec.estimates),
        *publication_faults(spec),
    ]:
        raise SpecError(*faults)


def _names(spec: Spec, columns: set[str], mentions: _Mentions) -> Iterator[Fault]:
    known = columns | spec.derive.keys()
    derived = [(f"derive.{name}", source) for name in spec.derive for source in spec.derived_from(name)]
    # Without the column that `data.wave` names there is no `wave` either, which is one fault.
    known |= {WAVE} if spec.data.wave not in (None, WAVE) else set()
    columns = columns | (known - spec.derive.keys())
    # With `each`, one slip is made in hundreds of entries.
    nearest = cache(lambda name: suggest(name, sorted(known)))
    for place, name in dict.fromkeys([*mentions, *derived]):
        is_changed = place.startswith(("impute", "edits")) and place.endswith((".variables", ".blank"))
        if name not in known:
            yield Fault(place, f"there is no variable `{name}`", nearest(name))
        elif name not in columns and (is_changed or place in _OF_THE_FILE):
            cause = f"{name} is derived, and this needs a column of the file"
            yield Fault(place, cause, "Name a column that it is derived from.")
        elif name not in columns and place == f"columns.{name}" and (keys := _checks_of(spec.columns[name])):
            cause = f"{name} is derived, and `{keys[0]}` needs a column of the file"
            yield Fault(place, cause, "A derived variable takes only `label` and `labels` here.")
    for name in spec.derive:
        if name in columns:
            cause = f"the file has a column {name} already"
            yield Fault(f"derive.{name}", cause, "Give the derived variable a new name.")
        elif name == "*" or name[0] + name[-1] == "^$":
            yield Fault(f"derive.{name}", "this cannot be a variable's name", "Use letters, digits and _.")


def _checks_of(column: Column) -> list[str]:
    return list(column.model_dump(exclude_defaults=True, exclude={"label", "labels"}))


def _repeats(spec: Spec) -> Iterator[Fault]:
    for key in ("edits", "estimates", "tables"):
        first: dict[str, int] = {}
        for index, name in enumerate(each.name for each in getattr(spec, key)):
            if first.setdefault(name, index) != index:
                cause = f"the name `{name}` is used twice"
                yield Fault(f"{key}.{index}.name", cause, "Give each its own `name`.")


def _changed(spec: Spec, variables: Variables) -> Iterator[Fault]:
    fixed = variables.sources(spec.fixed)
    changed = [(f"edits.{i}.action", name) for i, edit in enumerate(spec.edits) for name in edit.blanked]
    changed += [(f"impute.{i}.variables", n) for i, step in enumerate(spec.impute) for n in step.variables]
    for place, name in changed:
        if name in fixed:
            cause = f"the id or the design rests on {name}, so it cannot change"
            yield Fault(place, cause, "Correct it in the file.")


def _steps(spec: Spec, steps: Mapping[int, ImputeStep], variables: Variables) -> Iterator[Fault]:
    step_of: dict[str, int] = {}
    step: ImputeStep
    scoped = set(variables.scoped)
    # A wave's step leaves out what does not apply in that wave, so these apply to all its units.
    by_wave_alone = {n for n in scoped if spec.data.has_waves and variables.stored([scope_of(n)]) == {WAVE}}
    for index, step in steps.items():
        place = f"impute.{index}.variables"
        for name in step.variables:
            if step_of.setdefault(name, index) != index:
                yield Fault(place, f"step {step_of[name]} fills {name} already", "Keep one of the two.")
        filters = variables.stored(scope_of(name) for name in step.variables if name in scoped)
        scopes = {
            spec.columns.get(name, Column()).applies_when if name not in by_wave_alone else None
            for name in step.variables
        }
        is_split = isinstance(step, Auto)
        if (
            len(scopes) > 1
            and not is_split
            and not (step.copies if filters.intersection(step.variables) else step.is_chained)
        ):
            cause = "these variables differ in `applies_when`, so a donor may not have them all"
            yield Fault(place, cause, "Give each a step of its own, the filter question first.")
    for place, step in spec.steps.items():
        yield from _interaction_faults(place, step)
        for key, name in step.mentions():
            own = variables.origins(name).intersection(step.variables)
            if own and key in ("cells", *step.auxiliary_keys):
                cause = f"{name} depends on {min(own)}, which this step fills"
                yield Fault(f"{place}.{key}", cause, f"Remove it from `{key}`.")
        for name in step.same_within or ():
            if own := variables.origins(name) & step_of.keys():
                cause = f"{min(own)} is imputed, so it cannot say which units belong together"
                yield Fault(f"{place}.same_within", cause, "Name a column that identifies the household.")
    for name, index in step_of.items():
        for question in sorted(variables.sources([scope_of(name)])):
            if step_of.get(question, -1) > index:
                cause = f"whether {name} applies depends on {question}, which is imputed later"
                yield Fault(f"impute.{index}", cause, f"Move the step for {question} before this one.")


def _several_values(
    spec: Spec, steps: Mapping[int, ImputeStep], variables: Variables, mentions: _Mentions
) -> Iterator[Fault]:
    """Cells, auxiliaries and the weighting need one value a unit. A multiple step has one at a time."""
    # Two steps may fill one variable, which is a fault of its own.
    spreading = defaultdict[str, list[int]](list)
    for index, step in steps.items():
        for name in step.variables if step.fractional or step.is_multiple else ():
            spreading[name].append(index)
    for place, name in mentions:
        section, _, rest = place.partition(".")
        if section == "weighting":
            before, is_multiple = len(spec.impute), False
        elif section == "impute" and not rest.endswith(".variables") and int(rest.partition(".")[0]) in steps:
            before = int(rest.partition(".")[0])
            # `auto` is multiple where it has to be.
            is_multiple = spec.impute[before].is_multiple or isinstance(spec.impute[before], Auto)
        else:
            continue
        sources = variables.sources([name])
        for index in sorted({index for source in sources for index in spreading[source] if index < before}):
            if (step := spec.impute[index]).fractional or not is_multiple:
                spread = min(sources.intersection(step.variables))
                cause = f"`{step.method}` gives a unit several values of {spread}, and {name} needs one"
                also = ", make this step multiple too" * (step.is_multiple and section == "impute")
                yield Fault(place, cause, f"Impute {spread} with `hot_deck`{also}, or use another variable.")


def _unmeasured(spec: Spec) -> Iterator[Fault]:
    if spec.gates.max_bias is not None and not spec.checks.bias:
        cause = "the bias check is turned off, so this gate would have nothing to measure"
        yield Fault("gates.max_bias", cause, "Remove the gate, or `checks: {bias: false}`.")


def _assumptions(spec: Spec) -> Iterator[Fault]:
    filling = defaultdict[str, list[ImputeStep]](list)
    for step in spec.steps.values():
        for name in step.variables:
            filling[name].append(step)
    for model, assumptions in spec.sensitivity.items():
        for name, assumption in assumptions.items():
            place = f"sensitivity.{model}.{name}"
            if not (steps := filling[name]):
                remedy = "An assumption is about imputed values: add a step for it."
                yield Fault(place, f"no step imputes {name}", remedy)
            for step in (each for each in steps if assumption.odds and not each.takes_odds):
                cause = f"this `{step.method}` step cannot draw {name} at other odds"
                remedy = "Impute it alone by `hot_deck`, `fefi`, `abb` or `logistic`, or in `chained`."
                yield Fault(f"{place}.odds", cause, remedy)


def _interaction_faults(place: str, step: ImputeStep) -> Iterator[Fault]:
    may_cross_own = step.is_chained or step.copies
    own = [name for name in step.variables if any(name in names for names in step.crossed())]
    if own and not may_cross_own:
        cause = f"this step fills {own[0]}, so `{step.method}` cannot predict from an interaction with it"
        remedy = "Impute it by `pmm`, or put the interaction's other variables in `cells`."
        yield Fault(f"{place}.interactions", cause, remedy)
    else:
        yield from interaction_faults(
            place, step.crossed(), [*step.auxiliaries, *step.variables * may_cross_own]
        )
