"""Check the gates, and write the files that a user takes away."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from surveyfill.estimation.microdata import Microdata
from surveyfill.files.writing import write_batches, write_csv
from surveyfill.report.content import Content, Provenance
from surveyfill.report.page import render
from surveyfill.store.records import Gate, ResponseRate
from surveyfill.tasks import summary
from surveyfill.tasks.estimate import completed
from surveyfill.tasks.gates import Evidence, check_gates
from surveyfill.tasks.inputs import Inputs


@dataclass(frozen=True)
class Publication:
    gates: list[Gate]
    response: list[ResponseRate]
    writers: dict[str, Callable[[Path], object]]  # by file name, to be called in this order


def in_output_order(estimates: pl.DataFrame) -> pl.DataFrame:
    by = pl.selectors.starts_with("by_")
    return estimates.select("name", "model", by, ~by - pl.selectors.by_name("name", "model"))


def publish(
    inputs: Inputs,
    provenance: Provenance,
    last_good: pl.DataFrame | None,
    warnings: Callable[[], Sequence[str]],
) -> Publication:
    """A run that fails a gate has a report and no other file."""
    spec, estimates = inputs.spec, in_output_order(inputs.table("estimates"))
    data, replicates = completed(inputs)
    unit, items = summary.unit_response(inputs), summary.items(inputs, data)
    gates = check_gates(Evidence(inputs, data, unit, items, estimates, last_good))
    writers: dict[str, Callable[[Path], object]] = {}
    if all(gate.passed for gate in gates):
        writers["estimates.csv"] = lambda path: write_csv(estimates, path)
    if writers and spec.outputs.microdata:
        columns, row = [*inputs.sample.columns, *spec.derive], None if spec.data.id else "row"
        microdata = Microdata(data, inputs.reported, columns, summary.flagged(inputs), row)
        microdata.check(inputs.warn)
        writers["microdata.parquet"] = lambda path: write_batches(microdata.batches(), path)

    def report(path: Path) -> None:
        content = Content(
            spec=spec,
            provenance=provenance,
            warnings=warnings(),
            gates=gates,
            estimates=estimates,
            unit_response=unit,
            items=items,
            edits=inputs.table("edits"),
            collapses=inputs.table("collapses"),
            weights=summary.weight_steps(inputs),
            merges=inputs.table("merges"),
            replicates=len(replicates.coefficients),
            has_fpc=bool(inputs.design.rate.any()),
        )
        path.write_text(render(content), encoding="utf-8")

    rates = [(None, unit, None), *((item.name, item.reported, item.imputed.weighted) for item in items)]
    response = [
        ResponseRate(
            variable=name,
            eligible=rate.of,
            responded=rate.count,
            weighted_rate=rate.weighted,
            imputed_share=share,
        )
        for name, rate, share in rates
    ]
    return Publication(gates, response, writers | {"report.html": report})
