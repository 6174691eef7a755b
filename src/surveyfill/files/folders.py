"""What a folder holds. Unlike pathlib's `glob` and `is_file`, nothing here takes a fault for an absence."""

import errno
import os
from pathlib import Path

from surveyfill.errors import ResourceError
from surveyfill.io_faults import explained, is_there

_REMEDY = "Check that its drive or share is connected, and that you may read it."


def entries(folder: Path, place: str) -> list[Path]:
    with explained(place, f"the folder {folder} cannot be listed", _REMEDY), os.scandir(folder) as found:
        return sorted(folder / entry.name for entry in found)


def exists(path: Path, place: str) -> bool:
    with explained(place, f"{path} cannot be opened", _REMEDY):
        try:
            return is_there(path)
        except OSError as error:
            # Windows calls a name with a wildcard invalid.
            if error.errno in (errno.ENOTDIR, errno.EINVAL):
                return False
            raise


def is_folder(entry: Path, place: str) -> bool:
    """Of something that was just listed."""
    if not exists(entry, place):
        raise ResourceError.at(place, f"{entry} went away while its folder was read", "Run again.")
    return entry.is_dir()


def require_readable(path: Path, place: str) -> None:
    # To open a pipe would wait for ever.
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        remedy = "Name a file, or a folder of Parquet files, that you may read."
        raise ResourceError.at(place, f"{path} is not a file that can be read", remedy)
