"""Signals that ask a process to end, as exceptions, so that a run can record what stopped it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# SIGHUP comes when the terminal closes, and SIGBREAK is Ctrl-Break on Windows.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class Terminated(BaseException):
    def __init__(self, number: int) -> None:
        self.signal = number


@contextmanager
def stoppable() -> Iterator[None]:
    """The process still ends by the signal, once all is put away. A caller's own handlers stay."""

    def terminate(number: int, _: object) -> None:
        raise Terminated(number)

    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, terminate)
        yield
    except Terminated as stop:
        if stop.signal in taken:
            signal.signal(stop.signal, signal.SIG_DFL)
            signal.raise_signal(stop.signal)
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def is_stop(error: BaseException) -> bool:
    """A panic in polars is no Exception either, but is a bug."""
    return not isinstance(error, Exception) and type(error).__name__ != "PanicException"


def stopped_by(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Ctrl-C"
    # Within a flow, Prefect's own handler raises an exception with the same attribute as ours.
    number = getattr(error, "signal", None)
    return signal.Signals(number).name if number else f"the calling program ({type(error).__name__})"
