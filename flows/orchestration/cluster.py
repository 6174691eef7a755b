"""Work on a Dask cluster whose workers share the store."""

import json
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from surveyfill import errors
from surveyfill.errors import Fault, ResourceError, SurveyfillError, ignore
from surveyfill.flows.executor import Executor
from surveyfill.flows.retry import with_retries
from surveyfill.flows.work import Done, Work

_PATIENCE = 10


class WorkFailed(Exception):
    """What leaves a worker in place of an error, whose own message may quote ids and values."""


@contextmanager
def cluster(address: str) -> Iterator[Any]:
    """A client of a scheduler that answers and has a worker."""
    if not find_spec("prefect_dask"):
        raise _fault("Dask is not installed", "Install surveyfill with its extra `dask`")
    import distributed

    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError):
        raise _fault(f"no scheduler answers at {address}", "Start one") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise _fault(f"{address} has no workers", "Start one") from None
        yield client


def _fault(cause: str, remedy: str) -> ResourceError:
    return ResourceError.at("--dask", cause, f"{remedy}, or run without --dask.")


def perform_there(work: Work) -> Done:
    """Do the work on a worker. An error goes back through the store, and not through Dask or Prefect."""
    job = work.view.job
    if job.store.path(job.manifest.inputs[0]).exists():
        try:
            return with_retries(work.perform, ignore)
        except SurveyfillError as error:
            details = {"error": type(error).__name__, "faults": error.faults}
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:
            details = {"traceback": traceback.format_exc()}
        with suppress(ResourceError):
            job.store.write_text(_error_file(work), json.dumps(details, default=asdict))
    raise WorkFailed(f"{work.name} failed on a worker")


def results_of(works: Sequence[Work], futures: Sequence[Any]) -> Iterator[Done]:
    """Wait for each future in turn, whether it is Dask's or Prefect's."""
    for work, future in zip(works, futures, strict=True):
        try:
            yield future.result()
        except Exception:
            raise _error_of(work) from None


def _error_of(work: Work) -> Exception:
    """Why work came back from the cluster without a result."""
    store = work.view.job.store
    if not (path := _error_file(work)).exists():
        remedy = f"Check that they are up, have the memory, and can write to the store at {store.root}"
        return _fault(f"no worker could finish {work.name}", remedy)
    details = json.loads(path.read_bytes())
    if "traceback" in details:
        return RuntimeError(f"on a worker:\n{details['traceback']}")
    kind: type[SurveyfillError] = getattr(errors, details["error"])
    return kind(*(Fault(**fault) for fault in details["faults"]))


def _error_file(work: Work) -> Path:
    return work.view.job.store.root / "tmp" / f"{work.view.job.manifest.run_id} {work.name}.json"


@dataclass(frozen=True)
class OnCluster(Executor):
    """Dask without Prefect. If a worker dies, the scheduler gives its work to another."""

    client: Any

    def anywhere(self, works: Sequence[Work]) -> list[Done]:
        futures = [self.client.submit(perform_there, work, pure=False) for work in works]
        return self.collected(works, results_of(works, futures))
