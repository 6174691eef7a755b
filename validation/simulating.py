"""Running specs on many samples, and what the samples say of an estimator.

Samples go through a run in batches. Each has cells, margins and domains of its own, and shares only the
numbering of its PSUs with the others, so its estimates are those of a run on it alone.
"""

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

import surveyfill

T = TypeVar("T")


@contextmanager
def finished(
    spec: Mapping[str, Any], data: pl.DataFrame, files: Mapping[str, pl.DataFrame] | None = None
) -> Iterator[surveyfill.Run]:
    """A run in a store that is then removed. `files` has a table for each key of the spec that is a path."""
    with tempfile.TemporaryDirectory() as name:
        paths = {key: Path(name, f"{key}.parquet") for key in files or {}}
        for key, table in (files or {}).items():
            table.write_parquet(paths[key])
        yield surveyfill.run(
            {**spec, "outputs": {"microdata": False, "report": False, "workbook": False}},
            data,
            out=Path(name, "out"),
            store=Path(name, "store"),
            overrides=paths,
            direct=True,
        )


def run(
    spec: Mapping[str, Any], data: pl.DataFrame, files: Mapping[str, pl.DataFrame] | None = None
) -> tuple[pl.DataFrame, list[str]]:
    """The estimates and the warnings."""
    with finished(spec, data, files) as done:
        return done.estimates, done.warnings


def side_by_side(function: Callable[..., T], calls: Sequence[tuple[Any, ...]]) -> list[T]:
    os.environ["POLARS_MAX_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        return list(workers.map(function, *zip(*calls, strict=True)))


def summary(rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Over the samples, from rows of estimates with their `truth`. NAME_error is NAME's Monte Carlo error."""
    estimate, truth, estimated, count = pl.col("estimate"), pl.col("truth"), pl.col("se") ** 2, pl.len()
    variance, squares = estimate.var(), (estimate - estimate.mean()) ** 2
    ratio, spread = estimated.mean() / variance, estimated.var() / variance**2

    def covers(value: pl.Expr) -> pl.Expr:
        return value.is_between("ci_low", "ci_high").fill_null(False).mean()

    return rows.group_by(keys, maintain_order=True).agg(
        samples=count,
        mean=estimate.mean(),
        mean_error=(variance / count).sqrt(),
        bias=(estimate - truth).mean() / variance.sqrt(),
        variance=variance,
        variance_error=squares.std() / count.sqrt(),
        ratio=ratio,
        ratio_error=(estimated - ratio * squares).std() / (variance * count.sqrt()),
        naive_ratio=(pl.col("se_naive") ** 2).mean() / variance,
        spread=spread,
        spread_error=(
            (estimated - estimated.mean()) ** 2 / variance**2 - 2 * spread * squares / variance
        ).std()
        / count.sqrt(),
        covers=covers(truth),
        # Of the samples in which the bias was measured.
        measured=pl.col("bias").mean() / variance.sqrt(),
        flagged=pl.col("flag")
        .str.contains("biased")
        .fill_null(False)
        .filter(pl.col("bias").is_not_null())
        .mean(),
        # The interval, shrunk about the estimate to the naive standard error.
        naive_covers=covers(estimate + (truth - estimate) * pl.col("se") / pl.col("se_naive")),
    )


def share_error(share: float, samples: int) -> float:
    return float((share * (1 - share) / samples) ** 0.5)
