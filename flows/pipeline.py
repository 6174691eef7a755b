"""The order of the stages, for a direct run and a Prefect flow alike."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from surveyfill.audit.run import stored_table
from surveyfill.errors import Fault, GateError, ResourceError, SurveyfillError, Warn, ignore, listed
from surveyfill.files import out_folder
from surveyfill.flows.caching import run_stage
from surveyfill.flows.executor import Executor
from surveyfill.flows.job import Job
from surveyfill.flows.work import ONE_BLAS_THREAD, STAGES, View
from surveyfill.report.content import Provenance
from surveyfill.report.display import describe_gate
from surveyfill.store.history import History
from surveyfill.store.records import Manifest, Replication, StageRecord
from surveyfill.tasks import publish
from surveyfill.tasks.reporting import LastGood


class Pipeline:
    """One job's way through the stages. `manifest` is saved after each, and says how far it got."""

    def __init__(self, job: Job, executor: Executor) -> None:
        self.job, self.executor, self.manifest = job, executor, job.manifest
        self.history = History(job.store)

    def run(self) -> Manifest:
        try:
            with self.job.origin.locating():
                self._update()
                for name in STAGES:
                    self._add(run_stage(self.job, name, self.manifest, self.executor))
                    self.executor.progress.finished(self.manifest, self.manifest.stages[-1])
                self.executor.here("publish", self._publish)
        except Exception as error:
            bug = Fault(
                "", f"surveyfill met a bug ({type(error).__name__})", "Run it with --direct to see where."
            )
            faults = list(error.faults) if isinstance(error, SurveyfillError) else [bug]
            # On a full disk this fails too, and the run then shows as interrupted.
            with suppress(ResourceError):
                self._update(
                    status="gate_failed" if isinstance(error, GateError) else "failed", faults=faults
                )
            raise
        return self.manifest

    def _update(self, **changes: Any) -> None:
        self.manifest = self.manifest.model_copy(update=changes).sealed()
        if not self.job.is_rerun:
            self.history.save(self.manifest)

    def _add(self, record: StageRecord, **changes: Any) -> None:
        stages = [*(stage for stage in self.manifest.stages if stage.name != record.name), record]
        self._update(stages=stages, warnings=self._warnings(record.warnings), **changes)

    def _warnings(self, more: list[str]) -> list[str]:
        return list(dict.fromkeys([*self.manifest.warnings, *more]))

    def _publish(self) -> None:
        start, job, store, run = time.perf_counter(), self.job, self.job.store, self.manifest
        view = View(job, "publish", publish.__name__, job.spec, run.artifacts)
        warnings: list[str] = []
        inputs = view.inputs(warnings.append)
        hashes = {job.file_name(artifact.name): artifact.sha256 for artifact in run.inputs}
        provenance = Provenance(run.run_id, run.started, hashes, run.versions)
        with ONE_BLAS_THREAD:
            made = publish.publish(
                inputs, provenance, self._last_good(warnings.append), lambda: self._warnings(warnings)
            )
            outputs = [store.add(name, Path(name).suffix, write) for name, write in made.writers.items()]
        record = StageRecord(
            name="publish",
            cached=False,
            reason=None,
            seconds=time.perf_counter() - start,
            basis=store.add_basis(view.basis()),
            outputs=outputs,
            warnings=warnings,
        )
        coefficients = inputs.table("coefficients").to_series().to_list()
        replicates = Replication(method=job.spec.replicates.method, coefficients=coefficients)
        failed = [gate for gate in made.gates if not gate.passed]
        # The store has the finished run before the output folder does, so that no output is untraceable.
        status = "gate_failed" if failed else "completed"
        self._add(record, status=status, gates=made.gates, response=made.response, replicates=replicates)
        if failed and not job.is_rerun:
            details = (
                f"The report is {store.path(outputs[-1])}"
                if outputs
                else f"See `surveyfill show {run.run_id}`."
            )
            remedy = f"Nothing was published. {details}"
            raise GateError(*(Fault(f"gates.{gate.name}", describe_gate(gate), remedy) for gate in failed))
        if not job.is_rerun:
            files = {artifact.name: store.path(artifact) for artifact in outputs}
            with store.explained(), store.lock("out"):
                out_folder.publish(
                    files | {out_folder.MANIFEST: self.history.path(run.run_id)}, Path(run.out)
                )
        self.executor.progress.finished(self.manifest, record)

    def _last_good(self, warn: Warn) -> LastGood | None:
        spec = self.job.spec
        if self.job.is_rerun or (spec.gates.max_change is None and not spec.outputs.report):
            return None
        if spec.gates.max_change is not None:
            return self._read_last_good(warn)
        # Only the report asks for it, and an earlier run's damage must not stop this one.
        with suppress(ResourceError):
            return self._read_last_good(ignore)
        return None

    def _read_last_good(self, warn: Warn) -> LastGood | None:
        good, damaged = self.history.last_good(self.manifest)
        if damaged:
            instead = f"compares with run {good.run_id}" if good else "has no run to compare with"
            warn(
                f"`gates.max_change` {instead}, and the last good run may be one whose manifest is "
                f"damaged: {listed(damaged)}. Restore that from a backup, or delete it from the store."
            )
        if good is None:
            return None
        return LastGood(good.run_id, good.started, stored_table(self.job.store, good, "estimates"))
