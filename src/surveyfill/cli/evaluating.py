"""The command that compares imputation methods."""

from argparse import Namespace

from surveyfill.cli.running import requests_of
from surveyfill.cli.terminal import Terminal
from surveyfill.evaluation.trials import Result
from surveyfill.flows import evaluating
from surveyfill.phrases import model_terms
from surveyfill.report.display import number, places

_KEY = (
    "* is the spec's own. Bias is imputed less reported, in a number's mean or in the share of the level "
    "that is most off; ± is its standard error. Error is the root mean square for a number, and the share "
    "in a wrong level for a category. Distance is between the two distributions, from 0 to 1. Means have "
    "a small error and a large distance: choose them only for totals."
)


def evaluate(options: Namespace, terminal: Terminal) -> None:
    [request] = requests_of(options)
    results, warnings = evaluating.evaluate(request, options.hide, options.repeats, terminal.note)
    settings = {"hide": options.hide, "repeats": options.repeats}
    terminal.json(settings | {"results": results, "warnings": warnings})
    rows = []
    for step, variable in dict.fromkeys((each.step, each.variable) for each in results):
        own = [each for each in results if (each.step, each.variable) == (step, variable)]
        rows.append([f"{variable} ({own[0].hidden:,} hidden, {options.repeats} times)"])
        decimals = places(max(each.error for each in own))
        rows += [_row(each, decimals) for each in own]
    level = "level" if any(each.level for each in results) else ""
    terminal.table(["", ">bias", ">±", ">error", ">distance", level], rows)
    terminal.paragraph(_KEY)
    terminal.say_warnings(warnings)


def _row(result: Result, decimals: int | None) -> list[str]:
    uses = {"on": model_terms(result.predictors, result.interactions), "in cells of": result.cells}
    method = " ".join([result.method, *(f"{how} {', '.join(names)}" for how, names in uses.items() if names)])
    figures = (number(value, decimals) for value in (result.bias, result.bias_se, result.error))
    mark = "*" if result.in_spec else " "
    return [f"{mark} {method}", *figures, number(result.distance, 3), result.level or ""]
