"""The stages as a Prefect flow. Prefect is told names, states and summaries, and never a unit's values."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import httpx
from prefect import Flow, Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.states import Completed

from surveyfill.audit.stored_run import StoredRun
from surveyfill.errors import GateError, ResourceError, SurveyfillError, listed
from surveyfill.flows.executor import Executor
from surveyfill.flows.job import Job
from surveyfill.flows.orchestration.cluster import perform_there, results_of
from surveyfill.flows.orchestration.prefect_artifacts import post_artifacts, post_summary
from surveyfill.flows.orchestration.prefect_server import Server, spare_workers_the_proxy
from surveyfill.flows.pipeline import run_pipeline
from surveyfill.flows.progress import Advance, Milestones, Progress
from surveyfill.flows.recording import Attempt
from surveyfill.flows.retry import T
from surveyfill.flows.stopping import is_stop
from surveyfill.flows.work import Done, Work
from surveyfill.store.records import Manifest, StageRecord

# The store keeps the results, and `with_retries` decides what is tried again.
_OPTIONS: dict[str, Any] = {"persist_result": False, "retries": 0}
FLOW_OPTIONS: dict[str, Any] = _OPTIONS | {"name": "surveyfill", "log_prints": False}


class RunFailed(Exception):
    """What Prefect sees of an error, whose own message may quote ids and values."""


class Screen:
    """Keeps an error for our caller, and shows Prefect only what is safe."""

    def __init__(self, details: str) -> None:
        self.details = details
        self.error: BaseException | None = None

    def call(self, action: Callable[[], T]) -> T:
        try:
            return action()
        except BaseException as error:
            # Prefect handles signals itself.
            if is_stop(error):
                raise
            self.error = error
        # Raised outside the handler, so that the error is not chained to it.
        raise RunFailed(self._summary())

    def _summary(self) -> str:
        if isinstance(self.error, GateError | ResourceError):
            return "; ".join(f"{fault.place}: {fault.cause}" for fault in self.error.faults)
        if isinstance(self.error, SurveyfillError):
            places = listed(list(dict.fromkeys(fault.place or "the spec" for fault in self.error.faults)))
            return f"{type(self.error).__name__} at {places}. {self.details}"
        return f"surveyfill met a bug ({type(self.error).__name__}). {self.details}"


def _task(name: str, function: Callable[..., Any]) -> Task[..., Any]:
    # The store is the cache: Prefect's key would hold the run's id and ignore imported code.
    return Task(function, name=name, task_run_name=name, cache_policy=NO_CACHE, **_OPTIONS)


def _call(action: Callable[[], Done]) -> Done:
    """Prefect and Dask take dataclasses among a task's parameters apart, and leave a function whole."""
    return action()


@dataclass(frozen=True)
class _AsTasks(Executor):
    screen: Screen
    dask: str | None

    def here(self, name: str, action: Callable[[], T], cached: bool = False) -> T:
        results: list[T] = []

        def stage() -> State[None]:
            results.append(self.screen.call(lambda: self.retried(action)))
            return Completed(name="Cached" if cached else "Completed")

        try:
            _task(name, stage)()
        except RunFailed:
            # The task has shown Prefect what is safe, and the run's record needs the error itself.
            assert self.screen.error
            raise self.screen.error from None
        return results[0]

    def anywhere(self, works: Sequence[Work]) -> list[Done]:
        if not self.dask:
            return super().anywhere(works)
        from prefect_dask import DaskTaskRunner

        with DaskTaskRunner(address=self.dask) as workers:
            spare_workers_the_proxy(workers.client)
            tasks = [(_task(work.name, _call), {"action": partial(perform_there, work)}) for work in works]
            futures = [workers.submit(task, parameters) for task, parameters in tasks]
            return self.collected(works, results_of(works, futures))


def run_name(run: Manifest, is_rerun: bool = False) -> str:
    return f"{run.name} {'rerun ' if is_rerun else ''}{run.run_id}"


def run_tasks(job: Job, attempt: Attempt, progress: Progress, dask: str | None, screen: Screen) -> StoredRun:
    """Run the stages as tasks, with their progress in Prefect's log. Call it in a flow, behind the screen."""
    log, milestones = get_run_logger(), Milestones()

    def note(message: str) -> None:
        log.warning(message)
        progress.note(message)

    def finished(run: Manifest, stage: StageRecord) -> None:
        if stage.reason:
            log.info("%s ran: %s", stage.name, stage.reason)
        progress.finished(run, stage)

    def advanced(advance: Advance) -> None:
        if milestones.is_one(advance):
            log.info("%s: %s after %.0f s", advance.stage, advance.percent, advance.seconds)
        progress.advanced(advance)

    return run_pipeline(job, attempt, _AsTasks(Progress(note, finished, advanced), screen, dask))


@contextmanager
def shown(attempt: Attempt, screen: Screen) -> Iterator[None]:
    """Tell Prefect's UI what came of the attempt, however it ends. Call it in a flow."""
    screen.details = f"For the details: surveyfill show {attempt.manifest.run_id}"
    try:
        with attempt.recording_faults():
            yield
    finally:
        try:
            post_summary(attempt.run)
            if attempt.manifest.response:
                post_artifacts(attempt.run)
        except (httpx.HTTPError, ResourceError):
            attempt.note("The run's artifacts could not be sent to the Prefect server.")


# The flow's function is sent to Dask's workers with each task, so it cannot hold the job itself.
_waiting: dict[str, Callable[[], None]] = {}


def _survey(run_id: str) -> None:
    _waiting[run_id]()


def run_as_flow(
    job: Job, attempt: Attempt, progress: Progress, dask: str | None, server: Server
) -> StoredRun:
    screen, run_id, runs = Screen("The caller has the details."), job.manifest.run_id, list[StoredRun]()

    def work() -> None:
        with nullcontext() if job.is_rerun else shown(attempt, screen):
            runs.append(run_tasks(job, attempt, progress, dask, screen))

    _waiting[run_id] = lambda: screen.call(work)
    try:
        Flow(_survey, flow_run_name=run_name(job.manifest, job.is_rerun), **FLOW_OPTIONS)(run_id)
    except Exception:
        # The work does not need the server, so one that is lost midway changes no outcome.
        if runs:
            progress.note("The run is complete, but the Prefect server could not be told.")
        elif not screen.error:
            server.require_answer()
            raise
    finally:
        del _waiting[run_id]
    if screen.error:
        raise screen.error
    return runs[0]
