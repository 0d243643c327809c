"""Align a stem's file to its mix's."""

from __future__ import annotations

from notemill import storage
from notemill.dsp.stem_alignment import StemAlignment, StemMismatchError, align_stem
from notemill.errors import UsageError
from notemill.formats.audio import read_audio


def align_stem_files(mix: storage.Location, stem: storage.Location, out: storage.Location) -> StemAlignment:
    """Write `stem seconds,mix seconds,confidence` for every 10 ms of the stem, with no header.

    Confidence is 0 where the mix lacks that part of the stem. A stem of another song raises InputError.
    """
    if storage.absolute(out) in (storage.absolute(mix), storage.absolute(stem)):
        raise UsageError(f"{out}: the table would replace one of the recordings. Give --out a name ending in .csv.")
    try:
        alignment = align_stem(read_audio(mix), read_audio(stem))
    except StemMismatchError as mismatch:
        raise mismatch.for_files(str(mix), str(stem)) from None
    rows = zip(alignment.stem_s.tolist(), alignment.mix_s.tolist(), alignment.confidence.tolist(), strict=True)
    storage.write_bytes(out, "".join("{:.2f},{:.3f},{:.2f}\n".format(*row) for row in rows).encode())
    return alignment
