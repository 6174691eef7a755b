"""The variables whose relation to an imputed one the spec's estimates and rules rest on."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

from surveyfill.schemas.sections.estimates import Estimate, Regression
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import with_tables
from surveyfill.variables.derived import Variables, scope_of

_MOST_BREAKDOWNS = 20


def related(names: Iterable[str], imputed: Collection[str], variables: Variables) -> dict[str, list[str]]:
    """For each imputed variable behind these names, the others that its imputation must take into account.

    A derived variable stands for itself, unless it is derived from an imputed one.
    """

    def parts(name: str) -> Iterator[str]:
        if name in variables.derived_from and any(each in imputed for each in variables.origins(name)):
            for source in variables.derived_from[name]:
                yield from parts(source)
        else:
            yield name

    named = list(dict.fromkeys(part for name in names for part in parts(name)))
    # A filter question decides which units have its follow-up, and so needs the follow-up's breakdowns.
    behind = sorted(variables.sources(named).difference(named))
    return {
        name: [other for other in named if other != name and not _are_nested(name, other, variables)]
        for name in (*named, *behind)
        if name in imputed
    }


def _are_nested(first: str, second: str, variables: Variables) -> bool:
    """Whether the second is a follow-up of the first, or is derived from one."""
    return first in variables.sources([scope_of(each) for each in variables.origins(second)])


def commonest_breakdowns(spec: Spec) -> list[str]:
    counts = Counter(name for options in with_tables(spec) for name in options.by)
    return [name for name, _ in counts.most_common(_MOST_BREAKDOWNS)]


def relations(spec: Spec, variables: Variables) -> dict[str, list[str]]:
    """Those of all the rules and estimates, for every variable that a step imputes."""
    found: dict[str, dict[str, None]] = {name: {} for step in spec.impute for name in step.variables}
    for section in (*spec.fix_rules.values(), *with_tables(spec)):
        for name, others in related((name for _, name in section.mentions()), found, variables).items():
            found[name].update(dict.fromkeys(others))
    return {name: list(others) for name, others in found.items()}


def interactions_for(name: str, estimates: Iterable[Estimate], variables: Variables) -> list[list[str]]:
    """Those of the models that a variable is in. It stands for whatever is derived from it."""
    found = []
    for model in (each for each in estimates if isinstance(each, Regression) and each.interactions):
        own = {other for _, other in model.mentions() if name in variables.origins(other)}
        for names in model.interactions if own else ():
            found.append(list(dict.fromkeys(name if other in own else other for other in names)))
    return found


def among(interactions: Iterable[Sequence[str]], predictors: Collection[str]) -> list[list[str]]:
    """What is left of them in a model on only these predictors."""
    left = ([name for name in names if name in predictors] for names in interactions)
    return list({frozenset(names): names for names in left if len(names) > 1}.values())
