"""Run jobs directly, or under Prefect."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from surveyfill.flows.job import Job
from surveyfill.flows.pipeline import Progress, Run, run_stages


@contextmanager
def runner(direct: bool, progress: Progress) -> Iterator[Callable[[Job], Run]]:
    """Gives a function that runs a job. Prefect is reached at the first job, and serves them all."""
    with ExitStack() as stack:
        connected = False

        def run(job: Job) -> Run:
            nonlocal connected
            if direct:
                return run_stages(job, progress)
            # Prefect's analytics start when it is imported.
            os.environ.setdefault("DO_NOT_TRACK", "1")
            from surveyfill.flows.prefect_flow import run_as_flow
            from surveyfill.flows.prefect_server import connection

            if not connected:
                stack.enter_context(connection(progress.note))
                connected = True
            return run_as_flow(job, progress)

        yield run
