"""The biases that an imputation can give an estimate, and that no standard error counts."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from surveyfill.errors import with_and
from surveyfill.estimation.totals.completed import Completed
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sql.expressions import holds, parse
from surveyfill.variables.derived import scope_of

_ADD = "Add it to the step's `cells` or `predictors`."
_FINER = "Use finer classes, or a method that takes the value itself, such as `pmm`."


def biases(options: Estimate, place: str, data: Completed) -> Iterator[str]:
    measures = [name for _, name in options.measures()]
    yield from _from_other_files(measures, data)
    used = _used(measures, data)
    for name in options.by:
        if (through := _missed(name, data.resolved[name], used, data)) is not None:
            yield _shrunk(name, through, "differences between its domains are shrunk")
    if options.where and used:
        yield from _of_the_domain(options, place, used, data)
    pairs = [*options.relations(), *((second, first) for first, second in options.relations())]
    for name in dict.fromkeys(first for first, _ in pairs):
        yield from _of_relations(name, [second for first, second in pairs if first == name], data)


def _from_other_files(measures: Iterable[str], data: Completed) -> Iterator[str]:
    measured = _origins(measures, data)
    for step in data.filling(measured):
        if not step.options.uses_respondents:
            yield (
                f"`{step.options.method}` takes {with_and(sorted(measured & set(step.options.variables)))} "
                "from another file. Any change since then is a bias that the standard error leaves out. "
                "Add a `sensitivity` model to see what it would do."
            )


def _of_the_domain(options: Estimate, place: str, used: list[set[str]], data: Completed) -> Iterator[str]:
    """A condition does no harm where it only says who has the measure, or where it is on the measure."""
    frame, measures = data.resolved, [name for _, name in options.measures()]
    inside = holds(parse(options.where or ""), frame, f"{place}.where")
    blank = np.any([frame[name].is_null().to_numpy() for name in measures], axis=0)
    inside = inside.set(pl.Series(blank | (data.weights.full <= 0)), None)
    if inside.all():
        return
    own = data.variables.sources([*measures, *map(scope_of, measures)])
    names = [name for key, name in options.mentions() if key == "where" and name not in own]
    for name in names:
        values = inside if len(names) == 1 else frame[name]
        if (through := _missed(name, values, used, data)) is not None:
            yield _shrunk(name, through, "the estimate is drawn towards that of the units outside its domain")


def _of_relations(name: str, others: list[str], data: Completed) -> Iterator[str]:
    used = _used([name], data)
    missed = {other: _missed(other, data.resolved[other], used, data) for other in others}
    if ignored := [other for other, through in missed.items() if through == []]:
        yield (
            f"{name} was imputed without regard to {with_and(ignored)}, which weakens their relation. "
            f"Add {with_and(ignored)} to the step's `cells` or `predictors`."
        )
    for other, through in missed.items():
        if through:
            yield _shrunk(other, through, f"its relation to {name} is weakened")


def _shrunk(name: str, through: list[str], effect: str) -> str:
    if through:
        return f"the imputation used {name} only through {with_and(through)}, so {effect}. {_FINER}"
    return f"the imputation did not use {name}, so {effect}. {_ADD}"


def _origins(names: Iterable[str], data: Completed) -> set[str]:
    return {source for name in names for source in data.variables.origins(name)}


def _used(measures: Iterable[str], data: Completed) -> list[set[str]]:
    """For each step that filled a measure: the variables that it matched on, or filled along with it."""
    measured, found = _origins(measures, data), []
    for step in data.filling(measured):
        if step.varies:
            related = step.options.fractional or step.options.is_chained or len(step.options.variables) == 1
            along = {
                name
                for name in step.options.variables
                if related or step.filled({name})[step.filled(measured)].all()
            }
            found.append(along | {name for key, name in step.options.mentions() if "variables" not in key})
    return found


def _missed(name: str, values: pl.Series, used: list[set[str]], data: Completed) -> list[str] | None:
    """None if each step's variables settle these values. Else those that tell something of them, if any."""
    origins = data.variables.origins(name)
    for names in used:
        through = sorted(each for each in names if data.variables.origins(each) & origins)
        if name in through or origins <= names:
            continue
        if not through:
            return []
        classes = data.resolved.select(through).with_columns(values.alias(name)).drop_nulls()
        if classes.n_unique() > classes.n_unique(through):
            return through
    return None
