"""Schafer and Schenker's (1991) variance for imputed means.

The variance of an estimate is U + C1 + C2 (their equations 18 and 19). U takes the imputed means as reported.
With a_j the weighted slope of the estimate in recipient j's value, and σ²_j the model's variance of that
value,

    C1 = Σ (2 − f_j) a_j² σ²_j,   C2 = D′ Γ D,   D = Σ a_j ∂μ_j/∂β,

where f is the sampling fraction and Γ is the covariance of the model's coefficients β. C1 puts back the
spread that means lack, and C2 counts the fitting of the model. `RefitAdjustment.corrections` does the sums.

Shapes: a, recipients × rows; Γ, pools × terms × terms; the corrections, 2 × rows.
"""

import numpy as np

from surveyfill.estimation.totals.imputation_step import Imputation
from surveyfill.estimation.variance.scores import Scores
from surveyfill.imputation.variance.refit import RefitAdjustment
from surveyfill.numerics.grouping import Floats


def mean_corrections(scores: Scores, rate: Floats) -> Floats:
    """C1 and C2. `rate` is each unit's sampling fraction."""

    def corrections(step: Imputation, refit: RefitAdjustment) -> Floats:
        entries, weights = scores.of_entries(step, refit.perturbations), scores.data.weights.base
        return scores.in_blocks(lambda slopes: refit.corrections(entries.scores(slopes), weights, rate))

    found = np.zeros((2, scores.rows))
    for step in (each for each in scores.data.moving(scores.factors) if each.options.has_analytic_variance):
        for refit in (each for each in step.perturbed if isinstance(each, RefitAdjustment)):
            found += corrections(step, refit)
    return found
