"""A stored run's microdata or estimates, as a file for another program."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import polars as pl

from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import SpecError, listed
from surveyfill.estimation.wave_shares import shares_of
from surveyfill.exporting import codebook
from surveyfill.exporting.formats import FORMATS, Format
from surveyfill.exporting.scripts import SCRIPTS, Declaration
from surveyfill.files.writing import write_csv, write_together
from surveyfill.schemas.spec import Spec
from surveyfill.variables.labelling import Labels
from surveyfill.weighting.reference import TargetErrors


def export(run: StoredRun, target: Path, estimates: bool, force: bool) -> list[Path]:
    """Write `target` and the files that go with it, and return their paths."""
    suffix = target.suffix[1:].lower()
    _check(run, target, suffix)
    if estimates and run.spec.tables and not run.spec.estimates:
        remedy = "Its tables are in tables.csv and tables.xlsx, in its output folder."
        raise SpecError.at("--estimates", "the run has `tables`, and no `estimates`", remedy)
    if estimates:
        table, labels, own = run.estimates, Labels(), []
    else:
        table = run.table("microdata.parquet")
        inputs = list(pl.read_parquet_schema(run.store.path(run.verified("sample"))))
        labels = codebook.microdata_labels(table.columns, run.labels, inputs)
        own = list(codebook.added_columns(table.columns))
    form, long = FORMATS[suffix], f".fractions.{suffix}"
    names = form.naming.map(table.columns, own) if form.naming else {name: name for name in table.columns}
    table = form.storable(table).rename(names)
    variables = {names[name]: text for name, text in labels.variables.items()}
    labels = Labels(variables, {names[name]: values for name, values in labels.values.items()})
    # By what each file adds to the name of `target`.
    writers: dict[str, Callable[[Path], object]] = {"": partial(form.write, table, labels)}
    if changed := [pair for pair in names.items() if pair[0] != pair[1]]:
        mapping = pl.DataFrame(changed, ["name", "exported_as"], orient="row")
        writers[".names.csv"] = partial(write_csv, mapping)
    if not estimates:
        source = run.inputs_of_verified_files().source
        files_of = {name: [each.name for each in source.files_with(name)] for name in inputs}
        notes = {names[n]: note for n, note in codebook.spec_notes(run.spec, files_of).items() if n in names}
        writers[".codebook.csv"] = partial(write_csv, codebook.codebook(table, labels, notes))
        if run.has("fractions.parquet"):
            writers[long] = partial(form.write, _fractions(run, form, names), Labels())
        design = _declaration(run, target.name, suffix, table, labels)
        for ending, script in SCRIPTS.items():
            text = "".join(f"{line}\n" for line in script(design))
            writers[ending] = partial(Path.write_text, data=text, encoding="utf-8")
    files = {target.name + ending: write for ending, write in writers.items()}
    return write_together(files, target, force, outdated=[f"{target.name}.names.csv", target.name + long])


def _fractions(run: StoredRun, form: Format, names: Mapping[str, str]) -> pl.DataFrame:
    """The long file, which calls the id and the variables what the exported microdata call them."""
    table = form.storable(run.table("fractions.parquet")).with_columns(pl.col("variable").replace(names))
    own = table.columns[table.columns.index("step") :]
    ids = {name: names.get(name, name) for name in table.columns if name not in own}
    table = table.rename({name: new for name, new in ids.items() if new not in own})
    # An id may still clash with a column of this file, or be one that the microdata call otherwise.
    return table.rename(form.naming.map(table.columns, own)) if form.naming else table


def _check(run: StoredRun, target: Path, suffix: str) -> None:
    if suffix not in FORMATS:
        remedy = f"End it in one of {listed([f'.{each}' for each in FORMATS])}."
        raise SpecError.at(str(target), "the name does not say which format to write", remedy)
    if re.search(r"""["'`$&%\\\x00-\x1f]""", target.name):
        cause = "R, Stata or SAS would take part of this name for code"
        raise SpecError.at(str(target), cause, "Name it without quotes, `, $, & and %.")
    if run.manifest.status != "completed":
        cause = f"the run published nothing: its status is {run.manifest.status.replace('_', ' ')}"
        raise SpecError.at(run.manifest.run_id, cause, "Choose another from `surveyfill runs`.")


def _declaration(run: StoredRun, file: str, suffix: str, table: pl.DataFrame, labels: Labels) -> Declaration:
    coefficients = run.table("coefficients").to_series().to_list()
    copies: list[str] = [name for name in ("model", "imputation") if name in table.columns]
    df, cautions = _degrees_of_freedom(run), list(_cautions(run.spec, table, copies))
    inputs = run.inputs()
    if run.spec.references and (errors := TargetErrors.of(inputs.margins)):
        df = min(df, errors.df)
        cautions.append(
            f"The last {errors.count} of the replicates carry the variance of the reference survey's totals. "
            "The degrees of freedom are the lesser of the two surveys', where estimates.csv combines them."
        )
    if len(waves := inputs.waves.names) > 1:
        # A wave's name must not be able to end the comment that it stands in.
        plain = (re.sub(r"[^\w .-]", "_", name) for name in waves)
        shares = (f"{name}: {s:.6g}" for name, s in zip(plain, shares_of(run.spec, waves), strict=True))
        cautions.append(
            "Each wave has its own weights, so a total over all the rows is the sum of the waves. To pool "
            f"them as estimates.csv does, multiply every weight by its wave's share ({', '.join(shares)})."
        )
    if run.has("fractions.parquet"):
        cautions.append(
            f"Fractionally imputed values are blank in this file, and are in {file}.fractions.{suffix}. "
            "An estimate from this file alone leaves them out."
        )
    numeric = table.select(pl.selectors.numeric()).columns
    return Declaration(file, suffix, coefficients, df, copies, cautions, labels, numeric)


def _degrees_of_freedom(run: StoredRun) -> float:
    """Those of an estimate for the whole sample. An older run has no plan of its replicates."""
    units = run.table("replicate_units")
    of_design = max(units["psu"].n_unique() - units["stratum"].n_unique(), 1)
    if not run.has("replicate_plan"):
        return of_design
    plan = run.table("replicate_plan").row(0, named=True)
    own = float(plan["df"] or of_design)
    return min(own, of_design) if plan["knows_psus"] else own


def _cautions(spec: Spec, table: pl.DataFrame, copies: list[str]) -> Iterator[str]:
    if copies:
        yield (
            f"The file stacks completed copies of the sample, told apart by {' and '.join(copies)}. "
            "Analyse one copy at a time, and combine a model's imputations by Rubin's rules."
        )
    if any(not step.fractional for step in spec.impute):
        yield (
            "Within one copy, the weights treat a value that was imputed singly as if it had been reported, "
            "so its standard errors are usually too small. Those in estimates.csv count the imputation."
        )
    if spec.design.fpc and (spec.impute or spec.weighting):
        yield "The weights leave out the variance of nonresponse that was added back after the fpc."
    if any((table[name] < 0).any() for name in codebook.added_columns(table.columns) if "wt_" in name):
        yield "Some replicate weights are negative. R takes them, but Stata and SAS may not."
