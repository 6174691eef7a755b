"""The system's refusals as our errors, and which of them may pass."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from surveyfill.errors import PassingError, ResourceError

_PASSING = {"EIO", "ESTALE", "EAGAIN", "EBUSY", "EINTR", "ETIMEDOUT", "ECONNRESET", "ENETDOWN", "EHOSTDOWN"}


@contextmanager
def explained(place: object, failure: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:
        # Polars gives the system's number only in its message.
        quoted = re.search(r"os error (\d+)", str(error))
        number = int(quoted[1]) if quoted else getattr(error, "errno", None)
        if number is None and not isinstance(error, OSError):
            raise
        kind = PassingError if errno.errorcode.get(number or 0) in _PASSING else ResourceError
        raise kind.at(str(place), f"{failure}: {os.strerror(number) if number else error}", remedy) from None
