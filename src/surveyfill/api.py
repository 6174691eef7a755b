"""The Python API."""

from collections.abc import Mapping
from typing import Any

from surveyfill.flows.job import PathName, prepare
from surveyfill.flows.pipeline import Run, Silent
from surveyfill.flows.runner import runner
from surveyfill.schemas.loading import SpecSource, load

__all__ = ["Run", "load_spec", "run"]


def load_spec(spec: SpecSource) -> dict[str, Any]:
    """Check a spec, and return it as a dict with its defaults filled in and its paths absolute.

    The dict can be changed and passed to `run`.
    """
    return load(spec)[0].model_dump(mode="json", exclude_none=True)


def run(
    spec: SpecSource,
    data: Any = None,
    *,
    out: PathName | None = None,
    store: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    direct: bool = False,
) -> Run:
    """Take a survey from its raw file to estimates, as `surveyfill run` does.

    spec: the path of a YAML file, or the same keys as a dict.
    data: a path, or a polars or pandas frame, in place of the spec's `data.path`.
    out: the output folder; by default out/NAME.
    store: by default $SURVEYFILL_STORE, else .surveyfill.
    overrides: values for dotted keys of the spec, such as {"impute.0.donors": 3}.
    direct: run without Prefect. The store and the results are the same.

    Raises a `SurveyfillError` for a fault in the call, the spec or the data.
    """
    with runner(direct, Silent()) as run_job:
        return run_job(prepare(spec, data, out, store, overrides))
