"""Made-up music, and a plain synthesiser for it, whose right answers are known by construction."""

import numpy as np

from notemill.music import RATE_HZ, Notes, midi_to_hz

MAJOR = np.array([0, 2, 4, 5, 7, 9, 11])


def in_c_major(degrees):
    return 12 * (degrees // 7) + MAJOR[degrees % 7]


def tune(seed, n_beats=120):
    """A wandering melody in uneven rhythm over a bass note on every other beat."""
    rng = np.random.default_rng(seed)
    onsets_s = 0.3 + np.cumsum(rng.choice([0.15, 0.3, 0.3, 0.45], n_beats))
    melody = 64 + in_c_major(abs(np.cumsum(rng.integers(-4, 5, n_beats)) % 24 - 12))
    bass = 45 + in_c_major(rng.integers(0, 8, len(onsets_s[::2])))
    onsets_s = np.r_[onsets_s, onsets_s[::2]]
    return Notes.of(onsets_s, onsets_s + 0.25, np.r_[melody, bass], velocity=80).sorted()


def study(seed):
    """Eight bars of stepwise melody over one of six Alberti basses: as alike as different pieces get."""
    rng = np.random.default_rng(seed)
    roots = np.repeat([[0, 3, 4, 0], [0, 5, 3, 4], [0, 4, 5, 3]][rng.integers(3)] * 2, 8)
    bass = 48 + in_c_major(roots + np.tile([[0, 4, 2, 4], [0, 2, 4, 2]][rng.integers(2)], 16))
    beats = np.flatnonzero(rng.random(64) < rng.choice([0.5, 1.0]))
    melody = 69 + in_c_major(abs((7 + np.cumsum(rng.choice([-2, -1, -1, 1, 1, 2], len(beats)))) % 24 - 12))
    onsets_s = np.r_[np.arange(64), beats] * rng.uniform(0.18, 0.32)
    return Notes.of(onsets_s, onsets_s + 0.2, np.r_[bass, melody] + rng.integers(-5, 6))


def misheard(notes, seed, errors=0.2):
    """The notes in another key and a wavering tempo, with a share `errors` lost and as many false ones added."""
    rng = np.random.default_rng(seed)
    seconds = np.arange(-1, notes.end_s + 2)
    clock_s = np.cumsum(rng.lognormal(0, 0.15, len(seconds))) * rng.uniform(0.7, 1.4)
    onsets_s = np.interp(notes.onset_s, seconds, clock_s) + rng.normal(0, 0.012, len(notes))
    kept, false = rng.random(len(notes)) >= errors, rng.random(len(notes)) < errors
    onsets_s = np.r_[onsets_s[kept], onsets_s[false] + rng.choice([0, 0, 0.15], false.sum())]
    pitches = np.r_[notes.pitch[kept], notes.pitch[false] + rng.choice([12, -12, 19, 7, 1, -2], false.sum())]
    return Notes.of(onsets_s, onsets_s + 0.2, pitches + rng.integers(-3, 4))


def play(notes, attack_s=0.003):
    audio = np.zeros(int((notes.end_s + 0.5) * RATE_HZ), np.float32)
    for onset_s, release_s, hz in zip(notes.onset_s, notes.release_s, midi_to_hz(notes.pitch), strict=True):
        times_s = np.arange(int((release_s - onset_s + 0.03) * RATE_HZ)) / RATE_HZ
        shape = np.minimum(times_s / attack_s, 1) * np.minimum(times_s[::-1] / 0.03, 1) * np.exp(-2 * times_s)
        tone = sum(np.sin(2 * np.pi * hz * k * times_s) / k for k in range(1, 5) if hz * k < RATE_HZ / 2)
        start = round(onset_s * RATE_HZ)
        audio[start : start + len(tone)] += 0.1 * shape * tone
    return audio
