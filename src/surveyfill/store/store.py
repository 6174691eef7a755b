"""Files named by their content, and written by atomic rename."""

import hashlib
import json
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import polars as pl
from filelock import BaseFileLock, FileLock
from pydantic import ValidationError

from surveyfill.errors import PassingError, ResourceError
from surveyfill.io_faults import explained, is_there, when_released
from surveyfill.store.records import FORMAT_VERSION, Artifact, Basis, StageRecord

PathName = str | os.PathLike[str]
_MARKER = "store.json"
_FOLDERS = ("objects", "cache", "runs", "locks", "tmp")
_REACH = "Check that its disk or share is there, and that you may read it."


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Store:
    root: Path

    @classmethod
    def open(cls, root: PathName | None, create: bool = False) -> Self:
        """The store at `root`, $SURVEYFILL_STORE or .surveyfill. A new one is for its owner alone."""
        store = cls(Path(root or os.environ.get("SURVEYFILL_STORE") or ".surveyfill").expanduser().absolute())
        with store.explained():
            if not is_there(store.root / _MARKER):
                if not create:
                    raise store.error("there is no store here", "Name one with --store, or make a run first.")
                if not is_there(store.root):
                    store.root.mkdir(mode=0o700, parents=True, exist_ok=True)
                if {path.name for path in store.root.iterdir()} - {*_FOLDERS, _MARKER, "lost+found"}:
                    cause = "this folder holds other files, and is not a surveyfill store"
                    raise store.error(cause, "Name a new or empty folder with --store.")
                store.write_text(store.root / _MARKER, json.dumps({"format_version": FORMAT_VERSION}))
            store._check_format()
        return store

    def error(self, cause: str, remedy: str) -> ResourceError:
        return ResourceError.at(str(self.root), cause, remedy)

    def explained(self) -> AbstractContextManager[None]:
        remedy = "Make room (`surveyfill gc` can) or grant access there, or use --store."
        return explained(self.root, "the store cannot be used", remedy)

    def path(self, artifact: Artifact) -> Path:
        return self.root / artifact.path

    def listing(self, folder: str, suffix: str = "") -> list[Path]:
        """An absent folder is empty. One that cannot be listed is an error, which `Path.glob` would hide."""
        path = self.root / folder
        with explained(path, "the folder cannot be listed", _REACH):
            return [each for each in path.iterdir() if each.name.endswith(suffix)] if is_there(path) else []

    def read(self, path: Path) -> bytes:
        """A file that is known to be absent is empty."""
        with explained(path, "the file cannot be read", _REACH):
            return path.read_bytes() if is_there(path) else b""

    def add(self, name: str, suffix: str, write: Callable[[Path], object]) -> Artifact:
        """Keep what `write` puts in the path that it is given."""
        with self._temporary() as temporary:
            write(temporary)
            return self._keep(temporary, name, suffix, sha256(temporary))

    def add_file(self, name: str, source: Path) -> Artifact:
        """A copy of a file that stood still while it was read."""
        reading = explained(source, "the file cannot be read", "Check that it is there and can be opened.")
        with self._temporary() as temporary:
            with reading:
                state, digest = _state(source), sha256(source)
            shutil.copyfile(source, temporary)
            if (_state(source), sha256(temporary)) != (state, digest):
                remedy = "Run again when it is complete. Write it under another name, and then rename it."
                raise PassingError.at(str(source), "the file changed while it was being read", remedy)
            return self._keep(temporary, name, "", digest)

    def add_table(self, name: str, table: pl.DataFrame) -> Artifact:
        def write(path: Path) -> None:
            # Fixed row groups of one chunk make the bytes the same on any number of threads.
            table.rechunk().write_parquet(path, compression="lz4", statistics=False, row_group_size=1 << 18)

        return self.add(name, ".parquet", write)

    def add_basis(self, basis: Basis) -> Artifact:
        content = basis.model_dump_json().encode()
        return self.add(f"{basis.stage} basis", ".json", lambda path: path.write_bytes(content))

    def table(self, artifact: Artifact) -> pl.DataFrame:
        with self.explained():
            return pl.read_parquet(self.path(artifact), glob=False)

    def basis(self, stage: StageRecord) -> Basis:
        with self.explained():
            return Basis.model_validate_json(self.path(self.verified(stage.basis)).read_bytes())

    def is_intact(self, artifact: Artifact) -> bool:
        with explained(path := self.path(artifact), "the file cannot be read", _REACH):
            return is_there(path) and sha256(path) == artifact.sha256

    def verified(self, artifact: Artifact) -> Artifact:
        if not self.is_intact(artifact):
            remedy = "Restore it from a backup. If the inputs are whole, `surveyfill rerun` remakes the rest."
            raise self.error(f"the stored {artifact.name} ({artifact.path}) is damaged or gone", remedy)
        return artifact

    def cached(self, basis: Artifact) -> StageRecord | None:
        """The stage's record with this basis. One that is absent or damaged gives None."""
        with suppress(ValidationError):
            record = StageRecord.model_validate_json(self.read(self.cache_entry(basis)))
            return record if record.basis == basis else None
        return None

    def cache_entry(self, basis: Artifact) -> Path:
        return self.root / "cache" / f"{basis.sha256}.json"

    def remember(self, record: StageRecord) -> None:
        self.write_text(self.cache_entry(record.basis), record.model_dump_json(indent=1))

    def write_text(self, target: Path, text: str) -> None:
        with self._temporary() as temporary:
            temporary.write_text(text, encoding="utf-8")
            self._commit(temporary, target)

    def lock(self, name: str) -> BaseFileLock:
        """A lock that the system lets go of when its process dies."""
        return FileLock(self._folder(self.root / "locks") / name, mode=self._mode & 0o666)

    def _check_format(self) -> None:
        try:
            version = int(json.loads((self.root / _MARKER).read_bytes())["format_version"])
        except (ValueError, KeyError, TypeError):
            remedy = "Restore it from a backup, or name another store with --store."
            raise self.error(f"the store's {_MARKER} is damaged", remedy) from None
        if version > FORMAT_VERSION:
            cause = f"the store has format {version}, and this surveyfill reads up to {FORMAT_VERSION}"
            raise self.error(cause, "Upgrade surveyfill, or name another store with --store.")

    @property
    def _mode(self) -> int:
        """Everything in the store gets the permissions of the store's folder, whatever the umask."""
        return stat.S_IMODE(self.root.stat().st_mode)

    def _folder(self, folder: Path) -> Path:
        if not is_there(folder):
            self._folder(folder.parent)
            with suppress(FileExistsError):
                # Windows takes the mode 0o700 as access for the owner alone, which `chmod` does not undo.
                folder.mkdir()
                folder.chmod(self._mode)
        return folder

    def _keep(self, temporary: Path, name: str, suffix: str, digest: str) -> Artifact:
        artifact = Artifact(name=name, path=f"objects/{digest[:2]}/{digest}{suffix}", sha256=digest)
        if not self.is_intact(artifact):
            self._commit(temporary, self.path(artifact))
        return artifact

    def _commit(self, temporary: Path, target: Path) -> None:
        with when_released(lambda: temporary.open("r+b"), temporary) as file:
            os.fsync(file.fileno())
        temporary.chmod(self._mode & 0o666)
        self._folder(target.parent)
        when_released(lambda: temporary.replace(target), target)

    @contextmanager
    def _temporary(self) -> Iterator[Path]:
        with self.explained():
            path = self._folder(self.root / "tmp") / secrets.token_hex(8)
            try:
                yield path
            finally:
                # What another program still holds is left to `gc`.
                with suppress(OSError):
                    path.unlink(missing_ok=True)


def _state(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
