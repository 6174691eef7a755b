"""What the report's methods section says of how the standard errors count the imputation."""

from collections.abc import Iterator, Sequence

from surveyfill.errors import with_and
from surveyfill.estimation.planning import replicates_means, replicates_multiple
from surveyfill.phrases import names, phrase
from surveyfill.report.banners.rules import table_title
from surveyfill.report.content import Content
from surveyfill.report.items import StepSummary
from surveyfill.schemas.sections.imputation import ImputeStep, SuppliedImputation
from surveyfill.schemas.sections.section import Section
from surveyfill.variables.derived import Variables

_RUBIN = "the imputations were pooled by Rubin's (1987) rules, with Barnard and Rubin's degrees of freedom"
_MEAN_OF_IMPUTATIONS = (
    "the variance is the replicate variance of the mean of the imputations, whose values were adjusted in "
    "each replicate"
)
_REFITTED = "the model of the imputed means was fitted again in each replicate"
_SCHAFER_SCHENKER = "the variance of the imputed means is Schafer and Schenker's (1991)"
_TAYLOR = "linearisation took the place of the replicates"


def imputation_variance(content: Content) -> Iterator[str]:
    """First the estimator of each step, and then the rule of each estimate or table that has its own."""
    steps, variables = [s for s in content.item_summary.steps if s.recipients], Variables.of(content.spec)
    imputed = {item.name for item in content.item_summary.items if item.imputed.count}
    imputed |= set(content.spec.data.plausible or ())
    replicated = {s.place for s in steps if not s.options.is_multiple and not s.options.has_analytic_variance}
    used: dict[str, set[str]] = {}
    rules: dict[str, list[str]] = {}
    filling: dict[str, list[int]] = {}
    for at, step in enumerate(steps):
        for name in step.options.variables:
            filling.setdefault(name, []).append(at)

    def of(names: set[str]) -> set[int]:
        return {at for name in names for at in filling.get(name, ())}

    entries: list[tuple[str, Section, Sequence[str], str | None]] = [
        *((e.name, e, e.sources(), content.variance_methods[e.name]) for e in content.spec.estimates),
        *((f"the table “{table_title(t)}”", t, (), t.variance) for t in content.spec.tables),
    ]
    for title, each, sources, method in entries:
        own = variables.sources(name for _, name in each.mentions()) & imputed
        used[title] = own = own.union(*(used[name] for name in sources))
        under = [steps[at].options for at in of(own)]
        found = list(_rules(under, method, content.is_clustered))
        for rule in found:
            rules.setdefault(rule, []).append(title)
        waiting = of(own) if found else set()
        while waiting:
            waiting.remove(at := max(waiting))
            options = steps[at].options
            # The replicates also count the earlier steps that this one's values depend on.
            waiting |= {
                other for other in of(variables.sources([*options.cells, *options.auxiliaries])) if other < at
            }
            if (_MEAN_OF_IMPUTATIONS if options.is_multiple else _REFITTED) in found:
                replicated.add(steps[at].place)
    yield from _by_step(content, steps, replicated)
    named = variables.sources(name for _, each, *_ in entries for _, name in each.mentions())
    if sums := [name for name in variables.sums if name in named and of(variables.summed([name]))]:
        own_sums = names(content.called(sums))
        yield f"In {own_sums}, each imputed value counts for all the members of its household."
    yield from (f"For {names(estimates)}, {rule}." for rule, estimates in rules.items())


def _rules(steps: Sequence[ImputeStep], method: str | None, is_clustered: bool) -> Iterator[str]:
    if any(step.is_multiple for step in steps):
        is_own = not any(isinstance(step, SuppliedImputation) for step in steps)
        yield _MEAN_OF_IMPUTATIONS if is_own and replicates_multiple(method, is_clustered) else _RUBIN
    if any(step.has_analytic_variance for step in steps):
        yield _REFITTED if replicates_means(method, is_clustered) else _SCHAFER_SCHENKER
    if method == "taylor":
        yield _TAYLOR


def _by_step(content: Content, steps: Sequence[StepSummary], replicated: set[str]) -> Iterator[str]:
    """Steps with the same estimators share a sentence."""
    variables: dict[str, list[str]] = {}
    for step in steps:
        sentences = []
        if not step.options.uses_respondents:
            sentences.append("Values of {} that rest on another file count as known.")
        elif step.estimators and step.place in replicated:
            sentences.append(f"The replicates count the imputation of {{}} by {with_and(step.estimators)}.")
        if step.under_assumptions:
            other = with_and(step.under_assumptions)
            sentences.append(f"Where a sensitivity model scales or shifts {{}}, they use {other} instead.")
        for sentence in sentences:
            variables.setdefault(sentence, []).extend(step.options.variables)
    for sentence, own in variables.items():
        yield phrase(sentence, content.called(list(dict.fromkeys(own))))
