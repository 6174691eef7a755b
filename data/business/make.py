"""Generate the example business survey: `python make.py` writes wave.csv and earlier.csv beside this file."""

from pathlib import Path

import numpy as np
import polars as pl

FIRMS = 1_200
INDUSTRIES = {"construction": 160, "manufacturing": 210, "retail": 260, "services": 110}  # turnover a head
MONEY = ["turnover", "exports", "wages", "materials", "other_costs", "costs", "profit"]


def accounts(register: pl.DataFrame, level: np.ndarray, rng: np.random.Generator) -> pl.DataFrame:
    """True values, in thousands, that pass every rule."""
    employees = np.maximum(np.rint(register["register_size"].to_numpy() * rng.lognormal(0, 0.1, FIRMS)), 1)
    turnover = np.rint(employees * level * rng.lognormal(0, 0.08, FIRMS))
    wages = np.rint(employees * rng.uniform(28, 62, FIRMS))
    materials, other = (np.rint(turnover * rng.beta(a, b, FIRMS)) for a, b in ((12, 16), (6, 34)))
    exports = np.where(register["exporter"] == "yes", np.ceil(turnover * rng.beta(2, 5, FIRMS)), np.nan)
    costs = wages + materials + other
    values = [employees, turnover, exports, wages, materials, other, costs, turnover - costs]
    return pl.DataFrame(values, ["employees", *MONEY]).fill_nan(None).cast(pl.Int64)


def as_reported(true: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """With forms filled in units and not thousands, slips in single values, and gaps."""

    def some(share: float) -> pl.Series:
        return pl.Series(rng.random(FIRMS) < share)

    in_units, no_breakdown = some(0.01), some(0.12)
    wrong = true.with_columns(pl.col(name) * pl.when(in_units).then(1000).otherwise(1) for name in MONEY)
    for factor, share in ((1000, 0.004), (10, 0.006)):
        wrong = wrong.with_columns(pl.col(n) * pl.when(some(share)).then(factor).otherwise(1) for n in MONEY)
    wrong = wrong.with_columns(pl.when(~no_breakdown).then(n) for n in ("wages", "materials", "other_costs"))
    return wrong.with_columns(pl.when(~some(0.07)).then(name) for name in ["employees", "exporter", *MONEY])


def main() -> None:
    rng = np.random.default_rng(2026)
    size = np.ceil(rng.lognormal(2.6, 1.2, FIRMS)).astype(int)
    band = np.digitize(size, [10, 50])
    register = pl.DataFrame(
        {
            "firm": np.arange(1, FIRMS + 1),
            "industry": rng.choice(list(INDUSTRIES), FIRMS),
            "size_band": np.array(["small", "medium", "large"])[band],
            "register_size": size,
            "weight": np.array([40, 10, 2])[band],
            "exporter": np.where(rng.random(FIRMS) < 0.15 + 0.2 * band, "yes", "no"),
        }
    )
    level = register["industry"].replace_strict(INDUSTRIES).to_numpy() * rng.lognormal(0, 0.25, FIRMS)
    before, now = accounts(register, level, rng), accounts(register, 1.04 * level, rng)
    continuing = pl.Series(rng.random(FIRMS) < 0.8)
    folder = Path(__file__).parent
    before.select(register["firm"], pl.all()).filter(continuing).write_csv(folder / "earlier.csv")
    true = register.with_columns(now).with_columns(sampling_rate=1 / pl.col("weight"))
    as_reported(true, rng).write_csv(folder / "wave.csv")
    print("The totals that complete and correct answers would give:")
    print(true.select((pl.col("turnover", "wages", "exports") * pl.col("weight")).sum()))


if __name__ == "__main__":
    main()
