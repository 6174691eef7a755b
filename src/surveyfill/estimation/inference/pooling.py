"""From the partial estimates of each imputation to one row for each estimate or test."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.estimation.inference import finishing
from surveyfill.estimation.inference.intervals import IntervalKind, student
from surveyfill.estimation.inference.joint_tests import FTest
from surveyfill.estimation.inference.rubin import Combination, barnard_rubin, d_m
from surveyfill.estimation.inference.ties import Ties
from surveyfill.estimation.partials import KEPT
from surveyfill.numerics.grouping import Floats, divide, ranks


@dataclass(frozen=True)
class _PartialEstimates:
    """Rows of some entries. An entry has the same ones for each imputation in turn.

    Number 0, if there is one, comes last. It holds the amount by which the replicate variance exceeds Ū.
    """

    rows: pl.DataFrame

    @cached_property
    def repetition(self) -> np.ndarray:
        return self.rows["repetition"].to_numpy()

    @cached_property
    def position(self) -> np.ndarray:
        return ranks(self.repetition)

    @property
    def by_replicates(self) -> bool:
        return bool((self.repetition == 0).any())

    @cached_property
    def first(self) -> pl.DataFrame:
        return self.rows.filter(repetition=1)

    def matrix(self, values: str | Floats) -> Floats:
        """(1 + imputations) × rows."""
        matrix = np.full((self.repetition.max() + 1, self.first.height), np.nan)
        numbers = self.rows[values].to_numpy() if isinstance(values, str) else values
        matrix[self.repetition, self.position] = numbers
        return matrix

    def support(self) -> pl.DataFrame:
        """The first imputation's rows, with what they rest on in those where they have members."""
        n = self.matrix("n")[1:]
        has = n.any(axis=0)
        least = {
            name: np.where(has, self.matrix(name)[1:].min(axis=0, where=n > 0, initial=np.inf), 0)
            for name in ("psus", "df")
        }
        shared = ("imputed_share", "rate", "unit_variance", "magnitude", *KEPT)
        return self.first.with_columns(
            **least,
            **{name: _mean_of_finite(self.matrix(name)[1:]) for name in shared if name in self.rows},
            n=np.ceil(n.mean(axis=0) - 0.49).clip(has),
            replicates_left_out=self.matrix("replicates_left_out")[1:].max(axis=0),
        )


def _mean_of_finite(values: Floats) -> Floats:
    known = np.isfinite(values)
    return divide(np.where(known, values, 0).sum(axis=0), known.sum(axis=0), np.nan)


def pooled(rows: pl.DataFrame, ties: Ties | None) -> pl.DataFrame:
    partials = _PartialEstimates(rows)
    return _tests(partials, ties) if finishing.is_test(partials.first) else _estimates(partials, ties)


def _estimates(partials: _PartialEstimates, ties: Ties | None) -> pl.DataFrame:
    """A total is 0 in an imputation that lacks its domain. A mean then has no pooled value."""
    rows, estimates, linear = partials.support(), partials.matrix("estimate")[1:], partials.matrix("variance")
    within, naive = linear[1:], partials.matrix("naive_variance")[1:]
    if rows["interval"][0] == IntervalKind.WOODRUFF:
        own = partials.rows.filter(partials.repetition > 0).partition_by("repetition", maintain_order=True)
        done = pl.concat(map(finishing.estimates, own))
        spare = np.full((partials.repetition == 0).sum(), np.nan)
        within, naive = (
            partials.matrix(np.append(done[key].to_numpy() ** 2, spare))[1:] for key in ("se", "se_naive")
        )
        rows = rows.with_columns(interval=pl.lit(IntervalKind.STUDENT.value))
    rules = Combination.of(estimates, within).without_rounding(finishing.rounding_error(rows))
    rules = ties.combination(rules) if ties else rules
    complete = np.maximum(rows["df"].to_numpy(), 1)
    variance = rules.variance
    df = np.minimum(np.maximum(rules.df(complete), 1), np.where(rows["df"] < 1, 0, np.inf))
    fmi = rules.fmi(complete)
    if partials.by_replicates:
        # The fpc must not shrink the variance of the imputation, which the M estimates measure.
        added = rows["rate"].to_numpy() * rules.between
        variance = np.maximum(linear[1:].mean(axis=0) + linear[0], 0) + added
        df = np.minimum(rows["df"].to_numpy(), _with_added(divide(added, variance), rules.count, complete))
    rows = rows.with_columns(estimate=rules.estimate, variance=variance, df=df)
    table = finishing.estimates(rows.with_columns(naive_variance=naive.mean(axis=0)), ties)
    rubin_df = np.maximum(rules.df(complete), 1)
    by_rubin = student(rules.estimate, np.sqrt(rules.variance), rubin_df, finishing.confidence(rows))
    by_rubin = ties.mended(by_rubin, rubin_df, "rubin") if ties and ties.tied else by_rubin
    more = {"fmi": fmi, "se_rubin": by_rubin.se, "efficiency": 1 / (1 + fmi / rules.count)}
    has_se = pl.col("se").is_not_null()
    return table.with_columns(
        pl.when(has_se).then(pl.Series(v).fill_nan(None)).alias(name) for name, v in more.items()
    )


def _tests(partials: _PartialEstimates, ties: Ties | None) -> pl.DataFrame:
    rows, estimates = partials.support(), partials.matrix("estimate")[1:]
    tested = rows["tested"].to_numpy()
    sets = [np.flatnonzero(tested == number) for number in dict.fromkeys(tested)]
    done = [
        (ties and ties.test(own, rows["df"][int(own[0])]))
        or _test(partials, rows[own], estimates[:, own], own)
        for own in sets
    ]
    return finishing.tests(rows, done)


def _test(
    partials: _PartialEstimates, rows: pl.DataFrame, estimates: Floats, own: Sequence[int] | np.ndarray
) -> FTest:
    first = rows.row(0, named=True)
    lists = partials.rows.filter(np.isin(partials.position, own))["covariance"]
    if first["psus"] < 2 or np.isnan(estimates).any():
        return FTest()
    covariances = np.array(lists.to_list()).reshape(-1, len(own), len(own))
    if not partials.by_replicates and not first.get("table_columns"):
        return d_m(estimates, covariances, max(first["joint_df"], 1), max(first["df"], 1))
    total, shares = _total(partials, estimates, covariances, first["rate"])
    if not partials.by_replicates:
        first["df"] = float(barnard_rubin(np.array(shares.mean()), len(estimates), max(first["df"], 1)))
    return finishing.test(estimates.mean(axis=0), total, first)


def _total(
    partials: _PartialEstimates, estimates: Floats, covariances: Floats, rate: float
) -> tuple[Floats, Floats]:
    """The whole covariance matrix, and the share of each variance that only the M estimates measure."""
    count = len(estimates)
    between, within = (1 + 1 / count) * np.atleast_2d(np.cov(estimates.T)), covariances[:count].mean(axis=0)
    between = rate * between if partials.by_replicates else between
    total = within + (covariances[count] + between if partials.by_replicates else between)
    return total, divide(between.diagonal(), total.diagonal())


@dataclass(frozen=True)
class Jointly:
    """Estimates with their covariance matrix."""

    estimates: Floats
    covariance: Floats
    df: float


def pooled_jointly(rows: pl.DataFrame) -> Jointly:
    """Of an entry whose rows are all tested together. The df are those of the most imputed one."""
    partials = _PartialEstimates(rows)
    estimates, first = partials.matrix("estimate")[1:], partials.support().row(0, named=True)
    (count, size), complete = estimates.shape, max(first["joint_df"], 1)
    covariances = np.array(rows["covariance"].to_list()).reshape(-1, size, size)
    total, shares = _total(partials, estimates, covariances, first["rate"])
    share = np.array(shares.max())
    if partials.by_replicates:
        return Jointly(
            estimates.mean(axis=0), total, min(complete, float(_with_added(share, count, complete)))
        )
    return Jointly(estimates.mean(axis=0), total, float(barnard_rubin(share, count, complete)))


def _with_added(share: Floats, count: int, complete: Floats | float) -> Floats:
    """The degrees of freedom of a replicate variance, of which `share` was added from `count` imputations."""
    return np.asarray(1 / ((1 - share) ** 2 / complete + share**2 / (count - 1)))
