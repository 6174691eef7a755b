"""Error localisation of 100,000 records, 5% of them failing, beside Statistics Canada's Banff.

Banff is under the GPL, so it gets an environment of its own: python localisation.py PYTHON_WITH_BANFF.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measuring import measure, require_agreement, run, stages

RECORDS = 100_000
RULES = [
    "domestic + exports = sales",
    "sales + other_income = income",
    "wages + materials + energy + other_costs = costs",
    "costs + margin = income",
    "wages <= 120 * staff",
    "wages >= 15 * staff",
    "energy <= materials",
]
PEER = """
import sys, time, banff
start = time.perf_counter()
banff.errorloc(indata="data.parquet", edits=sys.argv[1], unit_id="id", accept_negative=False, seed=1,
               outstatus="banff.parquet", outreject="rejected.parquet")
open("seconds", "w").write(str(time.perf_counter() - start))
"""


def records(rng: np.random.Generator) -> pl.DataFrame:
    """Of the failing records, a half has one wrong value, a third two, and the rest three."""
    staff = np.ceil(rng.lognormal(2.5, 1, RECORDS))

    def amount(low: float, high: float) -> np.ndarray:
        return np.ceil(staff * rng.uniform(low, high, RECORDS))

    v = {"staff": staff, "wages": amount(25, 70), "materials": amount(30, 90), "energy": amount(2, 20)}
    v |= {
        "other_costs": amount(5, 30),
        "margin": amount(20, 50),
        "other_income": amount(1, 9),
        "exports": amount(1, 40),
    }
    v["costs"] = v["wages"] + v["materials"] + v["energy"] + v["other_costs"]
    v["income"] = v["costs"] + v["margin"]
    v["sales"] = v["income"] - v["other_income"]
    v["domestic"] = v["sales"] - v["exports"]
    values, failing = np.column_stack(list(v.values())), rng.choice(RECORDS, RECORDS // 20, replace=False)
    wrong = rng.random((len(failing), len(v))).argsort(axis=1) < rng.choice(
        [1, 1, 1, 2, 2, 3], (len(failing), 1)
    )
    values[failing] *= np.where(wrong, rng.choice([10, 1000], wrong.shape), 1)
    return pl.DataFrame(values, list(v), orient="row").with_columns(id=pl.int_range(RECORDS).cast(pl.String))


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    data = records(np.random.default_rng(1))
    spec = {
        "columns": {name: {"min": 0} for name in data.columns if name != "id"},
        "edits": [{"name": f"rule {number}", "rule": rule} for number, rule in enumerate(RULES)],
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.write_parquet(folder / "data.parquet")
        theirs = measure([str(Path(sys.argv[1]).absolute()), "-c", PEER, "; ".join(RULES) + ";"], folder)
        ours = run(spec, folder)
        edit, errorloc = stages(folder)["edit"], float((folder / "seconds").read_text())
        print(f"Error localisation, {RECORDS:,} records")
        print(f"  Banff: {theirs}, of which errorloc {errorloc:.1f} s")
        print(f"  surveyfill: {ours}, of which the edit stage {edit:.2f} s")
        print(f"  {theirs.seconds / ours.seconds:.1f} times as fast")
        run(spec | {"outputs": {"microdata": True, "report": False}}, folder)
        blanked = pl.sum_horizontal(pl.col("^.*_flag$") == "edited").alias("len")
        own = pl.read_parquet(folder / "out/microdata.parquet").select(pl.col("id").cast(pl.String), blanked)
        peer = pl.read_parquet(folder / "banff.parquet").group_by("id").len()
        both = own.filter(pl.col("len") > 0).join(peer, on="id", how="full")
        gaps = both["len"].fill_null(0).cast(int) - both["len_right"].fill_null(0).cast(int)
        require_agreement(f"the number of fields blanked, over {both.height:,} records", gaps.abs().max(), 0)


if __name__ == "__main__":
    main()
