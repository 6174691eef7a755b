"""Weighting classes for unit nonresponse (Chapman 1976, sections 3.1, 3.2 and 3.6)."""

from dataclasses import replace

from surveyfill.phrases import names, phrase
from surveyfill.schemas.sections.weighting import LateRespondents, Merging
from surveyfill.weighting.merging import coded, form_classes
from surveyfill.weighting.method import Adjustment, WeightingMethod
from surveyfill.weighting.partition import Partition, Roles, carry
from surveyfill.weighting.problem import WeightingProblem

_LARGE_FACTOR = 2


def classes(options: Merging, problem: WeightingProblem, roles: Roles | None = None) -> Adjustment:
    """A class's factor is Σ w over its units, divided by Σ w over its respondents, in every replicate.

    The classes are formed once, from the full sample. Shapes: the factors are classes × (1 + R).
    """
    parts = roles or Roles.plain(problem)

    def formed() -> Partition:
        variables = coded(options.cells, parts.inside, problem)
        return form_classes(variables, parts, problem, options.min_respondents, options.max_factor)

    adjustment = carry(problem.once("classes", formed), parts, problem)
    if options.max_factor is None:
        remedy = f"Set `max_factor` to merge classes whose factor is above {_LARGE_FACTOR}."
        problem.warn_of_large_factor(adjustment.formula.parameters[:, 0].max(), _LARGE_FACTOR, remedy)
    return adjustment


def late_respondents(options: LateRespondents, problem: WeightingProblem) -> Adjustment:
    """Only those who took many calls to respond carry the nonrespondents' weight.

    Their factor is 1 + Σ w over the class's nonrespondents / Σ w over its late respondents.
    """
    calls = problem.sample.frame[options.calls]
    if not calls.dtype.is_numeric():
        raise problem.at("calls").error(f"{calls.name} is not a number", "Name the count of calls.")
    if (blank := calls.is_null().to_numpy() & problem.weighted).any():
        cause = f"{calls.name} is blank for {problem.named(blank)} that responded"
        raise problem.at("calls").error(cause, "Correct the file, or impute it with `hot_deck`.")
    late = problem.sample.responded & (calls >= options.first_late).fill_null(False).to_numpy()
    if not problem.full[late].any():
        cause = f"no respondent has {calls.name} of {options.first_late:g} or more"
        raise problem.at("from").error(cause, "Lower `from`, the fewest calls that count as late.")
    return classes(options, problem, replace(Roles.plain(problem), carries=late))


def _within(options: Merging) -> str:
    if not options.cells:
        return "in the sample as a whole"
    high = phrase(" or a factor above {:g}", options.max_factor)
    few = f"fewer than {options.min_respondents} respondents"
    return f"within classes of {names(options.cells)}, merging any with {few}{high}"


METHOD = WeightingMethod(
    classes,
    describe=lambda options: f"adjusted for nonresponse {_within(options)}",
    explain=lambda _, unit: unit.multiplied_by("The adjustment for nonresponse", ", in classes of {},"),
)
LATE_RESPONDENTS = WeightingMethod(
    late_respondents,
    describe=lambda options: (
        f"adjusted by letting late respondents ({options.calls} of {options.first_late:g} or more) "
        f"stand for nonrespondents {_within(options)}"
    ),
    explain=lambda _, unit: unit.multiplied_by(
        "Giving the nonrespondents' weight to late respondents", ", by {},"
    ),
    carriers="Late respondents",
)
