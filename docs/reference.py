"""The parts of the manual that come from the code. `make docs` writes them, and a test holds them current."""

import argparse
import ast
import inspect
import json
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from docs.sections import table, write
from surveyfill.cli.arguments import parser
from surveyfill.estimation.statistics import moments
from surveyfill.imputation.methods import bootstrap
from surveyfill.schemas.json_schema import spec_schema
from surveyfill.schemas.sections import imputation
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.sql.functions import SECTIONS, SqlFunction
from surveyfill.schemas.tables import estimates
from surveyfill.schemas.tables.artifacts import SCHEMAS
from surveyfill.schemas.tables.estimates import ESTIMATE_COLUMNS

Schema = dict[str, Any]
_SPEC = Spec.model_json_schema()
_AS_WRITTEN = spec_schema()["$defs"]
_KINDS = {"string": "text", "integer": "whole number", "number": "number", "boolean": "true or false"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_TAGS = ("method", "statistic")


def _forms(schema: Schema) -> list[Schema]:
    if "$ref" in schema:
        return _forms(_SPEC["$defs"][schema["$ref"].rpartition("/")[2]])
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return [form for choice in choices for form in _forms(choice)]
    return [] if schema.get("type") == "null" else [schema]


def _values(schema: Schema) -> list[str]:
    return schema.get("enum") or ([schema["const"]] if "const" in schema else [])


def _takes(schema: Schema) -> str:
    return " or ".join(dict.fromkeys(map(_form_takes, _forms(schema))))


def _form_takes(form: Schema) -> str:
    if values := _values(form):
        return " or ".join(
            f"`{str(value).lower() if isinstance(value, bool) else value}`" for value in values
        )
    if "properties" in form:
        return "keys"
    if form["type"] == "array":
        return f"[{', '.join(map(_takes, form.get('prefixItems') or [form['items']]))}]"
    if form["type"] == "object":
        return f"{{NAME: {_takes(form['additionalProperties'])}}}"
    bounds = ", ".join(f"{sign} {form[key]:g}" for key, sign in _BOUNDS.items() if key in form)
    return f"{_KINDS[form['type']]} {bounds}".strip()


def _sections(place: str, schema: Schema) -> Iterator[tuple[str, Schema]]:
    """Each mapping with keys of its own that can stand at this place or in a list or mapping there."""
    for form in _forms(schema):
        if "properties" in form:
            yield place, form
        elif "items" in form:
            yield from _sections(f"{place}.N", form["items"])
        elif "additionalProperties" in form:
            yield from _sections(f"{place}.NAME", form["additionalProperties"])


def _keys(sections: list[tuple[str, Schema]]) -> Iterator[list[str]]:
    """A row for each key, or several where the methods differ in what it takes."""
    rows: dict[tuple[str, str, str, str], list[str]] = {}
    inner, every = {}, []
    for place, section in sections:
        keys = section["properties"]
        methods = [value for tag in _TAGS if tag in keys for value in _values(keys[tag])]
        methods += [kind for kind in ("rule", "outlier") if kind in keys]
        every += methods
        for key, schema in keys.items():
            written = _AS_WRITTEN.get(section["title"], section)
            # `each` can take the place of one key.
            required = any(
                key in each.get("required", ()) for each in [written, *written.get("anyOf", [])[:1]]
            )
            default = (
                json.dumps(schema["default"]).replace('"', "") if schema.get("default") is not None else ""
            )
            takes = "one of those named here" if key in _TAGS and methods else _takes(schema)
            shown = "required" if required else default and f"`{default}`" * (not default.startswith("{"))
            rows.setdefault((place, key, takes, shown), []).extend(methods)
            if key != "fallback":
                inner |= {each[0]: each for each in _sections(f"{place}.{key}", schema)}
    for (place, key, takes, default), methods in rows.items():
        everywhere = methods == every and key not in _TAGS
        yield [f"`{place}.{key}`", takes, default, "" if everywhere else ", ".join(f"`{m}`" for m in methods)]
    for section in inner.values():
        yield from _keys([section])


def spec_keys() -> str:
    header, plain, parts = ["Key", "Takes", "Default", "For"], [], []
    for key, schema in _SPEC["properties"].items():
        if rows := list(_keys(list(_sections(key, schema)))):
            width = 4 if any(row[3] for row in rows) else 3
            parts.append(f"## {key}\n\n{table(header[:width], (row[:width] for row in rows))}")
        else:
            plain.append([f"`{key}`", _takes(schema), f"`{schema['default']}`"])
    return "\n\n".join([table(header[:3], plain), *parts])


def commands() -> dict[str, argparse.ArgumentParser]:
    return next(each for each in parser()._actions if each.dest == "command").choices


def synopsis() -> str:
    usages = (" ".join(each.format_usage().split()[1:]).replace(" [-h]", "") for each in commands().values())
    return "\n".join(["```text", *usages, "```"])


def flags() -> str:
    actions = (action for each in commands().values() for action in each._actions if action.dest != "help")
    helps = {f"{a.option_strings[0]} {a.metavar or ''}".strip(): a.help for a in actions if a.option_strings}
    return table(
        ["Flag", "Meaning"], ([f"`{flag}`", text[0].upper() + text[1:]] for flag, text in helps.items())
    )


def _ways_to_write(function: SqlFunction) -> str:
    """An operator such as Plus cannot be written as a call."""
    forms = function.forms if function.name.isupper() else function.forms[1:]
    return ", ".join(f"`{form}`" for form in forms)


def functions() -> str:
    tables = {
        title: table(["Written", "Gives"], ([_ways_to_write(each), each.meaning] for each in section))
        for title, section in SECTIONS.items()
    }
    return "\n\n".join(f"### {title}\n\n{rows}" for title, rows in tables.items())


def _source(module: ModuleType, *names: str) -> str:
    """The definitions of these names, as they stand in the module."""
    text = inspect.getsource(module)
    found = {
        node.targets[0].id if isinstance(node, ast.Assign) else getattr(node, "name", ""): node
        for node in ast.parse(text).body
    }
    return (
        "```python\n" + "\n\n\n".join(ast.get_source_segment(text, found[name]) for name in names) + "\n```"
    )


def pages() -> dict[str, dict[str, str]]:
    others = {name: schema for name, schema in SCHEMAS.items() if name not in estimates.SCHEMAS}
    tables = ([f"`{name}`", ", ".join(schema.columns)] for name, schema in others.items())
    return {
        "keys.md": {"keys": spec_keys()},
        "expressions.md": {"functions": functions()},
        "commands.md": {"synopsis": synopsis(), "flags": flags()},
        "outputs.md": {
            key: table(["Column", "Meaning"], ([f"`{name}`", meaning] for name, (_, meaning) in own.items()))
            for key, own in {"columns": ESTIMATE_COLUMNS, "cells": estimates.CELL_COLUMNS}.items()
        },
        "store.md": {"tables": table(["Table", "Columns"], tables)},
        "../CONTRIBUTING.md": {
            "options": _source(imputation, "BootstrapImputation"),
            "method": _source(bootstrap, "bayesian_bootstrap", "_drawn", "variance", "BAYESIAN_BOOTSTRAP"),
            "statistic": _source(moments, "correlation"),
        },
    }


if __name__ == "__main__":
    for page, sections in pages().items():
        write(page, sections)
