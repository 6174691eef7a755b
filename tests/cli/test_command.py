import json
import subprocess
import sys
import zipfile
from shutil import copy, copytree, ignore_patterns

import pandas as pd
import polars as pl
import pytest
from support import ROOT, command, mean

import surveyfill

SPEC = {"estimates": [mean("y")]}


def imported_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stderr.split()
    )


def test_help_imports_no_library():
    modules = imported_by("from surveyfill.cli.main import main; main(['run', '--help'])")
    assert "argparse" in modules and not modules & {"numpy", "polars", "pydantic", "prefect", "rich"}


def test_a_direct_run_does_not_import_prefect():
    modules = imported_by("from surveyfill.cli.main import main; assert main(['demo', '--direct']) == 0")
    assert "polars" in modules and "prefect" not in modules


def test_the_command_leaves_pandas_unloaded_and_a_run_without_a_report_jinja2(project):
    project.write("data.parquet", {"y": [1, 2, 6], "kind": ["a", "b", "a"]})
    project.write(
        "spec.yaml", json.dumps(SPEC | {"data": {"path": "data.parquet"}, "outputs": {"report": False}})
    )
    call = "sys.argv[1:] = ['run', 'spec.yaml', '--direct']; assert main() == 0"
    modules = imported_by(f"from surveyfill.cli.main import main; {call}")
    assert "pandera" in modules and not modules & {"pandas", "hypothesis", "jinja2"}


def test_the_demo_keeps_an_edited_spec(project):
    status, printed = project.call("demo", "--direct")
    assert (
        status == 0
        and "zinc_by_race" in printed
        and (project.folder / "out/nhanes-demo/report.html").exists()
    )
    spec = project.folder / "surveyfill-demo/nhanes.yaml"
    spec.write_text(spec.read_text().replace("zinc_by_race", "my_estimate"))
    assert "my_estimate" in project.call("demo", "--direct")[1]


def test_json_for_results_and_faults(project):
    project.run({"y": [1, 2, 6]}, SPEC)
    project.write("bad.yaml", "data: {path: data.csv}\nsed: 1")
    done = command("run", "bad.yaml", "spec.yaml", "--direct", "--json", "--out", "all")
    fault, result = map(json.loads, done.stdout.splitlines())
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert (fault["error"], fault["faults"][0]["line"], fault["faults"][0]["place"]) == (
        "SpecError",
        2,
        "sed",
    )
    assert result["estimates"][0]["estimate"] == 3 and result["out"] == str(project.folder / "all/spec")


def test_two_specs_cannot_share_an_output_folder(project):
    project.run({"y": [1, 2, 6]}, SPEC)
    status, printed = project.call("run", "spec.yaml", "spec.yaml", "--direct")
    assert status == 2 and "its own `name`" in printed


@pytest.mark.parametrize("setting", ["seed", "estimates.3.by=y", "seed=[", "sed=1", "seed.x=1"])
def test_a_wrong_set_is_a_fault(project, setting):
    assert setting.partition("=")[0].partition(".")[0] in project.error(
        {"y": [1, 2]}, SPEC, flags=["--set", setting]
    )


@pytest.mark.parametrize("frame", [pl.DataFrame, pl.LazyFrame, pd.DataFrame])
def test_the_api_takes_a_dict_and_a_frame(frame):
    run = surveyfill.run(
        SPEC, frame({"y": [1.0, 2.0, 6.0, float("nan")]}), direct=True, overrides={"name": "mine"}
    )
    assert run.estimates["estimate"].to_list() == [3] and "1 respondent is left out" in run.warnings[0]
    assert run.out.name == "mine" and run.manifest == json.loads((run.out / "manifest.json").read_text())


def test_the_api_raises_its_own_errors():
    with pytest.raises(surveyfill.SpecError, match="Did you mean `y`"):
        surveyfill.run({"estimates": [mean("yy")]}, pl.DataFrame({"y": [1, 2]}), direct=True)
    with pytest.raises(surveyfill.DataError) as raised:
        surveyfill.run({"design": {"weight": "y"}}, pl.DataFrame({"y": [1, -2]}), direct=True)
    assert raised.value.faults[0].place == "design.weight"


def test_the_wheel_holds_every_source_file(tmp_path):
    folders = {"src/surveyfill": "", **{name: f"{name}/" for name in ("flows", "tasks", "schemas", "data")}}
    for folder in folders:
        copytree(ROOT / folder, tmp_path / folder, ignore=ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        copy(ROOT / name, tmp_path)
    sources = {
        f"surveyfill/{prefix}{path.relative_to(tmp_path / folder).as_posix()}"
        for folder, prefix in folders.items()
        for path in (tmp_path / folder).rglob("*")
        if path.is_file()
    }
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("surveyfill/")} == sources
