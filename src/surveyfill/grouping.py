"""Integer codes for groups, and sums and blocks over them."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from surveyfill.errors import SpecError

Ints = NDArray[np.intp]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Work on units × replicates is cut into blocks of about this many numbers.
BLOCK = 2_000_000


def compact(keys: Ints) -> tuple[Ints, Ints]:
    """Codes 0, 1, … for non-negative keys, in the keys' order, and the key of each code."""
    if len(keys) and keys.max() < 4 * len(keys) + 10_000:
        present = np.bincount(keys) > 0
        return (np.cumsum(present) - 1)[keys], np.flatnonzero(present)
    distinct, codes = np.unique(keys, return_inverse=True)
    return codes, distinct


def cross(*codes: Ints) -> tuple[Ints, Ints]:
    """Codes for the combinations that occur, in lexical order, and a position that has each."""
    joint, distinct = compact(codes[0])
    for code in codes[1:]:
        joint, distinct = compact(joint * (code.max(initial=0) + 1) + code)
    example = np.empty(len(distinct), dtype=np.intp)
    example[joint] = np.arange(len(joint))
    return joint, example


def encode(values: pl.Series, levels: pl.Series | None = None) -> tuple[Ints, pl.Series]:
    """Each value's position among the levels (by default the sorted values), or −1 for a blank."""
    if values.dtype.is_nested() or values.dtype in (pl.Duration, pl.Binary, pl.Object):
        cause = f"a column of type {values.dtype} cannot form groups"
        raise SpecError.at(values.name, cause, "Use `derive` to make a number or a category of it.")
    if levels is None and values.dtype == pl.Int64 and len(values) and not values.has_nulls():
        whole = values.to_numpy()
        low = int(whole.min())
        if int(whole.max()) - low < 2**62:
            codes, distinct = compact(whole - low)
            return codes, pl.Series(values.name, distinct + low)
    if levels is None:
        levels = values.drop_nulls().unique().sort()
    if levels.is_empty():
        return np.full(len(values), -1), levels
    found = values.replace_strict(levels, np.arange(len(levels)), default=-1, return_dtype=pl.Int64)
    return found.to_numpy(), levels


def row_codes(frame: pl.DataFrame) -> list[Ints]:
    """Non-negative codes of each column, a blank being a value like any other."""
    return [encode(column)[0] + 1 for column in frame]


def sum_by(group: Ints, size: int, values: Floats) -> Floats:
    """Sums of the rows of `values` (m, or m × k) in each of `size` groups."""
    if values.ndim == 1:
        return np.bincount(group, values, size).astype(np.float64, copy=False)
    rows = len(group)
    return np.asarray(
        sparse.csc_array((np.ones(rows), group, np.arange(rows + 1)), shape=(size, rows)) @ values
    )


def starts(sizes: Ints) -> Ints:
    """Where each of consecutive runs of these sizes begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp)


def members(bounds: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """Every position from `bounds[g]` up to `bounds[g + 1]`, beside the index in `groups` of its g."""
    sizes = bounds[groups + 1] - bounds[groups]
    owner = np.repeat(np.arange(len(groups)), sizes)
    return owner, np.arange(len(owner)) + (bounds[groups] - starts(sizes)[:-1])[owner]


def blocks(costs: Ints, scale: float = 1) -> Iterator[slice]:
    """Consecutive slices whose costs add to at most `scale` blocks; a dearer item stands alone."""
    spent, budget = starts(costs), int(scale * BLOCK)
    start = 0
    while start < len(costs):
        stop = max(start + 1, int(np.searchsorted(spent, spent[start] + budget, side="right")) - 1)
        yield slice(start, stop)
        start = stop


def even_blocks(count: int, cost: int, scale: float = 1) -> Iterator[slice]:
    """`blocks`, for items that all cost the same."""
    size = max(1, int(scale * BLOCK) // max(cost, 1))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def divide(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    quotient = np.full(shape, otherwise, np.float64)
    np.divide(numerator, denominator, out=quotient, where=denominator != 0)
    return quotient
