"""Run mypy and import-linter on an installed copy, where the package is one folder."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ("src", "flows", "tasks", "schemas", "data")

with tempfile.TemporaryDirectory() as folder:
    # Built from a copy, so that no file of an earlier build is checked along with the source.
    project, target = Path(folder, "project"), Path(folder, "installed")
    for name in SOURCES:
        shutil.copytree(ROOT / name, project / name, ignore=shutil.ignore_patterns("*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    install = ["pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--target", target, project]
    subprocess.run([sys.executable, "-m", *install], check=True)

    config = ROOT / "pyproject.toml"
    mypy = ["mypy", "--config-file", config, "--cache-dir", ROOT / ".mypy_cache", "surveyfill"]
    typed = subprocess.run([sys.executable, "-m", *mypy], cwd=target, stdout=subprocess.PIPE, text=True)
    print(typed.stdout, end="", flush=True)
    seen = re.search(r"(\d+) source files", typed.stdout)
    expected = sum(1 for name in SOURCES for _ in (ROOT / name).rglob("*.py"))
    if not seen or int(seen[1]) < expected:
        sys.exit(f"mypy saw fewer files than the {expected} that the source has")
    linter = [Path(sys.executable).with_name("lint-imports"), config, "--no-cache", "--no-logo"]
    sys.exit(subprocess.run(linter, cwd=target).returncode or typed.returncode)
