"""How well each pitch explains each frame, after Camacho's SWIPE′: root spectra matched to combs of prime harmonics.

Leaving out the other harmonics is what stops a subharmonic from scoring as well as the true pitch.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy.fft

from notemill.dsp.peaks import highest_peaks
from notemill.dsp.short_time import centred_frames
from notemill.music import RATE_HZ, Array, frame_count, hz_to_midi, midi_to_hz

STEPS_PER_SEMITONE = 4
WINDOWS_SAMPLES = (512, 1024, 2048, 4096)
PERIODS_PER_WINDOW = 6.0
_RESOLVING_PERIODS = 4.2  # A Hann window needs four to part neighbouring harmonics.
COMB_TEETH = (1, 2, 3, 5, 7, 11, 13, 17, 19, 23)
COMB_DECAY = 0.3  # Slower than SWIPE′'s 0.5: bleed is mostly bass, so the upper harmonics deserve more say.
BLOCK_FRAMES = 256  # Small enough for a block's spectra to stay in the cache.


def pitch_candidates(audio: Array, lowest_hz: float, highest_hz: float, n_candidates: int) -> tuple[Array, Array]:
    """The likeliest pitches of each frame and their salience (at most 1), both (frames, n_candidates), best first."""
    grid, combs = _combs(lowest_hz, highest_hz)
    n_frames = frame_count(len(audio))
    pitch, strength = np.empty((2, n_frames, n_candidates), dtype=np.float32)
    for first in range(0, n_frames, BLOCK_FRAMES):
        block = slice(first, min(first + BLOCK_FRAMES, n_frames))
        salience = np.zeros((block.stop - first, len(grid)), dtype=np.float32)
        for window, columns, comb, density in combs:
            spectra = scipy.fft.rfft(centred_frames(audio, block, len(window)) * window, overwrite_x=True)
            magnitude = np.abs(spectra[:, : len(comb)])
            salience[:, columns] += np.sqrt(magnitude) @ comb / np.sqrt(magnitude @ density + 1e-20)[:, None]
        steps, strength[block] = highest_peaks(salience, n_candidates)
        pitch[block] = grid[0] + steps / STEPS_PER_SEMITONE
    return pitch, strength


@lru_cache(maxsize=4)
def _combs(lowest_hz: float, highest_hz: float) -> tuple[Array, list[tuple[Array, slice, Array, Array]]]:
    """The pitch grid and, for each window in use: its shape, its pitches, their combs and the weight of each bin."""
    step = 1 / STEPS_PER_SEMITONE
    lowest, highest = hz_to_midi([lowest_hz, highest_hz]).tolist()
    grid = np.arange(lowest - 2 * step, highest + 3 * step, step)
    grid_hz = midi_to_hz(grid)
    # Each pitch is heard through the two windows nearest to its ideal length.
    ideal = np.log2(np.clip(PERIODS_PER_WINDOW * RATE_HZ / grid_hz, WINDOWS_SAMPLES[0], _longest_window(lowest_hz)))
    top_hz = min(RATE_HZ / 2, max(5000.0, 3 * highest_hz))
    combs = []
    for width in WINDOWS_SAMPLES:
        share = np.maximum(0, 1 - np.abs(ideal - np.log2(width)))
        (used,) = np.nonzero(share)
        if not len(used):
            continue
        bins_hz = np.arange(int(top_hz * width / RATE_HZ)) * RATE_HZ / width
        density = (bins_hz > lowest_hz / 4) / (bins_hz + 229)  # Equal weight for each ERB.
        harmonic = bins_hz[:, None] / grid_hz[used]
        teeth = sum(np.select([abs(harmonic - k) < 0.25, abs(harmonic - k) < 0.75], [1, 0.5]) for k in COMB_TEETH)
        comb = teeth * np.cos(2 * np.pi * harmonic) / np.maximum(harmonic, 0.25) ** COMB_DECAY
        comb *= density[:, None] * share[used] / np.sqrt(density @ np.maximum(comb, 0) ** 2)
        window = np.hanning(width + 1)[:-1].astype(np.float32)
        combs.append((window, slice(used[0], used[-1] + 1), comb.astype(np.float32), density.astype(np.float32)))
    return grid, combs


def _longest_window(lowest_hz: float) -> int:
    """The shortest window that still parts the harmonics of the lowest pitch."""
    least_samples = _RESOLVING_PERIODS * RATE_HZ / lowest_hz
    return next((width for width in WINDOWS_SAMPLES if width >= least_samples), WINDOWS_SAMPLES[-1])
