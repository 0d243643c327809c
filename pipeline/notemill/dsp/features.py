"""Every feature set that a corpus can store, by column name."""

from notemill.dsp import paper_features, spectra
from notemill.dsp.feature_set import FeatureSet

FEATURE_SETS: dict[str, FeatureSet] = {
    "spectra": FeatureSet(
        spectra.pitch_spectra,
        spectra.WIDTH,
        "uint8",
        unit="0.62 dB",
        meaning="Log magnitudes, three a semitone: 258 from MIDI pitch 20 (160 ms window), then 252 from 35 (48 ms)",
    ),
    **paper_features.FEATURE_SETS,
}
