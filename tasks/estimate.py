"""Estimate under each model, repeating the imputation in each replicate."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import polars as pl

from surveyfill import limits
from surveyfill.errors import SpecError, ignore
from surveyfill.estimation.checks import require_reported_follow_ups, warn_of_absent, warn_of_split_households
from surveyfill.estimation.estimator import Estimator
from surveyfill.estimation.inference.bias_flags import flagged
from surveyfill.estimation.inference.results import results
from surveyfill.estimation.partials import Partial, as_table
from surveyfill.estimation.planning import Planner, can_wait
from surveyfill.estimation.publication.banner_tables import banner_tables
from surveyfill.estimation.publication.suppression import suppressed
from surveyfill.estimation.totals.requests import numbers_held, share_computed
from surveyfill.estimation.totals.tally import Tally
from surveyfill.estimation.variance.mean_of_imputations import MeanOfImputations
from surveyfill.imputation.variance.domains import too_many_rows
from surveyfill.run_data.bias_check import bias_check
from surveyfill.run_data.block_estimates import BlockEstimator, ReplicateBlock
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.needs import FILLS, Needs, Tables, for_scenarios, for_weighting
from surveyfill.run_data.scenarios import FIRST, Scenario
from surveyfill.run_data.stored_weights import REPLICATES, count_blocks
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tabulation import ColumnDifferences, TableEntry, is_broken_down_row, placing_in_tables
from surveyfill.tasks.stage import SplitStage

_NO_LABELS = pl.DataFrame()
_MANY = 50  # estimates


def count(inputs: Inputs) -> int:
    """A model's blocks follow each other."""
    return len(inputs.spec.models) * count_blocks(inputs, _joined(inputs))


def _joined(inputs: Inputs) -> int:
    """How many blocks of replicates to take as one.

    Each block goes through all the items, which on a small sample costs more than the sums. But a fitted
    model, or the mean of several imputations, holds too much for each replicate to take more at once.
    """
    spec, size = inputs.spec, inputs.table("replicate_plan")["block"][0]
    is_fitted = any(each.statistic == "regression" for each in inputs.estimates)
    if (
        len(inputs.estimates) < _MANY
        or is_fitted
        or any(s.is_multiple or not s.copies for s in spec.steps.values())
    ):
        return 1
    return max(int(limits.TABULATED_FACTORS // 2 // (size * len(inputs.design.weight))), 1)


def estimate_block(inputs: Inputs, number: int) -> pl.DataFrame:
    # A value that cannot be computed becomes NaN on the way, and is blanked and flagged by `results`.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"), placing_in_tables(inputs.estimates):
        return _partial_estimates(inputs, number)


def _partial_estimates(inputs: Inputs, number: int) -> pl.DataFrame:
    joined = _joined(inputs)
    model, number = divmod(number, count_blocks(inputs, joined))
    completions = Completions.for_estimates(inputs, number, joined)
    block = ReplicateBlock(inputs, completions.replicates, number == 0)
    repetitions = completions.scenarios.repetitions
    # The tables are of the plain model alone.
    estimates = inputs.spec.estimates if model else inputs.estimates
    entries = [_Entry(index, block, repetitions) for index in range(len(estimates))]
    tally, rows = _tallied(estimates, completions, model), 0
    for repetition in range(1, repetitions + 1):
        if repetition > 1 and not any(entry.is_repeated for entry in entries):
            break
        due = [entry for entry in entries if repetition == 1 or entry.is_repeated]
        progress = _Progress(inputs, (repetition - 1) * len(due), repetitions * len(due))
        if (own := completions.of_copy(repetition)) is not completions:
            block = ReplicateBlock(own.scenarios.inputs, own.replicates, number == 0)
        data = own[Scenario(model, repetition)]
        data = replace(data, tally=replace(tally, repetition=repetition), advanced=progress.tell)
        measures = inputs.spec.checks.bias and block.is_first and Scenario(model, repetition) == FIRST
        estimating = BlockEstimator(
            block, data, repetition == 1, bias_check(completions) if measures else None
        )
        for step in estimating.data.imputations if repetition == 1 else ():
            step.report_empty_pools()
        if block.is_first and repetition == 1:
            require_reported_follow_ups(estimating.data.full_sample)
            if block.replicates.knows_psus:
                named = (name for each in inputs.estimates for _, name in each.mentions())
                warn_of_split_households(inputs.variables, named, data.frame, inputs.design, inputs.warn)
        for entry, estimators in _in_batches(due, estimating, progress):
            entry.add(estimating, estimators, repetition)
            models = 1 if isinstance(entry.options, TableEntry) else len(completions.scenarios.models)
            rows += entry.labels.height * models * (repetition == 1)
            if rows > limits.ESTIMATE_ROWS:
                raise too_many_rows(f"estimates.{entry.index}")
    parts = [part for entry in entries for part in entry.finished()]
    table = as_table(parts) if parts else pl.DataFrame(schema={"name": pl.String, "level": pl.String})
    name = completions.scenarios.models[model]
    return table.with_columns(
        model=pl.lit(name), is_effect=_is_effect(inputs.estimates), confidence=inputs.spec.confidence
    )


@dataclass
class _Progress:
    """In entries. Most of a batch's time goes on its totals, before any of its entries is finished."""

    inputs: Inputs
    finished: int
    count: int
    batch: range = range(0)

    def tell(self, computed: float) -> None:
        """`computed` is the share of the batch's totals."""
        if self.batch:
            totals = self.batch.start + computed * len(self.batch)
            self.inputs.advance(max(self.finished, (2 * totals + self.finished) / 3), self.count)


def _in_batches(
    entries: Sequence["_Entry"], estimating: BlockEstimator, progress: _Progress
) -> Iterator[tuple["_Entry", list[Estimator]]]:
    """Each entry with its estimators. As many as memory allows ask for their totals before any gets them."""
    batch, unplanned = deque[tuple[_Entry, list[Estimator]]](), 0
    for entry in entries:
        planned = entry.estimators(estimating) if can_wait(entry.options) else []
        batch.append((entry, planned))
        unplanned += not planned and not entry.options.sources()
        for estimator in planned:
            estimating.ask(entry.index, estimator, estimator is planned[0])
        if entry is entries[-1] or numbers_held(estimating.data, unplanned) > limits.TOTALS_IN_A_BATCH:
            progress.batch = range(progress.finished, progress.finished + len(batch))
            while batch:
                waiting, estimators = batch.popleft()
                yield waiting, estimators or waiting.estimators(estimating)
                progress.finished += 1
                progress.tell(share_computed(estimating.data))
            progress.batch = range(0)
            estimating.data.known.clear()
            unplanned = 0


def _is_effect(estimates: Sequence[Estimate]) -> pl.Expr:
    each = {options.statistic: options for options in estimates}.values()
    names = ([other.name for other in estimates if other.statistic == own.statistic] for own in each)
    return pl.any_horizontal(
        False, *(pl.col("name").is_in(n) & o.effects() for n, o in zip(names, each, strict=True))
    )


def _tallied(estimates: Sequence[Estimate], completions: Completions, model: int) -> Tally:
    """The rows of all the imputations, for the estimates whose rows depend on their values."""
    tally, inputs, repetitions = Tally(), completions.scenarios.inputs, completions.scenarios.repetitions
    if repetitions == 1:
        return tally
    repeated = completions.first.repeated
    # A comparison mentions no variable, and takes its rows from its sources.
    used = (inputs.variables.sources(name for _, name in each.mentions()) for each in estimates)
    indices = [index for index, names in enumerate(used) if names & repeated]
    for repetition in range(1, repetitions + 1):
        if not indices:
            break
        data = completions[Scenario(model, repetition)].full_sample
        planner = Planner(estimates, replace(data, tally=replace(tally, repetition=repetition)), ignore, None)
        told = []
        for index in indices:
            known = len(tally.counts)
            planner.estimator(index)
            if repetition > 1 or len(tally.counts) > known:
                told.append(index)
            if numbers_held(planner.data) > limits.TOTALS_IN_A_BATCH:
                planner.data.known.clear()
        indices = told
    return tally


class _Entry:
    """One of `estimates`, through the imputations.

    One that rests on no multiple step needs only the first.
    """

    def __init__(self, index: int, block: ReplicateBlock, repetitions: int) -> None:
        self.index, self.block, self.repetitions = index, block, repetitions
        self.options = block.inputs.estimates[index]
        self.parts: list[Partial] = []
        self.is_repeated = False
        self.labels = _NO_LABELS
        self.mean: MeanOfImputations | None = None

    def estimators(self, estimating: BlockEstimator) -> list[Estimator]:
        """Its own, and for the mean of the imputations one more, whose replicates shift their values."""
        estimator = estimating.estimator(self.index)
        if self.labels is _NO_LABELS:
            self._plan(estimating, estimator)
        assert estimator.labels.equals(self.labels), "the imputations' rows differ, and cannot be pooled"
        return (
            [estimator, estimating.estimator(self.index, shifts_multiple=True)] if self.mean else [estimator]
        )

    def add(self, estimating: BlockEstimator, estimators: Sequence[Estimator], repetition: int) -> None:
        self.parts.append(self._marked(estimating.rows(self.index, estimators[0]), repetition))
        if self.mean:
            self.mean.add(estimators[1], estimators[0])

    def finished(self) -> list[Partial]:
        if self.block.is_first and not (
            isinstance(self.options, ColumnDifferences) or is_broken_down_row(self.options)
        ):
            warn_of_absent(self.options, self.parts, self.block.inputs.warn)
        return [*self.parts, self._marked(self.mean.excess(), 0)] if self.mean else self.parts

    def _plan(self, estimating: BlockEstimator, estimator: Estimator) -> None:
        steps, self.labels = estimator.steps(), estimator.labels
        self.is_repeated = any(step.is_multiple for step in steps) or self.block.has_weighted_copies
        if self.is_repeated and estimating.by_replicates(self.index, estimator):
            draws_parameters = any(step.draws_parameters for step in steps)
            coefficients = self.block.replicates.coefficients
            self.mean = MeanOfImputations(self.labels, coefficients, self.repetitions, draws_parameters)
        elif self.options.variance == "rubin" and not (estimating.data.repeated or self.is_repeated):
            cause = "Rubin's rules are for multiple imputation, and no step is multiple"
            remedy = "Remove the key, or use a multiple method."
            raise SpecError.at(f"estimates.{self.index}.variance", cause, remedy)

    def _marked(self, rows: Partial, repetition: int) -> Partial:
        number = {"repetition": repetition} if self.is_repeated else {}
        return replace(rows, constants={**rows.constants, "name": self.options.name, **number})


def combine(inputs: Inputs, blocks: Sequence[pl.DataFrame]) -> Tables:
    """The rows of the tables' entries are kept too, as the evidence for the letters and the bias check."""
    spec, names = inputs.spec, [each.name for each in inputs.spec.estimates]
    made: Tables = {
        "estimates": _finished([_of(block, pl.col("name").is_in(names)) for block in blocks], spec)
    }
    if spec.tables:
        [rows] = _finished([_of(block, ~pl.col("name").is_in(names)) for block in blocks], spec)
        made |= {"table_estimates": [rows], "tables": [banner_tables(rows, inputs.estimates, spec)]}
    return made


def _of(block: pl.DataFrame, is_wanted: pl.Expr) -> pl.DataFrame:
    """Some entries' rows, without the columns that only the others have."""
    rows = block.filter(is_wanted)
    theirs = (column.name for column in rows if not column.count() and block[column.name].count())
    return rows.drop(name for name in theirs if name != "level") if rows.height else rows


def _finished(blocks: Sequence[pl.DataFrame], spec: Spec) -> list[pl.DataFrame]:
    by_model = groupby((block for block in blocks if block.height), lambda block: block["model"][0])
    return [
        suppressed(each, spec) for each in flagged([results(first, more) for _, (first, *more) in by_model])
    ]


def needs(spec: Spec, weighting_variables: set[str]) -> Needs:
    own = Needs(("estimates", "tables", "confidence", "suppress", "checks"), ("labels",) * bool(spec.tables))
    return for_scenarios(spec) | FILLS | REPLICATES | for_weighting(spec) | own


STAGE = SplitStage("estimate", needs, count, estimate_block, combine)
