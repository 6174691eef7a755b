"""The bias check: the error that the imputation is expected to give each estimate.

Respondents who reported all of an estimate's variables have some of them hidden and imputed again. Row k of
those trials has the weight a_k, under which the rows stand for the recipients. In each domain, the bias of
the total of a function g is

    B = R Σ a_k (g(imputed_k) − g(reported_k)) / Σ a_k,

where R is the recipients' weight. The bias of an estimate θ(T) is θ(T) − θ(T − B). Its standard error is by
the delete-a-group jackknife (Kott 2001) over at most 32 groups of PSUs. The method is our own.

Each wave has trials of its own, and B is the sum of the waves'.

Shapes: B, quantities × domains × (1 + groups); the biases, rows × (1 + groups).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from surveyfill.estimation.bias.totals import TotalErrors
from surveyfill.estimation.estimator import Estimator, Part
from surveyfill.estimation.partials import Columns
from surveyfill.estimation.totals.completed import Completed
from surveyfill.imputation.trials.odds import standing_in
from surveyfill.imputation.trials.reimputed import Trials
from surveyfill.numerics.grouping import Floats, Ints, divide
from surveyfill.numerics.threads import side_by_side

GROUPS = 32
_Names = frozenset[str]
# Parts, and for each wave that imputed any of their variables: its trials, those variables and its classes.
_Request = tuple[list[Part], list[tuple[Trials, _Names, Mapping[str, Ints]]]]
# Where a part keeps its B, so that a comparison finds those of its sources, and they go when it does.
_CHANGES = "bias of totals"


def imputed_in(data: Completed, used: Set[str], wave: str | None = None) -> _Names:
    """Those of these variables of which the spec's own steps gave some value, in a wave or in any."""
    steps = (
        step for step in data.filling(used) if step.is_own and (wave is None or step.options.covers(wave))
    )
    return frozenset(name for step in steps for name in step.gave & used)


def _groups(trials: Trials) -> int:
    imputer = trials.imputer
    return min(int(imputer.psu[imputer.waves.units(trials.wave)].max(initial=0)) + 1, GROUPS)


@dataclass(frozen=True)
class BiasCheck:
    data: Completed  # the full sample
    # For each wave: its trials; and for a set of imputed variables, the classes of the others, on which
    # nonresponse may depend.
    waves: Sequence[tuple[Trials, Callable[[_Names], Mapping[str, Ints]]]]
    _waiting: dict[_Names, list[Part]] = field(default_factory=dict)

    def ask(self, estimator: Estimator) -> None:
        """Say that its bias will be needed, so that estimates of the same variables are taken together."""
        for part in estimator.parts:
            if _CHANGES not in vars(part) and (names := imputed_in(self.data, part.used)):
                vars(part)[_CHANGES] = None
                self._waiting.setdefault(names, []).append(part)

    def columns(self, estimator: Estimator) -> Columns:
        """None for an estimate that rests on no imputed value."""
        self.ask(estimator)
        if self._waiting:
            for trials, _ in self.waves:
                trials.prepare()
            size = self.data.frame.height * GROUPS * (len(self._waiting) > 1)
            for changes in side_by_side(self._changes, self._requests(), size):
                for part, own in changes:
                    vars(part)[_CHANGES] = own
            self._waiting.clear()
        if not any(_CHANGES in vars(part) for part in estimator.parts):
            return {}
        biases = estimator.errors(np.concatenate([self._biases(part) for part in estimator.parts]))
        squares = ((biases[:, 1:] - biases[:, :1]) ** 2).sum(axis=1)
        return {"bias": biases[:, 0], "bias_se": np.sqrt(squares * (1 - 1 / self._groups))}

    @cached_property
    def _groups(self) -> int:
        return max(_groups(trials) for trials, _ in self.waves)

    def _requests(self) -> Iterator[_Request]:
        for names, parts in self._waiting.items():
            each = ((trials, imputed_in(self.data, names, trials.wave_name), of) for trials, of in self.waves)
            yield parts, [(trials, own, classes(own)) for trials, own, classes in each if own]

    def _changes(self, request: _Request) -> list[tuple[Part, Floats]]:
        parts, waves = request
        each = [self._in_wave(parts, *wave) for wave in waves]
        return [(part, reduce(np.add, own)) for part, *own in zip(parts, *each, strict=True)]

    def _in_wave(
        self, parts: list[Part], trials: Trials, names: _Names, classes: Mapping[str, Ints]
    ) -> list[Floats]:
        rows = trials.of(names)
        weights = standing_in(rows, trials, self.data.weights.base, classes, _groups(trials))
        wanted = [[part.query.wanted([each]) for each in part.statistic.quantities] for part in parts]
        errors = TotalErrors(parts[0].query.data.full_sample, rows, weights)
        totals = errors.of([each for own in wanted for terms in own for each in terms])
        sums = (np.array([sum(totals[each] for each in terms) for terms in own]) for own in wanted)
        return [self._in_all_groups(each) for each in sums]

    def _in_all_groups(self, changes: Floats) -> Floats:
        """A wave of few PSUs has fewer groups than the others. This keeps the variance that its own give."""
        if (own := changes.shape[2] - 1) == self._groups:
            return changes
        moves = (changes - changes[:, :, :1]) * np.sqrt((1 - 1 / own) / (1 - 1 / self._groups))
        return np.asarray(changes[:, :, :1] + np.pad(moves, ((0, 0), (0, 0), (0, self._groups - own))))

    def _biases(self, part: Part) -> Floats:
        if (changes := vars(part).get(_CHANGES)) is None:
            return np.zeros((part.rows, 1 + self._groups))
        # A model's linearisation is about scores of 0.
        totals = (np.zeros(changes.shape[:2]) if part.refit else part.totals)[:, None]
        biases = part.statistic.value(totals) - part.statistic.value(totals - changes.swapaxes(1, 2))
        if part.exact_bias:
            biases = biases * divide(part.exact_bias(biases[:, 0]), biases[:, 0], 1)[:, None]
        return np.asarray(biases.transpose(2, 0, 1).reshape(part.rows, 1 + self._groups))
