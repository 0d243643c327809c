"""Decode text as people save it: any byte-order mark, UTF-16, legacy code pages, any line ends."""

from __future__ import annotations

import codecs
import re
import unicodedata

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.contents import refuse_other_kinds
from notemill.storage import Location

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "big5", "cp949", "cp1253", "mac_roman"]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: Location) -> str:
    """A text file's contents with "\\n" line ends."""
    return file_text(path, limits.read_limited(path, limits.MAX_TEXT_BYTES))


def file_text(path: Location, data: bytes) -> str:
    """The text of `data`, which was read from `path`; anything but text is refused."""
    if data:
        refuse_other_kinds(path, data, wanted="text")
    text = decode(data).replace("\ufeff", "").rstrip("\x00\x1a")
    if _CONTROLS.search(text):
        raise InputError(path, "it holds binary data, not text", "Save it as UTF-8 text", "wrong_format")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes) -> str:
    """Bytes as text. Unicode is recognised for certain; a legacy code page is a guess, which never alters ASCII."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    even, odd = data[:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return _decode_legacy(data.removeprefix(codecs.BOM_UTF8))


def _decode_legacy(data: bytes) -> str:
    mixed = data.decode("utf-8", errors="surrogateescape")
    n_stray = len(_STRAY_BYTE.findall(mixed))
    if len(mixed) - len(mixed.encode("ascii", errors="ignore")) > 2 * n_stray:  # UTF-8, edited in an older program
        return _STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", errors="replace"), mixed)
    western = data.decode("cp1252", errors="replace")
    if _reads_as_western(western):
        return western
    from charset_normalizer import from_bytes

    # Columns of digits would drown the few words that tell code pages apart.
    telling = b"\n".join(line for line in data[: 1 << 20].splitlines() if not line.isascii())
    best = from_bytes(telling, cp_isolation=_CODE_PAGES).best()
    return data.decode(best.encoding, errors="replace") if best else western


def _reads_as_western(text: str) -> bool:
    """Western words have accents here and there; other scripts, misread, give runs of them or symbols inside words."""
    for run in re.finditer(r"[^\x00-\x7f]+", text[: 1 << 20]):
        inside_word = text[run.end() : run.end() + 1].isalpha() and text[run.start() - 1 : run.start()].isalpha()
        has_symbol = any(unicodedata.category(char)[0] in "SN" for char in run[0])
        if len(run[0]) > 2 or "\ufffd" in run[0] or "ƒ" in run[0] or (inside_word and has_symbol):
            return False
    return True
