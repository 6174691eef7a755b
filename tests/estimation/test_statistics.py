"""Quantiles, moments, regressions, differences and tests: on imputed data, and at their edges."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import root
from scipy.special import expit
from support import SURVEY, in_memory, mean, step, survey

from surveyfill.errors import SpecError
from surveyfill.estimation.inference.distribution import Distribution
from surveyfill.estimation.inference.intervals import fisher
from surveyfill.estimation.totals import outcomes
from surveyfill.run_data import stored_weights


def entry(name, statistic, variable=None, **keys):
    return {"name": name, "statistic": statistic, **({"variable": variable} if variable else {}), **keys}


def model(name, variable, predictors, family="linear", **keys):
    return entry(name, "regression", variable, predictors=predictors, family=family, **keys)


def numbers(estimates, name, columns=("estimate", "se"), **keys):
    return estimates.filter(name=name, **keys).select(columns).to_numpy().ravel()


@pytest.mark.parametrize("method", ["fefi", "fractional"])
def test_fractional_microdata_give_the_same_statistics(project, method):
    frame, margins = survey(size=9)
    spec = SURVEY | {
        "weighting": SURVEY["weighting"][1:],
        "derive": {"owns": "tenure = 'own'"},
        "impute": [step("income", method, ["sex"]), step("tenure", "fefi", ["sex"])],
        "estimates": [
            entry("median", "quantile", "income", by="owns"),
            entry("correlation", "correlation", variables=["income", "rooms"], by="owns"),
            model("linear", "rooms", ["income", "tenure", "age"]),
            model("logistic", "owns", ["age"], "logistic"),
            model("on imputed", "owns", ["income"], "logistic"),
        ],
    }
    result = project.run(frame, spec, margins)
    data, weights = result.microdata.to_dummies("tenure").cast({"owns": float}), result.weights()
    income, rooms, owns = (data[name].to_numpy() for name in ("income", "rooms", "owns"))

    def check(name, statistic, **keys):
        values = np.array([statistic(w) for w in weights.T]).reshape(weights.shape[1], -1)
        assert numbers(result.estimates, name, ["estimate"], **keys) == pytest.approx(values[0], rel=1e-7)
        errors = [result.standard_error(each) for each in values.T]
        assert numbers(result.estimates, name, ["se"], **keys) == pytest.approx(errors, rel=1e-7)

    def solved(y, names, mean):
        x = np.column_stack([np.ones(len(y)), data.select(names)])
        scale = np.abs(x).max(axis=0)
        return lambda w: (
            root(lambda b: (w * (y - mean(x / scale @ b))) @ x / scale, 0 * scale, tol=1e-13).x / scale
        )

    def correlation(w):
        centred = [each - (w * owns) @ each / (w @ owns) for each in (income, rooms)]
        products = (centred * w * owns) @ np.transpose(centred)
        return products[0, 1] / np.sqrt(products[0, 0] * products[1, 1])

    check("correlation", correlation, by_owns="true")
    check("linear", solved(rooms, ["income", "tenure_own", "tenure_rent", "age"], lambda eta: eta))
    check("logistic", solved(owns, ["age"], expit))
    check("on imputed", solved(owns, ["income"], expit))

    row, own = result.row(name="median", by_owns="true"), weights * owns[:, None]
    share = (income <= row["estimate"]) @ own / own.sum(axis=0)
    reach = stats.t.ppf(0.975, row["df"]) * result.standard_error(share)
    wanted = np.quantile(
        income, [0.5, share[0] - reach, share[0] + reach], weights=own[:, 0], method="inverted_cdf"
    )
    assert [row["estimate"], row["ci_low"], row["ci_high"]] == wanted.tolist()


@pytest.mark.parametrize("method", ["hot_deck", "fefi"])
def test_statistics_that_are_the_same_agree_with_an_fpc(method):
    """Means, totals and ratios are held to brute force elsewhere. Here the rest are held to them."""
    frame, margins = survey(size=10)
    square = {"n": "1", "y": "rent", "yy": "rent * rent"}
    odds = {f"{k}{s}": f"sex = '{s}' AND {test} owns" for s in "fm" for k, test in (("y", ""), ("n", "NOT"))}
    spec = SURVEY | {
        "design": SURVEY["design"] | {"fpc": "N"},
        "derive": {"left": "income - rent", "owns": "tenure = 'own'"},
        "impute": [step(name, method, ["age"]) for name in ("income", "rent", "tenure")],
        "estimates": [
            *(entry(name, "total", name) for name in ("income", "rent", "left")),
            entry("two totals", "difference", of=["income", "rent"]),
            entry("ratio", "ratio", "rent", denominator="income"),
            entry("function", "function", totals=["rent", "income"], expression="rent / income"),
            entry("variance", "variance", "rent"),
            entry("moments", "function", totals=square, expression="yy / n - power(y / n, 2)"),
            mean("rent", name="means", by="owns"),
            entry("gap", "difference", of="means", between="owns"),
            entry("equal", "test", of="means", between="owns"),
            model("linear", "rent", ["owns"]),
            model("logistic", "owns", ["sex"], "logistic"),
            entry("odds", "function", totals=odds, expression="ln(ym * nf / (nm * yf))"),
            mean("rooms", name="rooms", by="tenure"),
            entry("three means", "test", of="rooms", between="tenure"),
            model("on tenure", "rooms", ["tenure"]),
            entry("two slopes", "test", of="on tenure"),
        ],
    }
    found = in_memory(spec, frame.with_columns(N=4), margins)
    errors = ("estimate", "se", "se_naive")
    for name, same, level in [
        ("left", "two totals", None),
        ("ratio", "function", None),
        ("gap", "linear", "owns: true"),
        ("odds", "logistic", "sex: m"),
    ]:
        ours = numbers(found, same, errors, **({"level": level} if level else {}))
        assert ours == pytest.approx(numbers(found, name, errors), rel=1e-7), same
        assert ours[1] != ours[2]
    n = numbers(found, "variance", ["n"])
    assert numbers(found, "variance") == pytest.approx(numbers(found, "moments") * n / (n - 1))
    assert numbers(found, "function", ["deff"]) == pytest.approx(numbers(found, "ratio", ["deff"]))
    assert numbers(found, "logistic", ["deff"])[1:] == pytest.approx(numbers(found, "odds", ["deff"]))
    assert numbers(found, "equal", ["p_value"]) == pytest.approx(numbers(found, "gap", ["p_value"]))
    wald = found.filter(df_numerator=2).select(pl.col("estimate") * (1 + 1 / pl.col("df"))).to_series()
    assert wald[0] == pytest.approx(wald[1])


def test_blocks_of_replicates_add_up(monkeypatch):
    frame, margins = survey()
    spec = SURVEY | {
        "impute": [step("rent", "hot_deck", ["age"])],
        "estimates": [
            entry("quartiles", "quantile", "rent", probabilities=[0.25, 0.75], by="sex"),
            entry("gaps", "difference", of="quartiles", between="sex"),
            mean("rooms", variance="taylor"),
            model("poisson", "rooms", ["rent", "sex"], "poisson"),
            entry("wald", "test", of="poisson"),
            entry("table", "test", variables=["age", "rooms"], by="sex"),
        ],
    }
    whole = in_memory(spec, frame, margins).select(pl.selectors.numeric())
    monkeypatch.setattr(stored_weights, "REPLICATES_IN_A_BLOCK", 5)
    parts = in_memory(spec, frame, margins).select(pl.selectors.numeric())
    assert whole["df"].null_count() == 0
    assert parts.to_numpy() == pytest.approx(whole.to_numpy(), rel=1e-9, nan_ok=True)


def test_textbook_values_of_a_simple_random_sample():
    rng = np.random.default_rng(4)
    frame = pl.DataFrame({"x": 1e9 + rng.normal(size=60), "y": rng.normal(size=60)})
    estimates = [
        entry("variance", "variance", "x"),
        entry("r", "correlation", variables=["x", "y"]),
        model("mean", "y", []),
        entry("median", "quantile", "y"),
    ]
    found = in_memory({"estimates": estimates}, frame).rows_by_key("name", named=True, unique=True)
    x, y, t = frame["x"].to_numpy() - 1e9, frame["y"].to_numpy(), stats.t.ppf(0.975, 59)
    variance, r = found["variance"], found["r"]
    assert (variance["estimate"], r["estimate"]) == pytest.approx((x.var(ddof=1), np.corrcoef(x, y)[0, 1]))
    assert np.log(variance["ci_high"] / variance["estimate"]) == pytest.approx(t * variance["cv"])
    assert np.arctanh(r["ci_high"]) - np.arctanh(r["estimate"]) == pytest.approx(
        t * r["se"] / (1 - r["estimate"] ** 2)
    )
    assert found["mean"]["p_value"] == pytest.approx(stats.ttest_1samp(y, 0).pvalue)
    assert [found[name]["deff"] for name in ("mean", "median")] == pytest.approx([1, 1])
    assert [variance["deff"], r["deff"]] == pytest.approx([1, 1], abs=0.2)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 3)), min_size=1, max_size=12), st.integers(0, 8))
def test_a_quantile_is_the_smallest_weighted_value_that_reaches_its_share(pairs, eighths):
    values, weights = np.array([*pairs, (3, 1)], float).T
    reaching = [v for v in values[weights > 0] if 8 * weights[values <= v].sum() >= eighths * weights.sum()]
    assert Distribution.of(values, weights / 10).quantile(np.array(eighths / 8)) == min(reaching)


def test_quantiles_at_the_ends_and_in_a_tie():
    frame = pl.DataFrame(
        {"y": np.arange(200.0), "score": [1] * 98 + [2] * 60 + [3] * 42, "g": ["a"] * 199 + ["b"]}
    )
    estimates = [
        entry("ends", "quantile", "y", probabilities=[0, 0.005, 1]),
        entry("tie", "quantile", "score"),
        entry("top", "quantile", "y", probabilities=1, where="y < 50"),
        entry("gap", "difference", of=["ends", "top"]),
        entry("alone", "quantile", "y", by="g"),
    ]
    found = in_memory({"estimates": estimates}, frame)
    assert found.filter(pl.col("name").is_in(["ends", "gap"])).select(
        "level", "estimate", "se", "flag"
    ).rows() == [
        ("0", 0, None, "undefined"),
        ("0.005", 0, None, "undefined"),
        ("1", 199, None, "undefined"),
        ("1", 150, None, "undefined"),
    ]
    assert numbers(found, "tie", ["estimate", "ci_low", "ci_high"]).tolist() == [2, 1, 2]
    assert found.filter(by_g="b").select("estimate", "se", "flag").rows() == [(199, None, "one_psu")]


def test_a_pool_is_written_out_once_for_a_quantile_and_too_many_values_are_refused(monkeypatch):
    monkeypatch.setattr(outcomes, "_MOST_MORE", 0)
    frame = pl.DataFrame({"y": [*range(51), *[None] * 50], "x": np.arange(101) % 17})
    spec = {"derive": {"sum": "x + y"}, "impute": [step("y", "fefi")]}
    assert in_memory(spec | {"estimates": [entry("q", "quantile", "y")]}, frame)["estimate"].item() == 25
    with pytest.raises(SpecError, match="`fractional`"):
        in_memory(spec | {"estimates": [entry("q", "quantile", "sum")]}, frame)


def test_what_a_model_cannot_determine_is_blank_and_warned_of(project):
    rng = np.random.default_rng(5)
    x, kind = rng.normal(size=90), np.tile(list("abc"), 30)
    data = {"x": x, "twice": 2 * x, "z": rng.normal(size=90), "kind": kind, "y": x + rng.normal(size=90)}
    data |= {"late": (np.arange(90) > 44) & (kind != "a"), "psu": np.arange(90) // 9}
    spec = {
        "design": {"psu": "psu"},
        "derive": {
            "high": "x > 0",
            "first": "psu = 0",
            "up": "y > 0",
            "rare": "up AND (NOT late OR psu = 7)",
        },
        "estimates": [
            model("collinear", "y", ["x", "twice", "z"]),
            model("absent", "y", ["kind", "x"], by="late"),
            model("subset", "y", ["kind"], where="late"),
            model("separated", "high", ["x"], "logistic"),
            model("one psu", "up", ["first", "z"], "logistic"),
            model("few events", "rare", ["late"], "logistic"),
            model("nobody", "up", ["kind"], "logistic", where="x > 99"),
            entry("blank", "test", of="collinear"),
        ],
    }
    result = project.run(data, spec)

    def blank(name, column="estimate", **keys):
        return result.estimates.filter(pl.col(column).is_null(), name=name, **keys)["level"].to_list()

    assert blank("collinear") == ["x", "twice"]
    assert blank("absent", by_late="true") == ["(Intercept)", "kind: b", "kind: c"]
    assert result.estimates.filter(name="subset")["level"].to_list() == ["(Intercept)", "kind: c"]
    assert blank("separated") == ["(Intercept)", "x"]
    assert (blank("one psu"), blank("one psu", "se")) == ([], ["first: true"])
    assert result.row(name="few events", level="late: true")["se"] < 3
    assert [result.row(name=name)["flag"] for name in ("nobody", "blank")] == ["empty", "undefined"]
    for words in (
        "collinear: the data do not determine x, twice.",
        "kind: c in [late = true]",
        "separated: there is no finite coefficient for (Intercept), x,",
        "one psu: there is no standard error for first: true,",
        "few events: the model has no fit in some replicates",
    ):
        assert words in result.warnings


def test_comparisons_of_domains_that_are_absent_or_thin():
    data = {"g": list("aaabbbaaac"), "h": list("uuuuuuvvvv"), "y": [1, 2, 4, 5, 7, 9, 3, 3, 8, 6]}
    estimates = [
        mean("y", name="m", by=["h", "g"]),
        entry("gaps", "difference", of="m", between="g"),
        entry("from b", "difference", of="m", between="g", levels=["a", "b"]),
        entry("equal", "test", of="m", between="g"),
        mean("y", name="none", by="g", where="y > 99"),
        entry("nothing", "difference", of=["none", "m"]),
        entry("no table", "test", variables=["g", "h"], where="h = 'u'"),
    ]
    found = in_memory({"estimates": estimates}, pl.DataFrame(data))
    columns = ["by_h", "by_g", "estimate", "n", "df", "flag"]
    assert found.filter(name="gaps").select(columns).rows() == [
        ("u", "b - a", pytest.approx(14 / 3), 6, 2, None),
        ("v", "c - a", pytest.approx(4 / 3), 4, None, "one_psu"),
    ]
    assert found.filter(name="from b").select("by_h", "by_g").rows() == [("u", "a - b")]
    assert found.filter(name="equal")["flag"].to_list() == [None, "one_psu"]
    assert found.filter(name="no table").select("p_value", "flag").rows() == [(None, "undefined")]


def test_a_test_of_more_estimates_than_degrees_of_freedom_is_undefined():
    frame = survey(strata=1, psus=3, size=40, missing=0)[0]
    estimates = [mean("rent", name="m", by="rooms"), entry("t", "test", of="m", between="rooms")]
    found = in_memory({"design": {"psu": "psu"}, "estimates": estimates}, frame)
    assert found.filter(name="t").select("estimate", "p_value", "flag").rows() == [(None, None, "undefined")]


def test_a_trend_in_calls_is_projected():
    frame = pl.DataFrame({"calls": [1, 1, 1, 1, 2, 2, 3], "y": [9, 11, 8, 12, 7, 9, 6]})
    found = in_memory({"estimates": [entry("t", "calls_trend", "y", calls="calls", at=5)]}, frame)
    assert found["level"].to_list() == ["1", "2", "3", "slope", "projected at 5"]
    assert found["estimate"].to_list() == pytest.approx([10, 8, 6, -2, 2])
    assert (found["n"].to_list(), found["flag"][2]) == ([4, 2, 1, 7, 7], "one_psu")


def test_imputed_means_have_no_quantile_and_a_biased_variance(project):
    data, spec = {"y": [1, 2, 4, 3, 9, None], "k": range(6)}, {"impute": [step("y", "mean")]}
    spec |= {"checks": {"bias": False}}
    assert "this quantile would be wrong" in project.error(
        data, spec | {"estimates": [entry("e", "quantile", "y")]}
    )
    assert (
        "variance is biased"
        in project.run(data, spec | {"estimates": [entry("e", "variance", "y")]}).warnings
    )


BY_S = mean("y", name="m", by="s")


@pytest.mark.parametrize(
    ("estimates", "words"),
    [
        ([entry("e", "quantile", "y", probabilities=[50])], "less than or equal to 1"),
        ([entry("e", "quantile", "s")], "s is text"),
        ([entry("e", "correlation", variables="y")], "two variables are needed"),
        ([entry("e", "function", totals=["y"], expression="abs(y)")], "must be smooth"),
        ([entry("e", "function", totals=["y"], expression="y / x")], "`x` is in `expression` and not"),
        ([model("e", "y", ["s"], "logistic")], "needs y to be true or false"),
        ([model("e", "y", ["y"])], "both the `variable` and"),
        ([mean("gap", variance="taylor")], "imputed values of gap as reported"),
        ([entry("e", "difference", of="m", between="s"), BY_S], "List that estimate before"),
        ([BY_S, entry("e", "difference", of="m")], "`of` two estimates"),
        ([BY_S, entry("e", "difference", of="m", between="y")], "`m` is not by y"),
        ([BY_S, entry("e", "difference", of="m", between="s", levels=["a", "z"])], "the level `z`"),
        ([BY_S, entry("e", "difference", of="m", between="s", where="y > 1")], "belong in the estimates"),
        ([BY_S, mean("y", by="gap"), entry("e", "difference", of=["m", "mean_y"])], "rows do not pair"),
        ([BY_S, entry("e", "test", of="m")], "Add `between`"),
        ([model("m", "y", ["s"]), entry("e", "test", of="m", terms="t")], "has no term `t`"),
    ],
)
def test_faults(project, estimates, words):
    data = {"y": [1, 2, 4, 3], "s": list("abab"), "gap": [1, None, 2, 2]}
    assert words in project.error(
        data, {"impute": [step("gap", "fefi", min_donors=1)], "estimates": estimates}
    )


@pytest.mark.parametrize("r", [1, 1 - 4e-15, -1, -1 + 1e-13])
def test_a_perfect_correlation_has_one_interval_whatever_its_rounding(r):
    """As r nears 1, se/(1 − r²) grows faster than z does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found = fisher(np.full(3, r), np.array([0.5, 1e-11, 0]), np.full(3, 10), 0.95)
    assert found.low == pytest.approx([-1, r, r])
    assert found.high == pytest.approx([1, r, r])
    assert found.p_value.tolist() == [1, 0, 0]
