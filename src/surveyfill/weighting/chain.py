"""The weighting steps, one after another, on any block of weight columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from surveyfill.grouping import Floats, divide, sum_by
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import Weighting
from surveyfill.weighting.adjustment import Adjustment, Sample
from surveyfill.weighting.classes import classes
from surveyfill.weighting.rake import rake

METHODS: dict[str, Callable[[Any, str, Sample, Weights], Adjustment]] = {"classes": classes, "rake": rake}


@dataclass(frozen=True)
class Step:
    adjustment: Adjustment
    weights: Floats  # the full sample's, after the step

    def residuals(self, influence: Floats) -> Floats:
        """Weighted values (units × k), less their weighted regression on the step's controls."""
        cell, controls = self.adjustment.cell, self.adjustment.controls
        solve, scale = self._normal_equations
        slopes = scale * solve(scale * (controls.T @ sum_by(cell, controls.shape[0], influence)))
        return np.asarray(influence - self.weights[:, None] * (controls @ slopes)[cell])

    @cached_property
    def _normal_equations(self) -> tuple[Callable[[Floats], Floats], Floats]:
        # Only a design with an fpc gets here, and the others need not wait for this import.
        from scipy.sparse.linalg import splu

        controls = self.adjustment.controls
        sums = sum_by(self.adjustment.cell, controls.shape[0], self.weights)
        gram = controls.T @ sparse.diags_array(sums) @ controls
        scale = divide(np.ones(1), np.sqrt(gram.diagonal()))
        scaled = sparse.diags_array(scale) @ gram @ sparse.diags_array(scale)
        return splu(sparse.csc_array(scaled + 1e-12 * sparse.eye_array(len(scale)))).solve, scale[:, None]


def weigh(methods: Sequence[Weighting], sample: Sample, weights: Weights) -> tuple[Weights, list[Step]]:
    """The final weights, in which nonrespondents have none, and what each step did."""
    steps = []
    for index, options in enumerate(methods):
        adjustment = METHODS[options.method](options, f"weighting.{index}", sample, weights)
        weights = weights.only(sample.responded).adjusted(adjustment.cell, adjustment.factors)
        steps.append(Step(adjustment, weights.full))
    return weights.only(sample.responded), steps
