"""The rows of an estimate mean the same in every imputation. The right values are means of closed forms."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import in_memory, mean, step

Y = [100, 22, 23, 24, 25, 36, 37, 38, 39, 40]
STACKED = {"data": {"path": "data.csv", "imputation": "copy", "id": "id"}}
MODEL = {"name": "m", "statistic": "regression", "variable": "y", "predictors": "g"}


def stacked(*copies, **same):
    """Each copy is a text, with a unit's g in each letter."""
    same = {"y": Y} | same
    frames = [
        pl.DataFrame({"copy": number, "id": range(len(g)), "g": list(g)} | same)
        for number, g in enumerate(copies, 1)
    ]
    return pl.concat(frames)


def with_a_in(copy):
    return stacked(*(("a" if number == copy else "b") + "bbbbccccc" for number in (1, 2, 3)))


@pytest.mark.parametrize("copy", [1, 2, 3])
def test_a_model_has_one_reference_level_which_every_copy_has(project, copy):
    result = project.run(with_a_in(copy), STACKED | {"estimates": [MODEL]})
    assert result.estimates.select("level", "estimate").rows() == [
        ("(Intercept)", pytest.approx(33.7)),
        ("g: a", None),
        ("g: c", pytest.approx(4.3)),
    ]
    assert result.estimates["se"].is_null().to_list() == [False, True, False]
    assert "m: there is no pooled value for [g: a]" in result.warnings
    assert "do not determine" not in result.warnings


@pytest.mark.parametrize("copy", [1, 3])
def test_a_level_that_a_copy_lacks_has_the_share_0_there(copy):
    estimates = [
        {"name": "p", "statistic": "proportion", "variable": "g"},
        {"name": "t", "statistic": "total", "variable": "y", "by": "g"},
    ]
    rows = in_memory(STACKED | {"estimates": estimates}, with_a_in(copy))
    assert rows["estimate"].to_list() == pytest.approx([1 / 30, 14 / 30, 0.5, 100 / 3, 482 / 3, 190])
    assert rows["level"][:3].to_list() == rows["by_g"][3:].to_list() == ["a", "b", "c"]
    # The jackknife gives 0.1 × 0.9/9 in one copy, and the shares 0.1, 0, 0 have the variance 1/300.
    assert rows["se"][0] ** 2 == pytest.approx(0.01 / 3 + 4 / 3 / 300)


def test_a_domain_that_the_first_copy_lacks_is_not_said_to_be_empty(project):
    total = {"statistic": "total", "variable": "y", "where": "g = 'a'"}
    result = project.run(with_a_in(2), STACKED | {"estimates": [total]})
    assert result.row()["estimate"] == pytest.approx(100 / 3)
    assert "no respondent" not in result.warnings


@pytest.mark.parametrize("copy", [1, 2])
def test_differences_have_one_base_which_every_copy_has(copy):
    estimates = [
        mean("y", name="m", by="g"),
        {"name": "d", "statistic": "difference", "of": "m", "between": "g"},
        {"name": "named", "statistic": "difference", "of": "m", "between": "g", "levels": ["a", "c"]},
        {"name": "t", "statistic": "test", "of": "m", "between": "g", "levels": ["b", "c"]},
    ]
    rows = in_memory(STACKED | {"estimates": estimates}, with_a_in(copy))
    assert rows.filter(name="d").select("by_g", "estimate").rows() == [
        ("a - b", None),
        ("c - b", pytest.approx(4.3)),
    ]
    assert rows.filter(name="named")["estimate"].to_list() == [None]
    assert 0 < rows.filter(name="t")["p_value"][0] < 1


def test_a_table_has_the_cells_of_all_copies():
    data = stacked("aabbbbcccccc", "bbbbbbcccccc", y=list("uvuuuvvvvuvv"))
    spec = STACKED | {"estimates": [{"statistic": "test", "variables": ["g", "y"]}]}
    declared = in_memory(spec | {"columns": {"g": {"levels": list("abc")}}}, data)
    assert in_memory(spec, data)["p_value"][0] == pytest.approx(declared["p_value"][0])


def test_the_trend_in_calls_is_projected_to_one_number_of_calls():
    data = stacked("1112223", "1112224", y=[9, 8, 9, 7, 6, 7, 4]).cast({"g": int})
    rows = in_memory(
        STACKED | {"estimates": [{"statistic": "calls_trend", "variable": "y", "calls": "g"}]}, data
    )
    lines = [np.polyfit(copy["g"], copy["y"], 1) for copy in data.partition_by("copy")]
    assert rows.row(-1, named=True)["level"] == "projected at 5"
    assert rows["estimate"][-1] == pytest.approx(np.mean([np.polyval(line, 5) for line in lines]))


def test_a_reference_level_without_events_in_one_copy_is_the_reference_in_none():
    data = stacked("aaaabbbbcccc", "aaabbbbbcccc", y=[0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1, 0])
    rows = in_memory(STACKED | {"estimates": [MODEL | {"family": "logistic"}]}, data)
    intercept = (np.log(2 / 2) + np.log(3 / 2)) / 2
    assert rows.select("level", "estimate").rows() == [
        ("(Intercept)", pytest.approx(intercept)),
        ("g: a", None),
        ("g: c", pytest.approx(np.log(3) - intercept)),
    ]


@settings(max_examples=8)
@given(st.lists(st.text("abcd", min_size=3, max_size=3), min_size=2, max_size=4, unique=True))
def test_the_order_of_the_copies_changes_nothing(starts):
    estimates = [
        MODEL,
        {"name": "p", "statistic": "proportion", "variable": "g"},
        mean("y", name="means", by="g"),
        {"name": "d", "statistic": "difference", "of": "means", "between": "g"},
    ]
    copies = [start + "ccccddd" for start in starts]
    first, second = (
        in_memory(STACKED | {"estimates": estimates}, stacked(*c)) for c in (copies, copies[::-1])
    )
    assert first.select("name", "by_g", "level").equals(second.select("name", "by_g", "level"))
    for column in ("estimate", "se"):
        assert first[column].to_numpy() == pytest.approx(second[column].to_numpy(), nan_ok=True)
    assert first.filter(name="p")["estimate"].sum() == pytest.approx(1)


def test_a_domain_that_only_some_of_our_own_imputations_have(project):
    """Level a's one donor is outside the estimate, so only the draws bring a into it."""
    data = {
        "g": ["a", *"bbbbcccc", *[None] * 4],
        "y": [0, 3, 5, 4, 8, 9, 7, 12, 11, 6, 2, 10, 1],
        "p": [1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5, 6, 1],
    }
    inside = {"where": "y > 0"}
    spec = {
        "design": {"psu": "p"},
        "imputations": 12,
        "impute": [step("g", "abb")],
        "estimates": [MODEL | inside, {"name": "t", "statistic": "total", "by": "g"} | inside],
    }
    result = project.run(data, spec)
    copies = result.microdata.filter(pl.col("y") > 0).partition_by("imputation")
    counts = [(copy["g"] == "a").sum() for copy in copies]
    assert min(counts) == 0 < max(counts)
    assert result.row(name="t", by_g="a")["estimate"] == pytest.approx(np.mean(counts))
    base = np.mean([copy.filter(g="b")["y"].mean() for copy in copies])
    intercept = result.row(name="m", level="(Intercept)")
    assert intercept["estimate"] == pytest.approx(base) and intercept["se"] > 0


@pytest.mark.parametrize("design", [{}, {"psu": "psu"}])
def test_an_estimate_that_cannot_vary_takes_nothing_from_rounding(design):
    """A constant's mean has no variance between the imputations, so its df are nearly the complete data's."""
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"w": rng.lognormal(size=400), "g": rng.integers(0, 8, 400), "one": 0.1})
    frame = frame.with_columns(psu=np.arange(400) % 40, g=pl.when(pl.Series(rng.random(400) < 0.7)).then("g"))
    spec = {
        "design": {"weight": "w"} | design,
        "impute": [step("g", "abb")],
        "estimates": [mean("one", by="g")],
    }
    rows = in_memory(spec, frame)
    assert rows["se"].to_list() == rows["se_rubin"].to_list() == [0] * 8
    assert rows["df"].min() > 15
    assert rows["fmi"].max() < 2 / (15 + 3)
