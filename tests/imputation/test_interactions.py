"""`interactions` in an imputation step, and how `auto` keeps those of the estimates."""

import numpy as np
import polars as pl
import pytest
from support import in_memory, step

CROSSED = [["x", "z"]]
MODEL = {
    "name": "model",
    "statistic": "regression",
    "variable": "y",
    "predictors": ["x", "z", "u", "v"],
    "interactions": CROSSED,
}
SPEC = {"design": {"psu": "psu"}, "estimates": [MODEL]}


def sample(lacking, size=2000):
    """The product's coefficient is 1."""
    rng = np.random.default_rng(0)
    x, z, u, v, error = rng.normal(size=(5, size))
    frame = pl.DataFrame({"x": x, "z": z, "u": u, "v": v, "y": x + z + x * z + u + error})
    blanked = [pl.when(pl.Series(rng.random(size) > 0.3)).then(name) for name in lacking]
    return frame.with_columns(*blanked, psu=np.arange(size) // 50)


def product(frame, *steps):
    return in_memory(SPEC | {"impute": list(steps)}, frame).row(-1, named=True)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("pmm", {}),
        ("pmm", {"multiple": True}),
        ("regression", {"residuals": True}),
        ("conditional_mean", {}),
        ("normal", {}),
    ],
)
def test_a_step_keeps_an_interaction_only_if_its_model_has_it(method, keys):
    additive = step("y", method, predictors=["x", "z", "u"], **keys)
    assert product(sample("y"), additive)["ci_high"] < 0.9
    kept = product(sample("y"), additive | {"interactions": CROSSED})
    assert kept["ci_low"] < 1 < kept["ci_high"] < 1.15


def test_pmm_keeps_an_interaction_of_its_own_variable_by_matching_on_the_other():
    additive = step("x", "pmm", predictors=["y", "z", "u"])
    assert product(sample("x"), additive)["ci_high"] < 0.95
    kept = product(sample("x"), additive | {"interactions": CROSSED})
    assert kept["ci_low"] < 1 < kept["ci_high"] < 1.15


def test_an_interaction_gives_what_its_derived_product_does():
    def run(**keys):
        impute = [step("y", "regression", **keys)]
        spec = SPEC | {"derive": {"both": "x * z"}, "impute": impute}
        return in_memory(spec, sample("y", 300)).select("estimate", "se").to_numpy()

    assert run(predictors=["x", "z"], interactions=CROSSED) == pytest.approx(
        run(predictors=["x", "z", "both"])
    )


def test_a_chain_multiplies_its_own_variables_again_after_each_draw():
    """x is mostly missing where y is reported, so its first, random values would flatten y's model."""
    frame = sample("y").with_columns(near=pl.col("x") + 0.05 * pl.col("v"))
    frame = frame.with_columns(pl.when(pl.col("y").is_null() | (pl.col("psu") % 3 == 0)).then("x"))
    models = {"x": "normal", "y": "normal"}
    chain = step(["x", "y"], "chained", predictors=["z", "u", "near"], models=models, interactions=CROSSED)
    assert product(frame, chain)["estimate"] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    ("lacking", "chosen"),
    [
        ("y", [("pmm", CROSSED)]),
        ("u", [("pmm", CROSSED)]),
        ("x", [("pmm", CROSSED)]),
        ("yuv", [("chained", CROSSED)]),
        ("yxu", [("tree", None), ("pmm", CROSSED), ("pmm", CROSSED)]),
    ],
)
def test_auto_keeps_the_product_of_two_numbers(project, lacking, chosen):
    spec = SPEC | {"impute": [step(list(lacking), "auto")], "checks": {"bias": False}}
    result = project.run(sample(lacking), spec)
    steps = result.manifest["spec"]["impute"]
    assert [(each["method"], each.get("interactions")) for each in steps] == chosen
    row = result.row(level="x * z")
    assert row["estimate"] == pytest.approx(1, abs=0.15)
    assert row["se"] < 0.1


@pytest.mark.parametrize(
    ("lacking", "predictors", "words"),
    [
        ("y", ["x", "z", "u", "v"], "add `[x, z]` to `interactions` of impute.0"),
        ("x", ["y", "z", "u", "v"], "add `[x, z]` to `interactions` of impute.0"),
    ],
)
def test_the_bias_check_names_the_remedy(project, lacking, predictors, words):
    spec = SPEC | {"impute": [step(lacking, "pmm", predictors=predictors)]}
    assert words in project.run(sample(lacking), spec).warnings


def test_the_report_names_the_interaction(project):
    spec = SPEC | {"impute": [step("y", "pmm", predictors=["x", "z"], interactions=CROSSED)]}
    assert "predictive mean matching on x, z and x × z" in project.run(sample("y", 300), spec).report


@pytest.mark.parametrize("is_fallback", [False, True])
def test_an_interaction_of_other_variables_is_refused(project, is_fallback):
    wrong = step("y", "pmm", predictors=["x"], interactions=CROSSED)
    own = step("y", "hot_deck", fallback=wrong) if is_fallback else wrong
    place = "impute.0" + ".fallback" * is_fallback
    printed = project.error(sample("y", 100), SPEC | {"impute": [own]})
    assert f"{place}.interactions: z is not among the `predictors`" in printed


@pytest.mark.parametrize("method", ["regression", "conditional_mean", "normal"])
def test_a_model_cannot_cross_its_own_variable(project, method):
    own = step("x", method, predictors=["y", "z"], interactions=CROSSED)
    printed = project.error(sample("x", 100), SPEC | {"impute": [own]})
    assert f"this step fills x, so `{method}` cannot predict" in printed and "Impute it by `pmm`" in printed


def test_evaluate_tells_a_model_with_an_interaction_from_one_without(project):
    own = step("y", "pmm", predictors=["x", "z"], interactions=CROSSED)
    project.run(sample("y", 300), SPEC | {"impute": [own], "checks": {"bias": False}})
    printed = project.call("evaluate", "spec.yaml", "--repeats", "2")[1]
    assert "* pmm on x, z, x × z " in printed and printed.count("pmm on x, z  ") == 1
