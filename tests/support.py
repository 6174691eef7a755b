"""Ways to run a spec in a test."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import get_args

import numpy as np
import polars as pl

from surveyfill.cli.main import main
from surveyfill.errors import ignore
from surveyfill.files.contents import Contents
from surveyfill.flows.in_memory import InMemory
from surveyfill.schemas.spec import Spec

ROOT = Path(__file__).parent.parent
STAGE_NAMES = ("validate", "edit", "cells", "impute", "weight", "replicate", "estimate", "publish")
REFERENCE = Path(__file__).parent / "reference"


def in_memory(spec, frame, margins=None, sources=None, table="estimates"):
    """The estimates from the product's own stages without the store, for thousands of samples.

    The bias check runs only if the spec asks for it.
    """
    spec = Spec.model_validate({"checks": {"bias": False}} | spec)
    tables = dict.fromkeys(spec.margin_files, margins) | dict.fromkeys(spec.source_files, sources)
    source = SimpleNamespace(contents=lambda: Contents(frame), columns=lambda: frame.columns)
    edited = InMemory(spec, source, tables.__getitem__, {}).edited(ignore)
    return edited.with_chosen_steps().completed(ignore).after(["estimate"], ignore).tables[table]


def installed(name):
    return str(Path(sys.executable).with_name(name))


def by_tag(union, tag):
    """The options class of each `method` or `statistic` in a union of the spec."""
    models = get_args(get_args(union)[0])
    return {name: model for model in models for name in get_args(model.model_fields[tag].annotation)}


def command(*arguments, **options):
    """The installed command, in a process of its own."""
    return subprocess.run(
        [installed("surveyfill"), *map(str, arguments)], capture_output=True, text=True, **options
    )


def hashes(out):
    """Of all that the stages made, but for the report, which holds the run's id."""
    stages = json.loads((out / "manifest.json").read_text())["stages"]
    files = {file["name"]: file["sha256"] for stage in stages for file in stage["outputs"]}
    return files | {"report.html": None}


@dataclass
class Result:
    out: Path
    printed: str

    @property
    def estimates(self):
        table = pl.read_csv(self.out / "estimates.csv", infer_schema=False)
        text = ["name", "model", "level", "flag", "^by_.*$", "^label_by_.*$", "^.*_label$"]
        return table.with_columns(pl.exclude(text).cast(pl.Float64))

    @property
    def microdata(self):
        return pl.read_parquet(self.out / "microdata.parquet")

    @property
    def manifest(self):
        return json.loads((self.out / "manifest.json").read_text())

    @property
    def run_id(self):
        return self.manifest["run_id"]

    @property
    def report(self):
        return (self.out / "report.html").read_text()

    @property
    def warnings(self):
        return "\n".join(self.manifest["warnings"])

    @property
    def recomputed(self):
        return [stage["name"] for stage in self.manifest["stages"] if not stage["cached"]]

    def row(self, **keys):
        return (self.estimates.filter(**keys) if keys else self.estimates).row(
            by_predicate=pl.lit(True), named=True
        )

    def weights(self):
        """The final and replicate weights: rows × columns."""
        return self.microdata.select("final_weight", "^repwt_\\d+$").to_numpy()

    def standard_error(self, values):
        return float(np.sqrt((values[1:] - values[0]) ** 2 @ self.manifest["replicates"]["coefficients"]))


class Project:
    """A folder with a spec, run by the command's own entry point."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys, self.runs = folder, capsys, 0

    def _main(self, arguments):
        return main(list(map(str, arguments)))

    def write(self, name, content):
        path = self.folder / name
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            frame = pl.DataFrame(content, strict=False)
            frame.write_parquet(path) if name.endswith(".parquet") else frame.write_csv(path)
        return path

    def call(self, *arguments):
        self.capsys.readouterr()
        status = self._main(arguments)
        printed = self.capsys.readouterr()
        return status, printed.out + printed.err

    def json(self, *arguments, status=0):
        self.capsys.readouterr()
        assert self._main([*arguments, "--json"]) == status
        return json.loads(self.capsys.readouterr().out)

    def attempt(self, data, spec, margins=None, flags=()):
        if data is not None:
            self.write("data.csv", data)
        if margins is not None:
            self.write(
                "margins.csv", "variable,level,total\n" + margins if isinstance(margins, str) else margins
            )
        if isinstance(spec, dict):
            spec = json.dumps({"data": {"path": "data.csv"}} | spec, indent=1)
        elif isinstance(spec, str) and "data:" not in spec:
            spec = "data: {path: data.csv}\n" + spec
        self.runs += 1
        out = self.folder / f"out{self.runs}"
        path = spec if isinstance(spec, Path) else self.write("spec.yaml", spec)
        return out, *self.call("run", path, "--direct", "--out", out, *flags)

    def run(self, *arguments, **options):
        out, status, printed = self.attempt(*arguments, **options)
        assert status == 0, printed
        return Result(out, printed)

    def error(self, *arguments, **options):
        """The message of a run that must exit with 2 and write nothing."""
        out, status, printed = self.attempt(*arguments, **options)
        assert status == 2, printed
        assert not out.exists()
        return printed[printed.index("error: ") :]


def survey(seed=0, strata=4, psus=3, size=14, missing=0.3):
    """A small clustered sample with unit and item nonresponse, and margins for `age` and `sex`."""
    rng = np.random.default_rng(seed)
    n = strata * psus * size
    cluster = np.repeat(np.arange(strata * psus), size)
    age, sex = rng.integers(1, 4, n), rng.integers(0, 2, n)
    wealth = 0.4 * age + rng.normal(0, 0.3, strata * psus)[cluster] + rng.normal(0, 0.6, n)
    frame = pl.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "stratum": cluster // psus + 1,
            "psu": cluster % psus + 1,
            "w": np.round(rng.uniform(5, 25, n), 2),
            "responded": (rng.random(n) < 0.7 + 0.07 * age).astype(int),
            "age": age,
            "sex": np.array(["f", "m"])[sex],
            "rooms": rng.integers(1, 6, n),
            "income": np.round(100 * np.exp(wealth), 1),
            "rent": np.round(30 + 12 * wealth + rng.gamma(4, 4, n), 1),
            "tenure": np.array(["rent", "own", "other"])[
                np.digitize(wealth + rng.normal(0, 0.5, n), [0.6, 1.4])
            ],
        }
    )
    gaps = [pl.when(pl.Series(rng.random(n) >= missing)).then(name) for name in ("income", "rent", "tenure")]
    shares = {"age": {"1": 0.3, "2": 0.36, "3": 0.34}, "sex": {"f": 0.52, "m": 0.48}}
    rows = [
        (name, level, share * 15 * n) for name, levels in shares.items() for level, share in levels.items()
    ]
    return frame.with_columns(gaps), pl.DataFrame(rows, ["variable", "level", "total"], orient="row")


SURVEY = {
    "data": {"path": "data.csv", "id": "id"},
    "design": {"weight": "w", "strata": ["stratum"], "psu": "psu", "respondent": "responded = 1"},
    "weighting": [{"method": "classes", "cells": ["age"]}, {"method": "rake", "margins": "margins.csv"}],
}


def mean(variable, **keys):
    return {"statistic": "mean", "variable": variable, **keys}


def step(variables, method, cells=(), **keys):
    return {"variables": variables, "method": method, "cells": list(cells), **keys}
