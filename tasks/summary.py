"""The figures of the report, from a run's tables."""

import numpy as np
import polars as pl

from surveyfill.estimation.completed import Completed
from surveyfill.grouping import Floats, Mask
from surveyfill.report.content import Item, Rate, WeightStep
from surveyfill.schemas.flags import Reason
from surveyfill.tasks.inputs import Inputs
from surveyfill.variables import applies


def flagged(inputs: Inputs) -> dict[str, Mask]:
    """For each variable that is declared, edited or imputed: the units whose reported value was removed."""
    spec = inputs.spec
    named = {
        *spec.columns,
        *(n for step in spec.impute for n in step.variables),
        *(n for e in spec.edits for n in e.blanked),
    }
    return {
        name: inputs.removed(name, Reason.INVALID, Reason.EDIT)
        for name in inputs.sample.columns
        if name in named
    }


def _rate(part: Mask, whole: Mask, weights: Floats) -> Rate:
    total = weights[whole].sum()
    return Rate(
        int((part & whole).sum()),
        int(whole.sum()),
        float(weights[part & whole].sum() / total) if total else None,
    )


def unit_response(inputs: Inputs) -> Rate:
    return _rate(inputs.design.responded, np.ones(inputs.sample.height, bool), inputs.design.weight)


def items(inputs: Inputs, data: Completed) -> list[Item]:
    """Among the respondents to whom each applies, with the final weights."""
    spec, weights = inputs.spec, data.weights.full
    step_of = {name: index for index, step in enumerate(spec.impute) for name in step.variables}
    measured = {o for e in spec.estimates for _, name in e.measures() for o in inputs.variables.origins(name)}
    shown, found = measured.union(flagged(inputs)), []
    for name in (name for name in inputs.sample.columns if name in shown):
        scope = inputs.design.responded & applies(data.resolved, name, if_undecided=True)
        reported = inputs.reported[name].is_not_null().to_numpy()
        imputed = ~reported & data.resolved[name].is_not_null().to_numpy()
        step = data.imputations[step_of[name]] if name in step_of else None
        found.append(
            Item(
                name,
                _rate(reported, scope, weights),
                _rate(imputed, scope, weights),
                step.options.method if step else None,
                step.options.cells if step else [],
                bool(step and step.on_base_weights),
            )
        )
    return found


def weight_steps(inputs: Inputs) -> list[WeightStep]:
    responded = inputs.design.responded
    steps = [_weight_step("base weights, all units", inputs.design.weight, None)]
    weights, table = inputs.design.weight[responded], inputs.table("weight_factors")
    if not responded.all():
        steps.append(_weight_step("base weights, respondents", weights, None))
    for index, options in enumerate(inputs.spec.weighting):
        factors = table.filter(pl.col("step") == index)["factor"].to_numpy()
        steps.append(_weight_step(options.method, weights * factors, factors[weights > 0]))
        weights = weights * factors
    return steps


def _weight_step(name: str, weights: Floats, factors: Floats | None) -> WeightStep:
    weights = weights[weights > 0]
    kish = len(weights) * (weights**2).sum() / weights.sum() ** 2
    span = None if factors is None else (float(factors.min()), float(factors.max()))
    return WeightStep(
        name,
        len(weights),
        float(weights.sum()),
        float(weights.min()),
        float(weights.max()),
        float(kish),
        span,
    )
