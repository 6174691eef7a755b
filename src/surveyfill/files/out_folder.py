"""The output folder, which appears whole or not at all."""

import ctypes
import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path

from surveyfill.errors import ResourceError, listed
from surveyfill.io_faults import explained, is_there, when_released

MANIFEST = "manifest.json"
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".~lock.", "~$")
_ELSEWHERE = "Name a new or empty folder with --out."


def check(out: Path) -> None:
    """Refuse a folder that cannot be written, or that holds anything which surveyfill did not write."""
    with _explained(out):
        with suppress(NotADirectoryError):
            is_there(out)
        out = out.resolve()
        nearest = next((folder for folder in out.parents if folder.exists()), out)
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise ResourceError.at(str(out), f"{nearest} is not a folder that can be written to", _ELSEWHERE)
        if not is_there(out):
            return
        if not out.is_dir():
            raise ResourceError.at(str(out), "this is a file, where a folder is needed", _ELSEWHERE)
        names = {path.name for path in out.iterdir() if not path.name.startswith(_LITTER)}
        if foreign := sorted(names - _written(out)):
            cause = f"the folder holds {listed(foreign)}, which surveyfill did not write and will not replace"
            raise ResourceError.at(str(out), cause, "Move that away, or name another folder with --out.")


def publish(files: Mapping[str, Path], out: Path) -> None:
    check(out)
    with _explained(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        _remove_leftovers(out)
        staging = out.with_name(f".{out.name}.{secrets.token_hex(4)}.partial")
        try:
            staging.mkdir()
            for name, source in files.items():
                shutil.copyfile(source, staging / name)
                with when_released(partial((staging / name).open, "r+b"), out) as file:
                    os.fsync(file.fileno())
            if is_there(out):
                shutil.copymode(out, staging)
                _exchange(staging, out)
            else:
                _rename(staging, out, out)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _explained(out: Path) -> AbstractContextManager[None]:
    return explained(out, "the output cannot be written", "Make room or grant access there, or use --out.")


def _remove_leftovers(out: Path) -> None:
    """Of runs that were killed. Each is renamed first, so that a live run cannot publish half of one."""
    kinds = "partial|removed|previous" if is_there(out) else "partial|removed"
    for folder in out.parent.iterdir():
        if re.fullmatch(rf"\.{re.escape(out.name)}\.[0-9a-f]{{8}}\.({kinds})", folder.name):
            with suppress(OSError):
                shutil.rmtree(folder.rename(folder.with_suffix(".removed")))


def _written(out: Path) -> set[str]:
    with suppress(FileNotFoundError, IsADirectoryError, ValueError, LookupError, TypeError):
        manifest = json.loads((out / MANIFEST).read_bytes())
        if manifest["run_id"] and manifest["versions"]["surveyfill"]:
            return {MANIFEST, *(file["name"] for file in manifest["stages"][-1]["outputs"])}
    return set()


def _exchange(new: Path, old: Path) -> None:
    """Replace `old`: in one step where the system can, else leaving `old` absent for a moment."""
    if sys.platform == "linux" and (renameat2 := getattr(ctypes.CDLL(None), "renameat2", None)):
        here, exchange = -100, 2
        if renameat2(here, os.fsencode(new), here, os.fsencode(old), exchange) == 0:
            return
    aside = new.with_suffix(".previous")
    _rename(old, aside, old)
    try:
        _rename(new, old, old)
    except BaseException:
        _rename(aside, old, old)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _rename(source: Path, target: Path, out: Path) -> None:
    when_released(lambda: source.rename(target), out)
