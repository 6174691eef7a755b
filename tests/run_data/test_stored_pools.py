"""Pools come back from their tables as they went in, and a table that is wrong is refused."""

import re
from dataclasses import fields, replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandera.errors import SchemaError
from support import ROOT

from surveyfill.imputation.pools import Pools
from surveyfill.run_data import stored_pools
from surveyfill.schemas.tables.artifacts import conform

# On both sides of where a donor needs another byte.
UNITS = st.sampled_from([255, 256, 65_535, 65_536, 2**31 - 1]).flatmap(
    lambda last: st.lists(st.sets(st.integers(0, last) | st.just(last), max_size=6).map(sorted), max_size=4)
)


def pools_of(donors):
    """With one recipient in each pool."""
    pool = np.arange(len(donors))
    units = np.array([unit for own in donors for unit in own], np.intp)
    return Pools(3 * pool, pool, pool - 1, units, np.repeat(pool, [len(own) for own in donors]))


def tables_of(steps):
    pools = dict(enumerate(map(pools_of, steps)))
    return conform("recipients", stored_pools.recipients(pools)), conform(
        "donors", stored_pools.donors(pools)
    )


@given(st.lists(UNITS, max_size=4))
def test_pools_are_read_as_they_were_written(steps):
    read = stored_pools.read_pools(*tables_of(steps), len(steps))
    assert list(read) == list(range(len(steps)))
    for found, donors in zip(read.values(), steps, strict=True):
        for name in (*(field.name for field in fields(Pools)), "bounds"):
            np.testing.assert_array_equal(getattr(found, name), getattr(pools_of(donors), name), strict=True)


@given(UNITS.filter(len))
def test_the_manuals_lines_read_the_donors(donors):
    [lines] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/store.md").read_text("utf-8"), re.DOTALL)
    names = {"np": np, "row": tables_of([donors])[1].row(0, named=True)}
    exec(lines, names)
    assert [pool.tolist() for pool in names["pools"]] == donors


def test_pools_that_were_read_can_be_narrowed_and_changed():
    pools = stored_pools.read_pools(*tables_of([[[1, 700], [2, 5, 900]]]), 1)[0]
    within = pools.within(np.array([False, True]), 800)
    assert (within.recipient.tolist(), within.donor.tolist(), within.bounds.tolist()) == (
        [3],
        [1, 700, 2, 5],
        [0, 2, 4],
    )
    assert replace(pools, donor=pools.donor + 70_000).donor.tolist() == [
        70_001,
        70_700,
        70_002,
        70_005,
        70_900,
    ]


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("donors", {"gaps": pl.lit(b"\1")}),
        ("donors", {"sizes": pl.lit([4, -1])}),
        ("donors", {"width": 3, "sizes": pl.lit([1])}),
        ("recipients", {"unit": -1}),
        ("recipients", {"pool": None}),
    ],
)
def test_one_wrong_part_among_many_is_refused(name, wrong):
    table = tables_of([[[1, 7], [2]]])[name == "donors"]
    assert conform(name, [table] * 40).height == 40 * table.height
    with pytest.raises(SchemaError):
        conform(name, [*[table] * 20, table.with_columns(**wrong), *[table] * 20])
