"""What a folder holds. Unlike pathlib's `glob` and `is_file`, nothing here takes a fault for an absence."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from surveyfill.errors import ResourceError
from surveyfill.io_faults import explained

_REMEDY = "Check that its drive or share is connected, and that you may read it."


def entries(folder: Path, place: str) -> list[Path]:
    with explained(place, f"the folder {folder} cannot be listed", _REMEDY), os.scandir(folder) as found:
        return sorted(folder / entry.name for entry in found)


def status(path: Path, place: str) -> os.stat_result | None:
    """Of what any links lead to. None if there is nothing of this name."""
    with explained(place, f"{path} cannot be opened", _REMEDY):
        with suppress(FileNotFoundError, NotADirectoryError):
            return path.stat()
        if path.is_symlink():
            cause = f"{path} is a link to {path.readlink()}, which is not there"
            raise ResourceError.at(place, cause, "Connect its drive or share, or mend or remove the link.")
    return None


def is_folder(entry: Path, place: str) -> bool:
    """Of something that was just listed."""
    if (found := status(entry, place)) is None:
        raise ResourceError.at(place, f"{entry} went away while its folder was read", "Run again.")
    return stat.S_ISDIR(found.st_mode)


def require_readable(path: Path, place: str) -> None:
    # To open a pipe would wait for ever.
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        remedy = "Name a file, or a folder of Parquet files, that you may read."
        raise ResourceError.at(place, f"{path} is not a file that can be read", remedy)
