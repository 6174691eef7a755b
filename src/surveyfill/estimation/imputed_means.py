"""Which estimates imputed means can bear: those that only add them up."""

import polars as pl

from surveyfill.errors import SpecError, Warn
from surveyfill.estimation.registry import STATISTICS
from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.totals.completed import Completed
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sql.expressions import inputs, operation
from surveyfill.variables.derived import Variables

_REMEDY = "Impute it with a method that draws values, such as `hot_deck`, `pmm` or `fefi`."


def check_means(options: Estimate, place: str, data: Completed, warn: Warn) -> None:
    """Refuses an estimate that would be far off or have no valid variance. Warns of one that is biased."""
    kind = STATISTICS[options.statistic]
    used = data.variables.sources(name for _, name in options.mentions())
    for step in (step for step in data.filling(used) if not step.options.draws):
        for name in (name for name in step.options.variables if name in step.gave):
            if _only_adds(options, kind, name, data.variables):
                continue
            cause = f"`{step.options.method}` fills {name} with means, which lack the spread of real values"
            needs_spread = any(name in data.variables.origins(each) for each in kind.spreads(options))
            if step.options.has_analytic_variance or (needs_spread and not kind.is_smooth):
                remedy = f"{_REMEDY} The share of a variable that is 0 or 1 is its `mean`."
                raise SpecError.at(place, f"{cause}, so this {options.statistic} would be wrong", remedy)
            warn(f"{cause}, so this {options.statistic} is biased. {_REMEDY}")


def _only_adds(options: Estimate, kind: StatisticKind, name: str, variables: Variables) -> bool:
    return all(
        key.partition(".")[0] in kind.linear_in
        and _is_linear(options.expression_of(key, each), name, variables)
        for key, each in options.mentions()
        if name in variables.sources([each])
    )


def _is_linear(expression: pl.Expr, name: str, variables: Variables) -> bool:
    def uses(part: pl.Expr) -> bool:
        return name in variables.sources(inputs(part))

    if not uses(expression):
        return True
    if expression.meta.is_column():
        own = expression.meta.output_name()
        if own not in variables.derived_from:
            return own == name
        return _is_linear(variables.definitions[own].expression, name, variables)
    operator, operands = operation(expression)
    free = [not uses(operand) for operand in operands]
    allowed = {"Plus": True, "Minus": True, "Mul": any(free), "Div": all(free[1:]), "Case": all(free[:1])}
    return allowed.get(operator, False) and all(_is_linear(operand, name, variables) for operand in operands)
