"""Paths that stand for a different file in each wave."""

import glob
import os
import re
import unicodedata
from datetime import date
from pathlib import Path

from surveyfill.errors import ResourceError, suggest

_DATE = re.compile(r"\{date(?::([^{}]+))?\}")


def find_file(pattern: str, day: date, place: str) -> Path:
    """`{date}` or `{date:%Y-%m}` is the day; of the files that a glob matches, the last modified is taken."""
    path = Path(_DATE.sub(lambda found: day.strftime(found[1] or "%Y-%m-%d"), pattern))
    # A spec's accents are composed as it is read, and a name from macOS may have them apart.
    if not path.exists() and (apart := Path(unicodedata.normalize("NFD", str(path)))).exists():
        path = apart
    if not path.exists():
        # The folders that exist are taken as they are spelled, brackets and all.
        root = next(folder for folder in path.parents if folder.exists())
        rest = str(path.relative_to(root))
        if not re.search(r"[*?[]", rest):
            beside = sorted(entry.name for entry in path.parent.glob(f"*{glob.escape(path.suffix)}"))
            hint = suggest(path.name, beside) if beside else "A path in a spec is relative to the spec."
            raise ResourceError.at(place, f"there is no file {path}", hint)
        found = [root / name for name in glob.glob(rest, root_dir=root)]  # noqa: PTH207 (it skips hidden files)
        if not (files := [file for file in found if file.is_file()]):
            raise ResourceError.at(
                place, f"no file matches {path}", "Check the pattern, and that the wave has arrived."
            )
        path = max(files, key=lambda file: (file.stat().st_mtime_ns, file.name))
    if not (path.is_file() or path.is_dir()) or not os.access(path, os.R_OK):
        remedy = "Name a file, or a folder of Parquet files, that you may read."
        raise ResourceError.at(place, f"{path} is not a file that can be read", remedy)
    return path
