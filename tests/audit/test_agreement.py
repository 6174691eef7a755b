"""`rerun` of a run from another release: what is a mismatch, and what is none."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, mean

from surveyfill.audit.agreement import compare
from surveyfill.files.writing import write_csv
from surveyfill.store.history import History
from surveyfill.store.store import Store

DATA = {"y": [1.5, 2, 6, 4, 3, 9], "g": ["01", "01", "01", "02", "02", "02"], "w": [1.1, 2, 3, 1, 2, 3]}
SPEC = {
    "columns": {"g": {"type": "category", "labels": {"01": "North", "02": "South"}}},
    "design": {"weight": "w"},
    "estimates": [mean("y", by="g")],
    "outputs": {"report": False},
}


def as_an_earlier_release(project, changes):
    """A run whose stored tables are changed by these functions. None leaves one out."""
    project.run(DATA, SPEC)
    history = History(store := Store.open(None))
    run = history.find("latest")

    def stored(artifact):
        if not (change := changes.get(artifact.name)):
            return artifact
        if artifact.name.endswith(".csv"):
            table = change(pl.read_csv(store.path(artifact), schema_overrides={"by_g": pl.String}))
            return store.add(artifact.name, ".csv", lambda path: write_csv(table, path))
        return store.add_table(artifact.name, change(store.table(artifact)))

    stages = [
        stage.model_copy(update={"outputs": [stored(a) for a in stage.outputs if changes.get(a.name, True)]})
        for stage in run.stages
    ]
    versions = run.versions | {"surveyfill": "0.0.9"}
    history.save(run.model_copy(update={"stages": stages, "versions": versions}).sealed())


def test_added_columns_tables_and_labels_and_noise_are_no_mismatch(project):
    def older(table):
        return table.drop("p_value").with_columns(pl.col("se") * (1 + 4e-16))

    changes = {"estimates": older, "unsettled": None, "labels": lambda table: table.head(1)}
    changes["estimates.csv"] = lambda table: older(table).with_columns(label_by_g=None)
    as_an_earlier_release(project, changes)
    status, printed = project.call("rerun", "latest", "--direct")
    assert status == 0 and "hold the same values" in printed and "Mismatch" not in printed
    found = project.json("rerun", "latest", "--direct")
    assert found["identical"] and found["harmless"] == {
        "labels": ["added labels"],
        "added tables": ["unsettled"],
        "estimates": ["added columns (p_value)", "rounding in the last digits (se)"],
        "estimates.csv": [
            "added columns (p_value)",
            "rounding in the last digits (se)",
            "added labels (label_by_g)",
        ],
    }


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("estimates", pl.col("ci_low") * (1 + 1e-8)),
        ("estimates.csv", pl.lit("suppressed").alias("flag")),
        ("estimates.csv", pl.lit("East").alias("label_by_g")),
        ("estimates.csv", pl.col("by_g") + ".0"),
        ("microdata.parquet", pl.col("repwt_2") + 1e-7),
        ("design", pl.lit(1).alias("since_removed")),
    ],
)
def test_a_real_difference_names_the_column_and_the_version(project, name, change):
    as_an_earlier_release(project, {name: lambda table: table.with_columns(change)})
    status, printed = project.call("rerun", "latest", "--direct")
    assert status == 1 and f"{name} differs" in printed and "made by surveyfill 0.0.9" in printed
    assert change.meta.output_name() in printed.partition("Mismatch:")[2]


def test_the_store_of_format_1_differs_in_its_replicate_fractions_alone(project):
    """Its release shared a recipient's replicate weight otherwise among the donors."""
    shutil.copytree(ROOT / "tests/stores/format_1", project.folder / ".surveyfill")
    _, gated, good = project.json("runs")
    found = json.loads(project.call("rerun", good["run_id"], "--direct", "--json")[1].splitlines()[0])
    assert (found["artifacts"], found["made_by"]) == (["microdata.parquet"], "0.1.0")
    assert "repwt_1" in found["mismatches"]["microdata.parquet"][0]
    assert project.call("rerun", gated["run_id"], "--direct")[0] == 0


def test_listed_pools_are_compared_with_packed_ones_by_their_donors(project):
    shutil.copytree(ROOT / "tests/stores/format_1", project.folder / ".surveyfill")
    history = History(store := Store.open(None))
    run = history.find(project.json("runs")[1]["run_id"])
    harmless = project.json("rerun", run.run_id, "--direct")["harmless"]
    assert harmless["pools"] == harmless["cell_pools"] == ["stored in another form"]

    listed = store.table(run.artifacts["pools"])
    assert listed["is_donor"][-1]
    other = store.add_table("pools", listed.with_columns(listed["unit"].scatter(listed.height - 1, 99)))
    stages = [
        stage.model_copy(update={"outputs": [other if a.name == "pools" else a for a in stage.outputs]})
        for stage in run.stages
    ]
    history.save(run.model_copy(update={"stages": stages}).sealed())
    status, printed = project.call("rerun", run.run_id, "--direct")
    assert status == 1 and "pools differs" in printed


@pytest.mark.parametrize(
    ("name", "old", "new", "agrees"),
    [
        ("merges", {"reason": ["few"], "respondents": [2]}, {"reason": ["< 5"], "respondents": [2]}, True),
        ("merges", {"reason": ["few"], "respondents": [2]}, {"reason": ["< 5"], "respondents": [3]}, False),
        ("microdata.parquet", {"reason": ["ill"]}, {"reason": ["away"]}, False),
        ("fills", {"value": ["0.30000000000000004", "own"]}, {"value": ["0.3", "own"]}, True),
        ("fills", {"value": ["0.3", "own"]}, {"value": ["0.3", "rent"]}, False),
        ("microdata.parquet", {"w": [2e-16, 0.5, 1.5]}, {"w": [4e-17, 0.5, 1.5]}, True),
        ("microdata.parquet", {"id": [1e12]}, {"id": [1e12 + 1]}, False),
        ("microdata.parquet", {"id": [2**62]}, {"id": [2**62 + 1]}, False),
        ("microdata.parquet", {"y": [1.5, None]}, {"y": [1.5, 0.0]}, False),
        ("microdata.parquet", {"y": [1.5]}, {"y": [float("inf")]}, False),
        ("microdata.parquet", {"y": [1.5]}, {"y": [float("nan")]}, False),
        ("microdata.parquet", {"y": [1, 2]}, {"y": [1.0, 2.0]}, True),
        ("microdata.parquet", {"y": [1, 2]}, {"y": [1, 2, 3]}, False),
        ("estimates", {"estimate": [1e15], "se": [0.0]}, {"estimate": [1e15], "se": [0.1]}, True),
        ("estimates", {"estimate": [1e15, 0.3], "se": 0.1}, {"estimate": [1e15, 0.4], "se": 0.1}, False),
    ],
)
def test_what_counts(name, old, new, agrees):
    assert (not compare(name, pl.DataFrame(old), pl.DataFrame(new)).mismatches) == agrees


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=9), st.integers(-20, 9), st.integers(0, 8))
def test_in_any_unit_the_last_bit_is_noise_and_the_seventh_digit_is_not(values, exponent, row):
    old = np.array(values) * 10.0**exponent
    moved = old.copy()
    moved[row % len(old)] *= 1 + 1e-7
    noisy, wrong = (
        compare("microdata.parquet", pl.DataFrame({"y": old}), pl.DataFrame({"y": new}))
        for new in (np.nextafter(old, np.inf), moved)
    )
    assert noisy.harmless and not noisy.mismatches and wrong.mismatches
