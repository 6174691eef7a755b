"""Banner tables: their cells are ordinary estimates, and their letters ordinary differences."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE, SURVEY, in_memory, mean, step, survey

import surveyfill
from surveyfill import SpecError, Survey
from surveyfill.estimation.publication.banner_tables import letter

pytestmark = pytest.mark.filterwarnings("ignore::surveyfill.SurveyfillWarning")
DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
FRAME, MARGINS = survey()
COMPLETE = pl.read_csv(REFERENCE / "complete.csv")
KEYS = ["variable", "level", "banner", "column"]


def cells(table, frame=COMPLETE, **sections):
    spec = {"design": DESIGN, "tables": [{"name": "t"} | table]} | sections
    return in_memory(spec, frame, MARGINS, table="tables")


def exceeded(found):
    """For each cell, the codes of the columns whose letters it has."""
    code = dict(found["letter", "column"].drop_nulls().iter_rows())
    return [" ".join(code[each] for each in (text or "").split()) for text in found["higher_than"]]


@pytest.mark.parametrize("adjust", ["none", "holm", "bonferroni"])
def test_cells_and_letters_are_those_of_r(adjust):
    table = {"rows": ["tenure", "income", "rent"], "banner": ["age", "rooms", "sex"], "adjust": adjust}
    found = cells(table | {"nets": {"tenure": {"Settled": ["own", "rent"]}}}, confidence=0.8)
    found = found.with_columns(pl.col("level").fill_null(""), higher=pl.Series(exceeded(found)))
    expected = pl.read_csv(REFERENCE / "tables.expected.csv", schema_overrides={"column": pl.String})
    expected = expected.filter(adjust=adjust).drop("adjust")
    found = expected.select(KEYS).join(found, KEYS, maintain_order="left").select(expected.columns)
    numbers = ["estimate", "se", "n", "weighted_n"]
    assert found[numbers].to_numpy() == pytest.approx(expected[numbers].to_numpy(), rel=1e-9)
    assert found["higher"].to_list() == expected["higher"].to_list()


@pytest.mark.parametrize(
    ("method", "more"),
    [
        ("hot_deck", {}),
        ("fefi", {}),
        ("abb", {}),
        ("abb", {"variance": "rubin"}),
        (None, {"variance": "taylor"}),
    ],
)
def test_a_table_is_its_estimates_and_differences_whatever_was_imputed(method, more):
    """The banner has an imputed variable too."""
    steps = [step(name, method, ["age"]) for name in ("tenure", "income") if method]
    spec = SURVEY | {"impute": steps, "checks": {"bias": True}, "confidence": 0.7}
    pairs = [("other", "own"), ("other", "rent"), ("own", "rent")]
    estimates = [mean("income", name="m", by="tenure", **more)]
    estimates += [
        {"name": f"{a} {b}", "statistic": "difference", "of": "m", "between": "tenure", "levels": [a, b]}
        for a, b in pairs
    ]
    plain = in_memory(spec | {"estimates": estimates}, FRAME, MARGINS)
    found = cells({"rows": "income", "banner": "tenure"} | more, FRAME, **spec)[1:]
    figures = ["estimate", "se", "n", "df", "ci_low", "se_naive", "imputed_share", "bias"]
    assert found[figures].to_numpy() == pytest.approx(plain[:3][figures].to_numpy(), rel=1e-9, nan_ok=True)
    called = {
        (a, b) if gap > 0 else (b, a)
        for (a, b), gap, p in zip(pairs, *plain[3:]["estimate", "p_value"], strict=True)
        if p < 0.3
    }
    assert called == {
        (a, b) for a, text in zip(found["column"], exceeded(found), strict=True) for b in text.split()
    }
    assert called


def test_tables_leave_the_estimates_and_the_other_models_as_they_are():
    spec = {"design": DESIGN, "impute": [step("income", "hot_deck")], "estimates": [mean("income", by="sex")]}
    spec["sensitivity"] = {"higher": {"income": {"scale": 1.2}}}
    table = {"name": "t", "rows": ["income", "tenure"], "banner": "age"}
    alone, beside = (in_memory(spec | more, FRAME) for more in ({}, {"tables": [table]}))
    assert alone.schema == beside.schema
    assert alone["se"].to_numpy() == pytest.approx(beside["se"].to_numpy(), rel=1e-9)
    assert in_memory(spec | {"tables": [table]}, FRAME, table="tables").height == 4 * 4


def test_letters_run_across_the_banner_and_a_blank_counts_among_everyone():
    frame = COMPLETE.with_columns(pl.when(pl.col("rooms") > 1).then("sex"))
    found = cells({"rows": "income", "banner": ["sex", "age"], "where": "age > 1"}, frame)
    assert found["banner", "column", "letter"].rows() == [
        (None, None, None),
        ("sex", "f", "A"),
        ("sex", "m", "B"),
        ("age", "2", "C"),
        ("age", "3", "D"),
    ]
    n = found["n"]
    assert n[1] + n[2] < n[0] == n[3] + n[4] == (frame["age"] > 1).sum()
    assert [letter(at) for at in (25, 26, 27, 701, 702)] == ["Z", "AA", "AB", "ZZ", "AAA"]


def test_a_column_that_was_not_asked_a_question_is_empty_there():
    frame = COMPLETE.with_columns(pl.when(pl.col("age") > 1).then("rent"))
    found = cells(
        {"rows": ["rent", "income"], "banner": "age"}, frame, columns={"rent": {"applies_when": "age > 1"}}
    )
    assert found.filter(variable="rent", column="1")["estimate", "n", "flag"].row(0) == (None, 0, "empty")
    assert found["letter"].to_list() == [None, "A", "B", "C"] * 2


def test_an_answer_that_where_leaves_out_has_no_line_and_one_that_no_one_gave_has():
    columns = {"rooms": {"levels": [1, 2, 3, 4, 5, 6]}}
    assert cells({"rows": "rooms"}, columns=columns)["level"].to_list() == list("123456")
    assert cells({"rows": "rooms", "where": "rooms < 3"}, columns=columns)["level"].to_list() == ["1", "2"]


@pytest.mark.parametrize(
    ("name", "column", "statistic"),
    [
        ("rooms", {}, "mean"),
        ("rooms", {"type": "category"}, "proportion"),
        ("rooms", {"labels": {1: "Poor", 5: "Good"}}, "proportion"),
        ("rooms", {"labels": {1: "Poor", 5: "Good"}, "type": "number"}, "mean"),
        ("income", {"labels": {402.3: "402.3 or more"}}, "mean"),
    ],
)
def test_categories_and_labelled_codes_have_shares(name, column, statistic):
    assert set(cells({"rows": name}, columns={name: column})["statistic"]) == {statistic}


def test_only_respondents_decide_on_shares_and_a_stray_code_does_not():
    frame = pl.DataFrame({"party": [*range(1, 21), 97, *range(30, 60)], "ok": [True] * 21 + [False] * 30})
    columns = {"party": {"labels": {code: f"Party {code}" for code in range(1, 21)}}}
    assert Survey(frame, columns=columns, design={"respondent": "ok"}).table("party").height == 21


def test_a_mean_of_labelled_codes_is_warned_of_unless_it_is_declared():
    frame = pl.DataFrame({"age": [*range(20, 60), 999], "sex": [0, 1] * 20 + [1]})
    for keys, count in (({}, 1), ({"type": "number"}, 0), ({"missing": [999]}, 0)):
        found = Survey(frame, columns={"age": {"labels": {999: "Refused"}} | keys})
        assert set(found.table("age", "sex")["statistic"]) == {"mean"}
        assert sum("999 (Refused)" in each for each in found.warnings) == count


def test_computed_numbers_do_not_become_answers():
    frame = COMPLETE.with_columns(pl.when(pl.col("rent") > 30).then("rooms"))
    found = Survey(frame, columns={"rooms": {"labels": {1: "One"}}}, impute=[step("rooms", "mean")])
    assert found.table("rooms")["statistic"].to_list() == ["mean"]
    with pytest.raises(SpecError, match="imputed with computed numbers"):
        found.table("rooms", nets={"rooms": {"Few": [1, 2]}})


def test_a_net_of_a_derived_variable_may_have_a_level_that_no_one_has():
    found = Survey(COMPLETE, derive={"size": "LEAST(rooms, 2)"})
    shares = found.table("size", "sex", nets={"size": {"More": [2, 3]}}).filter(pl.col("banner").is_null())
    assert shares["estimate"][1] == pytest.approx(shares["estimate"][2])
    assert ["no one has the level `3`" in each for each in found.warnings] == [True]


def test_diff_and_the_gate_on_change_see_the_cells(project):
    spec = {"tables": [{"name": "t", "rows": "rent", "banner": "sex"}], "gates": {"max_change": 3}}
    first = project.run(COMPLETE, spec)
    _, status, printed = project.attempt(COMPLETE.with_columns(pl.col("rent") * 2), spec)
    assert status == 3 and "t: rent" in printed
    assert "Estimates: 3 of 3 differ" in project.call("diff", first.run_id, "latest")[1]
    assert "no `estimates`" in project.call("export", first.run_id, "e.csv", "--estimates")[1]
    assert "this gate is for `estimates`" in project.error(None, spec | {"gates": {"max_cv": 0.3}})


def test_a_derived_variable_takes_labels_and_no_other_declaration(project):
    spec = {
        "derive": {"size": "CASE WHEN rooms < 3 THEN 1 ELSE 2 END"},
        "impute": [step("income", "hot_deck", ["size"])],
        "tables": [{"name": "t", "rows": "size"}],
    }
    column = {"label": "Size of the home", "labels": {1: "Small", 2: "Large"}}
    found = pl.read_csv(project.run(FRAME, spec | {"columns": {"size": column}}).out / "tables.csv")
    assert found["variable_label", "level_label"].rows() == [
        ("Size of the home", "Small"),
        ("Size of the home", "Large"),
    ]
    assert "takes only `label` and `labels`" in project.error(None, spec | {"columns": {"size": {"min": 1}}})


def test_the_weighted_base_of_pooled_waves_is_that_of_the_average_wave():
    frame = pl.DataFrame({"year": [1] * 4 + [2] * 4, "y": np.arange(8.0), "w": [10] * 4 + [30] * 4})
    design = {"weight": "w", "across_waves": "independent"}
    found = Survey(frame, data={"wave": "year"}, design=design).table("y", "wave")
    assert found["weighted_n"].to_list() == pytest.approx([80, 40, 120])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([0.6, 0.8, 0.95]))
def test_shares_add_up_and_adjusting_only_takes_letters_away(seed, confidence):
    table = {
        "rows": "tenure",
        "banner": ["rooms", "age"],
        "nets": {"tenure": {"All": ["own", "rent", "other"]}},
    }
    calls = []
    for adjust in ("none", "holm", "bonferroni"):
        found = cells(table | {"adjust": adjust}, survey(seed)[0], confidence=confidence)
        texts = found["higher_than"].fill_null("")
        calls.append({(at, each) for at, text in enumerate(texts) for each in text.split()})
    assert calls[2] <= calls[1] <= calls[0]
    sums = found.group_by("banner", "column", "statistic").agg(pl.col("estimate").sum())
    assert sums["estimate"].to_numpy() == pytest.approx(1)
    value = {
        (level, each): estimate for level, each, estimate in found["level", "letter", "estimate"].iter_rows()
    }
    assert all(found["estimate"][at] > value[found["level"][at], other] for at, other in calls[0])


def test_auto_and_the_bias_check_know_the_banner(project):
    rng = np.random.default_rng(0)
    group = rng.integers(0, 2, 1500)
    y = pl.Series(3.0 * group + rng.normal(size=1500)).set(pl.Series(rng.random(1500) < 0.3), None)
    spec = {"tables": [{"name": "t", "rows": "y", "banner": "group"}], "outputs": {"report": False}}
    blind = project.run({"y": y, "group": group}, spec | {"impute": [step("y", "hot_deck")]})
    assert "`t: y by group` is off by" in blind.warnings and "add group to `cells`" in blind.warnings
    assert pl.read_csv(blind.out / "tables.csv")["flag"].to_list()[1:] == ["biased", "biased"]
    assert project.attempt(None, spec | {"impute": [step("y", "hot_deck")], "gates": {"max_bias": 1}})[1] != 0
    chosen = project.run(None, spec | {"impute": [{"variables": "y", "method": "auto"}]})
    assert pl.read_csv(chosen.out / "tables.csv")["estimate"][1:].to_list() == pytest.approx([0, 3], abs=0.15)


def test_patterns_stand_for_rows_and_for_those_that_have_nets():
    frame = COMPLETE.with_columns(q_a="rooms", q_b="age")
    nets = {"q_*": {"Low": [1, 2]}, "q_b": {"High": [3]}}
    found = Survey(frame).table(["q_*", "rent"], nets=nets).filter(statistic="net")
    assert found["variable", "level"].rows() == [("q_a", "Low"), ("q_b", "Low"), ("q_b", "High")]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"rows": "incme"}, "tables.0.rows: there is no variable `incme`"),
        ({"nets": {"tenure": {"A": ["own"]}}}, "tables.0.nets.tenure: tenure has nets, and is not among"),
        (
            {"rows": "tenure", "nets": {"tenure": {"A": ["owns"]}}},
            "tables.0.nets.tenure.A: tenure has no level",
        ),
        (
            {"rows": "tenure", "nets": {"tenure": {"own": ["own"]}}},
            "is a level of tenure, and so cannot name",
        ),
        ({"banner": "rent"}, "tables.0.banner: rent has"),
        ({"where": "sex > 1"}, "tables.0.where"),
        ({"variance": "rubin"}, "tables.0.variance: Rubin's rules are for multiple imputation"),
    ],
)
def test_a_fault_is_at_the_tables_own_key(project, table, words):
    spec = {"estimates": [mean("rent")], "tables": [{"name": "t", "rows": "income"} | table]}
    assert words in " ".join(project.error(COMPLETE, spec).split())


def test_a_notebook_gives_the_table_of_a_run_and_keeps_it_in_the_spec():
    found = Survey(FRAME, design=DESIGN, impute=[step("tenure", "hot_deck")], suppress={"min_n": 55})
    first, second = found.table("tenure", ["sex", "AGE"]), found.table("rooms", where="age > 1")
    with pytest.raises(SpecError, match=r"^banner: there is no variable"):
        found.table("rooms", "nothing")
    assert found.mean("rooms").height == 1 and found.table("rooms", where="age > 1").equals(second)
    assert [each["name"] for each in found.spec["tables"]] == ["table", "table_2"]
    ran = surveyfill.run(found.spec | {"outputs": {"report": False}}, FRAME, direct=True).tables
    both = pl.concat([first, second])
    assert ran["higher_than", "flag", "n"].equals(both["higher_than", "flag", "n"])
    assert ran["se"].to_numpy() == pytest.approx(both["se"].to_numpy(), rel=1e-9)


def test_a_notebook_says_when_auto_changes_an_earlier_table():
    found = Survey(survey(size=60)[0], design=DESIGN, impute=[{"variables": "income", "method": "auto"}])
    found.table("income", name="first")
    found.table("income", "age")
    assert any("That changes first" in each for each in found.warnings)
