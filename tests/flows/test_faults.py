"""Whatever goes wrong, earlier runs are whole, no partial output is seen, and the next run resumes."""

import errno
import json
import os
import shutil
import signal
import stat
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from support import STAGE_NAMES, SURVEY, installed, mean, step, survey

from surveyfill.flows import retry
from surveyfill.flows.work import Work

SPEC = SURVEY | {"impute": [step("income", "hot_deck", ["age"])], "estimates": [mean("income")]}
RUN = ["run", "spec.yaml", "--direct", "--out", "out"]


class Office:
    """One good run is published, and a new wave has come."""

    def __init__(self, project):
        self.project, self.out = project, project.folder / "out"
        frame, margins = survey()
        project.write("spec.yaml", json.dumps(SPEC))
        project.write("margins.csv", margins)
        project.write("data.csv", frame)
        self.good = project.json(*RUN)["run_id"]
        self.published = self.files()
        project.write("data.csv", survey(seed=1)[0])

    def files(self):
        return {path.name: path.read_bytes() for path in self.out.iterdir()}

    def assert_unharmed(self):
        assert self.files() == self.published
        assert self.project.call("verify", self.good)[0] == 0

    def recover(self):
        """The stages that the next run computes. Its estimates are those of a run on an empty store."""
        result = self.project.json(*RUN)
        assert (
            result["estimates"]
            == self.project.json(*RUN[:3], "--store", "new", "--out", "fresh")["estimates"]
        )
        assert not list(self.project.folder.glob(".out.*"))
        return [stage["name"] for stage in result["stages"] if not stage["cached"]]


@pytest.fixture
def office(project, monkeypatch):
    monkeypatch.setattr(retry, "WAITS", (0, 0, 0))
    return Office(project)


def in_a_process(prelude, *arguments):
    script = (
        f"import os, resource, signal, sys\n{prelude}\nfrom surveyfill.cli.main import main\nsys.exit(main())"
    )
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=300
    )


KILL_WHILE_WRITING = """
from surveyfill.store.store import Store
add = Store.add
def dying(self, name, suffix, write):
    def half(path):
        path.write_bytes(b"half")
        os.kill(os.getpid(), signal.SIGKILL)
    return add(self, name, suffix, half if name == {!r} else write)
Store.add = dying
"""
LAST_OUTPUTS = [
    "decoded",
    "edits",
    "cell_collapses",
    "parameters",
    "merges",
    "coefficients",
    "estimates",
    "microdata.parquet",
]


@pytest.mark.parametrize("stage", range(len(STAGE_NAMES)), ids=STAGE_NAMES)
def test_sigkill_at_every_stage(office, stage):
    assert in_a_process(KILL_WHILE_WRITING.format(LAST_OUTPUTS[stage]), *RUN).returncode == -signal.SIGKILL
    office.assert_unharmed()
    assert [run["status"] for run in office.project.json("runs")] == ["interrupted", "completed"]
    assert office.project.json("gc")["files"] > 0
    assert office.recover() == list(STAGE_NAMES[stage:])


def test_sigkill_as_the_output_folder_is_swapped(office):
    prelude = (
        "from surveyfill.files import out_folder\nout_folder._exchange = lambda *_: os.kill(os.getpid(), 9)"
    )
    assert in_a_process(prelude, *RUN).returncode == -signal.SIGKILL
    office.assert_unharmed()
    assert office.recover() == ["publish"]


@pytest.mark.parametrize("room", [0, 5_000, 12_000, 20_000])
def test_a_full_disk(office, room):
    """A limit on the size of files makes the system refuse real writes, at a later point with more room."""
    done = in_a_process(f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))", *RUN)
    assert done.returncode == 2 and "Make room" in done.stderr and "Traceback" not in done.stderr
    office.assert_unharmed()
    assert not list((office.project.folder / ".surveyfill/tmp").iterdir())
    office.recover()


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EACCES])
def test_an_out_that_cannot_be_written(office, monkeypatch, number):
    copy = shutil.copyfile

    def refusing(source, target):
        if target.name == "report.html":
            raise OSError(number, os.strerror(number))
        return copy(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", refusing)
        status, printed = office.project.call(*RUN)
    assert status == 2 and os.strerror(number) in printed and "Trying again" not in printed
    office.assert_unharmed()
    assert office.project.json("runs")[0]["status"] == "failed"
    assert office.recover() == ["publish"]


def test_two_runs_at_once_on_one_new_store(office):
    arguments = [installed("surveyfill"), *RUN, "--store", "shared", "--json"]
    runs = [subprocess.Popen(arguments, stdout=subprocess.PIPE) for _ in range(2)]
    first, second = (json.loads(run.communicate()[0]) for run in runs)
    assert first["estimates"] == second["estimates"]
    for result in (first, second):
        assert office.project.call("verify", result["run_id"], "--store", "shared")[0] == 0
    run_id = json.loads(office.files()["manifest.json"])["run_id"]
    assert run_id in (first["run_id"], second["run_id"]) and run_id.encode() in office.files()["report.html"]


def test_gc_during_a_run(office, monkeypatch):
    perform, seen = Work.perform, []

    def interrupted(work):
        done = perform(work)
        seen.append((*office.project.call("gc", "--keep", 1), office.project.json("runs")[0]["status"]))
        return done

    monkeypatch.setattr(Work, "perform", interrupted)
    assert office.project.call(*RUN)[0] == 0
    assert [(status, "is running" in printed, state) for status, printed, state in seen] == [
        (2, True, "running")
    ] * 7
    assert [office.project.call("verify", run)[0] for run in (office.good, "latest")] == [0, 0]


@pytest.mark.parametrize(("changes", "status"), [(1, 0), (99, 2)])
def test_an_input_that_changes_while_it_is_read(office, monkeypatch, changes, status):
    copy, waves = shutil.copyfile, list(range(changes))

    def overtaken(source, target):
        copy(source, target)
        if source.name == "data.csv" and waves:
            office.project.write("data.csv", survey(seed=2 + waves.pop())[0])

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", overtaken)
        found, printed = office.project.call(*RUN)
    assert found == status and "changed while it was being read" in printed
    if status:
        office.assert_unharmed()
    else:
        assert office.recover() == ["publish"]


def test_a_passing_fault_is_retried_and_a_fault_in_the_data_is_not(office, monkeypatch):
    read, faults = (
        pl.read_parquet,
        [OSError(errno.EIO, "Input/output error"), OSError("Stale file handle (os error 116)")],
    )

    def flaky(*arguments, **options):
        if faults:
            raise faults.pop()
        return read(*arguments, **options)

    monkeypatch.setattr(pl, "read_parquet", flaky)
    status, printed = office.project.call(*RUN)
    assert (status, printed.count("Trying again")) == (0, 2)
    office.project.write("data.csv", survey()[0].with_columns(w=-1))
    status, printed = office.project.call(*RUN)
    assert (status, printed.count("Trying again")) == (2, 0)


@pytest.mark.parametrize(("folder", "folders", "files"), [(None, 0o700, 0o600), (0o770, 0o770, 0o660)])
def test_the_store_has_the_permissions_of_its_folder(office, folder, folders, files):
    store = office.project.folder / "other"
    if folder:
        store.mkdir()
        store.chmod(folder)
    office.project.json(*RUN, "--store", store)
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in (store, *store.rglob("*"))}
    assert modes == {(True, folders), (False, files)}


UNITS = np.arange(4000)
GAPS = {"a": [*range(3999), None], "b": [*range(3999), None]}
PAST_A_LIMIT = {
    "10,000,000 bytes": ({"y": [1, 2]}, "#" * 10_000_001),
    "1,000,000 nodes": (
        {"y": [1, 2]},
        "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
    ),
    "20,000 columns": (",".join(f"c{i}" for i in range(20_001)) + "\n" + "1," * 20_000 + "1\n", ""),
    "5000": ({"y": [1, 2]}, "replicates: {max: 5001}"),
    "over 1,000,000 rows": (
        {"a": UNITS, "b": UNITS % 999},
        "estimates: [{statistic: proportion, variable: b, by: a}]",
    ),
    "have over 1,000,000 rows": (
        GAPS,
        "impute: [{variables: a, method: fefi}, {variables: b, method: fefi}]\n"
        "estimates: [{statistic: total, by: [a, b]}]",
    ),
    "over 50 for each missing value": (
        {"a": [*range(2000), *[None] * 2000], "b": UNITS},
        "impute: [{variables: a, method: fefi}]",
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("words", PAST_A_LIMIT)
def test_each_limit_is_refused_under_a_memory_cap(project, words):
    data, spec = PAST_A_LIMIT[words]
    project.write("data.csv", data)
    project.write("spec.yaml", f"data: {{path: data.csv}}\n{spec}")
    threads = "os.environ.update(POLARS_MAX_THREADS='2', OPENBLAS_NUM_THREADS='1')"
    done = in_a_process(f"{threads}\nresource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))", *RUN)
    assert done.returncode == 2 and words in done.stderr, done.stderr
    assert not (project.folder / "out").exists()
