"""A change that concerns only the estimates leaves the imputation in the cache."""

from datetime import date

import polars as pl
import pytest
from support import SURVEY, mean, step, survey

from surveyfill.run_data.excerpts import Excerpt

SPEC = SURVEY | {
    "data": {"path": "data.parquet", "id": "id"},
    "derive": {"large": "rooms > 2"},
    "impute": [step("income", "hot_deck", ["large"]), step("rent", "abb", ["sex"])],
    "imputations": 2,
    "estimates": [mean("income")],
    "outputs": {"microdata": False, "report": False},
}


@pytest.fixture
def run(project):
    """After a first run of SPEC, runs it with other sections."""
    frame, margins = survey()
    size = pl.col("rooms").replace_strict([1, 2], ["small", "medium"], default="large")
    extra = {
        "hours": pl.col("id") % 7,
        "cars": (pl.col("id") % 3).cast(pl.String),
        "size": size.cast(pl.Enum(["small", "medium", "large"])),
    }
    project.write("data.parquet", frame.with_columns(**extra))
    project.run(None, SPEC, margins)
    return lambda **sections: project.run(None, SPEC | sections)


def test_other_estimates_and_their_derivations_recompute_only_the_estimates(run):
    estimates = [
        mean("income", by="sex", where="hours > 2"),
        mean("hours", by="large"),
        mean("spare"),
        {"statistic": "proportion", "variable": "tenure"},
    ]
    for sections in [
        {"estimates": estimates, "derive": SPEC["derive"] | {"spare": "income - rent"}},
        {"estimates": []},
    ]:
        assert run(**sections).recomputed == ["estimate", "publish"]


@pytest.mark.parametrize(
    "sections",
    [
        {"estimates": [mean("cars")]},
        {"estimates": [mean("income", by="size")]},
        {"estimates": [mean("HOURS")]},
        {"columns": {"hours": {"missing": [6], "label": "Hours of work"}}, "estimates": [mean("hours")]},
    ],
    ids=["text as numbers", "an ordered category", "another letter case", "a declared column"],
)
def test_a_column_that_no_step_uses_is_read_anew_without_imputing_again(run, sections):
    recomputed = run(**sections).recomputed
    assert "validate" in recomputed and not {"cells", "impute"} & set(recomputed)


@pytest.mark.parametrize(
    ("columns", "stages"),
    [
        ({"rooms": {"missing": [5]}}, ["cells", "impute"]),
        ({"income": {"max": 1e6}}, ["cells", "impute"]),
        ({"hours": {"applies_when": "income > 0"}}, ["cells", "impute"]),
        ({"age": {"levels": [3, 2, 1]}}, ["impute"]),
    ],
    ids=["behind a cell", "imputed", "a follow-up", "in the weighting"],
)
def test_a_column_that_a_step_rests_on_has_it_imputed_again(run, columns, stages):
    assert [name for name in run(columns=columns).recomputed if name in ("cells", "impute")] == stages


def test_columns_that_differ_in_any_way_have_different_hashes():
    columns = [[1, 2], [2, 1], [1.0, 2.0], [1, None], [None, 1], [1, 0], [True, False], [2**62, None]]
    columns += [[2**62 + 1, None], ["a", "b"], ["ab", ""], ["ab", None], [[1], [2]], [[1], [3]]]
    columns += [[date(2020, 1, day), None] for day in (1, 2)]
    found = [Excerpt.of(pl.DataFrame({"y": y}), f"sample {at}", {"y"}) for at, y in enumerate(columns)]
    assert len({each.hashes["sample.y"] for each in found}) == len(columns)
    in_chunks = pl.concat([pl.DataFrame({"y": [y], "z": 1}) for y in "ab"], rechunk=False)
    assert Excerpt.of(in_chunks, "another sample", {"y"}) == found[columns.index(["a", "b"])]


def test_a_variable_that_a_step_begins_to_use_is_not_said_to_have_changed(run):
    columns, steps = (
        {"hours": {"max": 9}},
        [step("income", "hot_deck", ["large", "hours"]), SPEC["impute"][1]],
    )
    assert run(columns=columns, impute=steps).manifest["stages"][2]["reason"] == "cells of income changed"
