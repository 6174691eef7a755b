"""What each command does."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from surveyfill.cli.terminal import Terminal
from surveyfill.errors import ResourceError, SpecError, SurveyfillError
from surveyfill.flows.job import prepare
from surveyfill.flows.runner import runner
from surveyfill.schemas.yaml_text import read_yaml

_FAULT = 2
_DEMO_FOLDER = Path("surveyfill-demo")


def execute(options: Namespace) -> int:
    terminal = Terminal(options.json)
    try:
        return _COMMANDS[options.command](options, terminal)
    except SurveyfillError as error:
        terminal.failed(error)
        return _FAULT


def _run(options: Namespace, terminal: Terminal) -> int:
    return _run_specs(options.specs, options.data, _overrides(options.set), options, terminal)


def _demo(options: Namespace, terminal: Terminal) -> int:
    try:
        _DEMO_FOLDER.mkdir(exist_ok=True)
        for source in (files("surveyfill.data") / "nhanes").iterdir():
            # A file that is there already may have been edited, and stays.
            if not (_DEMO_FOLDER / source.name).exists():
                (_DEMO_FOLDER / source.name).write_bytes(source.read_bytes())
    except OSError as error:
        cause = f"the demo's files cannot be written: {error.strerror}"
        raise ResourceError.at(
            str(_DEMO_FOLDER), cause, "Run it in a folder that you can write to."
        ) from None
    spec = _DEMO_FOLDER / "nhanes.yaml"
    status = _run_specs([str(spec)], None, {}, options, terminal)
    terminal.note(f"Edit {spec}, then: surveyfill run {spec}{' --direct' if options.direct else ''}")
    return status


def _run_specs(
    specs: Sequence[str], data: str | None, overrides: dict[str, Any], options: Namespace, terminal: Terminal
) -> int:
    """A spec that fails does not keep the others from running."""
    status, taken = 0, set()
    out, parent = (options.out, "out") if len(specs) == 1 else (None, options.out or "out")
    with runner(options.direct, terminal) as run_job:
        for spec in specs:
            try:
                job = prepare(spec, data, out, options.store, overrides, parent)
                if job.out in taken:
                    raise SpecError.at(
                        spec, f"an earlier spec writes to {job.out} too", "Give each its own `name`."
                    )
                taken.add(job.out)
                terminal.note(f"{job.spec.name}: run {job.run_id}")
                terminal.show(run_job(job))
            except SurveyfillError as error:
                terminal.failed(error)
                status = _FAULT
    return status


def _overrides(settings: Sequence[str]) -> dict[str, Any]:
    overrides = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key:
            raise SpecError.at(f"--set {setting}", "this is not KEY=VALUE", "Write it as in --set seed=7.")
        overrides[key.strip()] = read_yaml(value, f"--set {key}")[0]
    return overrides


_COMMANDS: dict[str, Callable[[Namespace, Terminal], int]] = {"run": _run, "demo": _demo}
