"""weighting.yaml beside svy and a bare numpy script: python weighting.py PYTHON_WITH_SVY."""

import sys
from pathlib import Path

import polars as pl
from measuring import HERE, in_turn, print_stages, require_agreement, surveyfill, workload


def largest_gap(folder: Path, peer: str) -> float:
    ours = pl.read_csv(folder / "out/estimates.csv")
    theirs = pl.concat(
        pl.read_csv(folder / f"{peer}_{name}.csv").select(
            "est", name=pl.lit(name), by_region="region", peer_se="se"
        )
        for name in ours["name"].unique()
    )
    both = ours.join(theirs, on=["name", "by_region"])
    assert both.height == ours.height == theirs.height
    gaps = (pl.col("est") / pl.col("estimate") - 1).abs(), (pl.col("peer_se") / pl.col("se") - 1).abs()
    return both.select(pl.max_horizontal(gaps).max()).item()


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    commands = {
        "svy": [str(Path(sys.argv[1]).absolute()), str(HERE / "peer_svy.py"), "."],
        "bare numpy": [sys.executable, str(HERE / "bare_numpy.py"), "."],
        "surveyfill, no report": surveyfill("weighting.yaml", "--set", "outputs.report=false"),
        "surveyfill": surveyfill("weighting.yaml"),
    }
    for rows in (200_000, 2_000_000):
        print(f"weighting.yaml, {rows:,} rows")
        with workload(rows) as folder:
            costs = in_turn(commands, folder)
            print_stages(folder)
            # svy stops raking at 1e-8, which shows in the sixth digit of a standard error.
            for peer, limit in {"peer_svy": 1e-5, "numpy": 1e-9}.items():
                require_agreement(f"estimates and standard errors, {peer}", largest_gap(folder, peer), limit)
        svy, floor = costs.pop("svy"), costs.pop("bare numpy")
        for name, cost in costs.items():
            print(
                f"  {name}: {svy.seconds / cost.seconds:.1f} times as fast as svy, in "
                f"{cost.gigabytes / svy.gigabytes:.0%} of its memory; "
                f"{cost.seconds / floor.seconds:.1f} times numpy's time"
            )


if __name__ == "__main__":
    main()
