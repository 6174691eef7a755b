"""Write the files that a user takes away."""

from collections.abc import Callable
from pathlib import Path

import polars as pl

from surveyfill.estimation.microdata import Microdata
from surveyfill.files.writing import write_batches, write_csv
from surveyfill.report.content import Content, Provenance
from surveyfill.report.page import render
from surveyfill.tasks import summary
from surveyfill.tasks.estimate import completed
from surveyfill.tasks.inputs import Inputs

Writer = Callable[[Path], object]


def in_output_order(estimates: pl.DataFrame) -> pl.DataFrame:
    by = [name for name in estimates.columns if name.startswith("by_")]
    return estimates.select("name", "model", *by, pl.exclude("name", "model", *by))


def writers(inputs: Inputs, provenance: Provenance, warnings: Callable[[], list[str]]) -> dict[str, Writer]:
    """A writer for each file. The report's comes last, so that it has the others' warnings."""
    spec, estimates = inputs.spec, in_output_order(inputs.table("estimates"))
    data, replicates = completed(inputs)
    files: dict[str, Writer] = {"estimates.csv": lambda path: write_csv(estimates, path)}
    if spec.outputs.microdata:
        columns = [*inputs.sample.columns, *spec.derive]
        microdata = Microdata(
            data, inputs.reported, columns, summary.flagged(inputs), None if spec.data.id else "row"
        )
        microdata.check(inputs.warn)
        files["microdata.parquet"] = lambda path: write_batches(microdata.batches(), path)

    def report(path: Path) -> None:
        content = Content(
            spec=spec,
            provenance=provenance,
            warnings=warnings(),
            estimates=estimates,
            unit_response=summary.unit_response(inputs),
            items=summary.items(inputs, data),
            edits=inputs.table("edits"),
            collapses=inputs.table("collapses"),
            weights=summary.weight_steps(inputs),
            merges=inputs.table("merges"),
            replicates=len(replicates.coefficients),
            has_fpc=bool(inputs.design.rate.any()),
        )
        path.write_text(render(content), encoding="utf-8")

    return files | {"report.html": report}
