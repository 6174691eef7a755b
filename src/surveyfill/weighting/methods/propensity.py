"""Weights from a regression of response on variables known for all units (Chapman 1976, section 3.5)."""

from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from surveyfill.errors import DataError, Fault, counted
from surveyfill.fitting.glm import FAMILIES, Family, Predictors, fit
from surveyfill.numerics.grouping import Floats, Ints, cross, divide, row_codes
from surveyfill.phrases import phrase, regression_on
from surveyfill.replication.formula import FULL_SAMPLE, Curve, Formula
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sections.weighting import MIN_RESPONDENTS, Propensity
from surveyfill.weighting.linearisation import CalibrationRegression, Linearisation
from surveyfill.weighting.merging import form_classes
from surveyfill.weighting.method import AdjustedUnit, Adjustment, WeightingMethod
from surveyfill.weighting.partition import Partition, Roles, carry
from surveyfill.weighting.problem import WeightingProblem, column_name

# For each `link`: the kind of regression, and the curve from its linear predictor to the factor 1/p.
_LINKS = {"logit": ("logistic", "inverse_logistic"), "linear": ("linear", "inverse")}
# A fitted propensity below this is taken as 0, which the fit was approaching.
_ZERO = 1e-7
_LARGE_FACTOR = 5


def propensity(options: Propensity, problem: WeightingProblem) -> Adjustment:
    """A respondent's factor is 1/p, where p = expit(x'β) or x'β is from a weighted fit in each replicate.

    With `classes`, the full sample's propensities only sort the units into weighting classes of equal size.
    Shapes: x is rows × terms, for the rows of `_Model`, and β is terms × (1 + R).
    """
    kind, link = _LINKS[options.link]
    family, weights, responded = FAMILIES[kind], problem.weights, problem.sample.responded
    model = problem.once("model", lambda: _Model(options, problem, family))
    (first,), _ = problem.once(
        "fit", lambda: model.coefficients(Weights.plain(problem.full), FULL_SAMPLE, None)
    )
    fitted = family.mean(model.x @ first)
    if options.classes:
        classes = partial(
            _classes, options.classes, options.min_respondents or MIN_RESPONDENTS, model, fitted
        )
        return carry(problem.once("classes", classes), Roles.plain(problem), problem)

    coefficients, stranded = np.empty((weights.columns, len(first))), 0
    # A fit that ran off to a propensity of 0 or 1 is a bad start for the replicates' fits.
    start = first if family.variance(fitted).min() > _ZERO else np.zeros_like(first)
    for columns, part in weights.in_blocks(len(model.x)):
        coefficients[columns], sums = model.coefficients(part, columns, start)
        stranded += model.count_stranded(coefficients[columns], sums, columns)
    coefficients[0] = first
    if stranded:
        problem.warn(
            f"in {counted(stranded, 'replicate')} some nonrespondents were left with no respondent "
            "like them, so standard errors may be high. Join rare levels, or set `classes`."
        )
    largest = 1 / fitted[model.responded].min()
    problem.warn_of_large_factor(largest, _LARGE_FACTOR, "Set `classes` to get steadier factors.")
    terms = sparse.csr_array(np.vstack([model.x, np.zeros(len(first))]))

    def linearise(_: Floats) -> Linearisation:
        """A unit moves the coefficients by its score, w x (r − p), and through them every factor."""
        w, p = problem.full, np.append(fitted, 1)[model.row]
        slope = family.variance(p)
        regression = CalibrationRegression(model.row, terms, w * slope, divide(slope, p))
        return Linearisation(regression.taking(w * responded), regression.taking(w * (responded - p)))

    formula = Formula(model.row, terms, np.ascontiguousarray(coefficients.T), Curve(link))
    return Adjustment(formula, responded, linearise)


class _Model:
    """The regression's data, with one row for each combination of predictors and response.

    `row` gives each unit's row. It is one past the last row for a unit without weight.
    """

    def __init__(self, options: Propensity, problem: WeightingProblem, family: Family) -> None:
        sample, place = problem.sample, f"{problem.place}.predictors"
        self.problem, self.family, self.units = problem, family, np.flatnonzero(problem.full > 0)
        frame = sample.frame.select(options.predictors)[self.units]
        predictors = Predictors.of(frame, sample.variables, options.predictors, place)
        remedy = (
            "It must be known for nonrespondents too. Make its blanks a level with `derive`, or use `tree`."
        )
        if faults := [
            Fault(place, f"{each.name} is blank for {problem.named(blank)}", remedy)
            for each in predictors.each
            if len(blank := self.units[~each.known(frame)])
        ]:
            raise DataError(*faults)
        own, example = cross(*row_codes(frame), sample.responded[self.units].astype(np.intp))
        self.row = np.full(len(problem.full), len(example))
        self.row[self.units] = own
        self.x, self.responded = predictors.matrix(frame[example]), sample.responded[self.units[example]]

    def coefficients(self, weights: Weights, columns: Ints, start: Floats | None) -> tuple[Floats, Floats]:
        """The coefficients, columns × terms, and the rows' weights that gave them, rows × columns."""
        sums, y = weights.totals(self.row[self.units], len(self.x), self.units), self.responded.astype(float)
        fitted = fit(self.x, y, sums, self.family, start)
        # If all units of a level respond, a coefficient does not converge, but the propensities do.
        doubtful = np.flatnonzero(~fitted.converged)
        errors = y[:, None] - self.family.mean(self.x @ fitted.coefficients[doubtful].T)
        score = np.abs(self.x.T @ (sums[:, doubtful] * errors)).max(axis=0)
        if len(failed := doubtful[~(score <= 1e-8 * sums[:, doubtful].sum(axis=0))]):
            cause = f"the model of response cannot be fitted in {column_name(columns[failed[0]])}"
            remedy = "Use fewer predictors, join rare levels, or use `tree`."
            raise self.problem.at("predictors").error(cause, remedy)
        return fitted.coefficients, sums

    def count_stranded(self, coefficients: Floats, sums: Floats, columns: Ints) -> int:
        """Count the replicates that give a nonrespondent the propensity 0. Any other 0 is an error."""
        hopeless = (self.family.mean(self.x @ coefficients.T) < _ZERO) & (sums != 0)
        stranded = hopeless & ~self.responded[:, None] & (self.family is FAMILIES["logistic"])
        fatal = (hopeless & self.responded[:, None]) | (stranded & (columns == 0))
        if len(failed := np.flatnonzero(fatal.any(axis=0))):
            units = self.problem.named(np.append(fatal[:, failed[0]], False)[self.row])
            cause = f"in {column_name(columns[failed[0]])}, the model gives {units} no chance of responding"
            remedy = "Set `classes`, or join rare levels. The linear `link` can also go below 0 by itself."
            raise self.problem.error(cause, remedy)
        return int(stranded.any(axis=0).sum())


def _classes(count: int, least: int, model: _Model, fitted: Floats) -> Partition:
    # Rounding keeps together the propensities that differ only in the fit's last bits.
    rounded = np.round(fitted, 10)[model.row[model.units]]
    cuts = np.unique(np.quantile(rounded, np.arange(1, count + 1) / count, method="inverted_cdf"))
    code = np.full(len(model.row), -1)
    code[model.units] = np.searchsorted(cuts, rounded)
    names = pl.Series("chance", [f"up to {cut:.4g} (class {n})" for n, cut in enumerate(cuts, start=1)])
    roles = Roles.plain(model.problem)
    return form_classes([(names.gather(np.maximum(code, 0)), code)], roles, model.problem, least)


def _describe(options: Propensity) -> str:
    use = phrase("within up to {} classes of", options.classes) or "by the inverse of"
    model = regression_on(_LINKS[options.link][0], options.predictors)
    return f"adjusted for nonresponse {use} the chance of response, from {model}"


def _explain(options: Propensity, unit: AdjustedUnit) -> str:
    said = unit.multiplied_by("The adjustment for nonresponse", ", from a model of response on {},")
    if options.classes or not unit.factor:
        return said
    return f"{said} Its fitted chance of responding was {1 / unit.factor:.4g}."


METHOD = WeightingMethod(propensity, _describe, _explain)
