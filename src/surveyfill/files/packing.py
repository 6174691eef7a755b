"""Compressed files, opened as what they hold."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

from surveyfill.errors import listed
from surveyfill.files.contents import File

# Past this, a small file would fill the memory.
_MOST_BYTES = 8 << 30
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _zstd(stream: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.BufferReader(stream.read()), "zstd")


_STREAMS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
    (b"\x28\xb5\x2f\xfd",): _zstd,
}


def unpacked(file: File) -> File:
    start = file.content(8)
    unpack = next((opener for marks, opener in _STREAMS.items() if start.startswith(marks)), None)
    if unpack is None and not start.startswith(b"PK\x03\x04"):
        return file
    with file.open() as packed:
        try:
            stream = unpack(packed) if unpack else _only_member(zipfile.ZipFile(packed), file)
            if stream is None:
                return file
            content = _all_of(stream, file)
        except _DAMAGE:
            raise file.damaged() from None
    return replace(file, open=lambda: io.BytesIO(content))


def _only_member(archive: zipfile.ZipFile, file: File) -> IO[bytes] | None:
    """None for a workbook, which is a zip archive too."""
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return None
    members = [
        member
        for member in archive.infolist()
        if not member.filename.endswith(("/", ".DS_Store")) and not member.filename.startswith("__MACOSX")
    ]
    if len(members) != 1:
        held = listed([member.filename for member in members]) or "nothing"
        raise file.error(f"is an archive of {held}", "Unpack it, and name the one file to read.")
    if members[0].flag_bits & 1:
        raise file.error("has a password", "Unpack it, and name the file that it holds.")
    return archive.open(members[0])


def _all_of(stream: IO[bytes], file: File) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 20):
        if content.write(block) and content.tell() > _MOST_BYTES:
            raise file.error(f"unpacks to over {_MOST_BYTES >> 30} GB", "Save it as Parquet.")
    return content.getvalue()
