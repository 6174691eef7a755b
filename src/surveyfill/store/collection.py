"""Freeing what no kept run needs."""

from collections import Counter
from dataclasses import dataclass

from surveyfill.errors import listed
from surveyfill.store.history import GATEWAY, History
from surveyfill.store.records import Manifest


@dataclass(frozen=True)
class Collected:
    forgotten: list[str]
    kept: int
    files: int
    bytes: int


def collect(history: History, keep: int | None, dry_run: bool) -> Collected:
    """With `keep`, runs are forgotten but for that many of each name, and its last completed one."""
    store = history.store
    with store.explained(), store.lock(GATEWAY):
        if at_work := history.at_work():
            raise store.error(
                f"nothing was freed, because {listed(at_work)} is running", "Try again when it has ended."
            )
        # A manifest that cannot be read stops this, since what it needs cannot be known.
        runs = [history.read(run_id) for run_id in history.ids()]
        kept = runs if keep is None else _newest(runs, keep)
        forgotten = sorted({run.run_id for run in runs} - {run.run_id for run in kept})
        needed = {store.path(artifact) for run in kept for artifact in run.stored()}
        needed |= {store.root / f"cache/{stage.basis.sha256}.json" for run in kept for stage in run.stages}
        # In this order nothing is left pointing at a file that is gone, wherever the work stops.
        spare = [history.path(run_id) for run_id in forgotten]
        for pattern in ("cache/*.json", "objects/*/*", "tmp/*", "locks/*.run"):
            spare += [path for path in store.root.glob(pattern) if path not in needed]
        size = sum(path.stat().st_size for path in spare)
        for path in () if dry_run else spare:
            path.unlink(missing_ok=True)
    return Collected(forgotten, len(kept), len(spare), size)


def _newest(runs: list[Manifest], keep: int) -> list[Manifest]:
    seen, completed, kept = Counter[str](), set[str](), []
    for run in runs:
        seen[run.name] += 1
        is_last_good = run.status == "completed" and run.name not in completed
        if is_last_good:
            completed.add(run.name)
        if is_last_good or seen[run.name] <= keep:
            kept.append(run)
    return kept
