"""Chained equations with pmm beside R's mice: five items, 200,000 rows, 5 imputations of 5 iterations.

Both impute the respondents from age, sex, race and each other, and give the five weighted means. Ours also
has their standard errors, from 80 replicates. Needs Rscript with mice and data.table (Debian: r-cran-mice,
r-cran-data.table).
"""

import shutil
import sys

import polars as pl
from measuring import measure, require_agreement, run, workload

ITEMS = ["income", "hours", "rent", "tenure", "insured"]
SPEC = {
    "data": {"path": "sample.csv", "id": "id"},
    "columns": {name: {"type": "category"} for name in ("age", "sex", "race", "tenure")},
    "design": {"weight": "weight", "strata": ["stratum"], "psu": "psu", "respondent": "responded = 1"},
    "impute": [
        {
            "variables": ITEMS,
            "method": "chained",
            "predictors": ["age", "sex", "race"],
            "models": dict.fromkeys(ITEMS, "pmm"),
            "iterations": 5,
        }
    ],
    "estimates": [
        {"name": name, "statistic": "mean", "variable": name, "variance": "rubin"} for name in ITEMS
    ],
}
PEER = """
suppressMessages(library(mice))
all <- as.data.frame(data.table::fread("sample.csv"))
all <- all[all$responded == 1, ]
items <- c("income", "hours", "rent", "tenure", "insured")
data <- all[c("age", "sex", "race", items)]
for (name in c("age", "sex", "race", "tenure")) data[[name]] <- factor(data[[name]])
done <- complete(mice(data, m = 5, maxit = 5, method = "pmm", seed = 1, printFlag = FALSE), "all")
means <- sapply(done, function(d) sapply(d[items], function(y) weighted.mean(as.numeric(y), all$weight)))
write.csv(data.frame(name = items, peer = rowMeans(means)), "peer.csv", row.names = FALSE)
"""


def main() -> None:
    if not shutil.which("Rscript"):
        sys.exit(__doc__)
    print("chained, 200,000 rows")
    with workload(200_000) as folder:
        (folder / "peer.R").write_text(PEER)
        peer = measure(["Rscript", "peer.R"], folder)
        print(f"  mice: {peer}")
        for variance in ("replicates", "rubin"):
            estimates = [each | {"variance": variance} for each in SPEC["estimates"]]
            cost = run(SPEC | {"estimates": estimates}, folder)
            print(
                f"  surveyfill, variance: {variance}: {cost}; {peer.seconds / cost.seconds:.1f} times as fast"
            )
        both = pl.read_csv(folder / "out/estimates.csv").join(pl.read_csv(folder / "peer.csv"), on="name")
        gaps = (both["estimate"] - both["peer"]) / both["se"]
        require_agreement("estimates, in standard errors", gaps.abs().max(), 1)


if __name__ == "__main__":
    main()
