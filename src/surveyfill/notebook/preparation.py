"""A survey that is ready for estimates, and what a further estimate changes in that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import polars as pl

from surveyfill.errors import Warn, ignore
from surveyfill.estimation.checks import warn_of_left_out
from surveyfill.files.survey import SurveyFiles
from surveyfill.flows.in_memory import Asked, InMemory
from surveyfill.preflight.checks import check
from surveyfill.preflight.file_types import with_the_files_types
from surveyfill.preflight.fitted_spec import fitted
from surveyfill.report.display import describe_gate
from surveyfill.report.items import ItemResponse
from surveyfill.report.rates import Rate
from surveyfill.run_data.completion import Completions
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.spec import Outputs, Spec
from surveyfill.summaries.bias import Biases
from surveyfill.summaries.item_summary import item_response
from surveyfill.summaries.microdata import check_size, microdata_files
from surveyfill.summaries.quality_gates import Evidence, check_gates
from surveyfill.summaries.weight_summary import unit_response
from surveyfill.variables.labelling import Labels


@dataclass(frozen=True)
class Preparation:
    files: SurveyFiles  # fitted
    edited: InMemory  # with any `auto` steps as they were written
    completed: InMemory

    @classmethod
    def of(cls, files: SurveyFiles, warn: Warn) -> Self:
        edited = InMemory.of(files).edited(warn)
        return cls(files, edited, edited.with_chosen_steps().completed(warn))

    @cached_property
    def columns(self) -> list[str]:
        return self.files.source.columns()

    @cached_property
    def inputs(self) -> Inputs:
        return self.completed.inputs(ignore)

    def spec(self, asked: Asked) -> Spec:
        return asked.put_in(self.edited.spec)

    def check(self, asked: Asked) -> None:
        check(self.spec(asked), self.columns, self.inputs.margins)

    def allowing_for(self, new: Asked, every: Asked, warn: Warn) -> Self:
        """Itself, unless what is `new` changes how a column is read, or what `auto` chooses."""
        if self._may_read_otherwise(new, warn):
            files = fitted(replace(self.files, spec=self.spec(every)), warn)
            if files.spec != self.spec(every):
                return self.of(files, warn)
        chosen = self.edited.asking(every).with_chosen_steps()
        if chosen.spec.impute == self.completed.spec.impute:
            return self
        return replace(self, completed=chosen.completed(warn))

    def review(self, answered: InMemory, names: Sequence[str], warn: Warn) -> None:
        """Warn of what `publish` would, for the tables and these estimates: bias, gates and the rest."""
        inputs = answered.inputs(warn)
        estimates = answered.table("estimates").filter(pl.col("name").is_in(names))
        every = inputs.with_table_estimates(estimates)
        warn_of_left_out(every, inputs.table("coefficients").height, warn)
        biases = Biases(inputs, self._completions.first, every)
        for warning in biases.warnings():
            warn(warning)
        evidence = Evidence(inputs, self._completions, *self._response, estimates, None, None, biases)
        for gate in (gate for gate in check_gates(evidence) if not gate.passed):
            warn(f"gates.{gate.name}: {describe_gate(gate)}. A run of this spec would publish nothing.")

    def microdata(self, columns: dict[str, Column], warn: Warn) -> dict[str, pl.DataFrame]:
        """By the names of a run's files."""
        spec = self.completed.spec.model_copy(update={"outputs": Outputs(), "columns": columns})
        check_size(inputs := replace(self.completed, spec=spec).inputs(warn))
        files = microdata_files(Completions.of_full_sample(inputs))
        return {name: pl.concat(batches) for name, batches in files.items()}

    def _may_read_otherwise(self, asked: Asked, warn: Warn) -> bool:
        """Only their own variables are looked at, since to fit a wide file whole takes long."""
        spec, used = self.spec(asked), self.inputs.variables.sources(asked.variables)
        if used.isdisjoint(self._texts):
            return False
        columns = {name: column for name, column in spec.columns.items() if name in used}
        part = spec.model_copy(update={"columns": columns}).part(("data", "columns", "estimates", "tables"))
        return with_the_files_types(part, self.files.source, {}, warn) != part

    @cached_property
    def _texts(self) -> set[str]:
        """The columns that are stored as text, and whose type or order is still open."""
        spec, texts = self.edited.spec, self.files.source.text_columns()
        ordered = {name for name, column in spec.columns.items() if column.levels}
        return texts.keys() - ordered - set(spec.data.numbers or ())

    @cached_property
    def labels(self) -> Labels:
        return Labels.of(self.completed.table("labels"))

    @cached_property
    def _completions(self) -> Completions:
        return Completions.of_full_sample(self.inputs)

    @cached_property
    def _response(self) -> tuple[Rate, Sequence[ItemResponse]]:
        is_gated = self.inputs.spec.gates.max_imputed_share is not None
        return unit_response(self.inputs), item_response(self._completions) if is_gated else []
