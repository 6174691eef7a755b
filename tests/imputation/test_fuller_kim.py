"""The worked example in section 5 of Fuller and Kim, "Hot deck imputation for the response model"."""

import numpy as np
import polars as pl
import pytest
from support import REFERENCE, in_memory, mean, step

from surveyfill.imputation.fractional.fraction_regression import Moments, adjusted_fractions
from surveyfill.imputation.fractional.selection import select

SPEC = REFERENCE / "fuller_kim.yaml"


@pytest.mark.parametrize(
    "method", [["impute.1.method=fefi"], ["impute.1.method=fractional", "impute.1.donors=3"]]
)
def test_mean_and_jackknife_variance(project, method):
    """The paper prints 3.078, from a Table 5.5 whose replicates 3 and 5 miss Table 5.3's controls."""
    row = project.run(None, SPEC, flags=[f"--set={setting}" for setting in method]).row(name="y")
    assert row["estimate"] == pytest.approx(8.48333, abs=5e-6)
    assert row["se"] ** 2 == pytest.approx(3.17358, abs=5e-6)


def imputed_means(result, unit, values):
    rows = (result.microdata["id"] == unit).to_numpy()
    weights = result.weights()[rows, 1:]
    weights = np.delete(weights, unit - 1, axis=1)
    return values.to_numpy()[rows] @ weights / weights.sum(axis=0)


def test_replicate_cell_means_are_tables_5_3_and_5_4(project):
    result = project.run(None, SPEC)
    y, x = result.microdata["y"], result.microdata["x"]
    # Each row of the table, less the replicate that deletes the recipient itself.
    assert imputed_means(result, 2, y) == pytest.approx(
        [12.67, 11.25, 10.33, 11.25, 10, 11.25, 12, 11.25, 11.25], abs=0.005
    )
    assert imputed_means(result, 3, y) == pytest.approx(
        [4.33, 4.33, 4.33, 5, 4.33, 2.5, 4.33, 5.5, 4.33], abs=0.005
    )
    assert imputed_means(result, 4, x == 1) == pytest.approx([0.33, 0.67, 0.67, 0.33, *[0.5] * 5], abs=0.005)
    assert imputed_means(result, 10, x == 2) == pytest.approx([*[0.5] * 5, 0.33, 0.67, 0.67, 0.33], abs=0.005)


def test_two_phase_variance_from_the_completed_file(project):
    """The paper's two-phase formula, on our cell means. It prints 3.043 for 3.0418."""
    result = project.run(None, SPEC, flags=["--set", "estimates.0.by=y_cell"])
    cells = result.estimates.filter(name="y")
    share, means = cells["n"].to_numpy() / 10, cells["estimate"].to_numpy()
    reported = result.microdata.filter(y_flag="reported").unique("id")
    within = reported.group_by("y_cell").agg(pl.col("y").var() / pl.len()).sort("y_cell")["y"].to_numpy()
    assert share @ (means - share @ means) ** 2 / 10 + share**2 @ within == pytest.approx(3.0418, abs=5e-5)


def test_equation_18_gives_table_5_2():
    # Unit 2 has three donors. Unit 10 is two halves, one for each value of x, with two donors each.
    z = np.array([[7.0, 15, 9], [9, 14, 0], [7, 15, 0]])[:, :, None]
    start = np.array([[1 / 3] * 3, [0.5, 0.5, 0], [0.5, 0.5, 0]])[:, :, None]
    weights = np.array([[1], [0.5], [0.5]])
    slopes, _ = Moments.of(z[None], start[None], weights[None]).slopes(np.array([[[11.25]]]))
    fractions = (adjusted_fractions(z, start, slopes)[:, :, 0] * weights)[start[:, :, 0] > 0]
    assert fractions == pytest.approx([0.2884, 0.3962, 0.3154, 0.2247, 0.2753, 0.2096, 0.2904], abs=5e-5)
    assert fractions == pytest.approx([0.2886, 0.3960, 0.3154, 0.2247, 0.2753, 0.2095, 0.2905], abs=3e-4)


def test_systematic_selection_uses_donors_in_proportion_to_weight():
    weights = np.array([1.0, 2, 3, 4, 5, 5])
    chosen = select(weights, recipients=8, size=5, rng=np.random.default_rng(0))
    assert np.bincount(chosen.ravel()).tolist() == (2 * weights).tolist()


def test_a_census_has_equation_17(project):
    y, p = np.array([3.0, 8, 1, 9, 4, 6, 11]), 0.7
    spec = {"design": {"fpc": "f"}, "impute": [step("y", "fefi")], "estimates": [mean("y")]}
    row = project.run({"y": [*y, None, None, None], "f": [1] * 10}, spec).row()
    assert row["se"] ** 2 == pytest.approx(((y - y.mean()) ** 2).sum() * (1 - p) / p**2 / 10**2)
    assert row["se_naive"] == 0


@pytest.mark.parametrize("variables", [["y"], ["y", "z"]], ids=["alone", "jointly"])
@pytest.mark.parametrize("replicates", ["jackknife", "fay", "sdr"])
def test_a_few_donors_have_the_variance_of_all_for_what_is_not_controlled(variables, replicates):
    """Systematic draws add next to nothing to the true variance, so `fefi`'s is the yardstick."""
    derived = {"tail": "y > 1.28", "far": "y > 1.88", "band": "y > 0.4 and y < 0.6", "square": "y * y"}
    rng, unit = np.random.default_rng(0), np.arange(1200)
    variances = {"fefi": 0, "fractional": 0}
    for _ in range(3):
        y, z = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(unit)).T
        gaps = [pl.when(pl.Series(rng.random(len(unit)) > 0.4)).then(name) for name in "yz"]
        frame = pl.DataFrame({"stratum": unit // 30, "psu": unit % 2, "y": y, "z": z}).with_columns(gaps)
        for method in variances:
            spec = {
                "data": {"path": "data.csv"},
                "derive": derived,
                "design": {"strata": "stratum", "psu": "psu"},
                "replicates": {"method": replicates},
                "impute": [step(variables, method)],
                "estimates": [mean(name) for name in derived],
            }
            variances[method] += in_memory(spec, frame)["se"].to_numpy() ** 2
    assert variances["fractional"] == pytest.approx(variances["fefi"], rel=0.1)
