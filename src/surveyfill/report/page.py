"""The report as one HTML page."""

from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from surveyfill.report.content import Content
from surveyfill.report.display import describe_gate, gate_cells, lines, number, percent

_MOST_ROWS = 2000


def render(content: Content) -> str:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": number,
        "percent": percent,
        "gate_cells": gate_cells,
        "describe_gate": describe_gate,
    }
    template = environment.from_string((files(__package__) / "report.html").read_text(encoding="utf-8"))
    return template.render(
        vars(content),
        lines=list(lines(content.estimates.head(_MOST_ROWS))),
        most_rows=_MOST_ROWS,
        has_single=any(not step.fractional for step in content.spec.impute),
    )
