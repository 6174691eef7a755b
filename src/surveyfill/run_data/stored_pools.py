"""The steps' pools as tables, and back."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from surveyfill.imputation.packed_pools import Donors, PackedPools
from surveyfill.imputation.pools import Pools
from surveyfill.run_data.tables import Parts, end_to_end, ints, runs


def recipients(pools: Mapping[int, Pools]) -> Parts:
    parts = [
        {"step": step, "pool": own.recipient_pool, "unit": own.recipient, "collapse": own.recipient_collapse}
        for step, own in pools.items()
    ]
    return end_to_end(parts)


def donors(pools: Mapping[int, Pools]) -> Parts:
    """One row for each step that has pools, since nearly every unit is a donor in nearly every step."""
    steps = [step for step, own in pools.items() if own.count]
    packed = [Donors.of(pools[step]) for step in steps]
    columns = {
        "step": steps,
        "sizes": [pl.Series(each.sizes.astype(np.int32)) for each in packed],
        "width": [each.units.itemsize for each in packed],
        "gaps": [each.as_gaps() for each in packed],
    }
    return [pl.DataFrame(columns)] if steps else []


def read_pools(recipients: pl.DataFrame, donors: pl.DataFrame, steps: int) -> dict[int, Pools]:
    """For each of so many steps."""
    recipients = recipients.select("step", "unit", "pool", "collapse")
    own, pools = (
        runs(recipients, "step"),
        dict.fromkeys(range(steps), Pools.without_donors(np.zeros(0, np.intp))),
    )
    for row, step in enumerate(donors["step"]):
        packed = Donors.from_gaps(donors["gaps"][row], donors["width"][row], ints(donors["sizes"][row]))
        _, unit, pool, collapse = own.get((step,), recipients.head(0))
        pools[step] = PackedPools.holding(ints(unit), ints(pool), ints(collapse), packed)
    return pools
