"""Integer codes for groups, and sums and blocks over them."""

from collections.abc import Iterable, Iterator
from typing import cast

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
_CACHED = 1 << 16


def _fits_a_lookup(size: int, keys: int) -> bool:
    """Whether an array with a place for every possible key is cheaper than sorting the keys."""
    return size <= 4 * keys + 10_000


def mask(positions: Ints, size: int) -> Mask:
    marked = np.zeros(size, bool)
    marked[positions] = True
    return marked


def compact(keys: Ints) -> tuple[Ints, Ints]:
    """Codes 0, 1, … for non-negative keys, in the keys' order, and the key of each code.

    Keys that are such codes already come back as they are, and not as a copy.
    """
    if len(keys) and _fits_a_lookup(size := int(keys.max()) + 1, len(keys)):
        present = mask(keys, size)
        codes = keys.astype(np.intp, copy=False) if present.all() else (np.cumsum(present) - 1).take(keys)
        return codes, np.flatnonzero(present)
    distinct, codes = np.unique(keys, return_inverse=True)
    return codes, distinct


def union(*positions: Ints) -> Ints:
    """As numpy's, and many times as fast on positions."""
    keys = positions[0] if len(positions) == 1 else np.concatenate(positions)
    size = int(keys.max(initial=-1)) + 1
    if _fits_a_lookup(size // 8, len(keys)):
        return np.flatnonzero(mask(keys, size))
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def stacked(parts: Iterable[tuple[Ints, Ints, Floats]]) -> tuple[Ints, Ints, Floats]:
    """Blocks of two positions and a number, such as units, their domains and their amounts, end to end."""
    none = np.zeros(0, np.intp)
    first, second, numbers = map(np.concatenate, zip((none, none, np.zeros(0)), *parts, strict=True))
    return first, second, numbers


def cross(*codes: Ints) -> tuple[Ints, Ints]:
    """Codes for the combinations that occur, in lexical order, and the last position that has each."""
    count, size = len(codes[0]), 1
    digits: list[tuple[Ints, int]] = []
    for code in codes:
        levels = int(code.max(initial=0)) + 1
        if digits and not _fits_a_lookup(size * levels, count):
            joint, distinct = compact(_keys(digits))
            digits, size = [(joint, len(distinct))], len(distinct)
        digits.append((code, levels))
        size *= levels
    joint = _keys(digits)
    if not _fits_a_lookup(size, count):
        joint, distinct = compact(joint)
        size = len(distinct)
    last = np.full(size, -1, np.intp)
    for part in _cached_parts(count):
        last[joint[part]] = np.arange(part.start, part.stop)
    if (present := last >= 0).all():
        return joint, last
    numbers = np.cumsum(present) - 1
    for part in _cached_parts(count):
        joint[part] = numbers.take(joint[part])
    return joint, last[present]


def _keys(digits: list[tuple[Ints, int]]) -> Ints:
    """Codes, each with its number of levels, as the digits of one number."""
    keys = np.empty(len(digits[0][0]), np.intp)
    for part in _cached_parts(len(keys)):
        own = keys[part]
        own[:] = digits[0][0][part]
        for code, levels in digits[1:]:
            if levels > 1:
                own *= levels
                own += code[part]
    return keys


def _cached_parts(count: int) -> Iterator[slice]:
    """Runs that stay in the processor's cache from one operation on them to the next."""
    return (slice(start, min(start + _CACHED, count)) for start in range(0, count, _CACHED))


def encode(values: pl.Series, levels: pl.Series | None = None) -> tuple[Ints, pl.Series]:
    """Each value's position among the levels (by default the sorted values), or −1 for a blank."""
    if values.dtype.is_nested() or values.dtype in (pl.Duration, pl.Binary, pl.Object):
        cause = f"a column of type {values.dtype} cannot form groups"
        raise SpecError.at(values.name, cause, "Use `derive` to make a number or a category of it.")
    if values.dtype == pl.Int64 and values.count() and (found := _encoded_whole(values)):
        if levels is None:
            return found
        return np.append(_positions(found[1], levels), -1).take(found[0]), levels
    if levels is None:
        levels = values.drop_nulls().unique().sort()
    return _positions(values, levels), levels


def _encoded_whole(values: pl.Series) -> tuple[Ints, pl.Series] | None:
    """Without hashing. None for numbers so large that their differences could overflow."""
    low, high = (cast(int, end) for end in (values.min(), values.max()))
    if max(-low, high) >= 2**61:
        return None
    blank = int(values.has_nulls())
    codes, distinct = compact((values.fill_null(low - 1) if blank else values).to_numpy() - (low - blank))
    if blank:
        codes -= 1
    return codes, pl.Series(values.name, distinct[blank:] + (low - blank))


def _positions(values: pl.Series, levels: pl.Series) -> Ints:
    if levels.is_empty():
        return np.full(len(values), -1)
    return values.replace_strict(levels, np.arange(len(levels)), default=-1, return_dtype=pl.Int64).to_numpy()


def row_codes(frame: pl.DataFrame | Iterable[pl.Series]) -> list[Ints]:
    """Non-negative codes of each column, a blank being a value like any other."""
    return [encode(column)[0] + 1 if column.has_nulls() else encode(column)[0] for column in frame]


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


def narrowed(codes: Ints) -> Ints:
    """In the fewest bytes, for sorting and for fetching out of order. Arithmetic on them can overflow."""
    return codes.astype(np.min_scalar_type(-1 - int(codes.max(initial=0))))


def stable_order(codes: Ints) -> Ints:
    """Numpy sorts keys of 16 bits by radix, which is several times as fast."""
    return np.argsort(narrowed(codes), kind="stable")


def grouped(group: Ints, size: int = 0) -> tuple[Ints, Ints]:
    """The positions by group, and where each group's begin: g has `order[bounds[g] : bounds[g + 1]]`."""
    return stable_order(group), starts(np.bincount(group, minlength=size))


def each_group(group: Ints) -> Iterator[tuple[int, Ints]]:
    """Each group that occurs, and its positions, both rising."""
    order, bounds = grouped(group)
    for number in np.flatnonzero(np.diff(bounds)).tolist():
        yield number, order[bounds[number] : bounds[number + 1]]


def ranks(group: Ints) -> Ints:
    """How many earlier entries have each entry's group."""
    (order, bounds), rank = grouped(group), np.empty(len(group), np.intp)
    rank[order] = np.arange(len(group)) - bounds[group[order]]
    return rank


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
