"""A stage, or one block of it, as work for any process that has the store."""

import gc
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from surveyfill.errors import ResourceError, Warn
from surveyfill.flows.held_tables import HeldTables
from surveyfill.flows.job import Job
from surveyfill.imputation.fills import Fills
from surveyfill.numerics.blas import ONE_BLAS_THREAD
from surveyfill.replication.design import SampleDesign
from surveyfill.run_data.excerpts import Excerpt, without_other_variables
from surveyfill.run_data.inputs import Inputs
from surveyfill.run_data.needs import Tables
from surveyfill.run_data.weighting_inputs import weighting_variables
from surveyfill.schemas.spec import Spec
from surveyfill.store.fingerprints import NUMERIC_LIBRARIES, code_of, flattened, version_of
from surveyfill.store.records import Artifact, Basis, StageRecord
from surveyfill.tasks.order import MODULES, STAGES
from surveyfill.tasks.stage import SplitStage
from surveyfill.weighting.problem import Sample


def _untold(done: float, count: int) -> None:
    """For work whose progress no one follows, as on another machine."""


@dataclass(frozen=True, kw_only=True)
class _JobInputs(Inputs):
    """The stages that run in one process share the design, and the full sample's weighting."""

    held: HeldTables

    @cached_property
    def design(self) -> SampleDesign:
        return self.held.design(self.table("design"))

    def to_weigh(self, fills: Mapping[int, Fills], warn: Warn) -> Sample:
        return replace(super().to_weigh(fills, warn), weighed=self.held.weighed)


@dataclass(frozen=True)
class View:
    """A job as one stage sees it. The stage is given only what its cache key covers."""

    job: Job
    name: str
    module: str
    spec: Spec
    artifacts: Mapping[str, Artifact]
    excerpt: Excerpt | None = None  # of the sample, for a stage that is not given all of it

    @classmethod
    def of(cls, job: Job, name: str, available: Mapping[str, Artifact]) -> "View":
        weighted = weighting_variables(job.spec, job.files.margins())
        needs = STAGES[name].needs(job.spec, weighted)
        also, excerpt = weighted if "weighting" in needs.keys else (), None
        if needs.is_excerpt:
            part, names = without_other_variables(job.spec, needs.keys, also)
            excerpt = Excerpt.of(job.tables.read(available["sample"]), available["sample"].sha256, names)
        else:
            part = job.spec.part(needs.keys, also)
        # Files count by their content, so their paths are taken out.
        part = part.with_files(dict.fromkeys([*job.spec.data_keys, *part.input_files], "-"))
        tables = {table: available[table] for table in needs.tables}
        return cls(job, name, MODULES[name].__name__, part, tables, excerpt)

    def basis(self) -> Basis:
        hashes = {name: artifact.sha256 for name, artifact in self.artifacts.items()}
        return Basis(
            stage=self.name,
            spec=flattened(self.spec.model_dump(mode="json", exclude_none=True)),
            inputs=hashes | (self.excerpt.hashes if self.excerpt else {}),
            code=dict(sorted(code_of(self.module, *_SHAPES_TABLES).items())),
            libraries={name: version_of(name) for name in NUMERIC_LIBRARIES},
        )

    def inputs(self, warn: Warn, advance: Callable[[float, int], None] = _untold) -> Inputs:
        def table(name: str) -> pl.DataFrame:
            artifact, is_file = self.artifacts[name], name in self.spec.margin_files | self.spec.source_files
            whole = self.job.files.read(name) if is_file else self.job.tables.read(artifact)
            return self.excerpt.taken_from(name, whole) if self.excerpt else whole

        return _JobInputs(self.spec, table, self.job.files.source, warn, advance, held=self.job.tables)


# Between the store and a stage, these decide what a table holds.
_SHAPES_TABLES = (
    "surveyfill.files.margins",
    "surveyfill.run_data.excerpts",
    "surveyfill.schemas.tables.artifacts",
)
# Work on stored inputs past this size takes much longer than a collection of its garbage.
_LARGE_BYTES = 20_000_000
_Named = Iterable[tuple[str, pl.DataFrame]]


@dataclass(frozen=True)
class Done:
    outputs: list[Artifact]
    warnings: list[str]

    def record(self, name: str, basis: Artifact, start: float, reason: str | None = None) -> StageRecord:
        """The record of a stage that ran from `start`, by `time.perf_counter`, until now."""
        seconds = time.perf_counter() - start
        return StageRecord(name=name, cached=False, reason=reason, seconds=seconds, basis=basis, **vars(self))


@dataclass(frozen=True)
class Work:
    view: View
    basis: Basis
    block: int | None = None  # to compute this block alone
    blocks: Sequence[Done] = ()  # those that were computed already
    advance: Callable[[float, int], None] = _untold

    @property
    def name(self) -> str:
        return self.view.name if self.block is None else f"{self.view.name} block {self.block + 1}"

    def perform(self) -> Done:
        done = self._computed()
        store = self.view.job.store
        with store.explained():
            size = sum(store.path(artifact).stat().st_size for artifact in self.view.artifacts.values())
        if size > (_LARGE_BYTES if self.block is None else _LARGE_BYTES / 10):
            _give_back_memory()
        return done

    def _computed(self) -> Done:
        stage, store = STAGES[self.view.name], self.view.job.store
        if self.view.basis() != self.basis:
            cause = "a worker has another version of surveyfill, or of a numeric library"
            remedy = "Install the same versions on every machine, and restart the workers."
            raise ResourceError.at("--dask", cause, remedy)
        warnings = [warning for done in self.blocks for warning in done.warnings]
        inputs = self.view.inputs(warnings.append, self.advance)
        with ONE_BLAS_THREAD, store.explained():
            if isinstance(stage, SplitStage) and self.block is not None:
                tables: _Named = [(self.name, stage.block(inputs, self.block))]
            elif isinstance(stage, SplitStage) and self.blocks:
                tables = _checked(
                    stage.combine(inputs, [store.table(done.outputs[0]) for done in self.blocks])
                )
            else:
                tables = _checked(stage.compute(inputs))
            outputs = self.view.job.tables.add_all(tables)
        return Done(outputs, list(dict.fromkeys(warnings)))


def _give_back_memory() -> None:
    """Arrays held in a cycle would pile up from block to block, on top of Arrow's spare pages."""
    gc.collect()
    # What the system's allocator keeps is not spare: numpy uses it next.
    if (arrow := sys.modules.get("pyarrow")) and (
        pool := arrow.default_memory_pool()
    ).backend_name != "system":
        pool.release_unused()


def _checked(tables: Tables) -> _Named:
    for name, parts in tables.items():
        # The sample's schema comes from the spec, and the validate stage has applied it.
        if name == "sample":
            yield name, pl.DataFrame(parts[0])
            continue
        # Imported here, while the sample is being written. A run from the cache never waits for pandera.
        from surveyfill.schemas.tables.artifacts import conform

        yield name, conform(name, parts)
