"""The steps that take the place of a spec's `auto` steps.

Each variable gets a step of its own, which uses what it is related to. If two related variables both have
gaps, the first is imputed from the second wherever that was reported, and the second from the first. Three or
more are imputed together by chained equations, unless something needs them to have a single value. A chain
leaves out the variables that are part of an interaction, which its models would flatten.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import TypeAdapter

from surveyfill.fitting.glm import MOST_TERMS
from surveyfill.imputation.auto.one_variable import Item, Keys, Respondents
from surveyfill.imputation.auto.relations import commonest_breakdowns, interactions_for, relations
from surveyfill.imputation.models.chain import MOST_LEVELS
from surveyfill.imputation.roles import has_all
from surveyfill.imputation.trials.odds import classes_of, informative
from surveyfill.schemas.sections.data import WAVE
from surveyfill.schemas.sections.estimates import Regression
from surveyfill.schemas.sections.imputation import AnyImputation, Auto, ImputeStep
from surveyfill.schemas.sections.section import several
from surveyfill.schemas.spec import Spec, reachable
from surveyfill.variables.derived import scope_of

_STEP: TypeAdapter[ImputeStep] = TypeAdapter(AnyImputation)
# A chain needs this many complete answers to each of its variables, for each of its terms.
_DONORS_FOR_A_TERM = 5


def chosen_steps(spec: Spec, sample: Respondents, weighting: Collection[str]) -> list[list[ImputeStep]]:
    """For each of the spec's steps, those that stand for it. `weighting` has the weighting's variables."""
    choice, found = _Choice(spec, sample, sorted(weighting)), list[list[ImputeStep]]()
    for step in spec.impute:
        found.append([])
        for each in choice.steps(step) if isinstance(step, Auto) else [step]:
            found[-1].append(each)
            choice.done.update(dict.fromkeys(each.variables, each))
    return found


@dataclass(frozen=True)
class _Choice:
    spec: Spec
    sample: Respondents
    weighting: Sequence[str]

    @cached_property
    def done(self) -> dict[str, ImputeStep]:
        """The step of each variable so far."""
        return {}

    def steps(self, step: Auto) -> Iterator[ImputeStep]:
        for name in self._in_order(step):
            if not (chain := self._chains.get(name)):
                yield _made(step, [name], self._alone(step, name))
            elif name == chain[-1]:
                yield _made(step, chain, self._chained(chain))

    def _in_order(self, step: Auto) -> list[str]:
        """Filter questions come before their follow-ups, and what can make cells before what cannot."""
        variables, own = self.sample.variables, set(step.variables)
        depth = {name: len(variables.sources([scope_of(name)]) & own) for name in own}
        is_used = {other for name in own for other in self._relations[name] if other in own}
        first = {name for name in is_used if self.sample.makes_cells(name)}
        return sorted(step.variables, key=lambda name: (depth[name], name not in first))

    @cached_property
    def _relations(self) -> dict[str, list[str]]:
        return relations(self.spec, self.sample.variables)

    @cached_property
    def _auto(self) -> dict[str, Auto]:
        return {n: step for step in self.spec.impute if isinstance(step, Auto) for n in self._in_order(step)}

    def _related(self, name: str) -> list[str]:
        found = dict.fromkeys([*self._auto[name].predictors, *self._relations[name], *self._differing[name]])
        return [other for other in found if other != WAVE or not self.spec.data.has_waves]

    @cached_property
    def _differing(self) -> dict[str, list[str]]:
        """For each variable, the breakdowns, weighting variables and weight that its gaps depend on."""
        sample, imputed = self.sample, {name for step in self.spec.impute for name in step.variables}
        named = dict.fromkeys(
            [*commonest_breakdowns(self.spec), *self.weighting, *several(self.spec.design.weight)]
        )
        complete = (name for name in named if sample.variables.sources([name]).isdisjoint(imputed))
        classes, found = (
            {name: classes_of(sample.frame[name], sample.is_number(name)) for name in complete},
            {},
        )
        for name in self._auto:
            has, asked = has_all(sample.frame, [name]), sample.asked(name)
            lacking, others = np.flatnonzero(asked & ~has), np.flatnonzero(asked & has)
            found[name] = (
                informative(classes, lacking, others, sample.psu) if len(lacking) and len(others) else []
            )
        return found

    @cached_property
    def _interactions(self) -> dict[str, list[list[str]]]:
        models = [each for each in self.spec.estimates if isinstance(each, Regression)]
        return {name: interactions_for(name, models, self.sample.variables) for name in self._auto}

    def _earlier(self, name: str) -> list[ImputeStep]:
        return [self.done[each] for each in self.sample.variables.sources([name]) if each in self.done]

    def _can_use(self, name: str, own: Collection[str], is_multiple: bool) -> bool:
        """A step needs one value of a variable at a time, and one that does not rest on its own."""
        is_apart = self.sample.variables.sources([name]).isdisjoint(own)
        summed = self.sample.variables.summed([name])
        is_apart &= all(summed.isdisjoint(step.variables) for step in self.spec.impute)
        return is_apart and not any(e.fractional or e.is_multiple > is_multiple for e in self._earlier(name))

    def _alone(self, step: Auto, name: str) -> Keys:
        wanted = self._related(name)
        follows = any(
            each.is_multiple for other in (*wanted, *step.cells, name) for each in self._earlier(other)
        )
        is_multiple = follows and name not in self._single
        related, helpful = (
            [other for other in names if self._can_use(other, [name], is_multiple)]
            for names in (wanted, self.weighting)
        )
        has_odds = any(model[name].odds for model in self.spec.sensitivity.values() if name in model)
        item = Item(self.sample, name, step.cells, frozenset(self.done), self._interactions[name])
        keys = item.step(related, helpful, has_odds)
        return _multiple(keys) if is_multiple else keys

    @cached_property
    def _single(self) -> set[str]:
        """The variables that the weighting, a rule, a follow-up or a step of the spec needs one value of."""
        spec, variables = self.spec, self.sample.variables
        needed = [*self.weighting, *map(scope_of, variables.scoped)]
        needed += [name for edit in spec.fix_rules.values() for _, name in edit.mentions()]
        for step in (step for step in spec.steps.values() if not step.is_multiple):
            needed += [*step.cells, *step.variables * bool(step.same_within)]
            needed += [] if isinstance(step, Auto) else step.auxiliaries
        return variables.sources(needed)

    @cached_property
    def _chains(self) -> dict[str, list[str]]:
        """For each variable that is in a chain, all of that chain's, in the order of their steps."""
        sample, chains, seen = self.sample, dict[str, list[str]](), set[str]()
        free = {
            n: None
            for n in self._auto
            if n not in self._single
            and not any(n in each for each in self._interactions[n])
            and sample.has_blanks(n, sample.asked(n))
        }
        links: dict[str, set[str]] = {name: set() for name in free}
        for name in free:
            for other in (other for other in self._related(name) if other in free and other != name):
                links[name].add(other)
                links[other].add(name)
        for name in (name for name in free if name not in seen):
            seen |= (linked := reachable([name], links.__getitem__))
            if len(chain := [each for each in free if each in linked]) > 2 and self._bears(chain):
                chains |= dict.fromkeys(chain, chain)
        return chains

    def _bears(self, chain: Sequence[str]) -> bool:
        """Whether the sample is large enough for models of so many terms."""
        names = {*chain, *(other for name in chain for other in self._related(name))}
        donors = min(self.sample.frame[name].count() for name in chain)
        terms = [self.sample.terms(name) for name in names.difference(self._shared_cells(chain))]
        return max(terms) < MOST_TERMS and donors >= _DONORS_FOR_A_TERM * sum(terms)

    def _shared_cells(self, chain: Sequence[str]) -> list[str]:
        return [
            cell for cell in self._auto[chain[-1]].cells if all(cell in self._auto[n].cells for n in chain)
        ]

    def _chained(self, chain: list[str]) -> Keys:
        sample, cells = self.sample, self._shared_cells(chain)
        wanted = dict.fromkeys(
            other for name in chain for other in (*self._auto[name].cells, *self._related(name))
        )
        predictors = [name for name in wanted if name not in cells and self._can_use(name, chain, True)]
        models = {name: "pmm" for name in chain if sample.terms(name) >= MOST_LEVELS}

        products = [each for name in chain for each in self._interactions[name]]

        def on(used: list[str]) -> Keys:
            keys: Keys = {"method": "chained", "cells": cells, "predictors": used, "models": models}
            return keys | sample.crossing(products, used)

        complete = [name for name in predictors if not sample.stays_blank(name, sample.responded, self.done)]
        return on(predictors) | ({} if complete == predictors else {"fallback": on(complete)})


def _multiple(keys: Keys) -> Keys:
    own: Keys = {"method": "abb"} if keys["method"] == "hot_deck" else {"multiple": True}
    return keys | own | ({"fallback": _multiple(keys["fallback"])} if "fallback" in keys else {})


def _made(step: Auto, names: Sequence[str], keys: Keys) -> ImputeStep:
    shared = step.model_dump(include={"min_donors", "weights", "same_within"})
    return _STEP.validate_python(shared | {"variables": list(names), "chosen_by": "auto"} | keys)
