"""The tables that every stage of a job reads, and its weighting, kept in memory from stage to stage."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from surveyfill.replication.design import SampleDesign
from surveyfill.run_data.weighting_inputs import stored_design
from surveyfill.store.records import Artifact
from surveyfill.store.store import Store
from surveyfill.weighting.problem import Weighed

_HELD = ("sample", "design")
_WRITERS = 3


class HeldTables:
    """A held table is in one chunk, so that no sum depends on whether it was computed or read back."""

    def __init__(self, store: Store) -> None:
        self._store, self._tables = store, dict[str, pl.DataFrame]()
        self.weighed = Weighed()
        self._design: tuple[pl.DataFrame, SampleDesign] | None = None

    def __reduce__(self) -> tuple[Callable[[Store], "HeldTables"], tuple[Store]]:
        """The tables stay behind when a job is sent to another process."""
        return HeldTables, (self._store,)

    def add_all(self, tables: Iterable[tuple[str, pl.DataFrame]]) -> list[Artifact]:
        """Each is written, hashed and flushed while the next is made. All are on disk when this returns."""
        with ThreadPoolExecutor(_WRITERS) as writers:
            writing = [writers.submit(self._add, name, table) for name, table in tables]
            return [each.result() for each in writing]

    def design(self, table: pl.DataFrame) -> SampleDesign:
        if self._design is None or self._design[0] is not table:
            self._design = table, stored_design(table)
        return self._design[1]

    def held(self, artifact: Artifact) -> pl.DataFrame | None:
        return self._tables.get(artifact.sha256)

    def _add(self, name: str, table: pl.DataFrame) -> Artifact:
        if name not in _HELD:
            return self._store.add_table(name, table)
        artifact = self._store.add_table(name, table := table.rechunk())
        self._tables[artifact.sha256] = table
        return artifact

    def read(self, artifact: Artifact) -> pl.DataFrame:
        if artifact.name not in _HELD:
            return self._store.table(artifact)
        if artifact.sha256 not in self._tables:
            self._tables[artifact.sha256] = self._store.table(artifact).rechunk()
        return self._tables[artifact.sha256]
