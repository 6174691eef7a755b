"""From a step's pools to its values, in one imputation under one model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from surveyfill.errors import DataError, SpecError, Warn, counted, ignore, prefixed, with_and
from surveyfill.imputation.fills import Draws, Fills
from surveyfill.imputation.filter_weights import FilterWeights
from surveyfill.imputation.pool_builder import DECK_WEIGHT, PoolBuilder
from surveyfill.imputation.pools import Pools
from surveyfill.imputation.problem import ImputationProblem
from surveyfill.imputation.registry import METHODS
from surveyfill.numerics.grouping import Floats, Ints, members, starts
from surveyfill.replication.design import name_units
from surveyfill.replication.weights import Weights
from surveyfill.schemas.sections.imputation import (
    ImputeStep,
)
from surveyfill.schemas.sections.sensitivity import Assumptions
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.sql.broadcasting import blank_unless
from surveyfill.variables.wave_messages import named_in_errors

_UNDECLARED = Column()


@dataclass(frozen=True)
class Imputer(PoolBuilder):
    deduced: Mapping[str, Ints]
    warn: Warn
    assumed: Assumptions = field(default_factory=dict)

    def problem(
        self, index: int, fills: Mapping[int, Fills], pools: Pools, weights: Floats
    ) -> ImputationProblem:
        step, place, cold_deck = self.steps.options[index], self.steps.places[index], self.cold_deck(index)
        values, rules = self._reported(step.variables), self.rules_of(index)
        weights = self.donor_weights(index, fills, pools, Weights.plain(weights)).full
        if len(self.waves) > 1:
            is_member = self.waves.has(self.steps.wave[index])
            values = pl.DataFrame([blank_unless(column, pl.Series(is_member)) for column in values])
            weights = weights * is_member
        whole = {column.name for column in values if self._is_whole(column)}
        if cold_deck is not None:
            values = pl.concat([values, cold_deck.select(step.variables)], how="vertical_relaxed")
            weights = np.concatenate([weights, cold_deck[DECK_WEIGHT].to_numpy()])
        declared = {n for n in step.variables if self.spec.columns.get(n, _UNDECLARED).kind == "integer"}
        if not step.draws:
            # A mean need only be whole where rules make other whole numbers add up with it.
            is_bound = len(rules.columns) > 1 and not step.has_analytic_variance
            whole &= declared.intersection(rules.columns) if is_bound else set()
        return ImputationProblem(
            place=place,
            names=step.variables,
            auxiliaries=step.auxiliaries,
            interactions=step.crossed(),
            look=lambda: self._frame(index, fills, is_whole=True),
            values=values,
            variables=self.steps.variables,
            columns=self.spec.columns,
            rules=rules,
            pools=pools,
            weights=weights,
            factors=lambda: self.tree_factors(index),
            psu=self.psu,
            wave=self.wave_name(index),
            members=self.members(index),
            rng=self.stream(index),
            warn=prefixed(place, self.warn),
            wanted=lambda: self._needs(index, fills, self._frame(index, fills)),
            assumed={name: each for name, each in self.assumed.items() if name in step.variables},
            whole=frozenset(whole),
            keeps_sums=not step.draws,
        )

    def _is_whole(self, column: pl.Series) -> bool:
        """Another wave's decimals can be why a column's type is not that of whole numbers."""
        is_undeclared = self.spec.columns.get(column.name, _UNDECLARED).kind is None
        if self.waves.are_named and is_undeclared and column.dtype.is_float():
            return column.count() > 0 and bool((column == column.floor()).all())
        return column.dtype.is_integer()

    def donor_weights(
        self, index: int, fills: Mapping[int, Fills], pools: Pools, weights: Weights
    ) -> Weights:
        """The weights by which a step draws: these, adjusted if it imputes a filter question."""
        reweighting = self._filter_weights(index, fills, pools) if self._reweights_for_filter(index) else None
        return reweighting.applied(weights) if reweighting else weights

    def _reweights_for_filter(self, index: int) -> bool:
        """Whether reweighting the donors would change a filter question's distribution, and nothing else."""
        step, variables = self.steps.options[index], self.steps.variables
        own = set(step.variables).difference(variables.follow_ups(step.variables))
        return step.can_reweight({n: variables.is_number(self.reported[n]) for n in own})

    def _filter_weights(self, index: int, fills: Mapping[int, Fills], pools: Pools) -> FilterWeights | None:
        step, variables = self.steps.options[index], self.steps.variables
        follow_ups = variables.follow_ups(step.variables)
        if not follow_ups or not len(pools.recipient) or step.deck_key or not step.uses_respondents:
            return None
        deduced = np.zeros(self.reported.height, bool)
        for name in set(step.variables).difference(follow_ups):
            deduced[self.deduced.get(name, [])] = True
        frame, respondents = self._frame(index, fills), self.respondents(index)
        return FilterWeights.of(step, frame, variables, pools, respondents, deduced & respondents)

    def problem_again(self, index: int, fills: Mapping[int, Fills], weights: Weights) -> ImputationProblem:
        """The problem of a step that is done. A model that came from a cold deck gets its donors back."""
        step, pools = self.steps.options[index], fills[index].pools
        if step.deck_key and not step.uses_respondents:
            pools = self.form_pools(index, fills, weights.full)[0]
            pools = pools.within(np.isin(pools.recipient, fills[index].pools.recipient))
        problem = self.problem(index, fills, pools, weights.full)
        # Its warnings were given when it was filled, once for all the waves.
        return replace(problem, warn=ignore) if problem.wave else problem

    def fill(self, index: int, fills: Mapping[int, Fills], pools: Pools, weights: Floats) -> Fills:
        """The result's pools hold the recipients that were filled, and the donors that are in the sample."""
        with named_in_errors(self.wave_name(index)):
            return self._filled(index, fills, pools, weights)

    def _filled(self, index: int, fills: Mapping[int, Fills], pools: Pools, weights: Floats) -> Fills:
        step, problem = self.steps.options[index], self.problem(index, fills, pools, weights)
        if len(pools.donor) and (fewest := int(np.diff(pools.bounds).min())) < step.min_donors:
            few = f"sample has only {counted(fewest, 'donor')}"
            few = f"wave has fewer than {counted(step.min_donors, 'donor')}" if problem.wave else few
            problem.warn(f"even the whole {few} for {', '.join(step.variables)}.")
        self._require_untied(index, fills, problem)
        _check_assumptions(step, problem)
        if not self._reweights_for_filter(index) and self._filter_weights(index, fills, pools):
            problem.warn(
                "some units skipped a filter question but answered its follow-up. This step does not adjust "
                "for that, so the filter question may be biased. Impute it in its own step with "
                "`hot_deck`, `fefi`, `abb` or `logistic`."
            )
        draws = self._drawn(index, problem) if len(pools.recipient) else Draws()
        served = step.fractional | np.isin(pools.recipient, draws.unit, kind="table")
        done = Fills(step.variables, pools.within(served, problem.units), draws)
        if not step.fallback and not self.trial:
            self.require_all_filled(index, {**fills, index: done})
        return done

    def _drawn(self, index: int, problem: ImputationProblem) -> Draws:
        """Under `same_within`, a household's first recipient is imputed, and the others take its values."""
        step, pools = self.steps.options[index], problem.pools
        if not step.same_within or step.fractional:
            return METHODS[step.method].impute(step, problem)
        first = self._first_recipient(index, pools)
        draws = METHODS[step.method].impute(
            step, replace(problem, pools=pools.within(first == pools.recipient))
        )
        member, row = members(starts(np.bincount(draws.unit, minlength=problem.units)), first)
        return replace(draws.take(row), unit=pools.recipient[member])

    def require_all_filled(self, index: int, fills: Mapping[int, Fills]) -> None:
        """`fills` holds this step's too."""
        step, place = self.steps.options[index], self.steps.places[index]
        frame = self._frame(index, fills).head(self.reported.height)
        wanted = self._needs(index, fills, frame)
        for lacking in wanted.values():
            lacking[fills[index].pools.recipient] = False
        if (left := np.any(list(wanted.values()), axis=0)).any():
            blank = [name for name in step.auxiliaries if frame[name].filter(left).has_nulls()]
            why = f"a blank in {' or '.join(blank)}" if blank else METHODS[step.method].shortfall
            raise DataError.at(
                place,
                f"`{step.method}` cannot fill {with_and([n for n in wanted if wanted[n].any()])} for "
                f"{name_units(self.ids, left)}, because of {why}",
                f"{'Impute that first, or give' if blank else 'Give'} the step a `fallback` method.",
            )

    def _require_untied(self, index: int, fills: Mapping[int, Fills], problem: ImputationProblem) -> None:
        """Values of separate steps combine freely if either step is fractional, which no rule could bind."""
        step, units = self.steps.options[index], problem.pools.recipient
        for other in sorted(self.steps.prerequisites(index)) if problem.has_rules else ():
            first = self.steps.options[other]
            if not (step.fractional or first.fractional or first.is_multiple > step.is_multiple):
                continue
            both = np.intersect1d(units, fills[other].pools.recipient)
            lacking = {n: self.reported[n].gather(both).is_null().to_numpy() for n in first.variables}
            records = problem.records(both, problem.values[both])
            if (tied := problem.rules.tied(records, problem.lacking(both), lacking)).any():
                raise SpecError.at(
                    problem.place,
                    f"`fix` rules tie {with_and(step.variables)} to {with_and(first.variables)}, and both "
                    f"are missing for {name_units(self.ids, both[tied])}. Separate steps could give "
                    "combinations that break the rules",
                    "Impute them all in one fractional step, or put single methods before multiple ones.",
                )


def _check_assumptions(step: ImputeStep, problem: ImputationProblem) -> None:
    for name, assumption in problem.assumed.items():
        if not assumption.odds and not problem.is_number(name):
            cause = f"{name} is not a number, so it has no `scale` or `shift`"
            raise SpecError.at("sensitivity", cause, "Use `odds`.")
        if assumption.odds and problem.is_number(name) and problem.values[name].drop_nulls().n_unique() > 2:
            cause = f"{name} is a number, so it has no `odds`"
            raise SpecError.at("sensitivity", cause, "Use `scale` or `shift`, or declare it a category.")
        if step.fractional and problem.has_rules:
            cause = f"{name} is imputed fractionally under `fix` rules, which changed values could break"
            raise SpecError.at("sensitivity", cause, "Impute it with a single or a multiple method.")
