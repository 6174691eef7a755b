"""The report as one HTML page."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup, escape

from surveyfill.errors import counted, listed
from surveyfill.report import disclosure, display, methods
from surveyfill.report.banners.questions import BannerTable, TabulatedQuestion
from surveyfill.report.content import Content
from surveyfill.report.estimates import Estimates, worded
from surveyfill.report.imputation_paragraphs import assumed
from surveyfill.report.plots.charts import Chart
from surveyfill.report.plots.drawing import svg
from surveyfill.report.questionnaire import ItemSection, Questionnaire
from surveyfill.report.sensitivity import Sensitivity
from surveyfill.report.warning_kinds import folded, merged
from surveyfill.schemas.yaml_writing import written_step

MOST_BYTES = 2_900_000
# The most rows of a list and letters of a text, tried in turn until the page is small enough. The charts
# have limits of their own, and take under half of it.
_ALLOWANCES = ((1000, 2000), (200, 600), (40, 300), (8, 100))


def load_templates() -> None:
    """Compile them ahead of `render`, which would otherwise do so."""
    for name in ("report", "tables", "estimates", "response", "items", "weights"):
        _environment(_ALLOWANCES[0][1]).get_template(f"{name}.html")


def render(content: Content) -> str:
    estimates = Estimates(content.spec, disclosure.withheld(content.estimates))
    sensitivity = Sensitivity(estimates)
    warnings = list(dict.fromkeys(map(disclosure.without_ids, content.warnings)))
    questionnaire = Questionnaire(estimates, content.item_summary, warnings)
    charts: dict[str, Sequence[Chart]] = {
        "intervals": estimates.intervals(),
        "densities": estimates.densities(),
        "distributions": content.distributions.charts,
        "traces": content.traces,
        "tipping": sensitivity.charts() if content.spec.sensitivity else [],
    }
    names = vars(content) | {
        "level": display.confidence_level(content.spec.confidence),
        "estimates": estimates,
        "sensitivity": sensitivity,
        "questionnaire": questionnaire,
        "warnings": folded(warnings),
        "failed": [gate for gate in content.gates if not gate.passed],
        "figures": {key: [(each, svg(each)) for each in own] for key, own in charts.items()},
        "paragraphs": methods.paragraphs(content),
    }
    questions = [(table, question) for table in content.banners for question in table.questions]
    names["questions"] = questions
    for rows, letters in _ALLOWANCES:
        environment, items = _environment(letters), questionnaire.items[:rows]
        names |= {"most_rows": rows, "anchors": {item.name: item.anchor for item in items}}
        page = environment.get_template("report.html").render(names, fitted={})
        if (spare := MOST_BYTES - len(page.encode())) >= 0:
            break
    if not items and not questions:
        return page
    macros = environment.get_template("item.html").make_module(names)
    fitted = _fitting(_long_tables(macros, items, questions[:rows]), spare)
    return environment.get_template("report.html").render(names, fitted=fitted)


def _long_tables(
    macros: Any, items: Sequence[ItemSection], questions: Sequence[tuple[BannerTable, TabulatedQuestion]]
) -> Iterator[tuple[str | int, Markup]]:
    """By an item's name or a question's number, in the order of their claims to room."""
    yield from ((item.name, macros.overall(item)) for item in items)
    yield from ((question.number, macros.banner(table, question)) for table, question in questions)
    yield from ((item.name, macros.breakdowns(item)) for item in items if item.is_broken_down)


def _fitting(tables: Iterable[tuple[str | int, Markup]], spare: int) -> dict[str | int, list[Markup]]:
    """As many as the spare bytes hold."""
    fitted: dict[str | int, list[Markup]] = {}
    for key, table in tables:
        if (spare := spare - len(table.encode())) < 0:
            break
        fitted.setdefault(key, []).append(table)
    return fitted


def _with_code(text: str) -> Markup:
    """A message's `keys` as code."""
    parts = enumerate(text.split("`"))
    return Markup().join(Markup("<code>{}</code>").format(part) if at % 2 else part for at, part in parts)


@cache
def _environment(letters: int) -> Environment:
    environment = Environment(
        loader=FunctionLoader(lambda name: (files(__package__) / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: display.clipped(value, letters) if type(value) is str else value,
    )
    environment.filters |= {
        "number": display.number,
        "percent": display.percent,
        "places": display.places,
        "label_of": display.label_of,
        "gate_cells": display.published_gate_cells,
        "describe_gate": display.describe_gate,
        "counted": counted,
        "listed": listed,
        "worded": worded,
        "assumed": assumed,
        "written_step": lambda step: escape(written_step(step)),
        "with_code": lambda text: _with_code(display.clipped(text, letters)),
    }
    environment.globals.update(
        merged=merged, least_units=disclosure.LEAST_UNITS, least_in_domain=disclosure.LEAST_IN_DOMAIN
    )
    return environment
