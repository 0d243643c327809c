"""Songs whose F0 is known by construction."""

import numpy as np
import soundfile

from notemill.dsp.remix import at_level
from notemill.dsp.voice import Singer, sing
from notemill.music import RATE_HZ, Notes, midi_to_hz


def tune(seed, duration_s, centre=62):
    rng = np.random.default_rng(seed)
    lengths_s = rng.choice([0.25, 0.4, 0.7], int(4 * duration_s))
    onsets_s = 0.3 + np.r_[0, np.cumsum(lengths_s + 0.5 * (rng.random(len(lengths_s)) < 0.25))[:-1]]
    notes = Notes.of(onsets_s, onsets_s + lengths_s, centre + rng.integers(-5, 6, len(onsets_s)))
    return notes[notes.release_s < duration_s - 0.2]


def sung(seed, duration_s=6, centre=62, **singer):
    """Audio, and its F0 a frame."""
    return sing(tune(seed, duration_s, centre), duration_s * RATE_HZ, Singer(**singer), np.random.default_rng(seed))


def tone(hz, duration_s=1.0, harmonics=6):
    times_s = np.arange(round(duration_s * RATE_HZ)) / RATE_HZ
    partials = [np.sin(2 * np.pi * k * hz * times_s) / k for k in range(1, harmonics + 1) if k * hz < RATE_HZ / 2]
    return (0.2 * np.sum(partials, axis=0)).astype(np.float32)


def chords(seed, duration_s=6):
    """A fading chord of four random notes every half second."""
    rng, fade = np.random.default_rng([seed, 1]), np.exp(-np.arange(RATE_HZ // 2) / 6000).astype(np.float32)
    pitches = [rng.choice(np.arange(43, 74), 4, replace=False) for _ in range(2 * duration_s)]
    return np.concatenate([sum(tone(hz, 0.5) for hz in midi_to_hz(chord)) * fade / 4 for chord in pitches])


def song(seed, duration_s=6, **options):
    """The lead, a backing as loud as it, and the lead's F0."""
    lead, f0_hz = sung(seed, duration_s, **options)
    return lead, at_level(chords(seed, duration_s), lead, 0), f0_hz


def write(path, *channels):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.stack(channels, axis=1), RATE_HZ, subtype="FLOAT")
    return path
