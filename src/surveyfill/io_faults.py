"""The system's refusals as our errors, and which of them may pass."""

import errno
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import polars as pl

from surveyfill.errors import PassingError, ResourceError

T = TypeVar("T")
_PASSING = {"EIO", "ESTALE", "EAGAIN", "EBUSY", "EINTR", "ETIMEDOUT", "ECONNRESET", "ENETDOWN", "EHOSTDOWN"}
# Windows' own numbers, as in winerror.h. They are not those of errno.
_WINDOWS_IN_USE = (32, 33, 1224)
_WINDOWS_PASSING = {
    **dict.fromkeys(_WINDOWS_IN_USE, "The file is in use by another program"),
    **dict.fromkeys([53, 59, 64, 121, 1231], "The network does not answer"),
    1117: "Input/output error",
}
_WINDOWS_LASTING = {
    **dict.fromkeys([2, 3], "No such file or directory"),
    5: "Access is denied",
    **dict.fromkeys([39, 112], "The disk is full"),
}
_CLOSE = "Close the file in the program that has it open, such as Excel, and try again."
# In seconds. A virus scanner lets go of a new file within these.
MOMENTS = (0.05, 0.2, 0.5, 1, 2)


@contextmanager
def explained(place: object, failure: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:
        # Polars gives the system's number only in its message.
        quoted = re.search(r"os error (\d+)", str(error))
        if not quoted and not isinstance(error, OSError):
            raise
        number = int(quoted[1]) if quoted else getattr(error, "errno", None)
        if code := number if quoted and sys.platform == "win32" else getattr(error, "winerror", None):
            passes = code in _WINDOWS_PASSING
            meaning = (_WINDOWS_PASSING | _WINDOWS_LASTING).get(code, str(error))
            remedy = _CLOSE if code in _WINDOWS_IN_USE else remedy
        else:
            passes = errno.errorcode.get(number or 0) in _PASSING
            meaning = os.strerror(number) if number else str(error)
        kind = PassingError if passes else ResourceError
        raise kind.at(str(place), f"{failure}: {meaning}", remedy) from None


def when_released(action: Callable[[], T], place: Path) -> T:
    """Change a file or a folder. Windows refuses that while any program has it, or a file in it, open.

    The same step is repeated, since a file that was written anew would be held by a scanner anew.
    """
    for seconds in MOMENTS:
        with suppress(PermissionError):
            return action()
        time.sleep(seconds)
    try:
        return action()
    except PermissionError:
        cause = "a file there is open in another program, or may not be changed"
        raise PassingError.at(str(place), cause, f"{_CLOSE} If none has, grant access there.") from None


def is_there(path: Path) -> bool:
    """False only if it is known to be absent. `Path.exists` says so too of what lies behind a broken link."""
    try:
        path.stat()
    except FileNotFoundError:
        for link in (path, *path.parents):
            if link.is_symlink() and not link.exists():
                cause = f"this is a link to {link.readlink()}, which cannot be reached"
                remedy = "Mount the share that it leads to, or mend the link."
                raise ResourceError.at(str(link), cause, remedy) from None
        return False
    return True
