"""The report's figures on unit response and the weighting."""

import numpy as np

from surveyfill.numerics.grouping import Floats, Mask
from surveyfill.report.rates import Rate, Whole
from surveyfill.report.weights import StepDetail, WeightStep, WeightSummary
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.weighting_inputs import substitute_column
from surveyfill.summaries.response_bias import comparisons
from surveyfill.weighting.chain import ELIGIBILITY
from surveyfill.weighting.registry import METHODS


def unit_response(inputs: Inputs) -> Rate:
    return Whole(_expected(inputs), inputs.design.weight).rate(inputs.design.responded)


def _substitutes(inputs: Inputs) -> Mask:
    name = substitute_column(inputs.spec)
    return inputs.reported[name].is_not_null().to_numpy() if name else np.zeros(inputs.sample.height, bool)


def _expected(inputs: Inputs) -> Mask:
    """The units of the original sample that are not known to be ineligible."""
    return ~inputs.design.ineligible & ~_substitutes(inputs)


def summarise_weights(inputs: Inputs) -> WeightSummary:
    design = inputs.design
    # Every step has a factor for each respondent, in this order.
    respondents, factors = np.flatnonzero(design.responded), inputs.table("weight_factors")
    weights = [design.weight.take(respondents)]
    steps, details = [WeightStep.of("base weights, all units", design.weight)], []
    if not design.responded.all():
        steps.append(WeightStep.of("base weights, respondents", weights[0]))
    for rows in factors.iter_slices(len(respondents)):
        index, factor = rows["step"][0], rows["factor"].to_numpy()
        if index == ELIGIBILITY:
            name, carriers = "unknown eligibility", "Eligibility known"
        else:
            name = inputs.spec.weighting[index].method
            carriers = METHODS[name].carriers
        name += f" (weighting.{index})" if any(step.name == name for step in steps) else ""
        had_weight = weights[-1] > 0
        weights.append(weights[-1] * factor)
        steps.append(WeightStep.of(name, weights[-1], factor if had_weight.all() else factor[had_weight]))
        own = (inputs.table(t).filter(step=index) for t in ("weight_classes", "merges", "weight_margins"))
        details.append(StepDetail(name, carriers, *own))
    compared = list(comparisons(inputs, _expected(inputs), respondents, weights))
    return WeightSummary(steps, details, _outcomes(inputs), _estimated_rate(inputs), compared)


def _outcomes(inputs: Inputs) -> dict[str, Floats]:
    design, later = inputs.design, _substitutes(inputs)
    others = design.ineligible | design.unknown | later
    if not others.any():
        return {}
    kinds = {
        "respondents": design.responded & ~later,
        "nonrespondents": ~design.responded & ~others,
        "ineligible": design.ineligible & ~later,
        "eligibility unknown": design.unknown & ~later,
        "substitutes that responded": design.responded & later,
        "substitutes that did not": ~design.responded & later,
    }
    return {name: design.weight[units] for name, units in kinds.items() if units.any()}


def _estimated_rate(inputs: Inputs) -> float | None:
    design, unknown = inputs.design, inputs.design.unknown
    if not unknown.any():
        return None
    weight = design.weight * ~_substitutes(inputs)
    eligible = weight[_expected(inputs) & ~unknown].sum()
    if not weight[unknown].any() or not eligible:
        return None
    return float(weight[design.responded].sum() / (eligible * weight.sum() / weight[~unknown].sum()))
