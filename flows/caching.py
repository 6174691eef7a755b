"""Run one stage, or take its result from the store."""

import time
from collections.abc import Mapping

import polars as pl

from surveyfill.errors import Warn
from surveyfill.flows.job import Job
from surveyfill.schemas.spec import Spec
from surveyfill.store.fingerprints import NUMERIC_LIBRARIES, code_of, digest, version_of
from surveyfill.store.records import Artifact, StageRecord
from surveyfill.tasks.inputs import Inputs, weighting_variables
from surveyfill.tasks.stage import Needs, Stage, Tables


def inputs_for(job: Job, spec: Spec, artifacts: Mapping[str, Artifact], warn: Warn) -> Inputs:
    def table(name: str) -> pl.DataFrame:
        artifact = artifacts[name]
        return job.margins[name] if name in job.margins else job.store.table(artifact)

    return Inputs(spec, table, job.source, warn)


def run_stage(job: Job, stage: Stage, available: Mapping[str, Artifact]) -> StageRecord:
    """A stage sees only what its key covers, so it cannot depend on anything else."""
    start = time.perf_counter()
    weighted = weighting_variables(job.spec, job.margins)
    needs = stage.needs(job.spec, weighted)
    spec = _part(job.spec, needs, weighted)
    artifacts = {name: available[name] for name in needs.tables}
    key = digest(
        {
            "stage": stage.name,
            "spec": spec.model_dump_json(),
            "inputs": {name: artifact.sha256 for name, artifact in artifacts.items()},
            "code": code_of(stage.compute.__module__) | code_of(__name__),
            "libraries": {name: version_of(name) for name in NUMERIC_LIBRARIES},
        }
    )
    known = job.store.cached(key)
    if known and all(map(job.store.is_intact, known.outputs)):
        return known.model_copy(update={"cached": True, "seconds": time.perf_counter() - start})

    warnings: list[str] = []
    tables = checked(stage.compute(inputs_for(job, spec, artifacts, warnings.append)))
    outputs = [job.store.add_table(name, table) for name, table in tables.items()]
    seconds = time.perf_counter() - start
    record = StageRecord(
        name=stage.name, key=key, cached=False, seconds=seconds, outputs=outputs, warnings=warnings
    )
    job.store.remember(record)
    if known:
        damaged = f"The store's copy of the {stage.name} stage was damaged, so the stage was run again."
        return record.model_copy(update={"warnings": [damaged, *warnings]})
    return record


def checked(tables: Tables) -> dict[str, pl.DataFrame]:
    # Imported here, so that a run from the cache does not wait for pandera.
    from surveyfill.schemas.artifacts import conform

    # The sample's schema comes from the spec, and the validate stage has applied it.
    return {
        name: pl.DataFrame(parts[0]) if name == "sample" else conform(name, parts)
        for name, parts in tables.items()
    }


def _part(spec: Spec, needs: Needs, weighted: set[str]) -> Spec:
    """The stage's part of the spec. Files count by their content, so their paths are taken out."""
    part = spec.part(needs.keys, weighted if "weighting" in needs.keys else ())
    steps = [
        step.model_copy(update={"margins": "-"}) if hasattr(step, "margins") else step
        for step in part.weighting
    ]
    return part.model_copy(update={"data": part.data.model_copy(update={"path": None}), "weighting": steps})
