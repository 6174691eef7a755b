"""The change to the spec that would mend an estimate's bias."""

from collections.abc import Callable, Iterator, Sequence

from surveyfill.errors import with_and
from surveyfill.estimation.bias.check import imputed_in
from surveyfill.estimation.totals.completed import Completed
from surveyfill.imputation.auto.relations import interactions_for, related
from surveyfill.imputation.steps import Steps
from surveyfill.imputation.trials.odds import MOST_VALUES
from surveyfill.schemas.sections.data import WAVE
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.imputation import ImputeStep, Pmm, Regressing


def remedy(
    sources: Sequence[Estimate],
    data: Completed,
    steps: Steps,
    differing: Callable[[frozenset[str]], list[str]],
) -> str:
    """For an estimate that rests on `sources`. `differing` names where the recipients stand out."""
    variables, wanted = steps.variables, dict[str, list[str]]()
    for options in sources:
        named = [name for _, name in options.mentions()]
        imputed = imputed_in(data, variables.sources(named))
        for name, others in related(named, imputed, variables).items():
            ruled = sorted(steps.tied_to(steps.fillers(name)[0]) - {name})
            wanted[name] = [*wanted.get(name, ()), *others, *ruled]
    found = [text for name, others in wanted.items() for text in _changes(name, others, data, steps)]
    found = found or [text for name in wanted for text in _for_interactions(name, sources, data, steps)]
    found = found or [t for name in wanted for t in _changes(name, differing(frozenset([name])), data, steps)]
    if found:
        return ", and ".join(found[:2])
    name = min(wanted, key=lambda name: steps.fillers(name)[0])
    index = steps.fillers(name)[0]
    if steps.options[index].chosen_by:
        return f"name the variables that {name} depends on in `predictors` of its `auto` step"
    return f"use finer `cells`, or `method: auto`, in {steps.places[index]}"


def _for_interactions(name: str, sources: Sequence[Estimate], data: Completed, steps: Steps) -> Iterator[str]:
    """A step that only adds up its predictors' effects needs the interaction in its model or its cells."""
    index = steps.fillers(name)[0]
    step, place = steps.options[index], steps.places[index]
    for names in interactions_for(name, sources, steps.variables):
        left = [other for other in names if other not in step.cells]
        if len(left) < 2 or set(left) in map(set, step.crossed()):
            continue
        others = [other for other in left if other != name]
        cells = [other for other in others if _makes_cells(other, data)][: len(left) - 1]
        can_cross = isinstance(step, Pmm if name in left else Regressing)
        if len(cells) == len(left) - 1 and not _any_later(others, index, steps):
            yield f"add {with_and(cells)} to `cells` of {place}, which keeps the interaction"
        elif can_cross and all(_uses(step, other) for other in others):
            yield f"add `[{', '.join(left)}]` to `interactions` of {place}"
        elif not step.chosen_by:
            yield f"impute {name} by `method: auto` in {place}, which keeps the interaction"


def _changes(name: str, others: Sequence[str], data: Completed, steps: Steps) -> Iterator[str]:
    """For the variable's first step in each wave."""
    first = {steps.wave[index]: index for index in reversed(steps.fillers(name))}
    each = (_changes_to(index, name, others, data, steps) for index in sorted(first.values()))
    return iter(dict.fromkeys(text for own in each for text in own))


def _changes_to(index: int, name: str, others: Sequence[str], data: Completed, steps: Steps) -> Iterator[str]:
    step, place = steps.options[index], steps.places[index]
    missed = [other for other in dict.fromkeys(others) if not _uses(step, other)]
    if not step.uses_respondents:
        yield f"take {name} from this sample's donors in {place}, and not from another file"
    elif not missed:
        yield from [f"use a method that draws values, such as `pmm`, in {place}"] * (not step.draws)
    elif step.auxiliary_keys in (("predictors",), ("on",)) and not _any_later(missed, index, steps):
        yield f"add {with_and(missed)} to `{step.auxiliary_keys[0]}` of {place}"
    elif all(_makes_cells(other, data) for other in missed) and not _any_later(missed, index, steps):
        yield f"add {with_and(missed)} to `cells` of {place}"
    else:
        yield f"impute {name} by `method: auto`, with {with_and(missed)} among its `predictors`, in {place}"


def _uses(step: ImputeStep, name: str) -> bool:
    is_joint = step.fractional or step.is_chained
    return name in (*[WAVE] * bool(step.waves), *step.cells, *step.auxiliaries, *step.variables * is_joint)


def _any_later(names: Sequence[str], index: int, steps: Steps) -> bool:
    """Whether any is still to be imputed, or has several values, so that the step cannot simply take it."""
    each = ((other, steps.options[other]) for other in steps.filling(names, steps.wave[index]))
    return any(
        at >= index or s.fractional or s.is_multiple > steps.options[index].is_multiple for at, s in each
    )


def _makes_cells(name: str, data: Completed) -> bool:
    column = data.resolved[name]
    return not data.variables.is_number(column) or column.n_unique() <= MOST_VALUES
