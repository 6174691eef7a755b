"""The state of chained equations: each variable with its own donors, and the terms that predict it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from surveyfill.errors import DataError, SpecError, listed
from surveyfill.fitting.glm import Predictor, Predictors
from surveyfill.fitting.multinomial import Posterior
from surveyfill.imputation.donors.mean_matching import LOG_WEIGHT, predicting_from_weight
from surveyfill.imputation.forced_donors import without_forced
from surveyfill.imputation.models.linear import LinearModel
from surveyfill.imputation.models.posterior import ConditionalModel
from surveyfill.imputation.pools import Pools, form_pools
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.roles import matches
from surveyfill.numerics.grouping import Floats, Ints, Mask, encode, mask, union
from surveyfill.schemas.sections.imputation import Modelling
from surveyfill.variables.derived import applies

MOST_LEVELS = 50
_MOST_KEPT = 100_000_000


@dataclass(frozen=True)
class ChainVariable:
    """One variable of the chain."""

    name: str
    sampler: str
    pools: Pools
    y: Floats  # units: the reported number, or the level's; NaN for a blank
    levels: pl.Series | None
    predictor: Predictor
    terms: slice  # its own, in the chain's design matrix
    applies: Mask
    matches_on_weight: bool

    def column(self, values: Floats) -> pl.Series:
        numbers = pl.Series(self.name, values).fill_nan(None)
        return numbers if self.levels is None else self.levels.gather(numbers.cast(pl.Int64)).alias(self.name)

    def columns(self, values: Floats) -> Floats:
        """Its terms at these values; NaN for a blank."""
        if self.levels is None:
            return self.predictor.columns(self.column(values).to_frame())
        return self._of_level[np.nan_to_num(values, nan=-1).astype(np.intp)]

    @cached_property
    def _of_level(self) -> Floats:
        assert self.levels is not None
        return self.predictor.columns(self.column(np.append(np.arange(len(self.levels)), np.nan)).to_frame())

    def moving(self, given: pl.DataFrame, tried: pl.DataFrame) -> pl.DataFrame:
        """Of records with other values of this variable, its column and those that the rules moved with it.

        An estimate of any other variable can then pass them by.
        """
        return tried.select(n for n in tried.columns if n == self.name or tried[n].ne_missing(given[n]).any())

    def numbers(self, column: pl.Series) -> Floats:
        return _numbers(column, self.levels)


@dataclass(frozen=True)
class Chain:
    problem: ImputationProblem
    items: list[ChainVariable]
    x: Floats  # units × terms: the intercept, the predictors, each item, and the interactions. A blank is 0
    predictors: Predictors
    models: dict[str, LinearModel] = field(default_factory=dict)
    fits: dict[str, dict[int, Posterior]] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Modelling, problem: ImputationProblem) -> Self:
        samplers = (options.model_of(name, problem.is_number(name)) for name in problem.names)
        if options.matches_on_weight and "pmm" in samplers:
            problem = predicting_from_weight(problem)
        used = union(problem.pools.donor, problem.pools.recipient)
        frame = problem.frame.select([*problem.auxiliaries, *problem.names])
        crossed = problem.crossed(frame.columns)
        predictors = Predictors.of(frame[used], problem.variables, frame.columns, problem.place, crossed)
        items, wanted = list[ChainVariable](), problem.wanted()
        for predictor, places in reversed(predictors.positions()[len(problem.auxiliaries) :]):
            items.insert(0, _item(options, problem, predictor, slice(places.start, places.stop), wanted))
        x = np.ones((frame.height, len(predictors.terms)), order="F")
        for effect, places in predictors.placed_effects():
            x[:, places] = effect.columns(frame)
        x[np.isnan(x)] = 0
        return cls(problem, items, x, predictors)

    def terms_with(self, item: ChainVariable) -> list[int]:
        """The item's own, and those of its interactions."""
        return [*range(item.terms.start, item.terms.stop), *self._products[item.name]]

    def others(self, item: ChainVariable) -> Ints:
        return np.delete(np.arange(self.x.shape[1]), self.terms_with(item))

    @cached_property
    def _products(self) -> dict[str, dict[int, list[int]]]:
        """For each variable, the terms of its interactions, each with the terms that it is the product of."""
        own = {predictor.name: places for predictor, places in self.predictors.positions()}
        found: dict[str, dict[int, list[int]]] = {name: {} for name in own}
        for effect, places in self.predictors.placed_effects()[len(own) :]:
            factors = ([own[each.name][at] for each, at in term] for term in effect.factors())
            products = dict(zip(places, factors, strict=True))
            for name in effect.names:
                found[name] |= products
        return found

    def categories(self, item: ChainVariable) -> list[list[int]]:
        """The places among `others` of each category's indicators."""
        return [own for each, own in self._positions(item) if each.levels is not None]

    def _positions(self, item: ChainVariable) -> list[tuple[Predictor, list[int]]]:
        others, every = self.others(item), self.predictors.positions()
        return [
            (each, np.searchsorted(others, own).tolist()) for each, own in every if each.name != item.name
        ]

    def rows(self, item: ChainVariable, units: Ints) -> Floats:
        """Of the terms that predict an item."""
        rows = np.empty((len(others := self.others(item)), len(units)))
        for row, term in zip(rows, others, strict=True):
            np.take(self.x[:, term], units, out=row, mode="clip")
        return rows.T

    def put(self, item: ChainVariable, values: Floats) -> None:
        """Give the item's recipients these values."""
        units = item.pools.recipient
        self.x[units, item.terms] = np.nan_to_num(item.columns(values)) * item.applies[units, None]
        for term, factors in self._products[item.name].items():
            self.x[units, term] = self.x[units[:, None], factors].prod(axis=1)

    def tried(self, item: ChainVariable, units: Ints, given: pl.DataFrame, values: Floats) -> pl.DataFrame:
        """The `given` records with other values of the item, so that they pass. Only rules move the rest."""
        problem = self.problem if self.problem.has_rules else replace(self.problem, names=[item.name])
        return problem.restored(units, given.with_columns(item.column(values)))[0]

    def _model(self, item: ChainVariable) -> LinearModel:
        """The predictors' part does not change, so it is kept while memory allows."""
        if (model := self.models.get(item.name)) is None:
            donors = self.rows(item, item.pools.donor)
            model = LinearModel(item.pools, self.problem.weights, None, donors[:0], donors)
            if (len(self.models) + 1) * self.x.size <= _MOST_KEPT:
                self.models[item.name] = model
            return model
        changing = np.flatnonzero((others := self.others(item)) >= self.items[0].terms.start)
        for at in changing:
            np.take(self.x[:, others[at]], item.pools.donor, out=model.z[:, at], mode="clip")
        return model.updated(changing)

    def conditional(self, item: ChainVariable, troubles: set[str]) -> ConditionalModel:
        model = self._model(item)
        x = self.rows(item, item.pools.recipient)
        if (aliased := ~model.inverse.any(axis=2)).any():
            x, unseen = model.without_unseen_levels(x, self._positions(item))
            troubles.update(filter(None, [unseen]))
            names = [self.predictors.terms[term] for term in self.others(item)[aliased.any(axis=0)]]
            if names := [name for name in names if name != LOG_WEIGHT]:
                troubles.add(f"constant or collinear terms were left out of its model: {listed(names)}")
        levels = 0 if item.levels is None else len(item.levels)
        categories, fits = self.categories(item), self.fits.setdefault(item.name, {})
        drawing = (self.problem.rng, item.matches_on_weight, self.problem.range(item.name))
        return ConditionalModel(model, x, item.y, levels, *drawing, None, troubles, categories, fits)


def _numbers(column: pl.Series, levels: pl.Series | None) -> Floats:
    if levels is None:
        return column.cast(pl.Float64).to_numpy()
    codes = encode(column, levels)[0]
    return np.where(codes < 0, np.nan, codes)


def _item(
    options: Modelling,
    problem: ImputationProblem,
    predictor: Predictor,
    terms: slice,
    wanted: Mapping[str, Mask],
) -> ChainVariable:
    name, column = predictor.name, problem.values[predictor.name]
    sampler = options.model_of(name, problem.is_number(name))
    if sampler == "normal":
        problem.require_numbers("variables", [name])
    levels = None if problem.is_number(name) and sampler != "logistic" else encode(column)[1]
    if sampler == "logistic" and levels is not None and len(levels) > MOST_LEVELS:
        cause = f"{name} has {len(levels):,} values, and `logistic` takes {MOST_LEVELS}"
        raise SpecError.at(problem.place, cause, "Use `pmm`.")
    if problem.odds(name, column) is not None and sampler != "logistic":
        cause = f"`odds` need a logistic model of {name}"
        raise SpecError.at("sensitivity", cause, "Name one under `models`.")
    may_donate = mask(problem.pools.donor, problem.units)
    needed = {name: wanted[name] & (problem.pool_of_unit >= 0)}
    found = matches(needed, problem.frame, problem.variables, may_donate)
    if not all(len(match.donors) for match in found):
        remedy = "Check its `missing` codes and `applies_when`."
        raise DataError.at(problem.place, f"no respondent can donate {name}", remedy)
    if problem.has_rules:
        found = list(without_forced(found, [name], problem.frame, problem.rules))
    cells = problem.variables.cells(problem.frame, options.cells)
    pools, collapses = form_pools(cells, found, problem.psu, options.min_donors)
    if moved := [f"[{each.cell}]" for each in collapses]:
        # Each wave has other such cells, and would need a warning of its own to list them.
        whom = "some recipients" if problem.wave else listed(moved)
        problem.warn(f"{name} was modelled in a wider cell for {whom}.")
    asked = applies(problem.frame, name, if_undecided=True)
    y, on_weight = _numbers(column, levels), sampler == "pmm" and options.matches_on_weight
    return ChainVariable(name, sampler, pools, y, levels, predictor, terms, asked, on_weight)
