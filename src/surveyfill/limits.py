"""Sizes past which a run is refused."""

SPEC_BYTES = 10_000_000
SPEC_NODES = 1_000_000
COLUMNS = 20_000
REPLICATES = 5_000
IMPUTATIONS = 1_000
ESTIMATE_ROWS = 1_000_000
PROPORTION_LEVELS = 1_000
BANNER_COLUMNS = 100  # of one variable
# Fractional values go in a long file when the microdata would pass both of these, in all and for each
# respondent. That file is refused when it would pass them, in all and for each missing value.
FRACTIONAL_ROWS = 1_000_000
FRACTIONAL_ROWS_EACH = 50
# The variance of a household sum pairs each recipient with its household's members. It is refused when the
# pairs would pass both of these, in all and for each recipient.
HOUSEMATES = 5_000_000
HOUSEMATES_EACH = 50

# Sizes past which the work is arranged in another way, to bound its memory.
# A matrix of replicate factors is stored if it has no more numbers than this, and else made when needed.
TABULATED_FACTORS = 8_000_000
# A block of replicates for the estimates holds about this many factors at most.
FACTORS_IN_A_BLOCK = 32_000_000
# Estimates ask for their totals together until those take this many numbers.
TOTALS_IN_A_BATCH = 32_000_000
