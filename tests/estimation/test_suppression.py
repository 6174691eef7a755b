"""`suppress`, on simple random samples, whose intervals are Clopper and Pearson's or nearly so."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import in_memory, mean, step, survey

RULES = {"suppressed", "review", "complement_unreliable"}


def flags(found):
    return [set((text or "").split(";")) & RULES for text in found["flag"]]


def judged(frame, estimate, rule="nchs", **sections):
    return flags(in_memory({"suppress": rule, "estimates": [estimate]} | sections, pl.DataFrame(frame)))


@pytest.mark.parametrize(
    ("events", "n", "expected"),
    [
        (14, 29, {"suppressed"}),  # too few
        (20, 40, {"suppressed"}),  # 0.34 to 0.66 is over 0.30 wide
        (30, 60, set()),
        (5, 100, {"suppressed"}),  # 0.016 to 0.113 is 190% of the estimate
        (95, 100, {"complement_unreliable"}),
        (2, 400, set()),  # 0.001 to 0.018 is under 0.05 wide
        (0, 60, {"suppressed"}),  # 0 to 0.060
        (0, 100, {"review"}),  # 0 to 0.036
        (100, 100, {"review"}),
    ],
)
@pytest.mark.parametrize("confidence", [0.5, 0.95])
def test_nchs_judges_a_proportion_at_95_percent_however_it_is_asked_for(events, n, expected, confidence):
    y = np.arange(n) < events
    sections = {"confidence": confidence}
    assert judged({"y": y}, {"statistic": "proportion", "variable": "y"}, **sections)[1] == expected
    assert (
        judged({"y": y}, mean("y"), **sections) == judged({"y": 1 * y}, mean("y"), **sections) == [expected]
    )


def test_nchs_has_no_standard_for_other_means():
    assert judged({"y": [1.0, 2, 30]}, mean("y")) == [set()]


def test_few_degrees_of_freedom_call_for_review_and_one_psu_is_suppressed():
    frame = {"y": np.arange(900) % 2 == 0, "psu": np.arange(900) // 100}
    for where, expected in [("psu < 9", set()), ("psu < 8", {"review"}), ("psu < 1", {"suppressed"})]:
        for estimate in (mean("y"), {"statistic": "total", "variable": "y"}):
            assert judged(frame, estimate | {"where": where}, design={"psu": "psu"}) == [expected]


def test_the_effective_size_counts():
    """Whole PSUs agree, so 400 units are worth about 20."""
    frame = {"y": np.arange(400) // 20 % 2 == 0, "psu": np.arange(400) // 20}
    assert judged(frame, mean("y")) == [set()]
    assert judged(frame, mean("y"), design={"psu": "psu"}) == [{"suppressed"}]


def test_nchs_judges_a_count_by_its_records_and_its_interval():
    rows, total = np.arange(200), {"statistic": "total", "variable": "y"}
    assert [judged({"y": rows < k}, total) for k in (9, 10)] == [[{"suppressed"}], [set()]]
    assert judged({"y": rows < 9}, {"statistic": "total", "where": "y"}) == [{"suppressed"}]
    # Twelve records, one of them thrice as heavy, are worth 14²/20 = 9.8.
    heavy = {"y": rows < 12, "w": 1 + 2 * (rows == 0)}
    assert judged(heavy, total, design={"weight": "w"}) == [{"suppressed"}]
    for psus, expected in [(5, {"suppressed"}), (7, set())]:
        cv = np.sqrt((20 / psus - 1) / 19)
        assert (2 * np.sinh(stats.t.ppf(0.975, 19) * cv) > 1.6) == bool(expected)
        frame = {"y": rows < 10 * psus, "psu": rows // 10}
        assert judged(frame, total, design={"psu": "psu"}) == [expected]


def test_the_oecd_counts_students_and_the_schools_that_were_drawn():
    """The replicates join the schools into four groups, which changes nothing."""
    sizes = {"a": (30, 5), "b": (29, 5), "c": (40, 4)}
    rows = [(name, at % schools, float(at)) for name, (n, schools) in sizes.items() for at in range(n)]
    frame = pl.DataFrame(rows, ["group", "school", "y"], orient="row")
    sections = {"design": {"psu": "school"}, "replicates": {"method": "jackknife", "max": 4, "groups": 4}}
    assert judged(frame, mean("y", by="group"), "oecd", **sections) == [set(), {"suppressed"}, {"suppressed"}]


def test_a_difference_is_as_small_as_its_smaller_side_and_may_be_near_zero():
    frame = pl.DataFrame({"g": ["a"] * 40 + ["b"] * 40 + ["c"] * 10, "y": 10.0 + np.arange(90) % 10})
    gap = {"statistic": "difference", "of": "m", "between": "g"}
    spec = {"suppress": {"min_n": 30, "max_cv": 0.3}, "estimates": [mean("y", name="m", by="g"), gap]}
    assert [bool(each) for each in flags(in_memory(spec, frame))] == [False, False, True, False, True]


@pytest.mark.parametrize("method", ["hot_deck", "abb"])
@pytest.mark.parametrize(("side", "rule"), [("mean", "nchs"), ("quantile", {"max_cv": 0.1})])
def test_a_comparison_follows_a_suppressed_side(method, side, rule):
    rng, g = np.random.default_rng(0), np.repeat(["a", "b", "c"], [400, 400, 20])
    y = (
        rng.integers(0, 2, len(g))
        if side == "mean"
        else rng.poisson(20, len(g)) * np.where(g == "c", rng.integers(1, 9, len(g)), 1)
    )
    frame = pl.DataFrame({"g": g, "y": y}).with_columns(pl.when(pl.int_range(pl.len()) % 9 > 0).then("y"))
    estimates = [
        {"name": name, "statistic": side, "variable": "y", "by": by} for name, by in (("all", []), ("m", "g"))
    ]
    estimates += [
        {"name": "gap", "statistic": "difference", "of": "m", "between": "g"},
        {"name": "relative", "statistic": "ratio", "of": ["m", "all"]},
        {"name": "second", "statistic": "difference", "of": "relative", "between": "g"},
    ]
    found = in_memory({"suppress": rule, "impute": [step("y", method, ["g"])], "estimates": estimates}, frame)
    has_c = found["by_g"].str.contains("c").fill_null(False).to_list()
    assert ["suppressed" in each for each in flags(found)] == has_c


def test_max_cv_is_the_standard_error_over_the_estimate():
    y = np.array([1.0, 2, 3, 10])
    cv = y.std(ddof=1) / 2 / y.mean()
    assert [judged({"y": y}, mean("y"), {"max_cv": cv * k}) for k in (0.99, 1.01)] == [
        [{"suppressed"}],
        [set()],
    ]


@pytest.mark.parametrize("method", ["hot_deck", "abb", "fefi"])
@pytest.mark.parametrize("rule", ["nchs", {"min_n": 30}])
def test_a_suppressed_cell_keeps_its_number_and_is_in_no_letter(method, rule):
    frame = survey(size=40)[0]
    is_rare = (pl.col("id") % 8 == 0) & pl.col("tenure").eq_missing("own")
    frame = frame.with_columns(age=pl.when(is_rare).then(4).otherwise("age"))
    spec = {"impute": [step("tenure", method, ["age"])], "design": {"weight": "w"}}
    spec["tables"] = [{"name": "t", "rows": "tenure", "banner": "age"}]
    plain, found = (in_memory(spec | more, frame, table="tables") for more in ({}, {"suppress": rule}))
    assert found["estimate", "se"].equals(plain["estimate", "se"])
    withheld = {
        key
        for key, own in zip(found["level", "letter"].rows(), flags(found), strict=True)
        if "suppressed" in own
    }

    def calls(table):
        rows = table["level", "letter", "higher_than"].drop_nulls().iter_rows()
        return {((level, own), (level, other)) for level, own, text in rows for other in text.split()}

    assert calls(found) == {pair for pair in calls(plain) if withheld.isdisjoint(pair)} != calls(plain)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("oecd", "suppress: the OECD's rule counts schools, and the design names none"),
        ({"min_psus": 5}, "suppress.min_psus: this counts PSUs"),
        ({}, "no threshold is given"),
        ({"max_cv": 30}, "write 0.3 for 30%"),
        ("nhcs", "nchs"),
    ],
)
def test_a_rule_that_cannot_be_applied_is_refused(project, rule, words):
    assert words in " ".join(project.error({"y": [1, 2]}, {"suppress": rule}).split())


def rare_level():
    """`c` has 12 units in 3 PSUs, and the other levels about 150 each in all 30."""
    rng, unit = np.random.default_rng(3), np.arange(300)
    kind = np.where((unit < 30) & (unit % 10 < 4), "c", np.where(unit % 2, "a", "b"))
    return pl.DataFrame(
        {"kind": kind, "psu": unit // 10, "x": rng.normal(size=300), "y": rng.normal(size=300)}
    )


def withheld_rows(frame, rule, *estimates, **sections):
    spec = {"design": {"psu": "psu"}, "suppress": rule, "estimates": list(estimates)} | sections
    found = in_memory(spec, frame).filter(pl.col("flag").str.contains("suppressed"))
    return found.select("name", pl.coalesce("level", "^by_kind$")).rows()


@pytest.mark.parametrize("rule", [{"min_n": 13}, {"min_psus": 4}, "oecd"])
@pytest.mark.parametrize("method", ["hot_deck", "fefi", "abb"])
def test_what_rests_on_a_rare_level_is_as_small_as_that_level(rule, method):
    frame = rare_level().with_columns(pl.when(pl.int_range(300) % 7 != 5).then("y"))
    model = {"name": "model", "statistic": "regression", "variable": "y", "predictors": ["kind", "x"]}
    margins = {"name": "margins", "statistic": "predictive_margin", "of": "model", "between": "kind"}
    of_kind = {"name": "test", "statistic": "test", "of": "model", "terms": ["kind"]}
    of_x = of_kind | {"name": "of x", "terms": ["x"]}
    found = withheld_rows(frame, rule, model, margins, of_kind, of_x, impute=[step("y", method)])
    assert found == [("model", "kind: c"), ("margins", "c"), ("test", "kind = 0")]
    assert (
        withheld_rows(frame, {"min_n": 12, "min_psus": 3}, model, margins, impute=[step("y", method)]) == []
    )


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"predictors": ["first", "x"]}, ["(Intercept)", "first: b"]),
        (
            {"predictors": ["first", "x"], "interactions": [["first", "x"]]},
            ["(Intercept)", "first: b", "x", "first: b * x"],
        ),
        ({"predictors": ["kind", "x"], "interactions": [["kind", "x"]]}, ["kind: c", "kind: c * x"]),
        ({"predictors": ["dummy", "x"]}, ["dummy"]),
    ],
)
def test_a_coefficient_also_rests_on_its_reference_level(keys, expected):
    is_rare = pl.col("kind") == "c"
    frame = rare_level().with_columns(
        first=pl.when(is_rare).then(pl.lit("a")).otherwise(pl.lit("b")), dummy=is_rare.cast(pl.Int64)
    )
    model = {"name": "model", "statistic": "regression", "variable": "y"} | keys
    margin = {"name": "at", "statistic": "predictive_margin", "of": "model", "between": "x", "levels": [1]}
    found = withheld_rows(frame, {"min_n": 30}, model, margin, {**mean("y"), "name": "m", "by": ["kind"]})
    assert [level for name, level in found if name != "m"] == expected
