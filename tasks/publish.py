"""Check the quality gates, and write the files that a user takes away."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import polars as pl

from surveyfill.estimation.checks import warn_of_left_out
from surveyfill.files.writing import write_batches, write_csv
from surveyfill.report.content import Content, Provenance
from surveyfill.report.methods import paragraphs
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.store.records import Gate, ResponseRate
from surveyfill.summaries.bias import Biases
from surveyfill.summaries.item_summary import item_response
from surveyfill.summaries.microdata import microdata_files
from surveyfill.summaries.quality_gates import Evidence, WaveSize, check_gates
from surveyfill.summaries.reporting import LastGood, content
from surveyfill.summaries.weight_summary import unit_response
from surveyfill.variables.labelling import Labels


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
    last_good: LastGood | None,
    size: WaveSize | None,
    warnings: Callable[[], Sequence[str]],
) -> Publication:
    """A run that fails a quality gate has no file but its report."""
    spec, estimates = inputs.spec, in_output_order(inputs.table("estimates"))
    labels = Labels.of(inputs.table("labels"))
    every = inputs.with_table_estimates(estimates)
    completions = Completions.of_full_sample(inputs)
    warn_of_left_out(every, inputs.table("coefficients").height, inputs.warn)
    biases = Biases(inputs, completions.first, every)
    for warning in (told := list(biases.warnings())):
        inputs.warn(warning)
    unit, items = unit_response(inputs), item_response(completions)
    earlier = last_good.estimates if last_good else None
    gates = check_gates(Evidence(inputs, completions, unit, items, every, earlier, size, biases))
    writers: dict[str, Callable[[Path], object]] = {}
    if all(gate.passed for gate in gates):
        writers["estimates.csv"] = lambda path: write_csv(labels.beside(estimates, spec), path)
    if writers and spec.tables:
        writers["tables.csv"] = lambda path: write_csv(labels.beside_cells(inputs.table("tables")), path)
    if writers and spec.outputs.microdata:
        writers |= {name: partial(write_batches, own) for name, own in microdata_files(completions).items()}

    @cache
    def said() -> Content:
        return content(
            completions, items, estimates, gates, provenance, last_good, "fractions.parquet" in writers
        )

    def workbook(path: Path) -> None:
        # Imported here, so that a run without a workbook does not wait for its library.
        from surveyfill.workbook.writing import write_workbook

        own = said().of_tables()
        write_workbook(own.spec, own.banners, paragraphs(own), path)

    if "tables.csv" in writers and spec.outputs.workbook:
        writers["tables.xlsx"] = workbook

    def report(path: Path) -> None:
        # Imported here, so that a run without a report does not wait for the templates' library.
        from surveyfill.report import page

        # The figures are mostly numpy's work, which leaves Python free to compile the templates.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(page.load_templates)
            others = [each for each in warnings() if not biases.worst or each != told[0]]
            count = biases.flagged["name"].n_unique()
            whole = replace(said(), warnings=others, biased=biases.worst, biased_count=count)
        path.write_text(page.render(whole), encoding="utf-8")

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
    return Publication(gates, response, writers | ({"report.html": report} if spec.outputs.report else {}))
