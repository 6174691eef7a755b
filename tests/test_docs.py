"""Every command and spec in the manual runs and prints what it shows, and the references are current."""

import json
import os
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pyreadstat
import pytest
from manual import PAGES, blocks, calls, documented
from support import ROOT, mean

from docs import reference, sections
from surveyfill import SurveyfillWarning
from surveyfill.cli.arguments import parser
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.yaml_text import read_yaml


def people():
    """A survey with every variable that a fragment of a spec names."""
    rng, size = np.random.default_rng(0), 400
    choices = {
        "sex": ["female", "male"],
        "region": ["north", "south"],
        "status": ["single", "married"],
        "outcome": ["complete", "complete", "refusal", "vacant", "no contact"],
    }
    frame = pl.DataFrame({name: rng.choice(levels, size) for name, levels in choices.items()})
    frame = frame.with_columns(
        **{name: rng.random(size) < 0.7 for name in ("employed", "in_census", "in_survey")},
        **{name: rng.uniform(20, 140, size) for name in ("wages", "turnover", "PWGTP", "PWGTP1", "PWGTP2")},
        age=rng.integers(10, 80, size),
        household=np.arange(size) // 2,
        **{name: rng.integers(1, 5, size) for name in ("q5_a", "q5_b", "q7", "q9", "q20", "hours_paid")},
    )
    return frame.with_columns(AGEP="age", SEX="sex")


def write_several_files(project):
    persons = people().with_columns(person=pl.int_range(pl.len()) % 2 + 1)
    for (region,), part in persons.partition_by("region", as_dict=True).items():
        project.write(f"persons_{region}.csv", part)
    homes = persons.filter(person=1).select("household", household_weight="PWGTP", tenure="status")
    project.write("households.csv", homes)
    project.write("survey_2024.csv", persons.rename({"PWGTP": "weight"}).drop("SEX"))
    later = persons.select("household", "person", weight="PWGTP1", pay="turnover", sex=pl.col("age") % 2 + 1)
    project.write("survey_2025.csv", later)
    scores = {f"PV{k}MATH": pl.col("wages") * 5 + pl.col(name) for k, name in enumerate(("age", "PWGTP"), 1)}
    project.write("pupils.csv", persons.select("sex", weight="PWGTP", **scores))


def run_spec(project, text):
    spec, _ = read_yaml(text, "the manual")
    spec = {"estimates": spec} if isinstance(spec, list) else {"estimates": [mean("wages")]} | spec
    found = project.run(people().with_columns(pl.col("sex").str.head(1)), spec).estimates
    assert found.height and not found["estimate"].has_nulls()


def run_margins(project, text):
    data = people().with_columns(
        age=pl.when(pl.col("age") < 45).then(pl.lit("young")).otherwise(pl.lit("old"))
    )
    spec = {
        "weighting": [{"method": "rake", "margins": "margins.csv"}],
        "estimates": [{"statistic": "total", "variable": "turnover"}],
    }
    project.write("margins.csv", text)
    assert project.run(data, spec).row()["estimate"] == pytest.approx(float(text.rpartition(",")[2]))


def run_call(project, words):
    """What it printed. Prefect only adds seconds here: test_serve.py runs the commands that need a server."""
    program, *words = words
    if program == "cd":
        os.chdir(*words)
    elif program == "make":
        plan = subprocess.run(
            ["make", "--dry-run", *words], cwd=ROOT, capture_output=True, text=True, check=True
        )
        recipe = re.findall(r"/(surveyfill .*)", plan.stdout)
        return "".join(run_call(project, each) for each in calls("\n".join(recipe)))
    elif program == "surveyfill" and words[0] == "serve":
        assert words[1:] == documented("docs/operations.md", "surveyfill", "serve")
    elif program == "surveyfill":
        words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
        direct = ["--direct"] * (not getattr(parser().parse_args(words), "direct", True))
        status, printed = project.call(*words, *direct)
        assert status == 0, printed
        if target:
            Path(target).write_text(printed)
        return printed
    else:
        assert program in ("prefect", "export")
    return ""


def run_python(project, text, names):
    """What it printed, and warned of. A page's blocks share their `names`, as a notebook's cells do."""
    project.capsys.readouterr()
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", SurveyfillWarning)
        exec(text, names)
    assert names["run"].status == "completed" if "run" in names else names["survey"].spec["estimates"]
    said = [f"{each.category.__name__}: {each.message}" for each in told]
    return " ".join(" ".join([project.capsys.readouterr().out, *said]).split())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_the_examples_run(project, page):
    shutil.copytree(ROOT / "data/nhanes", project.folder, dirs_exist_ok=True)
    pyreadstat.write_sav(pl.read_csv("nhanes2.csv")[::10], "survey.sav")
    project.write("persons.csv", people().drop("sex"))
    write_several_files(project)
    printed, names = "", {}
    for language, text in blocks(page):
        if saved := re.match(r"# (?:Add to )?(\S+\.yaml)\n", text):
            with Path(saved[1]).open("a") as file:
                file.write(text)
        elif language == "sh":
            printed = " ".join("".join(run_call(project, words) for words in calls(text)).split())
        elif language == "text":
            assert [line for line in text.splitlines() if " ".join(line.split()) not in printed] == []
        elif language == "python":
            printed = run_python(project, text, names)
        else:
            {"yaml": run_spec, "csv": run_margins}[language](project, text)


@pytest.mark.parametrize(("page", "parts"), reference.pages().items(), ids=reference.pages())
def test_what_is_written_from_the_code_is_current(page, parts):
    assert sections.filled(page, parts) == (ROOT / "docs" / page).read_text(), "Run `make docs`."


def test_every_key_of_the_spec_is_described():
    names = (
        "spec",
        "bias",
        "edits",
        "imputation",
        "multiple",
        "files",
        "several-files",
        "weighting",
        "replicates",
        "estimates",
        "tables",
        "workbook",
        "income",
    )
    schema, page = Spec.model_json_schema(), "".join((ROOT / f"docs/{name}.md").read_text() for name in names)
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    assert {key for key in keys if not re.search(rf"(## |[`{{.]|, ){key}\b", page)} == set()


def test_the_methods_in_running_text_have_their_own_keys():
    every = [each["properties"] for each in Spec.model_json_schema()["$defs"].values()]
    text = "".join((ROOT / page).read_text() for page in PAGES)
    written = re.findall(r"`(\{(?:method|statistic): [^`]*\})`", text)
    assert written
    for keys, _ in (read_yaml(each, "the manual") for each in written):
        tag, name = next(iter(keys.items()))
        assert any(f'"{name}"' in json.dumps(own.get(tag)) and keys.keys() <= own.keys() for own in every), (
            keys
        )


def test_every_command_is_described():
    page = (ROOT / "docs/commands.md").read_text()
    assert [name for name in reference.commands() if f"`surveyfill {name}" not in page] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], target
