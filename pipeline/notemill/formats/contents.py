"""Tell what a file is from its first bytes, since extensions lie."""

from __future__ import annotations

import re

from notemill.errors import InputError
from notemill.storage import Location

HEAD_BYTES = 4096

_AGAIN = "Download or copy the file again"
_RIGHT_FILE = "Check that this is the right file"
_SIGNATURES = (
    (rb"(?i)(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body)", "an HTML web page", _AGAIN),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the real file with `git lfs pull`"),
    (rb"(\.\./)*\.git/annex/|/annex/objects/", "a git-annex pointer", "Fetch the real file with `git annex get`"),
    (rb"\x00\x05\x16\x07", "a macOS resource fork", "Use the file of the same name without `._`"),
    (rb"MThd[\x00\x06]|RIFF....RMID", "a MIDI file", 'To make audio from it, use a source of kind "midi"'),
    (rb"(RIF[FX]|RF64)....WAVE|FORM....AIF|fLaC\x00|OggS\x00|ID3[\x02-\x04]|....ftyp", "a recording", _RIGHT_FILE),
    (rb"PK\x03\x04.*(xl/|opendocument\.spreadsheet)|\xd0\xcf\x11\xe0", "a spreadsheet", "Save it as CSV"),
    (rb"PK\x03\x04|\x1f\x8b\x08|Rar!\x1a|7z\xbc\xaf", "a compressed archive", "Unpack it first"),
    (rb"%PDF-", "a PDF document", _RIGHT_FILE),
    (rb"\{\\rtf", "a rich text document", "Save it as plain text"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", _RIGHT_FILE),
)


def refuse_other_kinds(path: Location, head: bytes, *, wanted: str) -> None:
    """Raise InputError if `head` shows the file to be empty or something other than `wanted`, as in "a recording"."""
    if not head:
        raise InputError(path, "the file is empty (0 bytes)", _AGAIN, "empty")
    for pattern, kind, remedy in _SIGNATURES:
        if re.match(pattern, head[:HEAD_BYTES], re.DOTALL):
            if kind == wanted:
                return
            raise InputError(path, f"this is {kind}, not {wanted}", remedy, "wrong_format")
