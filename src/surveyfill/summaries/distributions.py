"""Reported against imputed values, in classes that disclose no unit's value."""

from collections.abc import Mapping, Sequence
from itertools import islice, pairwise

import numpy as np
import polars as pl

from surveyfill.estimation.totals.completed import Completed
from surveyfill.numerics.grouping import Floats, sum_by
from surveyfill.report.disclosure import LEAST_UNITS
from surveyfill.report.items import Distributions, ItemResponse
from surveyfill.report.plots.charts import ShareChart
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.scenarios import Scenario
from surveyfill.summaries.imputed_values import Classifier, by_edges, by_levels, classified
from surveyfill.variables.labelling import Labels
from surveyfill.variables.levels import label

_MOST_CHARTS, _MOST_CLASSES, _MOST_REPETITIONS = 12, 10, 5


def distributions(completions: Completions, items: Sequence[ItemResponse], labels: Labels) -> Distributions:
    """The charts of the variables with the most imputed values."""
    inputs = completions.scenarios.inputs
    imputed = sorted((item for item in items if item.imputed.count), key=lambda item: -item.imputed.count)
    count = min(completions.scenarios.repetitions, _MOST_REPETITIONS)
    samples = [completions[Scenario(0, repetition + 1)] for repetition in range(count)]
    tried = islice((item for item in imputed if item.imputed.count >= LEAST_UNITS), _MOST_CHARTS)
    charts = {item.name: chart for item in tried if (chart := _chart(inputs, samples, item.name, labels))}
    left_out = [item.name for item in imputed if item.name not in charts]
    return Distributions(list(charts.values()), left_out, count)


def _chart(inputs: Inputs, samples: Sequence[Completed], name: str, labels: Labels) -> ShareChart | None:
    column, weights = inputs.reported[name], samples[0].weights.full
    known = column.is_not_null().to_numpy() & (weights > 0)
    values = column.filter(known)
    if len(values) < LEAST_UNITS:
        return None
    is_number = inputs.variables.is_number(values)
    # Codes that were not declared as such are shown one by one, unless means or other numbers were imputed.
    in_classes = is_number and samples[0].frame[name].drop_nulls().n_unique() > _MOST_CLASSES
    in_classes |= samples[0].frame[name].dtype.is_float() and not values.dtype.is_float()
    edges = round_edges(values.cast(pl.Float64).to_numpy()) if in_classes else np.zeros(0)
    levels = _commonest(values, inputs.variables.declared(name, values.dtype))
    classify, size = (by_edges(edges), len(edges) + 1) if in_classes else (by_levels(levels), len(levels) + 1)
    # Classes × (reported, imputed) × (units, weight).
    sums = np.zeros((size, 2, 2))
    sums[:, 0] = sum_by(classify(values), size, np.column_stack([np.ones(len(values)), weights[known]]))
    for data in samples:
        sums[:, 1] += _imputed_sums(data, name, classify, size) / len(samples)
    words, sums = (
        _joined(edges, sums) if in_classes else _with_others(levels, labels.values.get(name, {}), sums)
    )
    if len(sums) < 2 or not sums[:, 1, 1].any():
        return None
    reported, imputed = (sums[..., 1] / sums[..., 1].sum(axis=0)).T
    shares = zip(words, reported, imputed, strict=True)
    told = (f"{word}: {a:.0%} of reported and {b:.0%} of imputed" for word, a, b in shares)
    return ShareChart(labels.titled(name), "; ".join(told), words, reported, imputed)


def _imputed_sums(data: Completed, name: str, classify: Classifier, size: int) -> Floats:
    weights, sums = data.weights.full, np.zeros((size, 2))
    units = np.flatnonzero(data.filled({name}) & (weights > 0))
    for unit, number, fraction in classified(data, name, units, classify):
        sums += sum_by(number, size, np.column_stack([fraction, fraction * weights[unit]]))
    return sums


def round_edges(values: Floats) -> Floats:
    """Round numbers across all but the tails: evenly spaced, or 1, 2, 5, 10… for a skewed amount."""
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    if low == high:
        low, high = values.min(), values.max()
    if low == high:
        return np.zeros(0)
    if low >= 0 and high > 8 * middle:
        least = max(np.quantile(values[values > 0], 0.02), high / 1e4)
        powers = 10 ** np.arange(np.floor(np.log10(least)), np.ceil(np.log10(high)) + 1)
        edges = np.outer(powers, [1, 2, 5]).ravel()
        if len(edges := edges[(edges >= least) & (edges <= high)]) > 2:
            return np.asarray(edges)
    power = 10 ** np.floor(np.log10((high - low) / _MOST_CLASSES))
    step = power * next(each for each in (1, 2, 5, 10, 20) if each * power * _MOST_CLASSES >= high - low)
    return np.array([float(f"{n * step:.12g}") for n in np.arange(low // step + 1, high // step + 1)])


def _commonest(values: pl.Series, declared: pl.Series | None) -> pl.Series:
    counts = values.alias("level").value_counts().sort("count", "level", descending=[True, False])
    kept = counts["level"].head(_MOST_CLASSES + 2).sort()
    return kept if declared is None else declared.filter(declared.is_in(kept.implode()))


def _too_few(sums: Floats) -> np.ndarray:
    """For each class: whether it has a few reported or imputed units, and not none."""
    return np.asarray(((sums[..., 0] > 1e-9) & (sums[..., 0] < LEAST_UNITS - 1e-9)).any(axis=-1))


def _joined(edges: Floats, sums: Floats) -> tuple[list[str], Floats]:
    """A class of too few units joins its smaller neighbour."""
    while len(sums) > 1 and (bad := np.flatnonzero(_too_few(sums) | ~sums.any(axis=(1, 2)))).size:
        sizes = np.concatenate([[np.inf], sums[..., 0].sum(axis=1), [np.inf]])
        at = bad[sizes[bad + 1].argmin()]
        at -= sizes[at] < sizes[at + 2]
        sums[at] += sums[at + 1]
        sums, edges = np.delete(sums, at + 1, axis=0), np.delete(edges, at)
    ends = [f"{edge:,.12g}".replace("-", "−") for edge in edges]
    between = [f"{low} to <{high}" for low, high in pairwise(ends)]
    return [*(f"under {end}" for end in ends[:1]), *between, *(f"{end} and over" for end in ends[-1:])], sums


def _with_others(levels: pl.Series, names: Mapping[str, str], sums: Floats) -> tuple[list[str], Floats]:
    """Levels of too few units go together, with the next rarest until they are enough."""
    other = _too_few(sums) | (np.arange(len(sums)) == len(levels))
    while _too_few(sums[other].sum(axis=0)) and not other.all():
        other[np.where(other, np.inf, sums[..., 0].sum(axis=1)).argmin()] = True
    words = [names.get(label(level), label(level)) for level in levels.filter(~other[:-1])]
    if not sums[other].any():
        return words, sums[~other]
    return [*words, "(others)"], np.concatenate([sums[~other], sums[other].sum(axis=0, keepdims=True)])
