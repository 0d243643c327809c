"""Show a decoder an audio file with its outer faults mended, without copying or changing the file."""

from __future__ import annotations

import re
import struct
from typing import BinaryIO

_SOUNDFILE_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b".snd", b"caff", b"NIST")
_MPEG_WAVE_FORMATS = (0x50, 0x55)
_UNKNOWN_SIZE = 0xFFFFFFFF
_LARGEST_OGG_PAGE = 65_307
_ASF_HEADER = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
_ASF_DATA = bytes.fromhex("3626b2758e66cf11a6d900aa0062ce6c")
_ASF_PADDING = bytes.fromhex("74d40618dfca0945a4ba9aabcb96aae8")
_TRAILER = re.compile(rb"\x00?(TAG|ID3|APETAGEX)")
_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")


class AudioFile:
    """A seekable view of a file. It has no name, so a decoder can judge it by its contents alone."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._start, self._position = file, 0, 0
        self._patches: dict[int, bytes] = {}
        self.size = file.seek(0, 2)
        self.repairs: list[str] = []
        self.ogg_clock = 0  # the sample count on the last page
        self._skip_leading_tags()
        magic = self.peek(0, 4)
        # MPEG audio goes to FFmpeg: libsndfile stops at a guessed length, and its decoder writes to stderr.
        self.suits_soundfile = magic in _SOUNDFILE_MAGIC
        self.suits_ffmpeg = magic != b"RIFX"  # FFmpeg reads big-endian WAV as noise.
        if magic in (b"RIFF", b"RIFX") and self.peek(8, 4) == b"WAVE":
            self._mend_wave("<" if magic == b"RIFF" else ">")
        elif self._stated_size(magic) > self.size:
            self.repairs.append("the file is shorter than its header says; read what is there")
        elif magic == b"OggS":
            self._inspect_ogg()
        elif self.peek(0, 16) == _ASF_HEADER:
            self._mend_asf()

    def peek(self, position: int, n_bytes: int) -> bytes:
        if position >= self.size:
            return b""
        self._file.seek(self._start + position)
        data = self._file.read(min(n_bytes, self.size - position))
        for at, patch in self._patches.items():
            first, last = max(at, position), min(at + len(patch), position + len(data))
            if first < last:
                data = data[: first - position] + patch[first - at : last - at] + data[last - position :]
        return data

    def read(self, n_bytes: int) -> bytes:
        data = self.peek(self._position, n_bytes)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if not 0 <= position < 2**63:
            return -1  # Decoders probe with impossible seeks, and cannot catch an exception.
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def _skip_leading_tags(self) -> None:
        while (tag := self.peek(0, 10)).startswith(b"ID3") and len(tag) == 10:
            length = 10 + sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1])) + 10 * bool(tag[5] & 0x10)
            if length >= self.size:
                return
            self._start += length
            self.size -= length

    def _stated_size(self, magic: bytes) -> int:
        """The size in an AIFF, RF64 or Wave64 header; 0 for other formats."""
        if magic == b"FORM":
            return int.from_bytes(self.peek(4, 4))
        position = {b"RF64": 20, b"riff": 16}.get(magic)
        return int.from_bytes(self.peek(position, 8), "little") if position else 0

    def _mend_wave(self, order: str) -> None:
        position = 12
        while len(header := self.peek(position, 10)) >= 8:
            name, length = struct.unpack(order + "4sI", header[:8])
            if name == b"fmt " and len(header) == 10:
                self.suits_soundfile = struct.unpack(order + "H", header[8:])[0] not in _MPEG_WAVE_FORMATS
            if name == b"data":
                self._mend_wave_length(order, position + 8, length)
            if name == b"data" or not name.strip(b"\x00"):
                return
            position += 8 + length + length % 2

    def _mend_wave_length(self, order: str, start: int, declared: int) -> None:
        """A recorder that streams or crashes leaves the length at zero, at its maximum, or out of date."""
        present = self.size - start
        if declared > present:
            if declared < 0x7FFF0000:  # Anything above stands for "unknown".
                self.repairs.append(f"the file is cut short: read the {present / declared:.0%} that is there")
        elif present - declared > (1024 if declared else 0) and not self._is_metadata(order, start + declared):
            self.repairs.append("the header gives too short a length; read to the end of the file")
            self._patches[start - 4] = struct.pack(order + "I", min(present, _UNKNOWN_SIZE))
            self.suits_soundfile &= present < _UNKNOWN_SIZE
        self._patches[4] = struct.pack(order + "I", min(self.size - 8, _UNKNOWN_SIZE))

    def _is_metadata(self, order: str, position: int) -> bool:
        for at in (position, position + 1):  # with and without a padding byte
            header = self.peek(at, 9)
            if _TRAILER.match(header):
                return True
            is_named = len(header) >= 8 and _CHUNK_NAME.match(header)
            if is_named and at + struct.unpack(order + "I", header[4:8])[0] <= self.size:
                return True
        return False

    def _mend_asf(self) -> None:
        """Tag editors can leave the tail of an old header ahead of the audio; present it as padding."""
        header_length = int.from_bytes(self.peek(16, 8), "little")
        n_stray = self.peek(header_length, 1 << 20).find(_ASF_DATA)
        if n_stray >= 24:
            self._patches[header_length] = _ASF_PADDING + struct.pack("<Q", n_stray)
            self.repairs.append("ignored stray bytes after the header")

    def _inspect_ogg(self) -> None:
        tail = self.peek(max(0, self.size - 2 * _LARGEST_OGG_PAGE), 2 * _LARGEST_OGG_PAGE)
        page = tail[tail.rfind(b"OggS\x00") :]
        if len(page) < 27:
            return
        # libsndfile stops after the first of several chained streams, which differ in serial number.
        self.suits_soundfile = page[14:18] == self.peek(14, 4)
        self.ogg_clock = int.from_bytes(page[6:14], "little", signed=True)
        length = 27 + page[26] + sum(page[27 : 27 + page[26]])
        if len(page) < length or not page[5] & 0x04:
            self.repairs.append("the stream has no end mark, so it may be cut short; read what is there")
