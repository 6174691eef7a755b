"""Multiple imputation by chained equations (van Buuren and Groothuis-Oudshoorn 2011).

The chain starts from random donors' values. In each iteration, each variable in turn is drawn from its model
on the predictors and the other variables' latest values. `models/posterior.py` has those models.
An interaction is multiplied out again after each draw, and predicts the variables that are not in it.
`normal` and `logistic` are a chain of one variable, which needs one iteration.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from surveyfill.errors import counted, with_and
from surveyfill.imputation.donors.drawing import PpsSampler
from surveyfill.imputation.donors.passing import best_passing
from surveyfill.imputation.fills import Draws, filled_at
from surveyfill.imputation.imputed_value import ImputedValue
from surveyfill.imputation.method import ImputationMethod
from surveyfill.imputation.models.chain import Chain, ChainVariable
from surveyfill.imputation.models.posterior import SAMPLERS, nearness
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.variance import working_regression
from surveyfill.numerics.grouping import Floats
from surveyfill.phrases import model_terms, phrase, regression_on
from surveyfill.schemas.sections.imputation import Chained, Modelling


def impute(options: Modelling, problem: ImputationProblem) -> Draws:
    """The parameters, variables × (iterations × 2), trace the mean and standard deviation of the draws."""
    chain, iterations = Chain.of(options, problem), options.rounds
    items = [item for item in chain.items if len(item.pools.recipient)]
    troubles = {name: set[str]() for name in problem.names}
    values = {item.name: _first_values(problem, item) for item in items}
    for item in items:
        chain.put(item, values[item.name])
    trace = np.full((len(problem.names), iterations, 2), np.nan)
    for iteration in range(iterations):
        for item in items:
            conditional = chain.conditional(item, troubles[item.name])
            if iteration == iterations - 1 and item.levels is not None:
                conditional = replace(conditional, odds=problem.odds(item.name, item.levels))
            drawn = SAMPLERS[item.sampler](conditional)
            values[item.name] = drawn
            if item.levels is None:
                values[item.name] = item.numbers(problem.valid(item.column(drawn).to_frame()).to_series())
            chain.put(item, values[item.name])
            trace[problem.names.index(item.name), iteration] = drawn.mean(), drawn.std()
    for name, trouble in ((name, trouble) for name, own in troubles.items() for trouble in sorted(own)):
        problem.warn(f"for {name}, {trouble}.")
    if problem.has_rules:
        _match_again(chain, items, values)
    units = problem.pools.recipient
    draws = problem.computed(units, pl.DataFrame(_columns(chain, values))[units])
    return draws.fitted(trace.reshape(len(trace), -1))


def _match_again(chain: Chain, items: Sequence[ChainVariable], values: dict[str, Floats]) -> None:
    """Item by item, a `pmm` value that fails the rules gives way to that of the nearest donor that passes."""
    frame = chain.problem.frame
    for item in items:
        alone = replace(
            chain.problem,
            names=[item.name],
            values=chain.problem.values[[item.name]],
            pools=item.pools,
            look=frame.clone,
        )
        units = item.pools.recipient
        fails = np.flatnonzero(~alone.passes(units, item.column(values[item.name]).to_frame()))
        if item.sampler == "pmm" and len(fails):
            best = best_passing(alone, units[fails], nearness(chain.conditional(item, set()), fails))
            values[item.name] = values[item.name].copy()
            values[item.name][fails[best >= 0]] = item.y[best[best >= 0]]
        frame = frame.with_columns(filled_at(frame[item.name], units, item.column(values[item.name])))


def _first_values(problem: ImputationProblem, item: ChainVariable) -> Floats:
    pools = item.pools
    line = PpsSampler(pools.donor_pool, pools.bounds, problem.weights[pools.donor])
    return item.y[pools.donor[line.at(pools.recipient_pool, problem.rng.random(len(pools.recipient)))]]


def _columns(chain: Chain, values: Mapping[str, Floats]) -> Iterator[pl.Series]:
    for item in chain.items:
        y = item.y.copy()
        y[item.pools.recipient] = values.get(item.name, np.zeros(0))
        yield item.column(y)


def _describe_one(options: Modelling) -> str:
    model = regression_on(options.method, options.predictors, options.interactions)
    return f"by draws from {model}, whose parameters were drawn anew each time"


def _describe_chain(options: Chained) -> str:
    words = {
        "pmm": "predictive mean matching",
        "normal": "normal regression",
        "logistic": "logistic regression",
    }
    return (
        f"by chained equations with {counted(options.iterations, 'iteration')}"
        + phrase(" ({})", [f"{words[model]} for {name}" for name, model in options.models.items()])
        + phrase(", with {} as predictors too", model_terms(options.predictors, options.interactions))
    )


def explain(options: Modelling, y: ImputedValue) -> str:
    model = options.model_of(y.variable, y.problem.is_number(y.variable))
    others = [name for name in (*options.predictors, *options.variables) if name != y.variable]
    crossed = [names for names in options.crossed() if y.variable not in names]
    on = f" on {with_and(model_terms(others, crossed))}" if others else ""
    within = f" within cells of {with_and(options.cells)}" if options.cells else ""
    after = f", after {counted(options.rounds, 'iteration')}" * (len(options.variables) > 1)
    return y.sentence(f"by a `{model}` model{on}{within} with parameters drawn from their posterior{after}")


ONE_MODEL = ImputationMethod(
    impute=impute, variance=working_regression.variance, describe=_describe_one, explain=explain
)
CHAINED = replace(ONE_MODEL, describe=_describe_chain)
