"""Every feature set that a corpus can store, by column name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from notemill import registry
from notemill.dsp import spectra
from notemill.music import Array


@dataclass(frozen=True)
class FeatureSet:
    """A column of `frames`. `compute` turns mono audio at 16 kHz into (frame_count(len(audio)), width) of `dtype`.

    Stored corpora and models depend on a set's values, so a different computation needs a different name.
    """

    compute: Callable[[Array], Array]
    width: int
    dtype: str
    unit: str
    meaning: str


def _of_a_paper(reference: str, width: int, meaning: str, *, unit: str = "full scale") -> FeatureSet:
    """A set whose module is imported when it is first computed."""
    return FeatureSet(partial(_compute, f"dsp.{reference}"), width, "float16", unit, meaning)


def _compute(reference: str, audio: Array) -> Array:
    values = registry.load(reference)(audio)
    return values[:, None] if values.ndim == 1 else values


FEATURE_SETS: dict[str, FeatureSet] = {
    "spectra": FeatureSet(
        spectra.pitch_spectra,
        spectra.WIDTH,
        "uint8",
        unit="0.62 dB",
        meaning="Log magnitudes, three a semitone: 258 from MIDI pitch 20 (160 ms window), then 252 from 35 (48 ms)",
    ),
    "stft_8k": _of_a_paper(
        "short_time:narrowband_spectra", 513, "STFT magnitudes from 0 to 4 kHz, through a 128 ms Hann window"
    ),
    "semitone_spectra": _of_a_paper(
        "papers.costantini:semitone_spectra",
        85,
        "Mean magnitude in each semitone from MIDI pitch 24 to 107 (64 ms Hann window), then the sum of all STFT bins",
    ),
    "octave_powers": _of_a_paper(
        "papers.pishdadian:octave_powers", 9, "The root of the power in each of the piano's nine octaves"
    ),
    "constant_q": _of_a_paper(
        "papers.constant_q:constant_q", 480, "Constant-Q magnitudes, five a semitone; the third is MIDI pitch 21"
    ),
    "hammer_noise": _of_a_paper(
        "papers.onsets:hammer_noise", 1, "Mean rise of the log spectrum, less its running median", unit="nepers"
    ),
}
