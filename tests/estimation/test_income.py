"""The indicators of income: their definitions, their errors without imputation, and their odd cases."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from incomes import INDICATORS, by_definition, entry, people
from support import REFERENCE, in_memory

from surveyfill.errors import SurveyfillError

DESIGN = {"weight": "w", "strata": ["stratum"], "psu": "psu"}
TAYLOR = {"variance": "taylor"}


def of_values(incomes, *entries, **columns):
    spec = {"estimates": list(entries)} | ({"design": {"weight": "w"}} if "w" in columns else {})
    return in_memory(spec, pl.DataFrame({"income": np.array(incomes, float), **columns}))


@pytest.mark.parametrize(
    ("replicates", "keys"),
    [({"method": "jackknife"}, {}), ({"method": "bootstrap", "count": 1000}, {}), ({}, TAYLOR)],
    ids=["jackknife", "bootstrap", "taylor"],
)
def test_estimates_are_laekens_and_errors_are_near_its_bootstrap(replicates, keys):
    """A bootstrap that finds quantiles again is itself off by about n^(−1/4), which is 15% here."""
    expected = pl.read_csv(REFERENCE / "income.expected.csv")
    asked = [
        entry(statistic, name=f"{statistic} {region}", where=region and f"region = '{region}'", **keys)
        for statistic, region in expected["statistic", "region"].rows()
    ]
    spec = {"design": DESIGN, "estimates": asked} | ({"replicates": replicates} if replicates else {})
    found = in_memory(spec, pl.read_csv(REFERENCE / "income.csv"))
    assert found["estimate"].to_numpy() == pytest.approx(expected["estimate"].to_numpy(), rel=1e-10)
    assert found["se"].to_numpy() == pytest.approx(expected["se"].to_numpy(), rel=0.15)


def test_one_to_ten():
    found = of_values(range(1, 11), *map(entry, INDICATORS))
    assert found["estimate"].to_list() == pytest.approx([0.3, 19 / 3, 3, 0.2])


def test_an_income_on_the_line_is_not_poor_despite_rounding():
    assert 0.55 * 100 > 55
    found = of_values([54, 55, 100, 120, 130], entry("poverty_rate", of_median=0.55))
    assert found["estimate"].item() == pytest.approx(0.2)


units = st.lists(st.tuples(st.integers(-3, 40), st.integers(1, 9), st.booleans()), min_size=2, max_size=30)


@given(units, st.sampled_from([0.125, 1, 1024]))
def test_any_small_sample_has_the_definitions_at_any_scale(rows, scale):
    income, w, inside = map(np.array, zip(*rows, strict=True))
    asked = [entry(name, where="inside") for name in INDICATORS]
    found = of_values(scale * income, *asked, w=w * 3.0, inside=inside)["estimate"].to_numpy()
    expected = by_definition(income, w, inside) * [1, 1, scale, 1]
    assert found == pytest.approx(expected, nan_ok=True, abs=1e-12)


@given(st.integers(0, 1000), st.floats(0.001, 1000), st.floats(0.01, 100))
def test_errors_depend_on_neither_the_currency_nor_the_scale_of_the_weights(seed, currency, scale):
    frame, spec = people(seed, 200), {"design": DESIGN, "estimates": list(map(entry, INDICATORS))}
    first = in_memory(spec, frame)["se"].to_numpy()
    second = in_memory(spec, frame.with_columns(pl.col("income") * currency, pl.col("w") * scale))
    assert second["se"].to_numpy() == pytest.approx(first * [1, 1, currency, 1], rel=1e-7)


def test_ginis_linearisation_is_the_derivative_of_its_definition():
    frame = people(1, 150)
    y, w, inside = frame["income"].to_numpy(), frame["w"].to_numpy(), (frame["group"] == "a").to_numpy()
    nudged = [
        [by_definition(y, w * (1 + h * unit), inside)[0] for h in (-1e-5, 1e-5)] for unit in np.eye(150)
    ]
    influence = np.diff(nudged)[:, 0] / 2e-5
    spec = {"design": {"weight": "w"}, "estimates": [entry("gini", where="\"group\" = 'a'", **TAYLOR)]}
    assert in_memory(spec, frame)["se"].item() == pytest.approx(
        np.sqrt(150 * influence.var(ddof=1)), rel=1e-6
    )


def test_errors_on_a_uniform_distribution_have_their_closed_forms():
    """On (0, 1) the line k/2 has the influence k (1/2 − 1[y ≤ 1/2]), and the density is 1 in every domain.

    With k = 0.9 the rate is 0.45, and n var = 0.2475 + k²/4 − 0.45 k = 0.045. In a random half, the domain's
    own term doubles and the others stay: 0.2925. The quintile share is 0.18/0.02, and its influence is
    ((y − 0.8)₊ + 9 (0.2 − y)₊)/0.02, with the variance (82 × 0.008/3 − 0.04)/0.0004. Gini's has 8/135.
    """
    n = 40_001
    asked = [entry("poverty_rate", of_median=0.9, name=name, **TAYLOR) for name in ("all", "half")]
    asked[1]["where"] = "half"
    asked += [entry("quintile_share", **TAYLOR), entry("gini", **TAYLOR)]
    found = of_values((np.arange(n) + 0.5) / n, *asked, half=np.arange(n) % 2 == 0)
    expected = [0.045, 0.2925, (82 * 0.008 / 3 - 0.04) / 0.0004, 8 / 135]
    assert n * found["se"].to_numpy() ** 2 == pytest.approx(expected, rel=0.02)
    assert found["deff"].to_numpy() == pytest.approx(1, abs=0.001)


def test_the_line_is_a_multiple_of_the_median_with_woodruffs_interval():
    asked = [entry("quantile"), entry("poverty_line", of_median=0.5)]
    found = in_memory({"design": DESIGN, "estimates": asked}, people())
    median, line = found["estimate", "se", "ci_low", "ci_high"].to_numpy()
    assert line == pytest.approx(median / 2) and found["deff"][0] == pytest.approx(found["deff"][1])


def test_no_domain_narrows_the_line():
    frame = people().with_columns(pl.when(pl.col("psu") % 3 > 0).then("group"))
    asked = [
        entry("poverty_line", name="all"),
        entry("poverty_line", name="some", where="age > 50"),
        entry("poverty_line", name="each", by="group"),
        {"name": "gap", "statistic": "difference", "of": "each", "between": "group"},
        entry("poverty_rate", by="group", where="age > 50"),
    ]
    found = in_memory({"design": DESIGN, "estimates": asked}, frame)
    y, w = frame["income"].to_numpy(), frame["w"].to_numpy()
    inside = [((frame["group"] == g) & (frame["age"] > 50)).fill_null(False).to_numpy() for g in "ab"]
    (*_, line, first), (*_, second) = (by_definition(y, w, each) for each in inside)
    assert found["estimate"].to_list() == pytest.approx([line] * 4 + [0, first, second])
    assert found["n"].to_list() == [frame.height] * 5 + [each.sum() for each in inside]
    assert found["se"][1] == found["se"][0] and found["se"][4] == 0
    assert found["se"][2] == pytest.approx(found["se"][0], rel=0.2)


@pytest.mark.parametrize("statistic", ["gini", "quintile_share", "poverty_rate"])
def test_replicates_and_linearisation_agree_on_domains_differences_and_tests(statistic):
    def errors(**keys):
        asked = [
            entry(statistic, name="each", by="group", where="age > 30", **keys),
            {"name": "gap", "statistic": "difference", "of": "each", "between": "group"},
            {"name": "equal", "statistic": "test", "of": "each", "between": "group"},
        ]
        return in_memory({"design": DESIGN | {"fpc": "psus"}, "estimates": asked}, people(2, 2000))

    replicated, linearised = errors(), errors(**TAYLOR)
    assert replicated["se"][:3].to_numpy() == pytest.approx(linearised["se"][:3].to_numpy(), rel=0.02)
    assert replicated["estimate"][3] == pytest.approx((replicated["estimate"][2] / replicated["se"][2]) ** 2)


def test_supplied_replicates_give_what_the_same_jackknife_does():
    frame, asked = people(3, 200), [entry(name, by="group") for name in INDICATORS]
    made = in_memory({"design": {"weight": "w", "psu": "psu"}, "estimates": asked}, frame)
    weights = {f"r{psu}": pl.col("w") * (pl.col("psu") != psu) * 40 / 39 for psu in range(40)}
    replicates = {"method": "supplied", "columns": "r[0-9]+", "type": "jk1"}
    spec = {"design": {"weight": "w"}, "replicates": replicates, "estimates": asked}
    assert in_memory(spec, frame.with_columns(**weights))["se"].to_list() == pytest.approx(
        made["se"].to_list()
    )


def test_a_rate_is_a_proportion_to_the_nchs_standard():
    spec = {"suppress": "nchs", "estimates": [entry("poverty_rate", by="small")]}
    found = in_memory(spec, people().with_columns(small=pl.int_range(pl.len()) < 25))
    assert found["flag"].str.contains("suppressed").fill_null(False).to_list() == [False, True]


WAVES = [people(4, 300), people(5, 400).with_columns(pl.col("income") * 2)]
STACKED = pl.concat(each.with_columns(wave=2020 + at, year=2020 + at) for at, each in enumerate(WAVES))


def on_waves(*entries, frame=STACKED, **keys):
    design = DESIGN | {"across_waves": "independent", "wave_shares": {2020: 1, 2021: 3}}
    return in_memory({"data": {"wave": "wave"}, "design": design, "estimates": list(entries)} | keys, frame)


@pytest.mark.parametrize("keys", [{}, TAYLOR], ids=["replicates", "taylor"])
@pytest.mark.parametrize("statistic", INDICATORS)
def test_each_wave_has_what_it_would_alone(statistic, keys):
    alone = pl.concat(
        in_memory({"design": DESIGN, "estimates": [entry(statistic, **keys)]}, w) for w in WAVES
    )
    each = [entry(statistic, by=name, name=name, **keys) for name in ("wave", "year")]
    found = on_waves(*each, entry(statistic, where="year = 2021", **keys))
    columns = ["estimate", "se", "ci_low", "ci_high", "deff", "n"]
    assert found[columns].to_numpy() == pytest.approx(alone[columns].to_numpy()[[0, 1, 0, 1, 1]])


def test_pooled_waves_keep_their_own_lines():
    inside = [(each["group"] == "a").to_numpy() for each in WAVES]
    own = [
        by_definition(e["income"].to_numpy(), e["w"].to_numpy(), i)
        for e, i in zip(WAVES, inside, strict=True)
    ]
    sizes = [share * each["w"].filter(i).sum() for share, each, i in zip((1, 3), WAVES, inside, strict=True)]
    found = on_waves(
        entry("poverty_line"),
        entry("poverty_line", name="crossed", by=["group", "wave"]),
        entry("poverty_rate", by="group"),
        entry("poverty_rate", by="group", name="linearised", **TAYLOR),
    )
    lines, rates = np.array(own).T[2:]
    expected = [lines @ [0.25, 0.75], *lines, *lines, np.average(rates, weights=sizes)]
    assert found["estimate"][:6].to_list() == pytest.approx(expected)
    assert found["se"][0] == pytest.approx(np.hypot(0.25 * found["se"][1], 0.75 * found["se"][2]))
    assert found["se"][5] == pytest.approx(found["se"][7], rel=0.02)


def test_a_wave_that_did_not_ask_has_no_line_and_is_not_pooled():
    frame = STACKED.with_columns(pl.when(pl.col("year") == 2021).then("income"))
    asked = [entry("poverty_line"), entry("poverty_line", name="crossed", by=["wave", "group"])]
    asked += [entry("poverty_rate"), entry("poverty_line", name="none", where="year = 1999 AND age > 3")]
    found = on_waves(*asked, frame=frame, columns={"income": {"applies_when": "year = 2021"}})
    *_, line, rate = by_definition(WAVES[1]["income"].to_numpy(), WAVES[1]["w"].to_numpy())
    assert found["estimate"].to_list() == pytest.approx([line, None, None, line, line, rate, None])


@pytest.mark.parametrize("statistic", INDICATORS)
@pytest.mark.parametrize("keys", [{}, TAYLOR], ids=["replicates", "taylor"])
def test_empty_and_tiny_domains(statistic, keys):
    frame = people().with_columns(kind=pl.int_range(pl.len()).clip(0, 2))
    frame = frame.with_columns(pl.when(pl.col("kind") > 0).then("income"))
    asked = [
        entry(statistic, by="kind", **keys),
        entry(statistic, name="none", by="kind", where="age < 0", **keys),
    ]
    found = in_memory({"design": DESIGN, "estimates": asked}, frame)
    if statistic == "poverty_line":
        assert found["estimate"].to_list() == [found["estimate"][2]] * 3
    else:
        assert found["flag"].to_list()[:2] == ["empty", "one_psu"] and found.height == 3
        assert found["se"].is_null().to_list() == [True, True, False] and found["estimate"][0] is None


@pytest.mark.parametrize("statistic", INDICATORS)
def test_a_variable_without_any_value_is_empty(statistic):
    frame = people().with_columns(pl.when(pl.col("age") < 0).then("income"))
    spec = {"columns": {"income": {"type": "number"}}, "estimates": [entry(statistic)]}
    assert in_memory(spec, frame)["estimate", "flag"].row(0) == (None, "empty")


@pytest.mark.parametrize(
    ("statistic", "incomes", "cause"),
    [
        ("gini", [-0.3, 0.1, 0.2], "add up to 0 or less"),
        ("quintile_share", [0, 0, 0, *range(1, 8)], "poorest fifth's incomes add up to 0 or less"),
        ("quintile_share", [-9, *range(1, 10)], "poorest fifth's incomes add up to 0 or less"),
        ("quintile_share", [*range(1, 8), 9, 9, 9], "no income is above the fourth quintile"),
        ("poverty_line", [0, 0, 0, 1, 2], "median of income is 0 or less"),
        ("poverty_rate", [-1, 0, 0, 1, 2], "median of income is 0 or less"),
    ],
)
def test_what_has_no_meaning_is_blank_and_explained(project, statistic, incomes, cause):
    result = project.run({"income": incomes}, {"estimates": [entry(statistic)]})
    row = result.row()
    assert (row["estimate"], row["se"], row["flag"]) == (None, None, "undefined")
    assert cause in result.warnings


def test_a_poorest_fifth_of_one_unit_gives_no_standard_error():
    assert of_values([1, 2, 3, 4, 5], entry("quintile_share"))["estimate", "se", "flag"].row(0) == (
        pytest.approx(5),
        None,
        "undefined",
    )


def test_equal_incomes_have_no_inequality_and_no_poverty():
    found = of_values([0.1] * 50, entry("gini"), entry("poverty_rate"))
    assert found["estimate", "se"].rows() == [(0, 0), (0, 0)] and found["ci_high"][1] > 0


@pytest.mark.parametrize("statistic", INDICATORS)
def test_negative_weights_and_text_are_refused(statistic):
    frame = pl.DataFrame({"income": [1.0, 2, 3, 4], "w": [3, 2, 3, -1], "text": list("abcd")})
    spec = {"design": {"weight": "w", "negative_weight": "keep"}, "estimates": [entry(statistic)]}
    with pytest.raises(SurveyfillError, match=f"this {statistic}"):
        in_memory(spec, frame)
    with pytest.raises(SurveyfillError, match="needs a number"):
        in_memory({"estimates": [entry(statistic, variable="text")]}, frame)


def test_deep_within_heaps_the_quantiles_are_fixed():
    """So the rate is a plain proportion, and the quintile share a plain ratio."""
    frame = pl.DataFrame({"income": np.repeat([5.0, 10, 20, 30, 50], [100, 200, 400, 200, 100])})
    parts = {"poor": "income < 12", "top": "CASE WHEN income > 30 THEN income ELSE 0 END"}
    parts["bottom"] = "CASE WHEN income <= 10 THEN income ELSE 0 END"
    asked = [entry("poverty_rate"), entry("quintile_share"), entry("mean", variable="poor")]
    asked.append(entry("ratio", variable="top", denominator="bottom"))
    found = in_memory({"derive": parts, "estimates": [each | TAYLOR for each in asked]}, frame)
    assert found["estimate", "se"][:2].to_numpy() == pytest.approx(found["estimate", "se"][2:].to_numpy())


@pytest.mark.parametrize(("statistic", "heap"), [("poverty_rate", 0.3), ("quintile_share", 0.2)])
def test_intervals_cover_when_a_heap_makes_the_estimate_jump(statistic, heap):
    """A tenth of the population has one income, which is at the line or begins at the first quintile."""
    rng, size = np.random.default_rng(6), 100_000
    census = np.linspace(0.001, 1, size)
    census[int(heap * size) : int((heap + 0.1) * size)] = heap + 0.001
    truth = by_definition(census, np.ones(size))[INDICATORS.index(statistic)]
    frame = pl.DataFrame({"income": rng.choice(census, 200 * 600), "wave": np.arange(200).repeat(600)})
    spec = {"data": {"wave": "wave"}, "design": {"across_waves": "same", "psu": "psu"}}
    spec["estimates"] = [entry(statistic, by="wave", **TAYLOR)]
    parts = frame.with_columns(psu=pl.int_range(pl.len()) % 600).iter_slices(25 * 600)
    found = pl.concat(in_memory(spec, part) for part in parts)
    assert ((found["ci_low"] <= truth) & (found["ci_high"] >= truth)).fill_null(False).mean() >= 0.93
    assert found["se"].mean() < 3 * found["estimate"].std()


def test_heaps_are_warned_of_and_households_are_not(project):
    spec = {"estimates": [entry("poverty_rate"), entry("quintile_share")]}
    smooth = np.linspace(1, 100, 400)
    assert not project.run({"income": smooth.repeat(4)}, spec).warnings
    warnings = project.run({"income": np.where(abs(smooth - 25) < 6, 30, smooth)}, spec).warnings
    assert "at or near the poverty line" in warnings and "at or near a quintile" in warnings


def test_gaps_outside_the_domain_that_the_line_lacks_are_warned_of(project):
    data = {"income": [1, 2, 3, 4, None, None, 7], "age": [1, 1, 1, 1, 2, 2, 2]}
    warnings = project.run(data, {"estimates": [entry("poverty_rate", where="age = 1")]}).warnings
    assert "the poverty line leaves out 2 respondents" in warnings
