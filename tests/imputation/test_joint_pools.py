"""The pools of a joint step, against the manual's rules applied to one recipient at a time."""

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from surveyfill.imputation.fractional.joint import joint_pools
from surveyfill.imputation.pools import Match


def expected(values, unit, donors, least):
    """The columns are a cell variable, two categories and two numbers. Also says whether a cell collapsed."""
    seen = ~np.isnan(values[unit])
    matched = [0, *(at for at in (1, 2) if seen[at])]
    for depth in range(len(matched), -1, -1):
        inside = (values[:, matched[:depth]] == values[unit, matched[:depth]]).all(axis=1)
        if inside[donors].sum() >= least:
            break
    if depth < len(matched):
        return donors[inside[donors]], True
    is_donor = np.isin(np.arange(len(values)), donors)
    inside &= is_donor | (~np.isnan(values) == seen).all(axis=1)
    for number in [at for at in (3, 4) if seen[at]] * 3:
        upper = values[:, number] > np.median(values[inside, number])
        if min((inside & is_donor & (upper == side)).sum() for side in (True, False)) >= 2 * least:
            inside &= upper == upper[unit]
    return donors[inside[donors]], False


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([30, 150]), st.integers(1, 3))
def test_a_recipient_has_the_donors_that_match_what_it_reported(seed, rows, least):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, [2, 2, 3, 9, 99], (rows, 5)).astype(float)
    values[rng.random(values.shape) < [0.05, 0.15, 0.15, 0.15, 0.15]] = np.nan
    lacks = np.isnan(values[:, 1:]).any(axis=1)
    frame, match = pl.DataFrame(values).fill_nan(None), Match(np.flatnonzero(lacks), np.flatnonzero(~lacks))
    pools, collapses = joint_pools(
        frame[:, :1], frame[:, 1:3], frame[:, 3:], [match], np.zeros(rows, int), least
    )
    assert pools.recipient.tolist() == match.recipients.tolist()
    for unit, pool, collapse in zip(
        pools.recipient, pools.recipient_pool, pools.recipient_collapse, strict=True
    ):
        donors, collapsed = expected(values, unit, match.donors, least)
        assert (pools.donor[pools.donor_pool == pool].tolist(), collapse >= 0) == (donors.tolist(), collapsed)
    assert sum(each.recipients for each in collapses) == (pools.recipient_collapse >= 0).sum()


def test_donors_of_one_psu_serve_only_a_pattern_that_lies_there_too():
    frame = pl.DataFrame({"a": [1, 1, 2, 2, 1, 1], "b": [1, 1, 1, 1, 1, None], "y": [1, 2, 3, 4, None, None]})
    match, psu = Match(np.array([4, 5]), np.arange(4)), np.array([0, 0, 1, 2, 1, 0])
    pools, (collapse,) = joint_pools(frame[:, :0], frame[:, :2], frame[:, 2:], [match], psu, 2)
    assert [pools.donor[pools.donor_pool == each].tolist() for each in pools.recipient_pool] == [
        [0, 1, 2, 3],
        [0, 1],
    ]
    assert (collapse.cell, collapse.reason, collapse.into) == (
        "a = 1, b = 1",
        "all donors in one PSU",
        "the whole sample",
    )
