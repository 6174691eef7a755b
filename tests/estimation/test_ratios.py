"""Ratios of estimates: on imputed data, at 0, with either sign, and of tied quantiles."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import in_memory, mean, step, survey

DESIGN = {"weight": "w", "strata": ["stratum"], "psu": "psu"}
COMPLETE = survey(missing=0)[0].with_columns(population=6)
FIGURES = ("estimate", "se", "se_naive", "ci_low", "ci_high", "p_value")


def of(source, between=None, statistic="ratio", **keys):
    return {"name": statistic, "statistic": statistic, "of": source, "between": between} | keys


def run(frame, *estimates, **keys):
    rows = in_memory({"design": DESIGN, "estimates": list(estimates)} | keys, frame)
    return {name: own for (name,), own in rows.partition_by("name", as_dict=True).items()}


def median(variable, **keys):
    return {"name": variable, "statistic": "quantile", "variable": variable, "by": ["sex"]} | keys


@pytest.mark.parametrize("design", [DESIGN, DESIGN | {"fpc": "population"}, {"weight": "w"}])
@pytest.mark.parametrize("method", ["hot_deck", "fefi", "abb", "conditional_mean"])
def test_a_ratio_of_totals_is_the_same_in_either_form(method, design):
    totals = [{"name": name, "statistic": "total", "variable": name} for name in ("rent", "rooms")]
    direct = {"name": "direct", "statistic": "ratio", "variable": "rent", "denominator": "rooms"}
    keys = {"design": design, "impute": [step("rent", method, ["sex"])], "checks": {"bias": True}}
    found = run(COMPLETE.with_columns(survey()[0]["rent"]), *totals, of(["rent", "rooms"]), direct, **keys)
    columns = ("estimate", "se", "se_naive", "df", "n", "imputed_share", "bias", "bias_se")
    assert found["ratio"][columns].row(0) == pytest.approx(found["direct"][columns].row(0), rel=1e-9)
    assert found["direct"]["p_value"].item() is None


def test_plausible_values_are_pooled_by_rubins_rules():
    values = {f"p{k}": pl.col("rent") + pl.col("id") * (k + 2) % 11 for k in range(1, 4)}
    frame, estimates = COMPLETE.with_columns(**values), [mean("p", name="p", by="sex"), of("p", "sex")]
    each = pl.concat(run(frame.with_columns(p=name), *estimates)["ratio"] for name in values)
    pooled = run(frame, *estimates, data={"id": "id", "plausible": {"p": "p[0-9]"}})["ratio"]
    variance = (each["se"] ** 2).mean() + 4 / 3 * each["estimate"].var()
    assert pooled["estimate", "se"].row(0) == pytest.approx((each["estimate"].mean(), variance**0.5))


@settings(max_examples=8)
@given(st.integers(0, 100), st.floats(0.01, 100))
def test_turning_a_ratio_over_turns_its_interval_over(seed, scale):
    frame = survey(seed, missing=0)[0].with_columns(pl.col("rent") * scale)
    means = mean("rent", name="means", by="sex", variance="taylor")
    found = run(frame, means, of("means", "sex"), of("means", "sex", levels=["f", "m"], name="over"))
    point, low, high, p_value = found["ratio"]["estimate", "ci_low", "ci_high", "p_value"].row(0)
    turned = found["over"]["estimate", "ci_high", "ci_low", "p_value"].row(0)
    assert turned == pytest.approx((1 / point, 1 / low, 1 / high, p_value))
    assert (p_value < 0.05) == (not low < 1 < high)


def test_sides_that_can_be_negative_get_students_interval():
    frame = COMPLETE.with_columns(gain=pl.col("rent") - 40)
    found = run(frame, mean("gain", name="gain", by="sex"), of("gain", "sex"), of("ratio", statistic="test"))
    point, se, _, low, high, p_value = found["ratio"][FIGURES].row(0)
    t = stats.t(found["ratio"]["df"].item())
    assert (low, high) == pytest.approx(point + se * t.ppf([0.025, 0.975]))
    assert [p_value, found["test"]["p_value"].item()] == pytest.approx([2 * t.sf(abs(point - 1) / se)] * 2)
    assert found["test"]["level"].item() == "ratio = 1"


@pytest.mark.parametrize("variance", ["replicates", "taylor"])
def test_a_side_of_zero_gives_no_interval(variance):
    frame = COMPLETE.with_columns(y=(pl.col("age") > 1) & (pl.col("rooms") > 2))
    found = run(
        frame,
        mean("y", name="y", by="age", variance=variance),
        of("y", "age", name="over zero"),
        of("y", "age", levels=[1, 2, 3]),
        of("ratio", statistic="test"),
        mean("y", name="again", by="age", variance=variance),
        of(["y", "again"], statistic="difference"),
        of(["y", "difference"], name="over nothing"),
    )
    assert found["test"]["flag"].to_list() == ["undefined", None]
    for name in ("over zero", "over nothing"):
        assert found[name]["estimate", "se", "flag"].unique().rows() == [(None, None, "undefined")]
    assert found["ratio"]["estimate", "se", "ci_high", "flag"].row(0) == (0, None, None, "undefined")
    assert found["ratio"]["se"][1] > 0


def test_a_denominator_whose_events_lie_in_one_psu_gives_no_standard_error():
    frame = COMPLETE.with_columns(y=(pl.col("sex") == "m") | (pl.col("stratum") + pl.col("psu") == 2))
    row = run(frame, mean("y", name="y", by="sex"), of("y", "sex"))["ratio"].row(0, named=True)
    assert row["estimate"] > 1
    assert (row["se"], row["flag"]) == (None, "undefined")


def test_a_ratio_of_medians_has_the_relative_error_of_its_sides():
    """The strata are sampled apart, so the two medians are independent."""
    frame = survey(strata=2, psus=12, missing=0)[0]
    side = median("rent", by=["stratum"], variance="taylor")
    zero = {"name": "zero", "statistic": "total", "variable": "nothing", "variance": "taylor"}
    errors = of(["rent", "zero"], statistic="difference")
    found = run(frame.with_columns(nothing=0), side, zero, errors, of("rent", "stratum"))
    point, se = found["difference"]["estimate", "se"].to_numpy().T
    ratio = point[1] / point[0]
    assert found["ratio"]["estimate", "se"].row(0) == pytest.approx((ratio, ratio * np.hypot(*se / point)))


@pytest.mark.parametrize("method", ["hot_deck", "abb"])
def test_a_ratio_of_tied_medians_is_the_difference_of_the_medians_of_the_logarithms(method):
    frame = survey(size=20)[0].with_columns(
        pl.when(pl.col("rent").is_not_null()).then(pl.col("rooms") + (pl.col("sex") == "m")).alias("rooms")
    )
    keys = {"derive": {"logs": "ln(rooms)"}, "impute": [step("rooms", method, ["sex"])]}
    sides = median("rooms"), median("logs"), of("logs", "sex", "difference")
    found = run(frame, *sides, of("rooms", "sex"), of("ratio", statistic="test"), **keys)
    ends = found["difference"]["ci_low", "ci_high"].to_numpy()
    assert ends[0, 0] < ends[0, 1]
    assert found["ratio"]["ci_low", "ci_high"].to_numpy() == pytest.approx(np.exp(ends))
    assert found["test"]["p_value"].item() == pytest.approx(found["ratio"]["p_value"].item())
    # The mean of several imputations weighs each by its own slope, which depends on the scale.
    if method == "hot_deck":
        assert found["ratio"]["p_value"].item() == pytest.approx(found["difference"]["p_value"].item())


def test_a_difference_of_ratios_of_quantiles_has_an_interval_unless_one_is_tied():
    frame = survey(size=40, missing=0)[0]
    for name, is_tied in (("rooms", True), ("income", False)):
        comparisons = of(name, "sex"), of("ratio", "age", "difference"), of("ratio", "age", "test")
        found = run(frame, median(name, by=["age", "sex"]), *comparisons)
        assert found["difference"]["estimate"].to_numpy() == pytest.approx(
            found["ratio"]["estimate"].to_numpy()[1:] - found["ratio"]["estimate"][0]
        )
        assert found["difference"]["se"].is_null().to_list() == [is_tied] * 2
        assert 0 < found["test"]["p_value"].item() <= 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variable": "rent"}, "`denominator` is missing"),
        ({"of": "means"}, "a ratio is `of` two estimates, or `of` one and `between` its domains"),
        ({"of": "means", "between": "sex", "variable": "rent"}, "do not go with `of` and `between`"),
        ({"of": "means", "between": "age"}, "`means` is not by age"),
        ({"of": ["means", "other"]}, "no earlier estimate is named `other`"),
    ],
)
def test_a_bad_spec_is_refused(project, keys, message):
    spec = {"estimates": [mean("rent", name="means", by="sex"), {"statistic": "ratio"} | keys]}
    assert message in " ".join(project.error(COMPLETE, spec).split())


def test_waves_are_compared_by_their_own_totals_and_their_errors_add():
    """For independent waves, the relative variance of a ratio is the sum of those of its sides."""
    frame = pl.concat(survey(seed, missing=0)[0].with_columns(wave=2020 + seed) for seed in (0, 1))
    total = {"name": "rent", "statistic": "total", "variable": "rent", "by": "wave", "variance": "taylor"}
    design = DESIGN | {"across_waves": "independent", "wave_shares": {2020: 1, 2021: 3}}
    found = run(frame, total, of("rent", "wave"), data={"wave": "wave"}, design=design)
    before, after = ((own["w"] * own["rent"]).sum() for own in frame.partition_by("wave"))
    wanted = after / before * np.array([1, np.hypot(*found["rent"]["cv"])])
    assert found["ratio"]["estimate", "se"].row(0) == pytest.approx(wanted)


def test_a_test_of_the_ratios_of_shares_has_the_degrees_of_freedom_of_their_differences():
    shares = {"name": "shares", "statistic": "proportion", "variable": "tenure", "by": "sex"}
    ratio = {"name": "relative", "statistic": "ratio", "of": "shares", "between": "sex"}
    spec = {"design": DESIGN, "estimates": [shares, ratio, {"statistic": "test", "of": "relative"}]}
    assert in_memory(spec, COMPLETE)["df_numerator"][-1] == 2
