"""The checks that a run must pass to be published."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from surveyfill.editing.rules import failure
from surveyfill.errors import counted
from surveyfill.estimation.completed import Completed
from surveyfill.estimation.movement import movement
from surveyfill.estimation.terms import Terms
from surveyfill.report.content import Item, Rate
from surveyfill.store.records import Gate
from surveyfill.tasks.inputs import Inputs

# A gate's value, and what gave it.
Measured = tuple[float | None, str | None]
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Evidence:
    inputs: Inputs
    data: Completed
    unit_response: Rate
    items: Sequence[Item]
    estimates: pl.DataFrame
    last_good: pl.DataFrame | None  # the estimates of the last completed run of this name


def check_gates(evidence: Evidence) -> list[Gate]:
    gates = []
    for name, limit in evidence.inputs.spec.gates.model_dump(exclude_none=True).items():
        value, of = _MEASURES[name](evidence)
        excess = 0 if value is None else limit - value if name.startswith("min_") else value - limit
        gates.append(Gate(name=name, limit=limit, value=value, of=of, passed=excess <= _ROUNDING * limit))
    return gates


def _largest(values: Iterable[tuple[float | None, str]]) -> Measured:
    return max(((value, of) for value, of in values if value is not None), default=(None, None))


def _weight_ratio(evidence: Evidence) -> Measured:
    weights = evidence.data.weights.full
    return float(weights.max() / weights[weights > 0].min()), None


def _change(evidence: Evidence) -> Measured:
    if evidence.last_good is None:
        return None, None
    moved = movement(evidence.last_good, evidence.estimates)
    return _largest(moved.select(pl.col("change_in_se").abs(), "name").iter_rows())


def _failed_edits(evidence: Evidence) -> Measured:
    """Respondents who fail a `stop` rule once imputed. Failing a `blank` rule again is only warned of."""
    data, failing, rules = evidence.data.full_sample, np.zeros(evidence.data.frame.height, bool), []
    for index, edit in enumerate(evidence.inputs.spec.edits):
        if edit.action == "warn":
            continue
        place = f"edits.{index}"
        fails = Terms(data, place).factor(failure(edit, data.resolved, place))
        if not fails.moves_with:
            continue
        units = (data.by_unit(fails) > 0) & data.filled(set(fails.moves_with))
        if units.any():
            count = counted(int(units.sum()), "unit")
            evidence.inputs.warn(f"With imputed values, the edit `{edit.name}` fails for {count}.")
        if units.any() and edit.action == "stop":
            failing |= units
            rules.append(edit.name)
    return float(failing.sum()), ", ".join(rules) or None


_MEASURES: dict[str, Callable[[Evidence], Measured]] = {
    "min_response_rate": lambda e: (e.unit_response.weighted, None),
    "max_imputed_share": lambda e: _largest((item.imputed.weighted, item.name) for item in e.items),
    "max_weight_ratio": _weight_ratio,
    "max_cv": lambda e: _largest(e.estimates.select("cv", "name").iter_rows()),
    "max_failed_edits": _failed_edits,
    "max_change": _change,
}
