"""Each method's mean variance estimate against the variance between 2,000 samples, which is known to 3.2%."""

import numpy as np
import polars as pl
import pytest
from samples import hidden, stacked, variance_ratios
from support import in_memory, mean, step

CAP = {"edits": [{"name": "cap", "rule": "y <= cap"}]}
BALANCE = {"edits": [{"name": "balance", "rule": "y + z = t"}], "columns": {"y": {"min": 0}, "z": {"min": 0}}}


def plan(*steps, **more):
    return {"impute": [{"variables": "y", "cells": "sample", **step} for step in steps], **more}


PLANS = {
    "sequential": plan({"method": "sequential", "order_by": "x"}),
    "sequential, in rotation": plan({"method": "sequential", "keep": 3}),
    "sequential, averaged": plan({"method": "sequential", "order_by": "x", "average": 3}),
    "weighted_sequential": plan({"method": "weighted_sequential", "order_by": "x"}),
    "nearest": plan({"method": "nearest", "on": "x"}),
    "pmm": plan({"method": "pmm", "predictors": "x"}),
    "mean": plan({"method": "mean"}),
    "ratio": plan({"method": "ratio", "auxiliary": "x"}),
    "regression": plan({"method": "regression", "predictors": "x"}),
    "regression with residuals": plan({"method": "regression", "predictors": "x", "residuals": True}),
    "carry_forward": plan({"method": "carry_forward", "source": "before", "trend": True}, data={"id": "id"}),
    "joint fefi": plan({"variables": ["y", "z"], "method": "fefi"}),
    "hot_deck under a rule": plan({"method": "hot_deck"}, **CAP),
    "fractional under a rule": plan({"method": "fractional"}, **CAP),
    "hot_deck, pro-rated": plan({"variables": ["y", "z"], "method": "hot_deck"}, **BALANCE),
    "ratio on a hot-decked auxiliary": plan(
        {"variables": "z", "method": "hot_deck"}, {"method": "ratio", "auxiliary": "z"}
    ),
}


def data(samples, size, psus, capped):
    frame, rng = stacked(samples, size, seed=1, psus=psus)
    y = frame["y"].to_numpy().clip(0)
    # Under a rule, a recipient is like the donors that pass it.
    cap = np.where(frame["gap"] & capped, rng.uniform(15, 35, len(y)), 1000)
    while (over := y > cap).any():
        y[over] = rng.choice(y[~frame["gap"].to_numpy()], over.sum())
    z, other = (y / 2 + rng.normal(3, 2, len(y))).clip(0), frame["gap"] ^ pl.Series(rng.random(len(y)) < 0.25)
    return frame.with_columns(y=y, z=z, t=y + z, cap=cap, other=other)


@pytest.mark.parametrize("name", PLANS)
def test_the_variance_is_within_a_tenth(name):
    frame = data(2000, 120, 30, "under a rule" in name)
    estimates = [mean("y", name="all", by="sample"), mean("y", name="domain", by="sample", where="half")]
    spec = PLANS[name] | {"design": {"weight": "w", "psu": "psu"}, "estimates": estimates}
    gaps = frame.with_columns(hidden("y"), hidden("z", "other"))
    ratios = variance_ratios(in_memory(spec, gaps, sources=frame.select("id", y="x")))
    print(name, ratios.rows())
    assert ratios["honest"].is_between(0.9, 1.1).all()
    assert ratios["naive"][0] < ratios["honest"][0]


@pytest.mark.parametrize(
    "name", ["nearest", "weighted_sequential", "ratio", "joint fefi", "fractional under a rule"]
)
def test_a_census(name):
    """All the error is then from the gaps.

    It is known to 6% from 500 samples, and the bounds are 2.5 times that.
    """
    frame = data(500, 80, 80, "under a rule" in name)
    estimates = [mean("y", name="all", by="sample")]
    spec = PLANS[name] | {"design": {"weight": "w", "psu": "psu", "fpc": "rate"}, "estimates": estimates}
    gaps = frame.with_columns(hidden("y"), hidden("z", "other"), rate=1)
    found = pl.concat(in_memory(spec, part) for part in gaps.iter_slices(80 * 100))
    true = frame.group_by("sample", maintain_order=True).agg(pl.col("y").dot("w") / pl.col("w").sum())["y"]
    ratio = (found["se"] ** 2).mean() / np.var((found["estimate"] - true).to_numpy())
    print(name, ratio)
    assert 0.84 < ratio < 1.16


@pytest.mark.parametrize("method", ["pmm", "tree"])
@pytest.mark.parametrize("kind", ["number", "category"])
def test_a_difference_between_domains_of_a_predictor_counts_the_fit(method, kind):
    """The predictors tell nothing, so the fit follows chance alone.

    The variance is known to 4% from 1,200 samples. Without the refit adjustment the ratio is under 0.8.
    """
    rng, row = np.random.default_rng(0), np.arange(1200 * 300)
    y = rng.normal(size=len(row))
    frame = pl.DataFrame(
        {name: rng.integers(0, size, len(row)) for name, size in (("a", 2), ("b", 4), ("c", 6))}
    )
    frame = frame.with_columns(
        y=y if kind == "number" else y > 0, sample=row // 300, psu=row % 30, w=rng.lognormal(0, 0.3, len(row))
    )
    spec = plan({"method": method, "predictors": ["a", "b", "c"]}) | {
        "columns": {name: {"type": "category"} for name in "abc"},
        "design": {"weight": "w", "psu": "psu"},
        "estimates": [
            mean("y", name="m", by=["sample", "a"]),
            {"statistic": "difference", "of": "m", "between": "a"},
        ],
    }
    gaps = in_memory(
        spec, frame.with_columns(pl.when(pl.Series(rng.random(len(row)) > 0.35)).then("y"))
    ).remove(name="m")
    ratio = (gaps["se"] ** 2).mean() / (gaps["estimate"] ** 2).mean()
    print(method, kind, ratio)
    assert 0.85 < ratio < 1.2


@pytest.mark.parametrize("method", ["pmm", "tree"])
@pytest.mark.parametrize("case", ["small cells", "a far recipient"])
def test_the_fit_adds_little_to_an_overall_mean_however_unstable_it_is(method, case):
    rng, size = np.random.default_rng(0), 800
    x, gap = rng.normal(size=size), rng.random(size) < 0.3
    frame = pl.DataFrame({"y": pl.Series(np.exp(x / 4 + rng.normal(0, 0.5, size))).set(pl.Series(gap), None)})
    x[np.flatnonzero(gap)[0]] = 9999 if case == "a far recipient" else 0
    frame = frame.with_columns(
        x=x,
        g=rng.choice(list("abcd"), size),
        psu=np.arange(size) % 40,
        cell=rng.integers(0, 40 if case == "small cells" else 1, size),
    )
    spec = {
        "design": {"psu": "psu"},
        "replicates": {"method": "bootstrap", "count": 100},
        "impute": [{"variables": "y", "method": method, "predictors": ["x", "g"], "cells": "cell"}],
        "estimates": [mean("y")],
    }
    se, naive = in_memory(spec, frame)["se", "se_naive"].row(0)
    assert naive < se < 1.8 * naive


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "tree", "predictors": list("yzuv")},
        {"method": "nearest", "on": list("yzuv"), "cells": ["cell"]},
        {"method": "sequential", "order_by": list("yzuv"), "cells": ["cell"]},
    ],
)
def test_small_pools_do_not_inflate_what_an_imputed_predictor_passes_on(keys):
    """Regressions on the five or so donors of a leaf or a cell would have wild slopes."""
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        x, z, u, v, error = rng.normal(size=(5, 300))
        frame = pl.DataFrame({"x": x, "z": z, "u": u, "v": v, "y": x + z + u + error})
        blanked = [pl.when(pl.Series(rng.random(300) > 0.3)).then(name) for name in "xy"]
        frame = frame.with_columns(*blanked, cell=rng.integers(0, 35, 300), psu=np.arange(300) // 10)
        steps = [step("y", "hot_deck"), {"variables": "x"} | keys]
        spec = {"design": {"psu": "psu"}, "impute": steps, "estimates": [mean("x")]}
        found.append(in_memory(spec, frame).select("estimate", "se").row(0))
    estimates, errors = np.transpose(found)
    assert 0.6 < np.mean(errors**2) / np.mean(estimates**2) < 1.6
