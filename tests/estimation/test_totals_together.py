"""Estimates share their passes over the data, and none is changed by the company that it has."""

from collections import Counter
from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import SURVEY, in_memory, mean, step, survey

from surveyfill import limits
from surveyfill.estimation.inference.results import results
from surveyfill.estimation.totals.completed import Completed
from surveyfill.estimation.totals.products import Products
from surveyfill.estimation.variance import scores
from surveyfill.imputation.variance.rao_shao import RaoShaoAdjustment
from surveyfill.numerics.grouping import BLOCK, even_blocks
from surveyfill.replication.weights import Weights
from surveyfill.tasks import estimate

ITEMS, STRATA = 20, 12
BREAKDOWNS = {"sex": 2, "age": 3, "region": 7, "race": 4}
DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}


def questionnaire(rows=900):
    """Every fourth item is an amount. The first has no answers in one PSU, and none in one region."""
    rng = np.random.default_rng(3)
    columns = {"stratum": rng.integers(0, STRATA, rows), "psu": rng.integers(0, 2, rows)}
    columns |= {"w": rng.lognormal(3, 0.5, rows)} | {
        n: rng.integers(0, k, rows) for n, k in BREAKDOWNS.items()
    }
    for item in range(ITEMS):
        y = rng.lognormal(size=rows) if item % 4 == 3 else rng.integers(1, 4, rows).astype(float)
        y[rng.random(rows) < 0.2] = np.nan
        columns[f"q{item}"] = y
    columns["q0"][((columns["stratum"] == 0) & (columns["psu"] == 0)) | (columns["region"] == 6)] = np.nan
    return pl.DataFrame(columns).fill_nan(None)


def tabulation(method, breakdowns=BREAKDOWNS):
    return {
        "design": DESIGN,
        "impute": [step(f"q{item}", method, ["sex"]) for item in range(ITEMS) if method],
        "estimates": [
            {
                "name": f"q{k}_{by}",
                "statistic": "mean" if k % 4 == 3 else "proportion",
                "variable": f"q{k}",
                "by": by,
            }
            for k in range(ITEMS)
            for by in breakdowns
        ],
    }


def jackknife(frame):
    """Units × (1 + R). With two PSUs in a stratum, each replicate has the coefficient 1/2."""
    cluster, deleted = (frame["stratum"] * 2 + frame["psu"]).to_numpy()[:, None], np.arange(2 * STRATA)
    factors = np.where(cluster == deleted, 0, np.where(cluster == deleted ^ 1, 2, 1))
    return frame["w"].to_numpy()[:, None] * np.hstack([np.ones((frame.height, 1)), factors])


@pytest.mark.parametrize("method", [None, "hot_deck", "fefi"])
def test_a_questionnaire_is_as_its_definitions_give_it_row_by_row(project, method):
    """The definitions are Rao and Shao's (1992) and Fuller and Kim's (2005), on explicit weights."""
    frame = questionnaire(3000)
    outputs = {"report": False, "microdata": method == "hot_deck"}
    run = project.run(frame, tabulation(method) | {"outputs": outputs})
    completed, weights = run.microdata if method == "hot_deck" else frame, jackknife(frame)
    sex, cluster = frame["sex"].to_numpy(), (frame["stratum"] * 2 + frame["psu"]).to_numpy()
    rows = run.estimates.rows(named=True)
    assert len(rows) == (15 * 3 + 5) * sum(BREAKDOWNS.values())
    for row in rows:
        name, by = row["name"].split("_")
        missing, y = frame[name].is_null().to_numpy(), completed[name].fill_null(0).to_numpy()
        y = y if row["level"] is None else 1.0 * (y == int(row["level"]))
        donors = [(sex == cell) & ~missing for cell in (0, 1)]
        means = np.array([y[own] @ weights[own] / weights[own].sum(axis=0) for own in donors])[sex]
        imputed = y[:, None] + means - means[:, :1] if method == "hot_deck" else means
        values = np.where(missing[:, None], imputed, y[:, None])
        inside = (frame[by].to_numpy() == int(row[f"by_{by}"])) & (~missing | bool(method))
        assert row["n"] == inside.sum()
        if not inside.any():
            assert (row["estimate"], row["imputed_share"], row["flag"]) == (None, None, "empty")
            continue
        found = (weights * values)[inside].sum(axis=0) / weights[inside].sum(axis=0)
        expected = {
            "estimate": found[0],
            "se": np.sqrt(((found[1:] - found[0]) ** 2).sum() / 2),
            "df": len(set(cluster[inside])) - len(set(cluster[inside] // 2)),
            "imputed_share": weights[inside & missing, 0].sum() / weights[inside, 0].sum(),
        }
        assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("method", ["hot_deck", "fractional", "abb"])
def test_threads_change_no_digit(monkeypatch, method):
    spec = tabulation(method, ["age", "region", "race", "q1"]) | {"imputations": 2}
    spec["estimates"] = [each for each in spec["estimates"] if each["variable"] in ("q0", "q2", "q3", "q7")]
    monkeypatch.setattr("surveyfill.numerics.threads._WORTHWHILE", 1)
    monkeypatch.setattr("surveyfill.estimation.totals.passes._MOST_COLUMNS", 4)
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(pl, "thread_pool_size", lambda threads=threads: threads)
        found.append(in_memory(spec, questionnaire()))
    assert_frame_equal(*found, check_exact=True)


def test_a_small_sample_with_many_estimates_takes_its_blocks_of_replicates_at_once(monkeypatch):
    monkeypatch.setattr("surveyfill.run_data.stored_weights.REPLICATES_IN_A_BLOCK", 5)
    spec, blocks = tabulation("hot_deck", ["sex", "age", "race"]), []
    monkeypatch.setattr(
        estimate, "results", lambda first, more: blocks.append(1 + len(more)) or results(first, more)
    )
    at_once = in_memory(spec, questionnaire())
    monkeypatch.setattr(limits, "TABULATED_FACTORS", 2 * 900 * 10)
    assert_frame_equal(in_memory(spec, questionnaire()), at_once, rel_tol=1e-9, abs_tol=1e-12)
    assert blocks == [1, 3]


def test_more_breakdowns_and_levels_take_no_more_passes(monkeypatch):
    calls = Counter()

    def counted(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.update([name]) or original(*given))

    counted(RaoShaoAdjustment, "donor_means")
    counted(Products, "of")
    in_memory(tabulation("hot_deck", ["sex", "age", "race"]), questionnaire(3000))
    # One product is under the replicates, and one has the full sample's squares for the design effects.
    assert calls == {"donor_means": ITEMS, "of": 2}


ESTIMATES = [
    mean("income"),
    mean("income", by="sex"),
    mean("income", by=["rooms", "age"]),
    mean("rent", by="tenure"),
    mean("rent", by="sex", where="income > 150 AND age > 1"),
    mean("rooms", by="tenure", where="age > 1"),
    {"statistic": "proportion", "variable": "tenure"},
    {"statistic": "proportion", "variable": "tenure", "by": "rooms"},
    {"statistic": "proportion", "variable": "poor", "by": "tenure"},
    {"statistic": "total", "variable": "income", "by": "age", "where": "age > 1"},
    {"statistic": "ratio", "variable": "rent", "denominator": "income", "by": "sex"},
    {"statistic": "correlation", "variables": ["rent", "income"]},
    {"statistic": "quantile", "variable": "income", "by": "sex"},
    {"statistic": "test", "variables": ["tenure", "sex"]},
    mean("rooms", by="sex", variance="taylor"),
]
METHODS = ["hot_deck", "fefi", "fractional", "abb"]


def estimates(method, chosen):
    spec = SURVEY | {
        "imputations": 2,
        "derive": {"poor": "income < 200"},
        "impute": [
            step("tenure", method, ["age"]),
            step("income", method, ["sex"]),
            step("rent", "hot_deck"),
        ],
        "estimates": [ESTIMATES[at] | {"name": f"e{at}"} for at in chosen],
    }
    return in_memory(spec, *survey())


@cache
def alone(method, at):
    return estimates(method, [at])


@settings(max_examples=12)
@given(st.sampled_from(METHODS), st.permutations(range(len(ESTIMATES))), st.sampled_from([1, 12_000, 10**8]))
def test_an_estimate_is_the_same_in_any_company_order_and_batch(method, order, budget):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "TOTALS_IN_A_BATCH", budget)
        # A step whose arrays were freed must make the same ones again.
        patch.setattr("surveyfill.estimation.totals.recipients._MOST_KEPT", budget // 100)
        together = estimates(method, order[:10])
    expected = pl.concat([alone(method, at) for at in order[:10]], how="diagonal")
    assert_frame_equal(together, expected, check_column_order=False, rel_tol=1e-9, abs_tol=1e-12)


@pytest.mark.parametrize("replicates", [4, 80])
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 200]), st.sampled_from([60, 10**6]), st.booleans())
def test_the_product_is_the_sum_of_weight_times_value(replicates, seed, psus, block, written_out):
    """With few PSUs the units are first added up, and with a small block the columns come in parts."""
    rng, count = np.random.default_rng(seed), 200
    base, psu, cell = rng.normal(5, 3, count), rng.integers(0, psus, count), rng.integers(0, 2, count)
    factors = rng.integers(0, 3, (psus, replicates)).astype(float)
    adjustment = rng.uniform(0.5, 2, (2, replicates))
    weights = Weights(base, psu, factors, cell, adjustment)
    units = np.flatnonzero(rng.random(count) < 0.9)
    group = rng.integers(-1, 3, len(units))
    columns = [rng.normal(size=len(units)), *(rng.random((4, len(units))) < 0.5)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("surveyfill.numerics.grouping.BLOCK", block)
        products = Products(weights.written_out if written_out else weights, units, group, 4)
        found = products.of(columns)
    explicit = (base[:, None] * factors[psu] * adjustment[cell])[units]
    expected = np.einsum("ug,ku,ur->gkr", 1.0 * (group[:, None] == np.arange(4)), np.array(columns), explicit)
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-9)


@pytest.mark.parametrize(("count", "is_formed"), [(2, False), (50, True)])
def test_the_units_weights_are_formed_only_for_many_columns(monkeypatch, count, is_formed):
    rng, units, formed, of = np.random.default_rng(1), np.arange(3000), [], Weights.of
    weights = Weights(np.ones(3000), units % 80, rng.random((80, 250)), units % 7, rng.random((7, 250)))
    monkeypatch.setattr(Weights, "of", lambda *given: formed.append(1) or of(*given))
    Products(weights, units, units % 3, 3).of(list(rng.random((count, 3000))))
    assert bool(formed) == is_formed


def linearised(steps):
    """Under an fpc, and without steps by Taylor's method. The last two entries are contrasts."""
    frame, margins = survey()
    estimates = [
        {"name": "p", "statistic": "proportion", "variable": "tenure", "by": "rooms"},
        {"name": "r", "statistic": "ratio", "variable": "rent", "denominator": "income", "by": "tenure"},
        {"name": "d", "statistic": "difference", "of": "p", "between": "rooms"},
        {"name": "t", "statistic": "test", "of": "r", "between": "tenure"},
    ]
    spec = SURVEY | {
        "design": SURVEY["design"] | {"fpc": "psus"},
        "impute": steps,
        "estimates": [each | ({} if steps else {"variance": "taylor"}) for each in estimates],
    }
    return in_memory(spec, frame.with_columns(psus=5), margins)


@pytest.mark.parametrize(
    "steps",
    [
        [],
        [step("tenure", "hot_deck", ["age"]), step("income", "hot_deck", ["tenure"], weights="base")],
        [
            step("tenure", "nearest", on="rooms"),
            step("rent", "regression", predictors="rooms", residuals=True),
        ],
        [step(["tenure", "income"], "fractional")],
    ],
)
def test_linearised_variances_are_the_same_in_any_blocks_of_rows(monkeypatch, steps):
    at_once = linearised(steps)
    assert at_once["se"].drop_nulls().min() > 0
    monkeypatch.setattr(scores, "even_blocks", lambda count, *_, **__: even_blocks(count, BLOCK // 2))
    assert_frame_equal(linearised(steps), at_once, rel_tol=1e-9, abs_tol=1e-12)


@pytest.mark.parametrize(("steps", "variance"), [([], "taylor"), ([step("y", "hot_deck")], "replicates")])
def test_more_levels_take_no_more_passes_for_a_linearised_variance(monkeypatch, steps, variance):
    passes, continued = Counter(), Completed.continued
    for levels in (2, 9):

        def counted(*given, levels=levels):
            passes[levels] += 1
            return continued(*given)

        monkeypatch.setattr(Completed, "continued", counted)
        frame = questionnaire().with_columns(y=(pl.col("q3") * 100).cast(pl.Int64) % levels, psus=6)
        estimates = [{"statistic": "proportion", "variable": "y", "by": "age", "variance": variance}]
        in_memory({"design": DESIGN | {"fpc": "psus"}, "impute": steps, "estimates": estimates}, frame)
    assert passes[2] == passes[9] > 0
