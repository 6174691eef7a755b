"""Run jobs directly or under Prefect, here or on a cluster."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from surveyfill.audit.stored_run import StoredRun
from surveyfill.flows.executor import Executor
from surveyfill.flows.job import Job
from surveyfill.flows.orchestration.cluster import OnCluster, cluster
from surveyfill.flows.orchestration.launching import head_start
from surveyfill.flows.pipeline import run_pipeline
from surveyfill.flows.progress import Progress
from surveyfill.flows.recording import Attempt

RunJob = Callable[[Job, Attempt], StoredRun]


@contextmanager
def runner(direct: bool, dask: str | None, progress: Progress) -> Iterator[RunJob]:
    """Gives a function that runs a job, on any thread. The servers are reached at the first job."""
    with ExitStack() as stack:
        early = None if direct else stack.enter_context(head_start())
        lock, reached = threading.Lock(), dict[str, Any]()

        def reach(name: str, connection: AbstractContextManager[Any]) -> Any:
            with lock:
                if name not in reached:
                    reached[name] = stack.enter_context(connection)
                return reached[name]

        def run(job: Job, attempt: Attempt) -> StoredRun:
            executor = OnCluster(progress, reach("dask", cluster(dask))) if dask else Executor(progress)
            if direct:
                return run_pipeline(job, attempt, executor)
            from surveyfill.flows.orchestration import prefect_flow, prefect_server

            server = reach("prefect", prefect_server.connection(progress.note, early))
            with server.selected():
                return prefect_flow.run_as_flow(job, attempt, progress, dask, server)

        yield run
