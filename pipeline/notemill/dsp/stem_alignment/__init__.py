"""Place a stem on the clock of the mix that contains it."""

from notemill.dsp.stem_alignment.alignment import StemAlignment, StemMismatchError, align_stem

__all__ = ["StemAlignment", "StemMismatchError", "align_stem"]
