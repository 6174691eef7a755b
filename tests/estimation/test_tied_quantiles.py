"""Quantiles in heavy ties: their intervals, differences and tests, against a known truth."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import in_memory, step

from surveyfill.estimation.inference.distribution import Distribution
from surveyfill.estimation.inference.projection import Projection, TiedQuantile
from surveyfill.run_data import stored_weights

SIZE, PSUS = 240, 30


def stacked(samples, missing=0.0):
    """Whole numbers, whose medians are each close to a step, and on opposite sides of it.

    The median of `y` is 0 where g is 1, and 1 where g is 0. That of `before` is 0, that of `after` is 1, and
    the mean of `x` is 0. Nothing depends on `t`.
    """
    rng, n = np.random.default_rng(7), samples * SIZE
    sample, psu = np.repeat(np.arange(samples), SIZE), np.arange(n) % PSUS
    z = 0.2 * rng.normal(size=(samples, PSUS))[sample, psu] + np.sqrt(0.96) * rng.normal(size=n)
    g, x = rng.integers(0, 2, n), 0.8 * z + 0.6 * rng.normal(size=n)
    frame = pl.DataFrame({"sample": sample, "psu": psu, "g": g, "t": rng.integers(0, 3, n), "x": x})
    return frame.with_columns(
        y=pl.when(pl.Series(rng.random(n) >= missing)).then(np.ceil(2 * z + 0.12 - 0.24 * g)),
        before=np.ceil(2 * z - 0.12),
        after=np.ceil(2 * x + 0.12),
    )


def median(name, variable, *by, **keys):
    return {"name": name, "statistic": "quantile", "variable": variable, "by": ["sample", *by], **keys}


def compared(name, of, statistic="difference", **keys):
    return {"name": name, "statistic": statistic, "of": of, **keys}


def run(frame, estimates, **spec):
    return in_memory({"design": {"psu": "psu"}, "estimates": estimates, **spec}, frame)


def check(found, name, truth, width):
    rows = found.filter(name=name)
    low, high, se, df, p = (rows[key].to_numpy() for key in ("ci_low", "ci_high", "se", "df", "p_value"))
    assert ((low <= truth) & (truth <= high)).mean() >= 0.9
    assert (high - low).mean() < width
    assert se == pytest.approx((high - low) / (2 * stats.t.ppf(0.975, df)))
    if name != "medians":
        assert np.array_equal(p < 0.05, (low > 0) | (high < 0))


EVERY_KIND = [
    median("by_g", "y", "g"),
    compared("gap", "by_g", between="g"),
    median("before", "before"),
    median("after", "after"),
    compared("change", ["after", "before"]),
    {"name": "x", "statistic": "mean", "variable": "x", "by": "sample"},
    compared("less_mean", ["before", "x"]),
    median("by_both", "y", "g", "t", where="t < 2"),
    compared("gaps", "by_both", between="g"),
    compared("twice", "gaps", between="t"),
    median("by_t", "before", "t"),
    compared("null", "by_t", "test", between="t"),
    compared("of_gap", "gap", "test"),
]


def test_differences_cover_and_tests_keep_their_level():
    found = run(stacked(50), EVERY_KIND)
    check(found, "gap", -1, 2.2)
    check(found, "change", 1, 2)
    check(found, "less_mean", 0, 1.4)
    check(found, "twice", 0, 6)
    assert (found.filter(name="null")["p_value"].to_numpy() >= 0.05).mean() >= 0.92
    assert found.filter(name="of_gap")["p_value"].to_numpy() == pytest.approx(
        found.filter(name="gap")["p_value"].to_numpy()
    )


@pytest.mark.parametrize(
    ("method", "variance"), [("hot_deck", "replicates"), ("abb", "replicates"), ("abb", "rubin")]
)
def test_imputed_medians_and_their_differences_cover(method, variance):
    estimates = [
        median("medians", "y", "g", variance=variance),
        compared("gap", "medians", between="g"),
        compared("equal", "medians", "test", between="g"),
    ]
    spec = {"impute": [step("y", method, ["sample", "g"])]} | ({"imputations": 4} if method == "abb" else {})
    found = run(stacked(40, missing=0.3), estimates, **spec)
    check(found.filter(by_g="1"), "medians", 0, 1.5)
    check(found, "gap", -1, 2.6)
    assert found.filter(name="equal")["p_value"].to_numpy() == pytest.approx(
        found.filter(name="gap")["p_value"].to_numpy()
    )


def test_blocks_of_replicates_add_up_and_linearisation_agrees(monkeypatch):
    frame = stacked(2)
    whole = run(frame, EVERY_KIND)
    # The jackknife is close to linearisation only in the larger domains.
    linearised = run(frame, [each | {"variance": "taylor"} for each in EVERY_KIND[:7]])
    for end in ("ci_low", "ci_high"):
        assert linearised[end].to_numpy() == pytest.approx(
            whole[end][: linearised.height].to_numpy(), abs=0.01
        )
    monkeypatch.setattr(stored_weights, "REPLICATES_IN_A_BLOCK", 7)
    parts, whole = (
        each.select(pl.selectors.numeric()).to_numpy() for each in (run(frame, EVERY_KIND), whole)
    )
    assert parts == pytest.approx(whole, rel=1e-7, nan_ok=True)


def test_medians_deep_in_their_ties_differ_for_certain_even_at_the_greatest_value():
    scores = np.concatenate([np.repeat([1, 2, 3], counts) for counts in ([20, 160, 20], [10, 30, 160])])
    frame = pl.DataFrame({"sample": 0, "g": np.repeat([0, 1], 200), "y": scores})
    estimates = [
        median("medians", "y", "g"),
        compared("gap", "medians", between="g"),
        compared("equal", "medians", "test", between="g"),
        median("again", "y", "g"),
        compared("itself", ["medians", "again"]),
    ]
    found = in_memory({"estimates": estimates}, frame)
    assert found.filter(pl.col("name") != "equal").select("estimate", "se", "ci_low", "ci_high").rows() == [
        (value, 0, value, value) for value in (2, 3, 1, 2, 3, 0, 0)
    ]
    assert (found.filter(pl.col("name").is_in(["gap", "equal"]))["p_value"].to_numpy() < 1e-6).all()
    assert found.filter(name="itself")["p_value"].to_list() == [1, 1]


def test_a_domain_too_thin_for_an_interval_blanks_only_its_own_difference():
    thin = pl.DataFrame(
        {"sample": 0, "psu": [0, 0, 1, 1, 2, 3], "g": [2, 3, 3, 3, 3, 4], "y": [1, 1, 1, 1, 2, None]}
    )
    frame = pl.concat([stacked(1).select(thin.columns), thin], how="vertical_relaxed")
    estimates = [
        median("medians", "y", "g", probabilities=[0, 0.5]),
        compared("gap", "medians", between="g"),
        compared("equal", "medians", "test", between="g"),
    ]
    found = run(frame, estimates).filter(pl.col("name") != "medians")
    assert found.filter(pl.col("se").is_not_null()).select("by_g", "level").rows() == [("1 - 0", "0.5")]
    assert found["p_value"].count() == 1


def test_without_ties_a_difference_has_students_interval():
    found = run(stacked(5), [median("medians", "x", "g"), compared("gap", "medians", between="g")])
    estimate, se, high, df, p = (
        found.filter(name="gap")["estimate", "se", "ci_high", "df", "p_value"].to_numpy().T
    )
    assert high == pytest.approx(estimate + stats.t.ppf(0.975, df) * se)
    assert p == pytest.approx(2 * stats.t.sf(np.abs(estimate) / se, df))


@pytest.mark.parametrize("correlation", [-0.7, 0, 0.7])
def test_straight_quantile_functions_give_students_interval(correlation):
    grid = np.linspace(0, 1, 100_001)[1:]
    uniform = Distribution(grid, grid)
    se = np.array([0.03, 0.04, 0.02])
    covariance = np.outer(se, se) * [[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]
    terms = [TiedQuantile(1, uniform, 0.5), TiedQuantile(-1, uniform, 0.5)]
    projection, error = Projection(terms, 0.1, covariance, 0.1, 0, 0.95), np.sqrt(covariance.sum())
    assert projection.interval(20) == pytest.approx(stats.t.interval(0.95, 20, 0.1, error), abs=1e-4)
    assert projection.p_value(20) == pytest.approx(2 * stats.t.sf(0.1 / error, 20), rel=0.01)
