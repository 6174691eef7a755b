"""Libraries that a later stage needs, imported while the earlier stages compute."""

import sys
import threading
from contextlib import suppress
from importlib import import_module

from surveyfill.schemas.spec import Spec

# The stage imports the same module of ours, and so waits for it. Two threads that entered one library by
# different modules could each be given a part of it that is only half loaded.
_PLOTS = "surveyfill.report.drawing"


def preload(spec: Spec) -> None:
    if spec.outputs.report and _PLOTS not in sys.modules:
        threading.Thread(target=_load, args=(_PLOTS,)).start()


def _load(module: str) -> None:
    # The stage meets the fault again when it imports the module itself, and then it is recorded.
    with suppress(Exception):
        import_module(module)
