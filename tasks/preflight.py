"""Faults that the spec and the file's header show, before any stage runs."""

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from surveyfill.errors import Fault, SpecError, suggest
from surveyfill.schemas.spec import Spec
from surveyfill.variables import Variables, scope_of

_Mentions = list[tuple[str, str]]


def check(spec: Spec, columns: Sequence[str], margins: Mapping[str, pl.DataFrame]) -> None:
    raked = [
        (key, name)
        for key, table in margins.items()
        for name in table["variable"].unique(maintain_order=True)
    ]
    mentions = [*spec.mentions(), *raked]
    if faults := [*_names(spec, set(columns), mentions), *_repeats(spec)]:
        raise SpecError(*faults)
    variables = Variables.of(spec)
    if faults := [
        *_changed(spec, variables),
        *_steps(spec, variables),
        *_fractional(spec, variables, mentions),
    ]:
        raise SpecError(*faults)


def _names(spec: Spec, columns: set[str], mentions: _Mentions) -> Iterator[Fault]:
    known = columns | spec.derive.keys()
    derived = [(f"derive.{name}", source) for name in spec.derive for source in spec.derived_from(name)]
    for place, name in dict.fromkeys([*mentions, *derived]):
        if name not in known:
            yield Fault(place, f"there is no variable `{name}`", suggest(name, sorted(known)))
        elif name not in columns and (
            place in ("data.id", f"columns.{name}") or place.endswith((".variables", ".blank"))
        ):
            yield Fault(
                place,
                f"{name} is derived, and this needs a column of the file",
                "Name a column that it is derived from.",
            )
    for name in spec.derive:
        if name in columns:
            yield Fault(
                f"derive.{name}",
                f"the file has a column {name} already",
                "Give the derived variable a new name.",
            )
        elif name == "*" or name[0] + name[-1] == "^$":
            yield Fault(f"derive.{name}", "this cannot be a variable's name", "Use letters, digits and _.")


def _repeats(spec: Spec) -> Iterator[Fault]:
    for key, names in (
        ("edits", [e.name for e in spec.edits]),
        ("estimates", [e.name for e in spec.estimates]),
    ):
        for index, name in enumerate(names):
            if name in names[:index]:
                yield Fault(
                    f"{key}.{index}.name", f"the name `{name}` is used twice", "Give each its own `name`."
                )
    for index, step in enumerate(spec.weighting):
        if index and step.needs_nonrespondents:
            cause = f"the first step leaves nonrespondents no weight, so `{step.method}` would do nothing"
            yield Fault(f"weighting.{index}", cause, "Make it the first step.")


def _changed(spec: Spec, variables: Variables) -> Iterator[Fault]:
    fixed = variables.sources(name for section in (spec.data, spec.design) for _, name in section.mentions())
    changed = [(f"edits.{i}.action", name) for i, edit in enumerate(spec.edits) for name in edit.blanked]
    changed += [
        (f"impute.{i}.variables", name) for i, step in enumerate(spec.impute) for name in step.variables
    ]
    for place, name in changed:
        if name in fixed:
            yield Fault(
                place,
                f"the id or the design rests on {name}, so it cannot change",
                "Correct it in the file.",
            )


def _steps(spec: Spec, variables: Variables) -> Iterator[Fault]:
    step_of: dict[str, int] = {}
    for index, step in enumerate(spec.impute):
        place = f"impute.{index}"
        for name in step.variables:
            if step_of.setdefault(name, index) != index:
                yield Fault(
                    f"{place}.variables", f"step {step_of[name]} fills {name} already", "Keep one of the two."
                )
        scopes = {
            spec.columns[name].applies_when if name in spec.columns else None for name in step.variables
        }
        if len(scopes) > 1:
            cause = "these variables differ in `applies_when`, so a donor may not have them all"
            yield Fault(f"{place}.variables", cause, "Give each a step of its own, the gate question first.")
        for cell in step.cells:
            if own := sorted(variables.origins(cell).intersection(step.variables)):
                yield Fault(
                    f"{place}.cells",
                    f"{cell} depends on {own[0]}, which this step fills",
                    "Remove it from `cells`.",
                )
    for name, index in step_of.items():
        for gate in sorted(variables.sources([scope_of(name)])):
            if step_of.get(gate, -1) > index:
                cause = f"whether {name} applies depends on {gate}, which is imputed later"
                yield Fault(f"impute.{index}", cause, f"Move the step for {gate} before this one.")


def _fractional(spec: Spec, variables: Variables, mentions: _Mentions) -> Iterator[Fault]:
    for place, name in mentions:
        section, _, rest = place.partition(".")
        if section == "weighting":
            steps, sources = spec.impute, variables.sources([name])
        elif section == "impute" and rest.endswith(".cells"):
            steps, sources = spec.impute[: int(rest.partition(".")[0])], variables.sources([name])
        else:
            continue
        for step in steps:
            if step.fractional and step.variables[0] in sources:
                cause = f"`{step.method}` gives a unit several values of {step.variables[0]}, "
                cause += f"and {name} needs one"
                yield Fault(
                    place, cause, f"Impute {step.variables[0]} with `hot_deck`, or use another variable."
                )
