"""A hot deck in the leaves of a tree (Burgette and Reiter 2010).

In each cell, a weighted tree of the step's variables is grown on the donors, by `fitting/regression_tree.py`.
Its leaves are the pools, and a recipient takes the values of a donor i of its leaf, drawn with the
probability w_i / Σ w. Under `multiple`, each imputation grows its tree, and draws, on a Bayesian bootstrap.

Small leaves are fitted to the donors' noise, so their donors differ too little. The variance is therefore by
residual transfer against the donors of a coarser tree's leaf. The splits follow that noise too, which the
refit adjustment counts through a working regression in each cell.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from surveyfill.errors import counted, ignore, with_and
from surveyfill.fitting.glm import Predictor
from surveyfill.imputation.donors.drawing import at_random, draw_passing_donors
from surveyfill.imputation.donors.leaves import DonorTree
from surveyfill.imputation.fills import Draws
from surveyfill.imputation.imputed_value import ImputedValue
from surveyfill.imputation.method import ImputationMethod
from surveyfill.imputation.models.regressions import DONORS_A_TERM
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.variance.matching_refit import refits
from surveyfill.imputation.variance.refit import RefitAdjustment
from surveyfill.imputation.variance.residual_transfer import ResidualTransfer, against_others_of
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance
from surveyfill.numerics.grouping import compact, cross, row_codes, stable_order, union
from surveyfill.phrases import names
from surveyfill.schemas.sections.imputation import TreeImputation

# The fewest donors, and the fewest PSUs, in a leaf of the coarser tree.
_DONORS, _PSUS = 20, 12
# The working regression has at most so many terms, and enough donors for them in a recipient's usual cell.
_MOST_TERMS = 60


def impute(options: TreeImputation, problem: ImputationProblem) -> Draws:
    pools = problem.pools
    weights = (problem.weights * problem.factors())[pools.donor]
    return draw_passing_donors(problem, pools.recipient, at_random(problem, pools.recipient_pool, weights))


def _transfer(options: TreeImputation, step: FilledStep) -> ResidualTransfer:
    problem, donors = step.problem, step.problem.pools.donor
    tree = DonorTree(
        options, problem.place, problem.frame, problem.variables, problem.weights, problem.members
    )
    distinct = union(donors)
    leaf = tree.leaves(distinct, max(options.min_donors, _DONORS), problem.psu, _PSUS)
    return against_others_of(compact(leaf)[0][np.searchsorted(distinct, donors)], problem, step.draws)


def _in_cells(options: TreeImputation, problem: ImputationProblem) -> ImputationProblem:
    """With the cells as pools, and with as many predictors as they can bear, those of fewest terms first."""
    pools, frame = problem.pools, problem.frame
    cell = cross(np.zeros(frame.height, np.intp), *row_codes(problem.variables.cells(frame, options.cells)))[
        0
    ]
    recipient_pool, wanted = compact(cell[pools.recipient])
    donors = union(pools.donor)
    donors = donors[np.isin(cell[donors], wanted)]
    donors = donors[stable_order(cell[donors])]
    pools = replace(
        pools, recipient_pool=recipient_pool, donor=donors, donor_pool=np.searchsorted(wanted, cell[donors])
    )
    own = frame.select(problem.auxiliaries)[union(donors, pools.recipient)]
    terms = np.array([len(Predictor.of(column, problem.variables).terms) for column in own], np.intp)
    most, order = (
        min(np.median(np.diff(pools.bounds)[recipient_pool]) / DONORS_A_TERM, _MOST_TERMS),
        stable_order(terms),
    )
    kept = [problem.auxiliaries[at] for at in order[terms[order].cumsum() <= most]]
    return replace(problem, pools=pools, auxiliaries=kept, warn=ignore)


def variance(options: TreeImputation, step: FilledStep) -> StepVariance:
    def of_working_regression() -> Iterable[RefitAdjustment]:
        problem = _in_cells(options, step.problem)
        return refits(options, replace(step, problem=problem)) if problem.auxiliaries else ()

    return StepVariance(transfer=lambda: _transfer(options, step), refits=of_working_regression)


def explain(options: TreeImputation, y: ImputedValue) -> str:
    donors = counted(len(y.problem.donors_of(y.unit)), "donor")
    leaf = f"the {donors} in its leaf of a tree on {with_and(options.predictors)}"
    return y.copied(f"drawn at random from {leaf}, {y.weighted}")


METHOD = ImputationMethod(
    impute=impute,
    variance=variance,
    widened=_in_cells,
    describe=lambda s: f"by a weighted random hot deck in the leaves of a tree on {names(s.predictors)}",
    explain=explain,
)
