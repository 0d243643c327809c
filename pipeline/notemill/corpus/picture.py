"""Pictures of audio on a pitch axis, where a right label lies on its own partial."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from notemill.dsp.spectra import BINS_PER_SEMITONE, LONG, SHORT, pitch_spectra
from notemill.music import FRAMES_PER_S, Array, Clip, hz_to_midi, runs_s

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABEL_COLOUR = "#5ef0d0"
_SHADES = np.array([[12, 11, 24], [40, 24, 78], [112, 36, 110], [204, 72, 92], [250, 158, 92], [253, 240, 190]])
_RANGE_STEPS = 72  # 45 dB
_LEAST_SPAN = 36  # semitones


def shown_pitches(clip: Clip) -> range:
    """The labels' range, with room for the octave errors above and below it."""
    pitches = clip.notes.pitch if clip.f0_hz is None else hz_to_midi(clip.f0_hz[clip.f0_hz > 0])
    if not len(pitches):
        return range(36, 97)
    margin = max(13, (_LEAST_SPAN - int(np.ptp(pitches))) // 2)
    return range(max(0, int(pitches.min()) - margin + 6), min(128, int(pitches.max()) + margin + 1))


def spectrogram_rgb(audio: Array, pitches: range) -> Array:
    """An image, (rows, frames, 3) uint8. Its top edge is `pitches.stop - 0.5`, and its bottom `pitches.start - 0.5`."""
    spectra = pitch_spectra(audio).astype(np.float32)
    rows = pitches.start + (np.arange(len(pitches) * BINS_PER_SEMITONE)[::-1] - 1) / BINS_PER_SEMITONE
    level, weights = np.zeros((len(rows), len(spectra)), np.float32), np.full(len(rows), 1e-6)
    # The long window parts the low pitches, and the short one sharpens attacks higher up.
    fades = (np.ones(len(rows)), np.clip((rows - 48) / 24, 0, 1))
    for band, first, fade in zip((LONG, SHORT), (0, LONG.n_bins), fades, strict=True):
        bins = np.rint((rows - band.lowest_pitch) * BINS_PER_SEMITONE).astype(int)
        weight = fade * ((bins >= 0) & (bins < band.n_bins))
        level += weight[:, None] * spectra[:, first + bins.clip(0, band.n_bins - 1)].T
        weights += weight
    level /= weights[:, None]
    top = max(float(np.percentile(level, 99.9)), 1.0)
    shade = (1 + (level - top) / min(_RANGE_STEPS, top)).clip(0, 1) ** 2 * (len(_SHADES) - 1)
    return np.stack([np.interp(shade, range(len(_SHADES)), colour) for colour in _SHADES.T], axis=-1).astype(np.uint8)


def plot_clip(clip: Clip, start_s: float, ax: Axes | None) -> Axes:
    """Draw a clip that begins `start_s` into its track."""
    from matplotlib import pyplot
    from matplotlib.patches import Rectangle

    ax = ax or pyplot.subplots(figsize=(10, 4), layout="constrained")[1]
    pitches, notes = shown_pitches(clip), clip.notes.retimed(lambda times_s: times_s + start_s)
    extent = (start_s, start_s + clip.duration_s, pitches.start - 0.5, pitches.stop - 0.5)
    ax.imshow(spectrogram_rgb(clip.audio, pitches), extent=extent, aspect="auto")
    for onset_s, release_s, pitch in zip(notes.onset_s, notes.release_s, notes.pitch, strict=True):
        ax.add_patch(Rectangle((onset_s, pitch - 0.5), release_s - onset_s, 1, fill=False, color=LABEL_COLOUR, lw=0.8))
    ax.hlines(notes.pitch, notes.release_s, notes.offset_s, color=LABEL_COLOUR, lw=0.8, linestyles="dotted")
    if clip.f0_hz is not None:
        melody = hz_to_midi(np.where(clip.f0_hz > 0, clip.f0_hz, np.nan))
        ax.plot(start_s + np.arange(len(melody)) / FRAMES_PER_S, melody, color=LABEL_COLOUR, lw=1)
    for first_s, last_s in () if clip.labelled is None else start_s + runs_s(~clip.labelled):
        ax.axvspan(first_s, last_s, facecolor="#8888", edgecolor="#fff8", hatch="//", lw=0)
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="Time (s)", ylabel="Pitch (MIDI)")
    return ax
