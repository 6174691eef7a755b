"""The order of the stages, for a direct run and a Prefect flow alike."""

import json
import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import polars as pl
from threadpoolctl import threadpool_limits

from surveyfill.files import out_folder
from surveyfill.flows.caching import inputs_for, run_stage
from surveyfill.flows.job import Job
from surveyfill.report.content import Provenance
from surveyfill.store.fingerprints import NUMERIC_LIBRARIES, version_of
from surveyfill.store.records import FORMAT_VERSION, Artifact, StageRecord
from surveyfill.tasks import cells, edit, estimate, impute, publish, replicate, validate, weight

STAGES = {
    module.STAGE.name: module.STAGE for module in (validate, edit, cells, impute, weight, replicate, estimate)
}
STAGE_NAMES = (*STAGES, "publish")


class Progress(Protocol):
    def note(self, message: str) -> None: ...

    def finished(self, record: StageRecord) -> None: ...


class Silent:
    def note(self, message: str) -> None:
        pass

    def finished(self, record: StageRecord) -> None:
        pass


@dataclass(frozen=True)
class Run:
    """A finished run."""

    run_id: str
    out: Path
    estimates: pl.DataFrame
    warnings: list[str]
    manifest: dict[str, Any]


def perform(job: Job, name: str, done: Sequence[StageRecord]) -> StageRecord:
    # On one thread, BLAS adds in one order, so results are the same on any number of cores.
    with job.origin.locating(), threadpool_limits(1, "blas"):
        return run_stage(job, STAGES[name], _artifacts(job, done)) if name in STAGES else _publish(job, done)


def run_stages(
    job: Job, progress: Progress, call: Callable[[Job, str, Sequence[StageRecord]], StageRecord] = perform
) -> Run:
    done: list[StageRecord] = []
    for name in STAGE_NAMES:
        done.append(call(job, name, tuple(done)))
        progress.finished(done[-1])
    estimates = publish.in_output_order(job.store.table(_artifacts(job, done)["estimates"]))
    return Run(job.run_id, job.out, estimates, _warnings(done), _manifest(job, done))


def _artifacts(job: Job, done: Sequence[StageRecord]) -> dict[str, Artifact]:
    return {**job.inputs, **{artifact.name: artifact for record in done for artifact in record.outputs}}


def _warnings(done: Sequence[StageRecord], more: Sequence[str] = ()) -> list[str]:
    return list(dict.fromkeys([*(warning for record in done for warning in record.warnings), *more]))


def _versions() -> dict[str, str]:
    packages = {name: version_of(name) for name in ("surveyfill", *NUMERIC_LIBRARIES, "pandera", "prefect")}
    return packages | {"python": platform.python_version()}


def _publish(job: Job, done: Sequence[StageRecord]) -> StageRecord:
    start = time.perf_counter()
    warnings: list[str] = []
    inputs = inputs_for(job, job.spec, _artifacts(job, done), warnings.append)
    hashes = {job.file_name(key): artifact.sha256 for key, artifact in job.inputs.items()}
    writers = publish.writers(
        inputs, Provenance(job.run_id, job.started, hashes, _versions()), lambda: _warnings(done, warnings)
    )
    outputs = [job.store.add(name, Path(name).suffix, write) for name, write in writers.items()]
    seconds = time.perf_counter() - start
    record = StageRecord(
        name="publish", key="", cached=False, seconds=seconds, outputs=outputs, warnings=warnings
    )
    manifest = job.store.save_run(
        job.run_id, json.dumps(_manifest(job, [*done, record]), indent=1, ensure_ascii=False)
    )
    files = {artifact.name: job.store.path(artifact) for artifact in outputs}
    out_folder.publish(files | {out_folder.MANIFEST: manifest}, job.out)
    return record


def _manifest(job: Job, done: Sequence[StageRecord]) -> dict[str, Any]:
    coefficients = job.store.table(_artifacts(job, done)["coefficients"]).to_series().to_list()
    return {
        "format_version": FORMAT_VERSION,
        "run_id": job.run_id,
        "name": job.spec.name,
        "started": job.started,
        "spec": job.spec.model_dump(mode="json", exclude_none=True),
        "inputs": [artifact.model_dump() for artifact in job.inputs.values()],
        "versions": _versions(),
        "warnings": _warnings(done),
        "replicates": {"method": job.spec.replicates.method, "coefficients": coefficients},
        "files": {artifact.name: artifact.sha256 for artifact in done[-1].outputs},
        "stages": [record.model_dump() for record in done],
    }
