"""Who is told how a run is getting on."""

from collections.abc import Callable
from dataclasses import dataclass

from surveyfill.errors import Warn, ignore
from surveyfill.store.records import Manifest, StageRecord

# Between two lines of a log, a stage has taken this many more seconds, and done this much more of its work.
SECONDS_APART, SHARE_APART = 10, 0.1


@dataclass(frozen=True)
class Advance:
    """How far a stage has got."""

    run: Manifest
    stage: str
    share: float  # of its steps, estimates or blocks
    seconds: float

    @property
    def percent(self) -> str:
        return f"{int(round(100 * self.share, 6))}% done"


@dataclass(frozen=True)
class Progress:
    """By default, no one. `advanced` may be called thousands of times in a stage."""

    note: Warn = ignore
    finished: Callable[[Manifest, StageRecord], None] = lambda run, stage: None
    advanced: Callable[[Advance], None] = lambda advance: None


class Milestones:
    """The advances that are worth a line in a log: ten at most for a stage, and none for a short one."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], tuple[float, float]] = {}

    def is_one(self, advance: Advance) -> bool:
        key = advance.run.run_id, advance.stage
        seconds, share = self._last.get(key, (0, -SHARE_APART))
        if advance.seconds < seconds + SECONDS_APART or not share + SHARE_APART <= advance.share < 1:
            return False
        self._last[key] = advance.seconds, advance.share
        return True
