"""A survey taken through the stages in this process, with no store and no files written.

    survey = prepared(read_survey(spec, warn), warn)
    survey.answering(Asked(spec.estimates), warn).table("estimates")

The stages before `estimate` do not depend on the estimates, so any number of lists can follow.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import polars as pl

from surveyfill.errors import SurveyfillError, Warn, ignore
from surveyfill.files.assembly import DataSource
from surveyfill.files.survey import SurveyFiles
from surveyfill.numerics.blas import ONE_BLAS_THREAD
from surveyfill.preflight.checks import check
from surveyfill.preflight.chosen_spec import has_auto, with_chosen_steps
from surveyfill.preflight.fitted_spec import fitted
from surveyfill.run_data.inputs import Inputs
from surveyfill.schemas.origin import Moves, Origin
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.publication import Table
from surveyfill.schemas.spec import Spec
from surveyfill.schemas.tables.artifacts import joined
from surveyfill.tasks.order import STAGES

_NAMES = list(STAGES)
_EDITING, _COMPLETING = _NAMES[: _NAMES.index("cells")], _NAMES[_NAMES.index("cells") : -1]


@dataclass(frozen=True)
class Asked:
    """The sections that only the `estimate` stage and `auto` read."""

    estimates: Sequence[Estimate] = ()
    tables: Sequence[Table] = ()

    @property
    def variables(self) -> set[str]:
        return {name for each in (*self.estimates, *self.tables) for _, name in each.mentions()}

    def put_in(self, spec: Spec) -> Spec:
        return spec.model_copy(update={"estimates": list(self.estimates), "tables": list(self.tables)})


@dataclass(frozen=True)
class InMemory:
    """A spec, and the tables of the stages that have run."""

    spec: Spec
    source: DataSource
    read: Callable[[str], pl.DataFrame]  # a file other than the data's, by its key in the spec
    tables: Mapping[str, pl.DataFrame]
    moves: Moves = field(default_factory=dict)  # of the steps, once `auto` has become several

    @classmethod
    def of(cls, files: SurveyFiles) -> Self:
        """Before the first stage. The files are `fitted`."""
        return cls(files.spec, files.source, cache(files.read), {})

    def table(self, name: str) -> pl.DataFrame:
        return self.tables[name] if name in self.tables else self.read(name)

    def inputs(self, warn: Warn) -> Inputs:
        return Inputs(self.spec, self.table, self.source, warn)

    def after(self, stages: Sequence[str], warn: Warn) -> Self:
        done = self
        for stage in stages:
            with self._as_before_the_choice():
                made = STAGES[stage].compute(done.inputs(warn))
            # In one chunk, as a run holds them, so that sums are taken in the same order.
            tables = {
                n: (parts[0] if n == "sample" else joined(n, parts)).rechunk() for n, parts in made.items()
            }
            done = replace(done, tables={**done.tables, **tables})
        return done

    def edited(self, warn: Warn) -> Self:
        return self.after(_EDITING, warn)

    def with_chosen_steps(self) -> Self:
        """Once it is edited: with ordinary steps for `auto`, which chooses by the spec's estimates."""
        if not has_auto(self.spec):
            return self
        chosen, read = with_chosen_steps(self.inputs(ignore)), self.read
        written = chosen.rekeyed({key: key for key in self.spec.source_files})
        made = replace(
            self, spec=chosen.spec, read=lambda key: read(written.get(key, key)), moves=chosen.moves
        )
        with made._as_before_the_choice():
            check(made.spec, self.source.columns(), self.inputs(ignore).margins)
        return made

    def completed(self, warn: Warn) -> Self:
        """Once its steps are chosen: imputed, weighted and replicated."""
        return self.after(_COMPLETING, warn)

    def asking(self, asked: Asked) -> Self:
        return replace(self, spec=asked.put_in(self.spec))

    def answering(self, asked: Asked, warn: Warn) -> Self:
        """After the `estimate` stage. The variables must be among those that `fitted` has seen."""
        with ONE_BLAS_THREAD:
            return self.asking(asked).after(["estimate"], warn)

    @contextmanager
    def _as_before_the_choice(self) -> Iterator[None]:
        """A fault gets the step's earlier number, from which the caller's `Origin` can go on."""
        try:
            yield
        except SurveyfillError as error:
            if not self.moves:
                raise
            raise type(error)(*Origin().after(self.moves).located(error.faults)) from None


def prepared(files: SurveyFiles, warn: Warn) -> InMemory:
    """Checked, and through every stage before `estimate`."""
    with ONE_BLAS_THREAD:
        return InMemory.of(fitted(files, warn)).edited(warn).with_chosen_steps().completed(warn)
