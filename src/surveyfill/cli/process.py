"""Settings of the whole process, which the command may make and the Python functions may not."""

import atexit
import ctypes
import gc
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

# No command needs these. Wherever they are installed pandera loads them, which takes half a second.
_EXTRAS = ("pandas", "hypothesis")


def tune() -> None:
    """Call it before any numeric library is imported."""
    # Imports make many objects and no garbage, and collecting after them costs a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    # What Arrow frees after reading a file then serves for numpy's arrays.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # The stages use one thread of BLAS, and its others would only spin as they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # While one thread runs Python, another waits this long after each operation on an array or a file.
    sys.setswitchinterval(0.0005)


def _keep_freed_memory() -> None:
    """Glibc gives each large array's pages back at once, and to fetch them again costs a third of a run.

    With one heap for all threads and all sizes, whatever is freed serves the next array.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        mallopt(mmap_max, 0)
        mallopt(arena_max, 1)
        mallopt(trim_threshold, 512 << 20)
        # Pages that are kept gain little by being huge, and a virtual machine is slow to supply huge ones.
        os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")


def without_extras() -> None:
    """Go on as if these were not installed."""
    sys.meta_path[:] = [_BlindToExtras if finder is PathFinder else finder for finder in sys.meta_path]


class _BlindToExtras(PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, *arguments: Any, **options: Any) -> ModuleSpec | None:
        return None if fullname in _EXTRAS else super().find_spec(fullname, *arguments, **options)
