"""A change that concerns only the estimates leaves the imputation in the cache."""

import polars as pl
import pytest
from support import SURVEY, mean, step, survey

SPEC = SURVEY | {
    "data": {"path": "data.parquet", "id": "id"},
    "derive": {"large": "rooms > 2"},
    "impute": [step("income", "hot_deck", ["large"]), step("rent", "abb", ["sex"])],
    "imputations": 2,
    "estimates": [mean("income")],
    "outputs": {"microdata": False, "report": False},
}


@pytest.fixture
def run(project):
    """After a first run of SPEC, runs it with other sections."""
    frame, margins = survey()
    size = pl.col("rooms").replace_strict([1, 2], ["small", "medium"], default="large")
    extra = {
        "hours": pl.col("id") % 7,
        "cars": (pl.col("id") % 3).cast(pl.String),
        "size": size.cast(pl.Enum(["small", "medium", "large"])),
    }
    project.write("data.parquet", frame.with_columns(**extra))
    project.run(None, SPEC, margins)
    return lambda **sections: project.run(None, SPEC | sections)


def test_other_estimates_and_their_derivations_recompute_only_the_estimates(run):
    estimates = [
        mean("income", by="sex", where="hours > 2"),
        mean("hours", by="large"),
        mean("spare"),
        {"statistic": "proportion", "variable": "tenure"},
    ]
    for sections in [
        {"estimates": estimates, "derive": SPEC["derive"] | {"spare": "income - rent"}},
        {"estimates": []},
    ]:
        assert run(**sections).recomputed == ["estimate", "publish"]
