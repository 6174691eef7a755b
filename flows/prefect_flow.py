"""The stages as a Prefect flow. Prefect is told names, hashes and times, and never a unit's values."""

from collections.abc import Sequence
from contextlib import suppress

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.states import Completed

from surveyfill.errors import SurveyfillError
from surveyfill.flows.job import Job
from surveyfill.flows.pipeline import Progress, Run, perform, run_stages
from surveyfill.store.records import StageRecord


class StageFailed(Exception):
    """What Prefect sees of an error, whose own message may quote ids and values."""


def run_as_flow(job: Job, progress: Progress) -> Run:
    runs: list[Run] = []
    errors: list[BaseException] = []

    def call(job: Job, name: str, done: Sequence[StageRecord]) -> StageRecord:
        records: list[StageRecord] = []

        # The store is the cache: Prefect's key would hold the run's id and ignore imported code.
        @task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
        def stage() -> State[None]:
            try:
                records.append(perform(job, name, done))
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:
                errors.append(error)
            # Raised outside the handler, so that the error is not chained to it.
            if errors:
                kind = "a fault" if isinstance(errors[0], SurveyfillError) else "a bug"
                raise StageFailed(
                    f"The {name} stage met {kind} ({type(errors[0]).__name__}). The caller has the details."
                )
            return Completed(name="Cached" if records[0].cached else "Completed")

        stage()
        return records[0]

    @flow(
        name="surveyfill",
        flow_run_name=f"{job.spec.name} {job.run_id}",
        persist_result=False,
        log_prints=False,
    )
    def survey(run_id: str) -> None:
        runs.append(run_stages(job, progress, call))

    with suppress(StageFailed):
        survey(job.run_id)
    if errors:
        raise errors[0]
    return runs[0]
