"""The feature sets of the published methods. Each is imported when it is first computed."""

from functools import partial

from notemill import registry
from notemill.dsp.feature_set import FeatureSet
from notemill.music import Array


def _compute(reference: str, audio: Array) -> Array:
    values = registry.load(reference)(audio)
    return values[:, None] if values.ndim == 1 else values


def _feature_set(reference: str, width: int, meaning: str, *, unit: str = "full scale") -> FeatureSet:
    return FeatureSet(partial(_compute, f"dsp.{reference}"), width, "float16", unit, meaning)


FEATURE_SETS: dict[str, FeatureSet] = {
    "stft_8k": _feature_set(
        "short_time:narrowband_spectra", 513, "STFT magnitudes from 0 to 4 kHz, through a 128 ms Hann window"
    ),
    "semitone_spectra": _feature_set(
        "costantini_features:semitone_spectra",
        85,
        "Mean magnitude in each semitone from MIDI pitch 24 to 107 (64 ms Hann window), then the sum of all STFT bins",
    ),
    "octave_powers": _feature_set(
        "pishdadian_features:octave_powers", 9, "The root of the power in each of the piano's nine octaves"
    ),
    "constant_q": _feature_set(
        "constant_q:constant_q", 480, "Constant-Q magnitudes, five a semitone; the third is MIDI pitch 21"
    ),
    "hammer_noise": _feature_set(
        "paper_onsets:hammer_noise", 1, "Mean rise of the log spectrum, less its running median", unit="nepers"
    ),
}
