"""Independent pieces of work on several cores. Numpy, scipy and polars let other threads run meanwhile."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from functools import cached_property
from typing import Any, TypeVar

import polars as pl

T = TypeVar("T")
R = TypeVar("R")

# The interpreter runs one thread at a time, so more would mostly wait, each with its own arrays.
_MOST_THREADS = 4
# Work on fewer numbers than this is over before a thread would pay.
_WORTHWHILE = 200_000


class unlocked_property(cached_property[T]):
    """Python 3.11's `cached_property` has one lock for all instances, so threads would compute it in turn."""

    def __init__(self, func: Callable[[Any], T]) -> None:
        super().__init__(func)
        self.lock = nullcontext()


def side_by_side(work: Callable[[T], R], pieces: Iterable[T], size: int) -> Iterator[R]:
    """`map`, for pieces that each go through about `size` numbers, on as many threads as polars has.

    The pieces are made in the caller's thread, and only a few ahead. The results come in their order.
    """
    threads = min(pl.thread_pool_size(), _MOST_THREADS)
    if threads == 1 or size < _WORTHWHILE:
        yield from map(work, pieces)
        return
    started: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for piece in pieces:
            # The context holds numpy's settings for floating-point errors.
            started.append(pool.submit(copy_context().run, work, piece))
            if len(started) > threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
