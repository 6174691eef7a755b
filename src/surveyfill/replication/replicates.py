"""What every replicate method gives."""

from dataclasses import dataclass

from surveyfill.grouping import Floats, Ints


@dataclass(frozen=True)
class Replicates:
    """The variance of θ is Σ coefficients[r − 1] (θ_r − θ_0)², over columns r ≥ 1 of `factors`."""

    row: Ints  # units: the row of `factors` that multiplies the unit's base weight
    factors: Floats  # rows × (1 + replicates); column 0 is all ones
    coefficients: Floats  # replicates
    # The strata and PSUs that the replicates can tell apart, which give the degrees of freedom.
    stratum: Ints  # units
    psu: Ints  # units
