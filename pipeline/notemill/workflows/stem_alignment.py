"""Align a stem's file to its mix's."""

from __future__ import annotations

import posixpath

from notemill import storage
from notemill.dsp import stem_alignment
from notemill.dsp.stem_alignment import StemAlignment, StemMismatchError
from notemill.errors import UsageError
from notemill.formats.audio import read_audio


def align_stem(mix: storage.Location, stem: storage.Location, out: storage.Location | None = None) -> StemAlignment:
    """Find where each 10 ms of a stem falls in its mix, and write `stem seconds,mix seconds,confidence` to `out`.

    Confidence is 0 where the mix lacks that part of the stem. A stem of another song raises InputError.
    """
    if out is not None:
        if not str(out).lower().endswith(".csv"):
            raise UsageError(f"{out}: a stem's alignment is written as a table. End the name in .csv.")
        storage.require_folder(posixpath.dirname(storage.absolute(out)))
    try:
        alignment = stem_alignment.align_stem(read_audio(mix), read_audio(stem))
    except StemMismatchError as mismatch:
        raise mismatch.for_files(str(mix), str(stem)) from None
    if out is not None:
        rows = zip(alignment.stem_s.tolist(), alignment.mix_s.tolist(), alignment.confidence.tolist(), strict=True)
        storage.write_bytes(out, "".join("{:.2f},{:.3f},{:.2f}\n".format(*row) for row in rows).encode())
    return alignment
