"""Text from bytes, in the encoding that they mark or most likely have."""

import codecs
import re
import unicodedata
from contextlib import suppress

# UTF-32's mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp932"]
_CODE_PAGES += ["gb18030", "cp949", "cp950", "cp850", "mac_roman"]
_FEWEST_BYTES = 8
# What other code pages look like as cp1252: runs of accents, and symbols within words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[A-Za-z][³¹¿¡£¥¯¼¾†‡ˆ‰ƒ„‚¤¦¨¸][a-z]|[a-z][ŽŠŸŒ]")  # noqa: RUF001


def to_text(
    content: bytes, stated: str | None = None, likely: str | None = None, whole: bool = True
) -> tuple[str, str | None]:
    """The text with its accents composed, and its encoding if that was a guess.

    A byte-order mark overrides `stated`. Raises UnicodeError if no encoding fits.
    """

    def decoded(encoding: str) -> str:
        return unicodedata.normalize("NFC", codecs.getincrementaldecoder(encoding)().decode(content, whole))

    if known := next((name for mark, name in _MARKS.items() if content.startswith(mark)), stated):
        return decoded(known), None
    if wide := _unmarked_utf16(content[:1000]):
        return decoded(wide), wide
    with suppress(UnicodeError):
        return decoded("utf-8"), None
    guess = likely or _code_page(content)
    return decoded(guess), guess


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 4 or min(even, odd) > len(start) / 20:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(content: bytes) -> str:
    first = re.search(rb"[\x80-\xff]", content)
    start = content.rfind(b"\n", 0, first.start() if first else 0) + 1
    lines = [line for line in content[start : start + (1 << 20)].splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:500])
    as_utf8 = sample.decode(errors="replace")
    if 2 * as_utf8.count("\ufffd") <= len(as_utf8) - len(as_utf8.encode("ascii", "ignore")):
        raise UnicodeError("UTF-8, with a part in another encoding")
    with suppress(UnicodeError):
        if not _NOT_WESTERN.search(sample.decode("cp1252")):
            return "cp1252"
    if len(sample) - len(sample.decode("ascii", "ignore")) < _FEWEST_BYTES:
        raise UnicodeError("too little text to tell its code page by")
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z]*[\x80-\xff][@-\xff]*", sample)
    best = from_bytes(b" ".join(words), cp_isolation=["cp1252", *_CODE_PAGES]).best()
    if best is None:
        raise UnicodeError("no code page fits")
    return best.encoding
