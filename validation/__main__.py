"""python -m validation [STUDY ...] runs the studies, by default all, and rewrites their tables."""

import sys
import time

from docs.sections import write
from validation import (
    crossed_numbers,
    every_method,
    fuller_kim,
    further_statistics,
    hard_populations,
    household_sums,
    income,
    letters,
    models,
    panel,
    reference_survey,
)

STUDIES = {
    each.__name__.partition(".")[2]: each
    for each in (
        fuller_kim,
        every_method,
        hard_populations,
        further_statistics,
        models,
        crossed_numbers,
        letters,
        reference_survey,
        panel,
        household_sums,
        income,
    )
}

if unknown := set(sys.argv[1:]) - STUDIES.keys():
    sys.exit(f"There is no study {unknown.pop()}. Choose from {', '.join(STUDIES)}.")
for name in sys.argv[1:] or STUDIES:
    start = time.monotonic()
    write("validation.md", STUDIES[name].sections())
    print(f"{name}: {(time.monotonic() - start) / 60:.0f} minutes. See docs/validation.md", flush=True)
