"""Generate the example coverage survey: `python make.py` writes coverage.csv beside this file."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit

BLOCKS, PEOPLE = 120, 30
CENSUS, NOT_DATA_DEFINED = 1_000_000, 12_000


def people(sample: str, blocks: int, rng: np.random.Generator) -> pl.DataFrame:
    """Renters and movers are more often missed, wrongly counted, and left unresolved."""
    block, count = np.repeat(np.arange(blocks), PEOPLE), blocks * PEOPLE
    renter = rng.random(count) < rng.beta(2, 3, blocks)[block]
    moved = rng.random(count) < 0.06 + 0.14 * renter
    hard = 0.8 * renter + 1.3 * moved + rng.normal(0, 0.3, blocks)[block]
    outcome = rng.random(count) < expit(3 - hard if sample == "P" else hard - 3.8)
    columns = {
        "sample": sample,
        "area": block % 4 + 1,
        "block": block + 1,
        "weight": 270,
        "renter": renter,
        "moved": moved,
    }
    columns["counted" if sample == "P" else "erroneous"] = outcome.astype(int)
    return pl.DataFrame(columns | {"resolved": rng.random(count) > 0.04 + 0.05 * renter + 0.35 * moved})


def main() -> None:
    rng = np.random.default_rng(1990)
    both = pl.concat([people(sample, BLOCKS, rng) for sample in "PE"], how="diagonal")
    both = both.with_columns(pl.when("resolved").then(name) for name in ("counted", "erroneous"))
    both.drop("resolved").with_row_index("person", 1).write_csv(Path(__file__).parent / "coverage.csv")
    counted, erroneous = (
        people("P", 200_000, rng)["counted"].to_numpy().mean(),
        people("E", 200_000, rng)["erroneous"].to_numpy().mean(),
    )
    print(f"The population of the model: {(CENSUS - NOT_DATA_DEFINED) * (1 - erroneous) / counted:,.0f}")


if __name__ == "__main__":
    main()
