"""What the report's methods section says of the imputation."""

from collections.abc import Iterator

from surveyfill.errors import counted
from surveyfill.imputation.registry import METHODS
from surveyfill.phrases import in_waves, names, phrase
from surveyfill.report.content import Content
from surveyfill.report.items import StepSummary
from surveyfill.schemas.sections.imputation import ImputeStep, Repeatable, SuppliedImputation
from surveyfill.schemas.sections.sensitivity import Assumptions

# More steps than this that differ only in their variables share a sentence.
_MOST_APART = 5


def assumed(assumptions: Assumptions) -> str:
    clauses = []
    for name, each in assumptions.items():
        numbers = {"multiplied by": each.scale, "shifted by": each.shift}
        if moves := [f"{how} {_either(values)}" for how, values in numbers.items() if values]:
            clauses.append(f"imputed values of {name} are {' and then '.join(moves)}")
        odds = (each.odds or {}).items()
        clauses += [f"the odds of imputing {name} = {level} are multiplied by {by:g}" for level, by in odds]
    return names(clauses)


def _either(values: list[float]) -> str:
    if len(values) == 1:
        return f"{values[0]:,.12g}"
    return f"each of {len(values)} values from {min(values):,.12g} to {max(values):,.12g}"


def _how(step: ImputeStep) -> str:
    how = METHODS[step.method].describe(step)
    if isinstance(step, Repeatable) and step.multiple:
        how += ", with the donors resampled each time" if step.resamples else ", without resampling"
    has_donors = step.uses_respondents or step.deck_key
    shared = phrase(", with one value for all units of the same {}", step.same_within)
    return how + phrase(", within cells of {}", has_donors and step.cells) + shared


def _sentence(step: StepSummary, content: Content) -> tuple[str, str]:
    """The words before a step's variables, and those after them."""
    repetitions = content.repetitions
    times = f" {repetitions} times" if step.options.is_multiple else ""
    if isinstance(step.options, SuppliedImputation):
        as_plausible = f"as {repetitions} plausible values"
        return "The file came with", as_plausible if step.place == "data.plausible" else f"imputed{times}"
    times += f" {in_waves(step.options.waves)}" if step.options.waves else ""
    how = _how(content.worded(step.options))
    if step.is_fallback:
        return "Where that could not be done, the fallback imputed", f"{times} {how}".lstrip()
    return "Missing values of", f"were imputed{times} {how}"


def imputation(content: Content) -> Iterator[str]:
    spec, summary = content.spec, content.item_summary
    alike: dict[tuple[str, str], list[StepSummary]] = {}
    sentences = [(step, _sentence(step, content)) for step in summary.steps if step.recipients]
    for step, sentence in sentences:
        alike.setdefault(sentence, []).append(step)
    for step, (start, end) in sentences:
        if len(steps := alike[start, end]) <= _MOST_APART:
            variables = content.called(step.options.variables)
            yield f"{start} {names(variables)} ({counted(step.recipients, 'unit')}) {end}."
        elif step is steps[0]:
            variables = content.called([name for each in steps for name in each.options.variables])
            yield f"{start} {names(variables)} (in {len(steps):,} separate steps) {end}."
    own = [s for s in summary.steps if s.recipients and not isinstance(s.options, SuppliedImputation)]
    if own and spec.data.has_waves:
        yield "Each wave was imputed on its own."
    if summary.collapses.height:
        yield "Cells that could not serve their recipients were collapsed, dropping the last variable first."
    if (spec.design.weight or spec.weighting) and any(s.options.matches_on_weight for s in own):
        yield "Donors that were not drawn in proportion to weight were matched on the weight too."
    if spec.weighting and own:
        on_base = list(dict.fromkeys(name for s in own if s.on_base_weights for name in s.options.variables))
        if all(s.on_base_weights for s in own):
            yield "The imputation used the base weights."
        else:
            exception = phrase(", but the base weights for {}", content.called(on_base))
            yield f"The imputation used the final weights{exception}."
    if any(rows["bias"].count() for rows in (content.estimates, content.cells) if rows is not None):
        yield "The imputation's bias was measured by hiding reported values and imputing them again."
    for name, assumptions in spec.sensitivity.items():
        yield f"In the sensitivity model “{name}”, {assumed(assumptions)}."
