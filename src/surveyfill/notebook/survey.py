"""A survey that is prepared once, and then answers one question at a time."""

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from surveyfill.errors import SurveyfillWarning, Warn, counted, ignore, listed, printable
from surveyfill.flows.in_memory import Asked, InMemory
from surveyfill.notebook.arguments import Arguments
from surveyfill.notebook.categories import categories, with_types
from surveyfill.notebook.drawing import survey_html
from surveyfill.notebook.preparation import Preparation
from surveyfill.notebook.questions import Questions, placing, table_of, with_sources
from surveyfill.notebook.wave_comparison import WaveComparison
from surveyfill.numerics.blas import ONE_BLAS_THREAD
from surveyfill.preflight.fitted_spec import fitted, written_out
from surveyfill.preflight.variable_uses import Uses
from surveyfill.schemas.origin import Origin
from surveyfill.schemas.sections.estimates import Estimate
from surveyfill.schemas.sections.variables import Column
from surveyfill.schemas.spec import Checks
from surveyfill.tasks.publish import in_output_order

_Names = str | Sequence[str] | None
# Estimates and standard errors, by section and name.
_Answers = dict[tuple[str, str], pl.DataFrame]
# Other estimates beside it can change an estimate's last digits.
_ROUNDING = 1e-9


class Survey:
    """A survey in memory. It needs no store, and writes no file.

        survey = Survey(frame, design={"weight": "w", "psu": "school"}, impute=[...], weighting=[...])
        survey.mean("income", by="region", where="age >= 18")

    source: a polars or pandas frame, or a path. It takes the place of `data.path`.
    sections: the keys of a spec. A frame may stand for a path in them, as for `margins`.

    Each estimate is a polars frame with the columns of estimates.csv. Its arguments are the keys of an entry
    of `estimates`. A fault raises a `SurveyfillError`, and leaves the survey as it was.
    """

    def __init__(self, source: Any = None, /, **sections: Any) -> None:
        self._warnings: dict[str, None] = {}
        self._answers: _Answers = {}
        self._microdata: dict[tuple[str, ...], dict[str, pl.DataFrame]] = {}
        with self._working() as warn:
            given = Arguments.of(source, sections)
            files = fitted(given.files(warn), warn)
            names = files.spec.data.rename or {}
            self._types = {names.get(name, name): dtype for name, dtype in given.types().items()}
            # A pattern or a `{date}` is to find the next wave's file.
            written = written_out(given.spec, files.source.columns())
            self._paths = dict.fromkeys(files.spec.reference_files) | written.rekeyed(given.spec.input_files)
            self._waves = WaveComparison(written.spec.columns)
            self._unsaved, self._origin = given.unsaved, _of_sections(files.origin)
            with self._origin.locating():
                self._waves.check(files, files.spec, warn)
                added = categories(files, {names.get(name, name) for name in given.coded()})
                self._undeclared = added.keys() - files.spec.columns.keys()
                spec = files.spec.model_copy(update={"columns": files.spec.columns | added})
                self._ready = Preparation.of(replace(files, spec=spec, origin=self._origin), warn)
                self._ready.review(self._ready.completed.answering(Asked(), warn), [], warn)
            self._asked = Asked(spec.estimates, spec.tables)

    def mean(
        self, variable: str | None = None, *, by: _Names = None, where: str | None = None, **keys: Any
    ) -> pl.DataFrame:
        """The mean of a number, or the share for which a condition is true."""
        return self._one(statistic="mean", variable=variable, by=by, where=where, **keys)

    def total(
        self, variable: str | None = None, *, by: _Names = None, where: str | None = None, **keys: Any
    ) -> pl.DataFrame:
        """The population's total. Without a variable, the number of its units."""
        return self._one(statistic="total", variable=variable, by=by, where=where, **keys)

    def proportion(
        self, variable: str | None = None, *, by: _Names = None, where: str | None = None, **keys: Any
    ) -> pl.DataFrame:
        """The share of each level."""
        return self._one(statistic="proportion", variable=variable, by=by, where=where, **keys)

    def quantile(
        self,
        variable: str | None = None,
        probabilities: float | Sequence[float] | None = None,
        *,
        by: _Names = None,
        where: str | None = None,
        **keys: Any,
    ) -> pl.DataFrame:
        """By default, the median."""
        own = {"variable": variable, "probabilities": probabilities}
        return self._one(statistic="quantile", **own, by=by, where=where, **keys)

    def ratio(
        self,
        variable: str | None = None,
        denominator: str | None = None,
        *,
        by: _Names = None,
        where: str | None = None,
        **keys: Any,
    ) -> pl.DataFrame:
        """The ratio of two totals."""
        own = {"variable": variable, "denominator": denominator}
        return self._one(statistic="ratio", **own, by=by, where=where, **keys)

    def regression(
        self,
        variable: str | None = None,
        predictors: _Names = None,
        *,
        family: str | None = None,
        by: _Names = None,
        where: str | None = None,
        **keys: Any,
    ) -> pl.DataFrame:
        """A row for each coefficient. `family` is linear, the default, or logistic or poisson."""
        own = {"variable": variable, "predictors": predictors, "family": family}
        return self._one(statistic="regression", **own, by=by, where=where, **keys)

    def estimate(self, estimates: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> pl.DataFrame:
        """Any entry of a spec's `estimates`, or a list of them. `of` may name one of an earlier call."""
        with self._working() as warn:
            asked = Questions.of(estimates, self._ready.spec(self._asked), self._ready.columns)
            every = replace(self._asked, estimates=list(asked.every.values()))
            answered = self._answer(Asked(asked.needed), asked.own, every, warn)
            table = _rows_of(in_output_order(answered.table("estimates")), list(asked.own), asked.needed)
            return with_types(
                self._ready.labels.beside(table, answered.spec), self._ready.inputs, self._types
            )

    def table(
        self, rows: _Names, banner: _Names = None, *, where: str | None = None, **keys: Any
    ) -> pl.DataFrame:
        """An entry of a spec's `tables`, as a frame with the columns of tables.csv."""
        given = {"rows": rows, "banner": banner, "where": where, **keys}
        given = {key: value for key, value in given.items() if value is not None}
        with self._working() as warn:
            table = table_of(given, self._ready.spec(self._asked), self._ready.columns)
            tables = {each.name: each for each in (*self._asked.tables, table)}
            every = replace(self._asked, tables=list(tables.values()))
            answered = self._answer(Asked(tables=[table]), {}, every, warn)
            return self._ready.labels.beside_cells(answered.table("tables"))

    @property
    def microdata(self) -> pl.DataFrame:
        """The completed file with its final and replicate weights, as a run's microdata.parquet has it."""
        return self._files()["microdata.parquet"].clone()

    @property
    def fractions(self) -> pl.DataFrame | None:
        """The fractional values, if they are too many for the microdata."""
        return self._files().get("fractions.parquet")

    @property
    def warnings(self) -> list[str]:
        """All that have been given so far."""
        return list(self._warnings)

    @property
    def spec(self) -> dict[str, Any]:
        """What `run` takes, with all that was asked. If the data came as a frame, give `run` that too."""
        with self._working() as warn:
            for place in self._unsaved:
                warn(
                    f"{place} was given as a frame, which a spec cannot hold. Before the spec is run, save "
                    "the frame as a CSV or Parquet file, and put its path there."
                )
            spec = self._ready.spec(self._asked).model_copy(update={"columns": self._columns()})
            spec = spec.with_files(self._paths)
            keys = spec.model_dump(mode="json", exclude_unset=True, exclude_none=True)
            return {key: value for key, value in keys.items() if value not in ({}, [])}

    def __repr__(self) -> str:
        rows, columns = self._ready.inputs.sample.shape
        size = f"{counted(rows, 'unit')} and {counted(columns, 'column')}"
        return f"<Survey of {size}, with {counted(len(self._asked.estimates), 'estimate')}>"

    def _repr_html_(self) -> str:
        return survey_html(self._ready.inputs, self._asked.estimates, self.warnings)

    def _one(self, **keys: Any) -> pl.DataFrame:
        return self.estimate({key: value for key, value in keys.items() if value is not None})

    def _columns(self) -> dict[str, Column]:
        """Without the levels of categories that nothing uses, which would only stop a wave with a new one."""
        spec, inputs = self._ready.spec(self._asked), self._ready.inputs
        declared = {name: column for name, column in spec.columns.items() if name not in self._undeclared}
        uses = Uses.of(spec.model_copy(update={"columns": declared}), self._ready.columns, inputs.margins)
        unused = self._undeclared - inputs.variables.sources(uses.all)
        return {name: column for name, column in spec.columns.items() if name not in unused}

    def _files(self) -> dict[str, pl.DataFrame]:
        with self._working() as warn, self._origin.locating():
            # Each declared column has a flag in the microdata.
            if (columns := tuple(declared := self._columns())) not in self._microdata:
                self._microdata = {columns: self._ready.microdata(declared, warn)}
            return self._microdata[columns]

    def _answer(self, new: Asked, own: Mapping[str, str], every: Asked, warn: Warn) -> InMemory:
        """`own` has the place of each estimate that this call asks for, as against those that it is `of`."""
        with _placing(new, own, new):
            self._ready.check(new)
        with self._origin.locating(), _placing(every, own, new):
            ready = self._ready.allowing_for(new, every, warn)
            named = self._waves.check_new(ready.files, new, warn)
        with self._origin.locating(), _placing(new, own, new):
            answered = ready.completed.answering(new, warn)
            ready.review(answered, list(own), warn)
        fresh = {key: rows for key, rows in _numbers(answered).items() if key[0] == "tables" or key[1] in own}
        kept = _keys(every) - fresh.keys()
        answers = {key: rows for key, rows in self._answers.items() if key in kept}
        if ready is not self._ready:
            answers = self._unchanged(answers, [name for _, name in fresh], every, ready, warn)
            self._microdata = {}
        self._ready, self._asked, self._answers = ready, every, answers | fresh
        self._waves.alike |= named
        return answered

    def _unchanged(
        self, answers: _Answers, asked: Sequence[str], every: Asked, ready: Preparation, warn: Warn
    ) -> _Answers:
        """The earlier answers that hold for the data as prepared anew. The others are warned of."""
        if not answers:
            return {}
        names = [name for section, name in answers if section == "estimates"]
        earlier = Asked(
            with_sources(names, {each.name: each for each in every.estimates}),
            [each for each in every.tables if ("tables", each.name) in answers],
        )
        spec = ready.completed.spec.model_copy(update={"checks": Checks(bias=False)})
        with self._origin.locating(), _placing(earlier, {}, Asked()):
            now = _numbers(replace(ready.completed, spec=spec).answering(earlier, ignore))
        changed = [key for key in answers if not _agree(answers[key], now.get(key))]
        if changed:
            cause = (
                "`auto` has chosen other imputation steps"
                if ready.edited is self._ready.edited
                else "a column that is stored as text is now read otherwise"
            )
            remedy = "To settle this at the start, give `Survey` all your `estimates` and `tables`."
            warn(
                f"For {listed(asked)}, {cause}. That changes {listed([name for _, name in changed])}: ask "
                f"again for the numbers that `spec` now gives. {remedy}"
            )
        return {key: rows for key, rows in answers.items() if key not in changed}

    @contextmanager
    def _working(self) -> Iterator[Warn]:
        """The warnings wait until the work is done, since the user may have turned them into errors."""
        found: list[str] = []
        with ONE_BLAS_THREAD:
            yield found.append
        fresh = [message for message in dict.fromkeys(found) if message not in self._warnings]
        self._warnings |= dict.fromkeys(fresh)
        for message in fresh:
            warnings.warn(printable(message), SurveyfillWarning, stacklevel=_users_level())


@contextmanager
def _placing(asked: Asked, own: Mapping[str, str], new: Asked) -> Iterator[None]:
    """A fault in what this call asks for is at the call's argument. An earlier call's entry goes by name."""
    estimates = [own.get(each.name, each.name) for each in asked.estimates]
    with (
        placing(estimates),
        placing(["" if each in new.tables else each.name for each in asked.tables], "tables"),
    ):
        yield


def _of_sections(origin: Origin) -> Origin:
    """Without what it knows of the estimates and tables, since each call numbers its own."""
    kept = (
        {at: to for at, to in moves.items() if not at.startswith(("estimates.", "tables."))}
        for moves in origin.rewritings
    )
    return replace(origin, rewritings=tuple(kept))


def _users_level() -> int:
    """How far up the stack the user's own line is, for `warnings.warn` in the caller."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__") in (__name__, "contextlib"):
        frame, level = frame.f_back, level + 1
    return level


def _rows_of(table: pl.DataFrame, names: Sequence[str], estimates: Sequence[Estimate]) -> pl.DataFrame:
    """In the order of the names, and without the `by` columns that only their sources have."""
    parts = table.partition_by("name", as_dict=True)
    rows = pl.concat([table.clear(), *(parts[(name,)] for name in names if (name,) in parts)])
    own = {f"by_{name}" for each in estimates if each.name in names for name in each.by}
    return rows.drop(c.name for c in rows if c.name.startswith("by_") and c.name not in own and not c.count())


def _keys(asked: Asked) -> set[tuple[str, str]]:
    return {(section, each.name) for section, entries in vars(asked).items() for each in entries}


def _numbers(answered: InMemory) -> _Answers:
    return {
        (section, str(name)): rows["estimate", "se"]
        for section, column in (("estimates", "name"), ("tables", "table"))
        if section in answered.tables
        for (name,), rows in answered.table(section).partition_by(column, as_dict=True).items()
    }


def _agree(before: pl.DataFrame, now: pl.DataFrame | None) -> bool:
    return now is not None and before.shape == now.shape and np.allclose(before, now, _ROUNDING, 0, True)
