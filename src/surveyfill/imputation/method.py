"""What an imputation method must supply. Each file in `methods` ends in one, and `registry` names them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from surveyfill.imputation.fills import Draws
from surveyfill.imputation.imputed_value import ImputedValue
from surveyfill.imputation.models.regressions import Models, regressions
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.variance.step_variance import FilledStep, StepVariance


@dataclass(frozen=True, kw_only=True)
class ImputationMethod:
    """Each function takes the step's options first."""

    impute: Callable[[Any, ImputationProblem], Draws]
    # Chooses the estimators by which the replicates count the imputation.
    variance: Callable[[Any, FilledStep], StepVariance]
    # For the report: the words that complete "Missing values of y were imputed …".
    describe: Callable[[Any], str]
    # For `surveyfill explain`: a sentence, starting "It was imputed", on where one value came from.
    explain: Callable[[Any, ImputedValue], str]
    # How the values depend on the auxiliary variables, for when an earlier step imputed one of those.
    models: Callable[[Any, ImputationProblem], Models] = regressions
    # The problem that those are then fitted to, if the method's own pools do not show that dependence.
    widened: Callable[[Any, ImputationProblem], ImputationProblem] = lambda _, problem: problem
    # Why a recipient may be left unfilled, other than for a blank auxiliary variable.
    shortfall: str = "a lack of donors"
    # For the report: what a reader must know of the standard errors under these options, if anything.
    caveat: Callable[[Any], str] = lambda _: ""
