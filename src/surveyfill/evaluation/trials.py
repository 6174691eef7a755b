"""Hide reported values, impute them by several methods, and score each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from surveyfill.errors import DataError, SpecError, Warn
from surveyfill.estimation.totals.completed import Completed
from surveyfill.evaluation.candidates import candidates
from surveyfill.evaluation.scoring import Score, Truth
from surveyfill.imputation.steps import Steps
from surveyfill.imputation.trials.again import Trial
from surveyfill.numerics.grouping import Floats, Ints, Mask, cross, row_codes, sum_by
from surveyfill.numerics.seeds import stream
from surveyfill.replication.weights import Weights
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.scenarios import Scenario
from surveyfill.schemas.sections.imputation import ImputeStep
from surveyfill.variables.derived import applies
from surveyfill.variables.levels import label

_LEAST_HIDDEN = 5
# A cell's rate of missing values is drawn towards the overall one, as by this many units.
_PRIOR_UNITS = 10


@dataclass(frozen=True)
class Result:
    step: int
    variable: str
    kind: str  # number or category
    method: str
    cells: list[str]
    predictors: list[str]
    interactions: list[tuple[str, ...]]
    in_spec: bool
    hidden: int
    level: str | None  # of a category: the one whose share has the largest bias
    bias: float
    bias_se: float
    error: float
    distance: float


def evaluate(inputs: Inputs, share: float, repeats: int, warn: Warn, note: Warn) -> Iterator[Result]:
    completions = Completions.of_full_sample(inputs)
    for index, step in enumerate(inputs.spec.impute):
        trial = _Comparison(completions, index, step)
        if (count := round(share * trial.eligible.sum())) < _LEAST_HIDDEN:
            warn(f"impute.{index} was left out, since fewer than {_LEAST_HIDDEN} values could be hidden.")
            continue
        hidings = [trial.hidden(count, repeat) for repeat in range(repeats)]
        methods = candidates(inputs, index, all(truth.is_number for truth in trial.truths))
        note(f"  impute.{index}: {len(methods)} methods for {', '.join(step.variables)}")
        for candidate in methods:
            try:
                yield from trial.results(candidate, hidings)
            except (SpecError, DataError) as error:
                method = _method(candidate[0])
                warn(f"impute.{index}: `{method}` was left out, because {error.faults[0].cause}.")


def _method(step: ImputeStep) -> str:
    return step.chosen_by or step.method


@dataclass(frozen=True)
class _Comparison:
    """One step of the spec, with everything before it as it is."""

    real: Completions
    index: int
    step: ImputeStep

    @property
    def inputs(self) -> Inputs:
        return self.real.scenarios.inputs

    @cached_property
    def truths(self) -> list[Truth]:
        columns = self.inputs.reported.select(self.step.variables)
        return [Truth(c, self.inputs.variables.is_number(c)) for c in columns]

    @cached_property
    def _is_incomplete(self) -> Mask:
        frame, names = self.inputs.reported, self.step.variables
        missing = [frame[n].is_null().to_numpy() & applies(frame, n, if_undecided=True) for n in names]
        return np.asarray(np.any(missing, axis=0))

    @cached_property
    def _asked(self) -> Mask:
        frame = self.inputs.reported
        asked = np.any([applies(frame, name, if_undecided=False) for name in self.step.variables], axis=0)
        waves = self.inputs.waves
        asked &= np.array([self.step.covers(name) for name in waves.names])[waves.of_unit]
        return np.asarray(asked & (self.real.final.full > 0) & self.inputs.design.responded)

    @cached_property
    def eligible(self) -> Mask:
        """The units that reported all of it themselves. An outlier is no truth to aim at."""
        eligible = self._asked & ~self._is_incomplete
        for name in ("outliers", "deductions"):
            rows = self.inputs.table(name).filter(pl.col("variable").is_in(self.step.variables))
            eligible[rows["unit"].to_numpy()] = False
        return eligible

    @cached_property
    def _odds(self) -> Floats:
        """Of a missing value in each unit's cell.

        Hidden completely at random, no method could show a bias.
        """
        frame, missing = self.inputs.reported, self._is_incomplete & self._asked
        cell, example = cross(self.inputs.waves.of_unit, *row_codes(frame.select(self.step.cells)))
        lacking, asked = (sum_by(cell, len(example), units.astype(float)) for units in (missing, self._asked))
        rate = (lacking + _PRIOR_UNITS * (missing.sum() + 1) / (asked.sum() + 2)) / (asked + _PRIOR_UNITS)
        return np.asarray((rate / (1 - rate))[cell])

    @cached_property
    def _blanked(self) -> set[str]:
        """A follow-up would give away its hidden filter question."""
        variables, own = self.inputs.variables, set(self.step.variables)
        return own | {name for name in variables.scoped if variables.sources([name]) & own}

    def hidden(self, count: int, repeat: int) -> Ints:
        """A draw without replacement, in proportion to the odds (Efraimidis and Spirakis 2006)."""
        units = np.flatnonzero(self.eligible)
        random = stream(self.inputs.spec.seed, "evaluate", str(repeat), *self.step.variables)
        return np.sort(units[np.argsort(random.exponential(size=len(units)) / self._odds[units])[:count]])

    def results(self, candidate: Sequence[ImputeStep], hidings: Sequence[Ints]) -> list[Result]:
        scores: list[list[tuple[int, Score]]] = [[] for _ in self.truths]
        for number, hidden in enumerate(hidings, start=1):
            completions = list(self._imputed(candidate, hidden, number))
            for own, truth in zip(scores, self.truths, strict=True):
                known = hidden[truth.values.gather(hidden).is_not_null().to_numpy()]
                score = truth.score(completions, known, self.real.final.full) if len(known) else None
                if score and np.isfinite(score.error):
                    own.append((len(known), score))
        both = zip(self.truths, scores, strict=True)
        return [
            self._result(candidate, truth, *zip(*own, strict=True)) for truth, own in both if len(own) > 1
        ]

    def _imputed(self, candidate: Sequence[ImputeStep], hidden: Ints, number: int) -> Iterator[Completed]:
        """Each imputation of one trial. It has no rules, which would give away a hidden part of a total."""
        real, scenarios, spec = self.real, self.real.scenarios, self.inputs.spec
        spec = spec.model_copy(update={"impute": [*spec.impute[: self.index], *candidate], "edits": []})
        steps, first = (
            Steps.of(spec, self.inputs.variables, (self.inputs.waves, self.inputs.reported)),
            self.inputs.steps.places.index(f"impute.{self.index}"),
        )
        is_own = candidate[0] is self.step
        for repetition in range(spec.imputations if any(each.is_multiple for each in candidate) else 1):
            scenario = Scenario(0, repetition % scenarios.repetitions + 1)
            imputer = scenarios.imputer(scenario)
            rules = [each.on([]) for each in imputer.rules]
            imputer = replace(imputer, spec=spec, steps=steps, rules=rules, repetition=repetition + 1)
            if not is_own:
                imputer = replace(imputer, cold_deck=lambda _: None, earlier=lambda _: None)
            earlier = {at: each for at, each in scenarios.fills(scenario, real.drawing).items() if at < first}
            trial = Trial.of(imputer, earlier, dict.fromkeys(self._blanked, hidden), number)
            for index in range(first, len(steps.options)):
                trial.run(index, real.drawing[first])
            for last in {steps.wave[index]: index for index in range(first, len(steps.options))}.values():
                trial.imputer.require_all_filled(last, trial.fills)
            weights = Weights.plain(real.drawing[first])
            yield Completed.of(trial.imputer, trial.fills, None, real.final, weights, set(trial.fills))

    def _result(
        self, steps: Sequence[ImputeStep], truth: Truth, counts: Sequence[int], scores: Sequence[Score]
    ) -> Result:
        candidate = next(step for step in steps if truth.values.name in step.variables)
        biases = np.array([score.bias for score in scores])
        worst = int(np.abs(biases.mean(axis=0)).argmax())
        return Result(
            step=self.index,
            variable=truth.values.name,
            kind="number" if truth.is_number else "category",
            method=_method(candidate),
            cells=candidate.cells,
            predictors=candidate.auxiliaries,
            interactions=candidate.crossed(),
            in_spec=candidate is self.step,
            hidden=round(np.mean(counts)),
            level=None if truth.is_number else label(truth.levels[worst]),
            bias=float(biases[:, worst].mean()),
            bias_se=float(biases[:, worst].std(ddof=1) / np.sqrt(len(scores))),
            error=float(np.mean([score.error for score in scores])),
            distance=float(np.mean([score.distance for score in scores])),
        )
