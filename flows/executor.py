"""Where a job's work is done."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from surveyfill.flows.progress import Advance, Progress
from surveyfill.flows.retry import T, with_retries
from surveyfill.flows.work import Done, Work
from surveyfill.store.records import Manifest


@dataclass(frozen=True)
class Executor:
    """Does all work in this process, one piece after another."""

    progress: Progress

    def retried(self, action: Callable[[], T]) -> T:
        return with_retries(action, self.progress.note)

    def here(self, name: str, action: Callable[[], T], cached: bool = False) -> T:
        """Do a step that must stay in this process."""
        return self.retried(action)

    def anywhere(self, works: Sequence[Work]) -> list[Done]:
        """Do one stage's work, which any process with the store could do."""
        tell = self.teller(works[0].view.job.manifest, works[0].view.name)

        def advance(before: int, done: float, count: int) -> None:
            tell(before + done / max(count, 1), len(works))

        told = (replace(work, advance=partial(advance, before)) for before, work in enumerate(works))
        return self.collected(works, (self.here(work.name, work.perform) for work in told))

    def collected(self, works: Sequence[Work], results: Iterable[Done]) -> list[Done]:
        """Each block counts as it comes back, which is all that is known of work on a cluster."""
        tell, done = self.teller(works[0].view.job.manifest, works[0].view.name), []
        for result in results:
            done.append(result)
            if len(done) < len(works):
                tell(len(done), len(works))
        return done

    def teller(self, run: Manifest, stage: str) -> Callable[[float, int], None]:
        """For a stage that starts now: passes on how many of its pieces are done, and how many there are."""
        start = time.perf_counter()

        def tell(done: float, count: int) -> None:
            self.progress.advanced(Advance(run, stage, done / max(count, 1), time.perf_counter() - start))

        return tell
