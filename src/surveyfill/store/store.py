"""Files named by their content, and written by atomic rename."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import polars as pl
from pydantic import ValidationError

from surveyfill.errors import ResourceError
from surveyfill.store.records import FORMAT_VERSION, Artifact, StageRecord

_MARKER = "store.json"
_FOLDERS = ("objects", "cache", "runs", "tmp")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Store:
    root: Path

    @classmethod
    def open(cls, root: str | os.PathLike[str] | None) -> Self:
        """The store at `root`, $SURVEYFILL_STORE or .surveyfill. A new one is for its owner alone."""
        store = cls(Path(root or os.environ.get("SURVEYFILL_STORE") or ".surveyfill").expanduser().absolute())
        with store._explained():
            store.root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not (store.root / _MARKER).exists():
                if {path.name for path in store.root.iterdir()} - {*_FOLDERS, _MARKER, "lost+found"}:
                    cause = "this folder holds other files, and is not a surveyfill store"
                    raise ResourceError.at(str(store.root), cause, "Name a new or empty folder with --store.")
                store._write_text(_MARKER, json.dumps({"format_version": FORMAT_VERSION}))
            store._check_format()
        return store

    def path(self, artifact: Artifact) -> Path:
        return self.root / artifact.path

    def add(self, name: str, suffix: str, write: Callable[[Path], object]) -> Artifact:
        """Keep what `write` puts in the path that it is given."""
        with self._temporary() as temporary:
            write(temporary)
            digest = sha256(temporary)
            artifact = Artifact(name=name, path=f"objects/{digest[:2]}/{digest}{suffix}", sha256=digest)
            if not self.is_intact(artifact):
                self._commit(temporary, artifact.path)
        return artifact

    def add_file(self, name: str, source: Path) -> Artifact:
        return self.add(name, "", lambda path: shutil.copyfile(source, path))

    def add_table(self, name: str, table: pl.DataFrame) -> Artifact:
        # Fixed row groups of one chunk make the bytes the same on any number of threads.
        whole = table.rechunk()
        return self.add(
            name,
            ".parquet",
            lambda path: whole.write_parquet(
                path, compression="lz4", statistics=False, row_group_size=1 << 18
            ),
        )

    def table(self, artifact: Artifact) -> pl.DataFrame:
        return pl.read_parquet(self.path(artifact), glob=False)

    def is_intact(self, artifact: Artifact) -> bool:
        try:
            return sha256(self.path(artifact)) == artifact.sha256
        except FileNotFoundError:
            return False

    def cached(self, key: str) -> StageRecord | None:
        try:
            record = StageRecord.model_validate_json((self.root / "cache" / f"{key}.json").read_bytes())
        except (FileNotFoundError, ValidationError):
            return None
        return record if record.key == key else None

    def remember(self, record: StageRecord) -> None:
        self._write_text(f"cache/{record.key}.json", record.model_dump_json(indent=1))

    def save_run(self, run_id: str, manifest: str) -> Path:
        return self._write_text(f"runs/{run_id}.json", manifest)

    def _check_format(self) -> None:
        try:
            version = int(json.loads((self.root / _MARKER).read_bytes())["format_version"])
        except (ValueError, KeyError, TypeError):
            remedy = "Restore it from a backup, or name another store with --store."
            raise ResourceError.at(str(self.root), f"the store's {_MARKER} is damaged", remedy) from None
        if version > FORMAT_VERSION:
            cause = f"the store has format {version}, and this surveyfill reads up to {FORMAT_VERSION}"
            raise ResourceError.at(
                str(self.root), cause, "Upgrade surveyfill, or name another store with --store."
            )

    def _write_text(self, relative: str, text: str) -> Path:
        with self._temporary() as temporary:
            temporary.write_text(text, encoding="utf-8")
            return self._commit(temporary, relative)

    def _commit(self, temporary: Path, relative: str) -> Path:
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        target = self.root / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        return temporary.replace(target)

    @contextmanager
    def _temporary(self) -> Iterator[Path]:
        path = self.root / "tmp" / secrets.token_hex(8)
        with self._explained():
            path.parent.mkdir(exist_ok=True)
            try:
                yield path
            finally:
                path.unlink(missing_ok=True)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"the store cannot be written: {error.strerror or error}"
            raise ResourceError.at(
                str(self.root), cause, "Make room or grant access there, or use --store."
            ) from None
