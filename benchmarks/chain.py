"""Time chain.yaml beside R, as whole processes on an empty store, and measure memory at ten times the size.

Needs Rscript with survey, VIM and data.table (Debian: r-cran-survey, r-cran-vim, r-cran-data.table).
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

HERE = Path(__file__).resolve().parent
ROUNDS = 3


def measure(command: list[str], folder: Path) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in GB."""
    shutil.rmtree(folder / "store", ignore_errors=True)
    with (folder / "log").open("w") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit((folder / "log").read_text())
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def workload(rows: int, folder: Path) -> None:
    subprocess.run([sys.executable, HERE / "make_workload.py", str(rows), folder], check=True)
    shutil.copy(HERE / "chain.yaml", folder)


def largest_gap(folder: Path) -> float:
    """Between our estimates and R's, in our standard errors. The two draw different donors."""
    ours, theirs = pl.read_csv(folder / "out/estimates.csv"), pl.read_csv(folder / "peer_r.csv")
    both = ours.join(theirs, left_on=["name", "by_region"], right_on=["variable", "region"])
    assert both.height == ours.height == theirs.height
    return both.select(((pl.col("estimate") - pl.col("estimate_right")) / pl.col("se")).abs().max()).item()


def main() -> None:
    if not shutil.which("Rscript"):
        sys.exit(__doc__)
    ours = [
        sys.executable,
        "-m",
        "surveyfill",
        "run",
        "chain.yaml",
        "--direct",
        "--store",
        "store",
        "--out",
        "out",
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        workload(200_000, folder)
        rounds = [
            (measure(ours, folder), measure(["Rscript", str(HERE / "peer.R"), "."], folder))
            for _ in range(ROUNDS)
        ]
        for label, runs in zip(("surveyfill", "R"), zip(*rounds, strict=True), strict=True):
            seconds, memory = map(statistics.median, zip(*runs, strict=True))
            print(f"200,000 rows, {label}: {seconds:.1f} s, {memory:.2f} GB")
        print("R's time over ours:", ", ".join(f"{peer[0] / own[0]:.1f}" for own, peer in rounds))
        print(f"Largest gap between the estimates: {largest_gap(folder):.1f} standard errors")
        workload(2_000_000, folder)
        print("2,000,000 rows, surveyfill: {:.1f} s, {:.2f} GB".format(*measure(ours, folder)))


if __name__ == "__main__":
    main()
