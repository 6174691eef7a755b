"""Raking to known margins (Chapman, section 3.4)."""

import numpy as np
from scipy import sparse

from surveyfill.errors import DataError, listed
from surveyfill.grouping import Floats, cross, divide
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import Rake
from surveyfill.weighting.adjustment import Adjustment, Sample
from surveyfill.weighting.calibration import TOLERANCE, calibrate
from surveyfill.weighting.margins import match_margins

_EXTREME = 50


def rake(options: Rake, place: str, sample: Sample, weights: Weights) -> Adjustment:
    """One factor for each combination of levels, so that respondents' weights add to every margin.

    Margins that add to 1 are shares of the weights' own sum, in each replicate.
    """
    place = f"{place}.margins"
    weighted = sample.responded & (weights.full > 0)
    margins = match_margins(sample.margins[place], place, sample, weighted)
    cell, example = cross(*(margin + 1 for margin in margins.of_unit))
    cell_margins = np.column_stack([margin[example] for margin in margins.of_unit])
    # A target of 0 is met by a factor of 0, which leaves that cell out of the rest.
    live = weighted[example] & (margins.targets[cell_margins] > 0).all(axis=1)
    wanted = np.flatnonzero(margins.targets > 0)
    rows, columns = np.repeat(np.flatnonzero(live), cell_margins.shape[1]), cell_margins[live].ravel()
    shape = (len(example), len(margins.targets))
    controls = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)[:, wanted]

    everyone = np.arange(len(cell))
    before = weights.totals(np.zeros_like(cell), 1, everyone)[0]
    population = before if margins.grand_total == 1 else np.full(weights.columns, margins.grand_total)
    targets = np.outer(margins.targets[wanted] / margins.grand_total, population)
    units = np.flatnonzero(weighted)
    sums = weights.totals(cell[units], len(example), units) * live[:, None]
    names = [margins.names[margin] for margin in wanted]
    _require_respondents(np.asarray(controls.T @ sums), names, place)
    scale = population / sums.sum(axis=0)
    relative = calibrate(sums * scale, controls, targets) * live[:, None]
    factors = relative * scale
    _require_met(controls.T @ (sums * factors), targets, names, place)

    low, high = relative[live, 0].min(), relative[live, 0].max()
    if low < 1 / _EXTREME or high > _EXTREME:
        sample.warn(
            f"{place}: raking multiplies some weights by {low:.3g} and others by {high:.3g} times the "
            "overall factor. Check the margins, or join rare levels."
        )
    if not 0.5 < population[0] / before[0] < 2 and np.ptp(weights.base[weighted]) > 0:
        sample.warn(
            f"{place}: the margins add to {population[0]:,.0f} and the weights before raking to "
            f"{before[0]:,.0f}. Totals are on the scale of the margins."
        )
    return Adjustment(cell, factors, controls)


def _column_name(column: int) -> str:
    return f"replicate {column}" if column else "the full sample"


def _require_respondents(totals: Floats, names: list[str], place: str) -> None:
    if len(columns := np.flatnonzero((totals <= 0).any(axis=0))):
        empty = listed([names[margin] for margin in np.flatnonzero(totals[:, columns[0]] <= 0)])
        raise DataError.at(
            place,
            f"{_column_name(columns[0])} has no respondent with a weight for {empty}",
            "A level needs respondents in two PSUs. Join it to another, in the margins and with `derive`.",
        )


def _require_met(totals: Floats, targets: Floats, names: list[str], place: str) -> None:
    gaps = np.abs(divide(totals, targets) - 1)
    if len(columns := np.flatnonzero(~(gaps <= TOLERANCE).all(axis=0))):
        column = columns[0]
        largest = "; ".join(
            f"{names[margin]} reaches {totals[margin, column]:,.6g} of {targets[margin, column]:,.6g}"
            for margin in np.argsort(-gaps[:, column], kind="stable")[:3]
        )
        raise DataError.at(
            place,
            f"the margins cannot all be met in {_column_name(column)}. The largest gaps: {largest}",
            "The respondents lack a combination of levels that the margins need. Join rare levels, or "
            "rake to fewer variables.",
        )
