"""The replicate variance of the mean of the repetitions, one block of replicates at a time."""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from surveyfill.estimation.estimator import Estimator
from surveyfill.grouping import Floats


class MeanOfRepetitions:
    """Gives what that variance has over the mean of the repetitions' own, which the drafts hold.

    A domain can be absent from a repetition, so rows are matched by their labels.
    """

    def __init__(self, coefficients: Floats, count: int, draws_parameters: bool) -> None:
        self.coefficients, self.count, self.draws_parameters = coefficients, count, draws_parameters
        self.rows: dict[tuple[Any, ...], int] = {}
        self.labels: list[pl.DataFrame] = []
        self.changes: list[tuple[list[int], Floats]] = []  # of the held values; kept for a test alone
        self.sums = np.zeros((2, 0, len(coefficients)))  # of the shifted and the held changes
        self.own = np.zeros(0)

    def add(self, shifted: Estimator, held: Estimator) -> None:
        known, seen, rows = len(self.rows), Counter[tuple[Any, ...]](), []
        for label in held.labels.iter_rows():
            seen[label] += 1
            rows.append(self.rows.setdefault((*label, seen[label]), len(self.rows)))
        self.labels.append(held.labels.filter(np.array(rows, np.intp) >= known))
        self.sums = np.pad(self.sums, ((0, 0), (0, len(self.rows) - known), (0, 0)))
        self.own = np.pad(self.own, (0, len(self.rows) - known))
        values = np.stack([shifted.values()[0], held.values()[0]])
        changes = (values[..., 1:] - values[..., :1]) * np.sqrt(self.coefficients)
        self.sums[:, rows] += changes / self.count
        self.own[rows] += (changes[1] ** 2).sum(axis=1) / self.count
        if held.is_test:
            self.changes.append((rows, changes[1]))

    def excess(self) -> pl.DataFrame:
        """No replicate sees the noise of M drawn sets of parameters.

        It is 1/M of the shift's own variance.
        """
        labels, mean = pl.concat(self.labels), self.sums[0]
        noise = (mean - self.sums[1]) * np.sqrt(self.draws_parameters / self.count)
        table = labels.with_columns(variance=(mean**2 + noise**2).sum(axis=1) - self.own)
        if not self.changes:
            return table
        own = np.zeros((len(self.changes), *mean.shape))
        for each, (rows, changes) in zip(own, self.changes, strict=True):
            each[rows] = changes
        tested, covariances = labels["tested"].to_numpy(), []
        for row, others in enumerate(tested[:, None] == tested):
            within = np.einsum("mkr,mr->k", own[:, others], own[:, row]) / self.count
            covariances.append(mean[others] @ mean[row] + noise[others] @ noise[row] - within)
        return table.with_columns(covariance=pl.Series([each.tolist() for each in covariances]))
