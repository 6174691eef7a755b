"""Interactions and predictive margins, against R, brute force and closed forms."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML
from scipy import stats
from scipy.optimize import root
from scipy.special import expit, logit
from support import REFERENCE, SURVEY, in_memory, mean, step, survey

from surveyfill.errors import SpecError

DESIGN = {"design": {"weight": "w", "strata": ["stratum"], "psu": "psu"}}
OWNS = {"derive": {"owns": "tenure = 'own'"}}
COMPLETE = survey(missing=0)[0]


def model(variable, predictors, *interactions, **keys):
    own = {"variable": variable, "predictors": predictors, "interactions": list(interactions)}
    return {"name": "model", "statistic": "regression"} | own | keys


def of(source, statistic, between=None, **keys):
    return {"name": statistic, "statistic": statistic, "of": source, "between": between} | keys


def margin(between, **keys):
    return of("model", "predictive_margin", between, name="margin") | keys


def numbers(estimates, name, *columns):
    return estimates.filter(name=name).select(columns or ("estimate", "se")).to_numpy()


@pytest.mark.parametrize(
    ("design", "variance"),
    [
        *((design, "replicates") for design in ("clustered", "calibrated", "supplied")),
        *((design, "taylor") for design in ("stratified", "calibrated")),
    ],
)
def test_against_r(project, design, variance):
    spec, designs = (
        YAML(typ="safe").load(REFERENCE / f"{name}.yaml") for name in ("models", "statistics.designs")
    )
    spec["estimates"] = [
        each if "of" in each else each | {"variance": variance} for each in spec["estimates"]
    ]
    for name in ("complete.csv", "margins.csv"):
        project.write(name, (REFERENCE / name).read_bytes())
    rows, k = project.run(None, spec | designs[design]).estimates, pl.col("df_numerator")
    words = pl.concat_str(
        "by_age", "by_sex", "by_rent", pl.when(k.is_null()).then("level"), separator=" ", ignore_nulls=True
    )
    # R's file has W / k, and ours F = W (d − k + 1)/(d k), whose `df` is d − k + 1.
    estimate = pl.col("estimate") * ((pl.col("df") + k - 1) / pl.col("df")).fill_null(1)
    ours = rows.filter(~pl.col("name").is_in(["income", "cells", "one_risk"]))
    ours = ours.select(estimate, "se", key=pl.col("name") + "|" + words).sort("key")
    theirs = (
        pl.read_csv(REFERENCE / "models.expected.csv").filter(design=design, variance=variance).sort("key")
    )
    assert ours["key"].to_list() == theirs["key"].to_list()
    assert ours["estimate", "se"].to_numpy() == pytest.approx(
        theirs["estimate", "se"].to_numpy(), rel=1e-6, abs=0, nan_ok=True
    )
    for name, scale, slope in [
        ("linear_sex", np.asarray, np.ones_like),
        ("logistic_age", logit, lambda p: 1 / (p * (1 - p))),
        ("poisson_rent", np.log, np.reciprocal),
        ("risk_ratio", np.log, np.reciprocal),
        ("gap_ratio", np.asarray, np.ones_like),
    ]:
        point, se, df, low, high = numbers(rows, name, "estimate", "se", "df", "ci_low", "ci_high").T
        reach = stats.t.ppf(0.95, df) * se * slope(point)
        assert scale([low, high]) == pytest.approx(np.array([scale(point) - reach, scale(point) + reach]))
    assert numbers(rows, "no_risk", "p_value") == pytest.approx(numbers(rows, "one_risk", "p_value"))


@pytest.mark.parametrize(
    ("family", "link"), [("linear", np.asarray), ("logistic", expit), ("poisson", np.exp)]
)
@pytest.mark.parametrize("method", ["fefi", "fractional"])
def test_fractional_microdata_give_the_same_margins(project, method, family, link):
    """Both variables of the interaction are imputed, by different steps."""
    frame, margins = survey(size=9)
    spec = SURVEY | {
        "weighting": SURVEY["weighting"][1:],
        "derive": OWNS["derive"] | {"large": "rooms > 2"},
        "impute": [step("income", method, ["sex"]), step("tenure", "fefi", ["sex"])],
        "estimates": [
            model("large", ["income", "owns"], ["income", "owns"], family=family),
            margin("owns"),
            of("margin", "ratio", "owns"),
        ],
    }
    result = project.run(frame, spec, margins)
    income, owns, y = result.microdata.select("income", "owns", "large").cast(pl.Float64).to_numpy().T

    def terms(owns):
        return np.column_stack([income**0, income / 1000, owns + 0 * income, owns * income / 1000])

    def everything(w):
        b = root(lambda b: (w * (y - link(terms(owns) @ b))) @ terms(owns), np.zeros(4), tol=1e-13).x
        without, within = (w @ link(terms(level) @ b) / w.sum() for level in (0, 1))
        return [*b / [1, 1000, 1, 1000], without, within, within / without]

    values = np.array([everything(w) for w in result.weights().T])
    assert result.estimates["estimate"].to_numpy() == pytest.approx(values[0], rel=1e-7)
    assert result.estimates["se"].to_list() == pytest.approx(
        list(map(result.standard_error, values.T)), rel=1e-7
    )


@pytest.mark.parametrize(
    ("impute", "keys"),
    [
        (step("rent", "hot_deck", ["sex"]), {}),
        (step("rent", "hot_deck", ["sex"]), {"design": DESIGN["design"] | {"fpc": "population"}}),
        (step("rent", "fefi", ["sex"]), {"design": DESIGN["design"] | {"fpc": "population"}}),
        (step("rent", "pmm", predictors=["rooms"]), {}),
        (step("rent", "abb", ["sex"]), {}),
        (step("rent", "abb", ["sex"]), {"design": {"weight": "w"}}),
        (step("rent", "conditional_mean", predictors=["rooms"]), {"design": {"weight": "w"}}),
        (step("tenure", "hot_deck", ["sex"]), {}),
        (step("tenure", "abb", ["sex"]), {}),
    ],
)
def test_the_margins_of_one_category_are_its_means_under_any_imputation(impute, keys):
    name, frame = impute["variables"], survey()[0]
    frame = COMPLETE.with_columns(frame[name], population=6)
    estimates = [model("rent", ["tenure"], by=["sex"]), margin("tenure"), of("margin", "ratio", "tenure")]
    estimates += [
        mean("rent", name="means", by=["sex", "tenure"]),
        of("means", "ratio", "tenure", name="plain"),
    ]
    found = in_memory(DESIGN | keys | {"impute": [impute], "estimates": estimates}, frame)
    for ours, plain in (("margin", "means"), ("ratio", "plain")):
        columns = ("estimate", "se", "se_naive", "imputed_share")[: 3 if name == "rent" else 1]
        assert numbers(found, ours, *columns) == pytest.approx(numbers(found, plain, *columns), rel=1e-8)
        assert (numbers(found, ours, "se") > 0).all()


@pytest.mark.parametrize("method", ["hot_deck", "fefi", "abb"])
def test_the_margins_of_a_saturated_model_are_standardised_means(method):
    """m(l) = Σ_g (N_g / N) ȳ(l, g), which `function` writes in totals. The predictor `owns` is imputed."""
    totals = {"all": "1", "o": "owns", "om": "owns AND sex = 'm'", "rm": "NOT owns AND sex = 'm'"}
    totals |= {"yo": "CASE WHEN owns AND sex = 'm' THEN rent ELSE 0 END"}
    totals |= {"yr": "CASE WHEN NOT owns AND sex = 'm' THEN rent ELSE 0 END"}
    totals["n"] = totals.pop("all")
    direct = {"name": "direct", "statistic": "function", "totals": totals}
    direct["expression"] = "o / n * yo / om + (1 - o / n) * yr / rm"
    estimates = [model("rent", ["sex", "owns"], ["sex", "owns"]), margin("sex", levels=["m"]), direct]
    spec = DESIGN | OWNS | {"impute": [step("tenure", method, ["age"])], "estimates": estimates}
    found = in_memory(spec | {"checks": {"bias": True}}, COMPLETE.with_columns(survey(size=14)[0]["tenure"]))
    assert numbers(found, "margin") == pytest.approx(numbers(found, "direct"), rel=1e-8)
    # The check takes a model's linearisation, and a function as it is.
    assert numbers(found, "margin", "bias") == pytest.approx(numbers(found, "direct", "bias"), abs=0.05)


@settings(max_examples=8)
@given(st.floats(-50, 50), st.floats(0.1, 20), st.permutations(["x", "sex", "rooms"]))
def test_margins_depend_on_neither_the_units_nor_the_order_of_the_predictors(shift, scale, names):
    def margins(x, names, at):
        estimates = [model("owns", names, names, family="logistic"), margin("sex")]
        estimates.append(margin("x", levels=[at], name="at"))
        found = in_memory(DESIGN | OWNS | {"estimates": estimates}, COMPLETE.with_columns(x=x))
        return found.filter(pl.col("name") != "model")["estimate", "se"].to_numpy()

    moved = margins(shift + scale * pl.col("rent"), names, shift + scale * 50)
    assert moved == pytest.approx(margins(pl.col("rent"), ["x", "sex", "rooms"], 50), rel=1e-6)


@pytest.mark.parametrize("variance", ["replicates", "taylor"])
def test_a_level_without_events_leaves_the_other_margins_their_limits(project, variance):
    """In a model of `age` alone they are its shares. Those of `sex` are the other ages', scaled down."""
    spec = DESIGN | {"columns": {"age": {"type": "category"}}, "derive": {"y": "rooms > 2 AND age > 1"}}
    logistic = {"family": "logistic", "variance": variance}
    spec["estimates"] = [
        model("y", ["age"], **logistic),
        margin("age"),
        mean("y", name="shares", by=["age"], variance=variance),
        model("y", ["age", "sex"], name="both", **logistic),
        margin("sex", name="of all", of="both"),
        model("y", ["age", "sex"], name="older", where="age > 1", **logistic),
        margin("sex", name="of older", of="older"),
        {"name": "all", "statistic": "total", "variance": variance},
        {"name": "old", "statistic": "total", "variance": variance, "where": "age > 1"},
        of(["all", "old"], "ratio", name="scale"),
        of(["of older", "scale"], "ratio", name="scaled"),
    ]
    result = project.run(COMPLETE, spec)
    assert result.row(name="margin", by_age="1")["flag"] == "undefined"
    assert "does not determine a margin for age: 1," in result.warnings
    others = result.estimates.filter(pl.col("by_age") != "1")
    assert numbers(others, "margin") == pytest.approx(numbers(others, "shares"))
    assert numbers(result.estimates, "of all") == pytest.approx(numbers(result.estimates, "scaled"))


@pytest.mark.parametrize("variance", ["replicates", "taylor"])
def test_an_empty_or_lonely_cell_blanks_only_what_rests_on_it(project, variance):
    is_cell = (pl.col("age") == 3) & (pl.col("sex") == "m")
    spec = DESIGN | {"columns": {"age": {"type": "category"}}}
    spec["estimates"] = [model("rent", ["age", "sex"], ["age", "sex"], variance=variance), margin("age")]
    empty = project.run(COMPLETE.filter(~is_cell), spec)
    assert empty.estimates["estimate"].is_null().arg_true().to_list() == [5, 8]
    assert "do not determine age: 3 * sex: m." in empty.warnings
    lonely = project.run(COMPLETE.filter(~is_cell | (pl.col("stratum") + pl.col("psu") == 2)), spec)
    assert not lonely.estimates["estimate"].has_nulls()
    assert lonely.estimates["se"].is_null().arg_true().to_list() == [5, 8]
    assert "margin: there is no standard error for age: 3" in lonely.warnings


@pytest.mark.parametrize(
    ("terms", "rows", "warns"),
    [
        (["sex"], 1, True),
        (["tenure"], 2, True),
        (["sex*tenure"], 2, False),
        (["tenure * sex"], 2, False),
        (["sex: m * tenure: own"], 1, False),
        (["sex", "sex * tenure", "rooms * sex"], 4, False),
    ],
)
def test_a_name_stands_for_its_own_terms(project, terms, rows, warns):
    fitted = model("rent", ["sex", "tenure", "rooms"], ["sex", "tenure"], ["rooms", "sex"])
    result = project.run(COMPLETE, DESIGN | {"estimates": [fitted, of("model", "test", terms=terms)]})
    assert result.row(name="test")["df_numerator"] == rows
    assert ("the test leaves out `sex * tenure`" in result.warnings) == warns


def test_terms_and_margins_have_value_labels(project):
    columns = {"age": {"type": "category", "labels": {1: "Young", 2: "Prime", 3: "Old"}}}
    columns["sex"] = {"labels": {"m": "Men"}}
    estimates = [model("rent", ["age", "sex", "rooms"], ["age", "sex"], ["rooms", "age"]), margin("age")]
    estimates += [of("margin", "ratio", "age"), of("margin", "difference", "age")]
    estimates += [
        of("difference", "ratio", "age", name="nested"),
        of("ratio", "difference", "age", name="gap"),
    ]
    rows = project.run(COMPLETE, DESIGN | {"columns": columns, "estimates": estimates}).estimates
    assert rows.filter(name="model")["level_label"].to_list() == [
        *(None, "age: Prime", "age: Old", "sex: Men", None),
        *("age: Prime * sex: Men", "age: Old * sex: Men", "rooms * age: Prime", "rooms * age: Old"),
    ]
    assert rows["label_by_age"].drop_nulls().to_list() == [
        *("Young", "Prime", "Old", "Prime / Young", "Old / Young", "Prime - Young", "Old - Young"),
        *("(Old - Young) / (Prime - Young)", "Old / Young - Prime / Young"),
    ]


def test_each_reaches_interactions_and_margins(project):
    short = [
        model("rent", ["rooms", "each"], ["rooms", "each"], each=["sex", "tenure"]),
        margin("each"),
        of("margin", "ratio", "each"),
        model("rent", ["sex", "tenure"], name="both"),
        margin("each", name="adjusted", of="both", each=["sex", "tenure"]),
    ]
    found = project.run(COMPLETE, DESIGN | {"estimates": short}).estimates
    full = [
        model("rent", ["rooms", "tenure"], ["rooms", "tenure"]),
        margin("tenure"),
        of("margin", "ratio", "tenure"),
    ]
    wanted = in_memory(DESIGN | {"estimates": full}, COMPLETE)
    assert numbers(found, "ratio_tenure") == pytest.approx(numbers(wanted, "ratio"))
    assert found.filter(name="adjusted_sex")["by_sex"].to_list() == ["f", "m"]


def test_the_bias_check_finds_a_lost_interaction_and_its_remedy_mends_it(project):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=3000), rng.random(3000) < 0.5
    frame = pl.DataFrame({"x": x, "g": g, "y": x + 2 * x * g + rng.normal(size=3000)})
    frame = frame.with_columns(pl.when(pl.Series(rng.random(3000) < 0.6)).then("y"))
    spec = {"replicates": {"method": "bootstrap", "count": 40}}
    spec["estimates"] = [model("y", ["x", "g"], ["x", "g"]), margin("x", levels=[1])]
    additive = project.run(frame, spec | {"impute": [step("y", "pmm", predictors=["x", "g"])]})
    row = additive.row(level="x * g: true")
    assert "biased" in row["flag"]
    assert row["estimate"] - row["bias"] == pytest.approx(2, abs=0.2)
    assert "add g to `cells` of impute.0, which keeps the interaction" in additive.warnings
    for mended in (step("y", "pmm", ["g"], predictors=["x"]), step("y", "auto")):
        row = project.run(frame, spec | {"impute": [mended]}).row(level="x * g: true")
        assert row["ci_low"] < 2 < row["ci_high"]
        assert row["flag"] is None


FITTED = model("rent", ["sex", "rooms"])


@pytest.mark.parametrize(
    ("estimates", "message"),
    [
        (
            [model("rent", ["sex", "rooms"], "sex", "rooms")],
            "estimates.0.interactions: each interaction is a list",
        ),
        ([model("rent", ["sex", "rooms"], ["sex", "sex"])], "`sex` is listed twice"),
        (
            [model("rent", ["sex", "rooms"], ["sex", "rooms"], ["rooms", "sex"])],
            "`rooms * sex` is listed twice",
        ),
        (
            [model("rent", ["sex"], ["sex", "age"])],
            "estimates.0.interactions: age is not among the `predictors`",
        ),
        ([FITTED, of("model", "test", terms=["sex * rooms"])], "has no term `sex * rooms`"),
        ([FITTED, margin("age")], "estimates.1.between: age is not among the `predictors` of `model`"),
        ([FITTED | {"by": ["age"]}, margin("age")], "is fitted apart for each age"),
        ([FITTED, margin("sex", by=["age"])], "`by` and `where` belong in the estimates"),
        ([FITTED | {"where": "age > 9"}, margin("sex")], "estimates.1.of: `model` has no units"),
        ([FITTED, margin("rooms")], "estimates.1.levels: rooms is a number, and so has no levels"),
        ([FITTED, margin("rooms", levels=["few"])], "rooms is a number, and `few` is not"),
        ([FITTED, margin("sex", levels=["x"])], "no unit of `model` has the level `x` of sex"),
        ([mean("rent", name="model"), margin("sex")], "estimates.1.of: `model` is a mean"),
        ([FITTED, margin("sex"), of("margin", "test")], "is not tested against 0"),
    ],
)
def test_a_bad_spec_is_refused(project, estimates, message):
    assert message in " ".join(project.error(COMPLETE, DESIGN | {"estimates": estimates}).split())


def test_linearisation_of_a_margin_on_imputed_values_is_refused():
    spec = {"impute": [step("rent", "hot_deck")], "estimates": [FITTED, margin("sex", variance="taylor")]}
    with pytest.raises(SpecError, match="would treat the imputed values of rent as reported"):
        in_memory(spec, survey()[0])


def test_a_margin_derives_a_square_again_at_each_level():
    estimates = [model("rent", ["rooms", "square"]), margin("rooms", levels=[1, 4])]
    found = in_memory(DESIGN | {"derive": {"square": "rooms * rooms"}, "estimates": estimates}, COMPLETE)
    curve = np.polyfit(COMPLETE["rooms"], COMPLETE["rent"], 2, w=np.sqrt(COMPLETE["w"].to_numpy()))
    assert found["estimate"][-2:].to_list() == pytest.approx(np.polyval(curve, [1, 4]))


def test_a_margin_refuses_a_product_and_warns_of_a_twin(project):
    derive = {"product": "rooms * income", "many": "rooms > 3"}
    spec = {"derive": derive, "estimates": [model("rent", ["rooms", "product"]), margin("rooms", levels=[1])]}
    assert "product is derived from rooms and from other values" in project.error(COMPLETE, spec)
    spec["estimates"] = [model("rent", ["rooms", "many"]), margin("many")]
    assert "also has rooms, from the same column as many" in project.run(None, spec).warnings


@pytest.mark.parametrize("variance", ["replicates", "taylor"])
def test_only_the_coefficients_of_a_level_in_one_psu_lack_a_standard_error(variance):
    rng, psu = np.random.default_rng(1), np.arange(200) // 10
    frame = pl.DataFrame({"psu": psu, "x": rng.normal(size=200), "y": rng.normal(size=200)})
    frame = frame.with_columns(lone=pl.col("psu") == 0, own="p" + pl.col("psu").cast(pl.String))

    def with_errors(predictor, **design):
        entry = model("y", [predictor, "x"], variance=variance)
        found = in_memory({"design": {"psu": "psu"} | design, "estimates": [entry]}, frame)
        return found.drop_nulls("se")["level"].to_list()

    assert with_errors("lone") == ["(Intercept)", "x"]
    assert with_errors("own") == ["x"]
    assert with_errors("lone", strata=["lone"], lonely_psu="certainty") == ["(Intercept)", "lone: true", "x"]
