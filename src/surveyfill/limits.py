"""Sizes past which a run is refused."""

SPEC_BYTES = 1_000_000
SPEC_NODES = 100_000
COLUMNS = 20_000
REPLICATES = 5_000
ESTIMATE_ROWS = 1_000_000
PROPORTION_LEVELS = 1_000
# Fractional microdata are refused when they pass both of these.
MICRODATA_ROWS_PER_RESPONDENT = 50
MICRODATA_ROWS = 1_000_000
