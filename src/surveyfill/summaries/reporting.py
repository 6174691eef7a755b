"""All that the report says, from a run's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import polars as pl

from surveyfill.estimation.movement import movement
from surveyfill.estimation.planning import variance_methods
from surveyfill.phrases import phrase
from surveyfill.report.banners.questions import banner_tables
from surveyfill.report.change import WaveChange
from surveyfill.report.content import Content, Provenance
from surveyfill.report.disclosure import IS_SUPPRESSED, LEAST_UNITS, withheld
from surveyfill.report.display import number
from surveyfill.report.estimates import Estimates
from surveyfill.report.items import Distributions, ItemResponse, ItemSummary
from surveyfill.report.plots.charts import Trace
from surveyfill.run_data.block_estimates import ReplicateBlock
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.sensitivity import PLAIN_MODEL
from surveyfill.schemas.spec import Spec
from surveyfill.store.records import Gate
from surveyfill.summaries.distributions import distributions
from surveyfill.summaries.item_summary import gap_patterns, summarise_items
from surveyfill.summaries.traces import traces
from surveyfill.summaries.weight_summary import summarise_weights, unit_response
from surveyfill.variables.labelling import Labels

_MOST_TRACES, _MOST_CHAINS = 9, 10


@dataclass(frozen=True)
class LastGood:
    """The last completed run of the same name."""

    run_id: str
    started: str
    estimates: pl.DataFrame  # with the rows behind its tables


def content(
    completions: Completions,
    items: Sequence[ItemResponse],
    estimates: pl.DataFrame,
    gates: Sequence[Gate],
    provenance: Provenance,
    last_good: LastGood | None,
    has_long_file: bool,
) -> Content:
    """Without the warnings, to which the writing of the other files can add."""
    inputs, replicates = completions.scenarios.inputs, completions.replicates
    spec, labels = inputs.spec, Labels.of(inputs.table("labels"))
    summary = summarise_items(completions, items)
    cells, response = inputs.table("tables") if spec.tables else None, unit_response(inputs)
    return Content(
        spec=spec,
        provenance=provenance,
        warnings=(),
        gates=gates,
        estimates=labels.beside(estimates, spec),
        cells=cells,
        banners=[]
        if cells is None
        else banner_tables(spec, cells, labels, int(inputs.table_rows.counted.sum())),
        variance_methods=dict(
            zip((e.name for e in spec.estimates), variance_methods(spec.estimates), strict=True)
        ),
        labels=labels,
        units=inputs.sample.height,
        unit_response=response,
        item_summary=summary,
        patterns=gap_patterns(completions, summary.items),
        distributions=_distributions(completions, summary, labels, _suppressed(spec, estimates, cells)),
        traces=_traces(inputs, summary, labels),
        repetitions=completions.scenarios.repetitions,
        weight_summary=summarise_weights(inputs),
        replicates=inputs.table("coefficients").height,
        first_block=replicates,
        has_long_file=has_long_file,
        has_fpc=bool(inputs.design.rate.any()),
        has_weighted_copies=completions.copies_have_own_weights,
        is_clustered=ReplicateBlock(inputs, replicates, True).is_clustered,
        change=_change(last_good, inputs, labels) if last_good else None,
    )


def _suppressed(spec: Spec, estimates: pl.DataFrame, cells: pl.DataFrame | None) -> set[str]:
    """The variables with a suppressed figure that is not by domain."""
    is_overall = pl.all_horizontal(True, pl.selectors.starts_with("by_").is_null())
    rows = set(estimates.filter(IS_SUPPRESSED, is_overall, model=PLAIN_MODEL)["name"])
    names = {name for each in spec.estimates if each.name in rows for _, name in each.measures()}
    return names.union(
        () if cells is None else cells.filter(IS_SUPPRESSED, pl.col("banner").is_null())["variable"]
    )


def _distributions(
    completions: Completions, summary: ItemSummary, labels: Labels, suppressed: set[str]
) -> Distributions:
    """The shares of a variable's reported and imputed values would give its own."""
    origins = completions.scenarios.inputs.variables.origins
    hidden = suppressed.union(*map(origins, suppressed))
    drawn = distributions(completions, [item for item in summary.items if item.name not in hidden], labels)
    others = [item.name for item in summary.items if item.name in hidden and item.imputed.count]
    return replace(drawn, left_out=[*others, *drawn.left_out])


def _traces(inputs: Inputs, summary: ItemSummary, labels: Labels) -> list[Trace]:
    enough = {item.name for item in summary.items if item.imputed.count >= LEAST_UNITS}
    found = (
        (name, inputs.steps.options[index].waves, values)
        for index, name, values in traces(inputs, inputs.table("parameters"))
        if name in enough and (not inputs.waves.are_named or _lacking(inputs, index, name) >= LEAST_UNITS)
    )
    charts = []
    for name, waves, values in islice(found, _MOST_TRACES):
        first, last = (
            f"{number(values[:, at, 0].min())} to {number(values[:, at, 0].max())}" for at in (0, -1)
        )
        words = f"The chains' means of imputed {name} start at {first}, and end at {last}."
        charts.append(Trace(labels.titled(name) + phrase(", wave {}", waves), words, values[:_MOST_CHAINS]))
    return charts


def _lacking(inputs: Inputs, index: int, name: str) -> int:
    return inputs.reported[name][inputs.fills[index].pools.recipient].null_count()


def _change(last: LastGood, inputs: Inputs, labels: Labels) -> WaveChange:
    estimates = inputs.with_table_estimates(inputs.table("estimates"))
    before, after = (Estimates(inputs.spec, withheld(table)).plain for table in (last.estimates, estimates))
    # With the same data, the number of the run that shows a row is the one that the other suppresses.
    hidden = movement(before.filter(IS_SUPPRESSED), after.filter(IS_SUPPRESSED))
    keys = hidden.select("name", "^by_.*$", "level").columns
    moves = movement(before, after).join(hidden, keys, "anti", nulls_equal=True, maintain_order="left")
    return WaveChange(last.run_id, last.started, labels.beside(moves, inputs.spec), hidden.height)
