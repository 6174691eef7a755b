"""The quality gates: the limits that a run must meet to be published."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfill.errors import counted
from surveyfill.estimation.movement import movement
from surveyfill.replication.design import name_units
from surveyfill.report.disclosure import IS_SUPPRESSED, with_every_model_suppressed
from surveyfill.report.items import ItemResponse
from surveyfill.report.rates import Rate
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.estimates import Density
from surveyfill.store.records import Gate
from surveyfill.summaries.bias import Biases
from surveyfill.weighting.waves import each_wave

# A quality gate's value, and the variable or estimate that gave it.
Measured = tuple[float | None, str | None]
_ROUNDING = 1e-9
# The gates whose values are computed from an estimate's own.
_OF_AN_ESTIMATE = ("max_cv", "max_change")


@dataclass(frozen=True)
class WaveSize:
    """The rows of the data file, and those of the last completed run of this name."""

    rows: int
    earlier: int

    @property
    def change(self) -> float:
        return abs(self.rows - self.earlier) / self.earlier


@dataclass(frozen=True)
class Evidence:
    """What a run is judged on. Each method measures the key of `gates` whose name it has."""

    inputs: Inputs
    completions: Completions
    unit_response: Rate
    items: Sequence[ItemResponse]
    estimates: pl.DataFrame  # with the rows behind any tables
    last_good: pl.DataFrame | None  # the estimates of the last completed run of this name
    size: WaveSize | None
    biases: Biases

    def min_response_rate(self) -> Measured:
        return self.unit_response.weighted, None

    def max_imputed_share(self) -> Measured:
        return _largest((item.imputed.weighted, item.name) for item in self.items)

    def max_weight_ratio(self) -> Measured:
        """Within a wave, since the waves' samples may differ in size."""
        full = self.completions.final.full
        each = ((wave.name, full[wave.units]) for wave in each_wave(self.inputs.waves))
        ratio, name = _largest((float(w.max() / w[w > 0].min()), name) for name, w in each)
        return ratio, f"wave {name}" if name else None

    def max_cv(self) -> Measured:
        """Effects and densities are exempt, since they may well be near 0. So are the cells of tables."""
        own = self.inputs.spec.estimates
        exempt = [
            (pl.col("name") == each.name) & (each.effects() | isinstance(each, Density)) for each in own
        ]
        rows = self.estimates.filter(pl.col("name").is_in([each.name for each in own]))
        return _largest(rows.remove(pl.any_horizontal(False, *exempt))["cv", "name"].iter_rows())

    def max_failed_edits(self) -> Measured:
        """Completed records that fail a `fix` or `stop` rule. Failing a `blank` rule is only warned of."""
        failed, rules = np.zeros(self.inputs.sample.height, bool), []
        for edit, units in self.completions.failing:
            named = name_units(self.inputs.ids, units)
            self.inputs.warn(f"With imputed values, the edit `{edit.name}` fails for {named}.")
            if not edit.blanked:
                failed |= units
                rules.append(edit.name)
        return float(failed.sum()), ", ".join(rules) or None

    def max_change(self) -> Measured:
        if self.last_good is None:
            return None, None
        moved = movement(self.last_good, self.estimates)
        return _largest(moved.select(pl.col("change_in_se").abs(), "name").iter_rows())

    def max_bias(self) -> Measured:
        return self.biases.largest()

    def max_size_change(self) -> Measured:
        if self.size is None:
            return None, None
        return self.size.change, f"{counted(self.size.rows, 'row')} after {self.size.earlier:,}"


def check_gates(evidence: Evidence) -> list[Gate]:
    gates = []
    for name, limit in evidence.inputs.spec.gates.model_dump(exclude_none=True).items():
        value, of = getattr(evidence, name)()
        excess = 0 if value is None else limit - value if name.startswith("min_") else value - limit
        passed = excess <= _ROUNDING * limit
        is_hidden = name in _OF_AN_ESTIMATE and getattr(_unsuppressed(evidence), name)() != (value, of)
        gates.append(Gate(name=name, limit=limit, value=value, of=of, passed=passed, is_suppressed=is_hidden))
    return gates


def _unsuppressed(evidence: Evidence) -> Evidence:
    def shown(table: pl.DataFrame) -> pl.DataFrame:
        return with_every_model_suppressed(table).remove(IS_SUPPRESSED)

    earlier = None if evidence.last_good is None else shown(evidence.last_good)
    return replace(evidence, estimates=shown(evidence.estimates), last_good=earlier)


def _largest(values: Iterable[tuple[float | None, str]]) -> Measured:
    return max(((value, of) for value, of in values if value is not None), default=(None, None))
