"""The report's figures on edits and imputation."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from surveyfill.estimation.totals.imputation_step import Imputation
from surveyfill.numerics.grouping import Ints, Mask, cross, mask, sum_by, union
from surveyfill.report.disclosure import LEAST_UNITS
from surveyfill.report.items import DonorUse, ItemResponse, ItemSummary, Pattern, StepSummary
from surveyfill.report.rates import Rate, Whole
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.scenarios import Scenario
from surveyfill.schemas.tables.flags import Reason
from surveyfill.summaries.over_waves import over_waves
from surveyfill.variables.derived import applies, scope_of

_MOST_PATTERNS = 12


def flagged(inputs: Inputs) -> list[str]:
    """The variables that are declared, edited or imputed."""
    spec = inputs.spec
    named = {
        *spec.columns,
        *(n for step in spec.impute for n in step.variables),
        *(n for e in spec.edits for n in e.blanked),
        *({name for tie in inputs.steps.ties for name in tie} - inputs.variables.sources(spec.fixed)),
        *(inputs.table("copies")["variable"].unique() if spec.data.has_copies else ()),
    }
    return [name for name in inputs.sample.columns if name in named]


def deduced_units(inputs: Inputs) -> dict[str, Ints]:
    parts = inputs.table("deductions").partition_by("variable", as_dict=True)
    return {str(name): rows["unit"].to_numpy().astype(np.intp) for (name,), rows in parts.items()}


def summarise_items(completions: Completions, items: Sequence[ItemResponse]) -> ItemSummary:
    inputs, data = completions.scenarios.inputs, completions.first
    changes = inputs.table("changes").filter(reason=Reason.EDIT.value).group_by("rule").len("blanked")
    left = {edit.name: int(units.sum()) for edit, units in completions.failing}
    edits = inputs.table("edits").join(changes, on="rule", how="left", maintain_order="left")
    edits = edits.with_columns(
        pl.col("blanked").fill_null(0), left=pl.col("rule").replace_strict(left, default=0)
    )
    # One model for each set of variables that are scaled or shifted, which can change a step's estimators.
    models = enumerate(inputs.spec.models.values())
    moving = {frozenset(name for name in assumed if not assumed[name].odds): at for at, assumed in models}
    others = [completions[Scenario(at)].imputations for moved, at in moving.items() if moved]
    places = [*inputs.steps.places, "data.plausible" if inputs.spec.data.plausible else "data.imputation"]
    steps = [_step(*each) for each in zip(places, data.imputations, *others, strict=False)]
    steps, collapses = over_waves(inputs.spec, steps, inputs.table("collapses"))
    return ItemSummary(items, steps, edits, collapses, inputs.table("unsettled").height)


def item_response(completions: Completions) -> list[ItemResponse]:
    """Among the respondents to whom each applies, with the final weights."""
    inputs, weights = completions.scenarios.inputs, completions.final.full
    # Without imputation the completed data are the reported ones, and nothing need be read back.
    completed = (
        completions.first.resolved if inputs.spec.impute or inputs.spec.data.has_copies else inputs.reported
    )
    measured = {name for each in inputs.estimates for _, name in each.measures()}
    wanted = set(flagged(inputs)).union(*map(inputs.variables.origins, measured))
    # No one reports a plausible value, so it has no rate of response.
    wanted -= set(inputs.spec.data.plausible or ())
    respondents, deductions, found = Whole(inputs.design.responded, weights), deduced_units(inputs), []
    for name in (name for name in inputs.sample.columns if name in wanted):
        scope = respondents
        if scope_of(name) in completed:
            scope = Whole(respondents.units & applies(completed, name, if_undecided=True), weights)
        known = inputs.reported[name].is_not_null().to_numpy()
        imputed = ~known & completed[name].is_not_null().to_numpy()
        deduced = mask(deductions.get(name, np.zeros(0, np.intp)), len(known))
        rates = scope.rate(known & ~deduced), scope.rate(imputed)
        found.append(ItemResponse(name, *rates, int(np.count_nonzero(deduced & scope.units))))
    return found


def gap_patterns(completions: Completions, items: Sequence[ItemResponse]) -> list[Pattern]:
    """The commonest sets of variables that a respondent lacks, once the edits have been applied."""
    inputs, data = completions.scenarios.inputs, completions.first
    responded, weights = inputs.design.responded, data.weights.full
    missing = {
        item.name: inputs.reported[item.name].is_null().to_numpy()
        & applies(data.resolved, item.name, if_undecided=True)
        for item in items
        if item.reported.count + item.deduced < item.reported.of
    }
    if not missing:
        return []
    pattern, example = cross(*_packed(list(missing.values())))
    own = pattern[responded]
    counts, sums = np.bincount(own, minlength=len(example)), sum_by(own, len(example), weights[responded])

    def rate(patterns: Mask | int) -> Rate:
        total = sums.sum()
        return Rate(
            int(counts[patterns].sum()), len(own), float(sums[patterns].sum() / total) if total else None
        )

    shown = [at for at in np.argsort(-counts, kind="stable")[:_MOST_PATTERNS] if counts[at] >= LEAST_UNITS]
    found = []
    for each in shown:
        names = [name for name in missing if missing[name][example[each]]]
        found.append(Pattern(names, rate(each)))
    rest = rate(~mask(np.array(shown, np.intp), len(example)))
    return [*found, Pattern(None, rest)] if found and rest.count else found


def _packed(masks: Sequence[Mask]) -> Iterator[Ints]:
    """Sixteen masks to a code, the first being the highest bit."""
    for start in range(0, len(masks), 16):
        code = np.zeros(len(masks[0]), np.uint16)
        for own in masks[start : start + 16]:
            code += code + own
        yield code.astype(np.intp)


def _step(place: str, step: Imputation, *under_models: Imputation) -> StepSummary:
    draws, estimators = step.fills.draws, step.variance.estimators
    counts = len(step.fills.pools.recipient), len(union(draws.unit[draws.adjusted]))
    others = next((m.variance.estimators for m in under_models if m.variance.estimators != estimators), [])
    return StepSummary(
        place, step.options, step.on_base_weights, *counts, _donor_use(step), estimators, others
    )


def _donor_use(step: Imputation) -> DonorUse | None:
    donor = step.fills.draws.donor
    uses = np.bincount(donor[donor >= 0])
    if not len(uses) or step.options.fractional:
        return None
    available = None if step.options.deck_key else len(union(step.fills.pools.donor))
    _, once, twice, more = np.bincount(uses.clip(max=3), minlength=4).tolist()
    return DonorUse(available, once, twice, more, int(uses.max()))
