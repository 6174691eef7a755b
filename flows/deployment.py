"""The flow that deployments run. Its import path and its parameters are public."""

import sys
from contextlib import nullcontext, suppress
from datetime import date as Date
from typing import Any

import httpx
from prefect import flow
from prefect.client.orchestration import get_client
from prefect.runtime import flow_run

from surveyfill.errors import SurveyfillError, printable
from surveyfill.flows.job import RunRequest, attempted, prepare
from surveyfill.flows.orchestration.cluster import cluster
from surveyfill.flows.orchestration.prefect_flow import FLOW_OPTIONS, Screen, run_name, run_tasks, shown
from surveyfill.flows.progress import Progress


def _say(message: str) -> None:
    """Print on the terminal of `serve` or of the worker. The server does not see it."""
    print(printable(message), file=sys.stderr, flush=True)


@flow(**FLOW_OPTIONS)
def survey(
    spec: str,
    out: str | None = None,
    store: str | None = None,
    data: str | None = None,
    date: Date | None = None,
    overrides: dict[str, Any] | None = None,
    dask: str | None = None,
) -> None:
    """Take a survey from its raw file to estimates.

    Args:
        spec: The path of the spec, which is read anew for each run.
        out: The output folder; by default out/NAME.
        store: By default $SURVEYFILL_STORE, else .surveyfill.
        data: A file in place of the spec's data.path.
        date: The day for {date} in a path; by default the day that the run was scheduled for.
        overrides: Values for dotted keys of the spec.
        dask: The address of a Dask scheduler.
    """
    day = date or flow_run.scheduled_start_time.astimezone().date()
    request = RunRequest(spec, data, out, store=store, overrides=overrides or {}, day=day)
    screen = Screen("The details are on the terminal of `surveyfill serve` or of the worker.")

    def work() -> None:
        with attempted(store, _say) as attempt, shown(attempt, screen):
            try:
                job = prepare(request, attempt)
            finally:
                # The work does not need the server, and its loss must not hide a fault in the spec.
                with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
                    client.update_flow_run(flow_run.id, name=run_name(attempt.manifest))
            with cluster(dask) if dask else nullcontext():
                run = run_tasks(job, attempt, Progress(_say), dask, screen).manifest
        for warning in run.warnings:
            _say(f"warning: {warning}")
        _say(f"{run.name}: run {run.run_id} wrote {run.out}")

    try:
        screen.call(work)
    finally:
        if error := screen.error:
            _say(f"error: {error if isinstance(error, SurveyfillError) else repr(error)}")
