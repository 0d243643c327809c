"""Poliner's distortions (2008, section 6.3): mean onset error for each feature, as a table and a plot.

Usage: python benchmarks/distortions.py PLOT.png

Each recording's own labels are warped or thinned to make a score, which is then aligned to the recording again.
"""

import os
import sys
from collections.abc import Callable

import numpy as np
from harness import data_folder

import notemill
from notemill.dsp.papers.alignment_features import FEATURES
from notemill.dsp.score_alignment.spans import move_span, warp_between
from notemill.dsp.score_alignment.structure import Span
from notemill.formats.labels import read_labels
from notemill.music import FRAMES_PER_S, RATE_HZ, Array, Notes, Posteriors

LENGTH_S = 30
DEFAULT = "onsets (default)"
Distortion = Callable[[Notes, float, np.random.Generator], tuple[Notes, Notes]]  # Gives the truth, and its score.


def brownian(notes: Notes, bound: float, rng: np.random.Generator) -> tuple[Notes, Notes]:
    """Equations 6.3 and 6.4: each 10 ms step is stretched by at most 2 ** bound."""
    walk = np.cumsum(rng.normal(size=LENGTH_S * FRAMES_PER_S))
    warped_s = np.r_[0, np.cumsum(2 ** (bound * walk / np.abs(walk).max()))] / FRAMES_PER_S
    return notes, notes.retimed(lambda times_s: np.interp(times_s * FRAMES_PER_S, np.arange(len(warped_s)), warped_s))


def deleted(notes: Notes, share: float, rng: np.random.Generator) -> tuple[Notes, Notes]:
    """The score is also half as long again, or DTW's taste for the diagonal would give the answer away."""
    kept = notes[np.sort(rng.permutation(len(notes))[round(share * len(notes)) :])]
    return kept, kept.retimed(lambda times_s: 1.5 * times_s)


EXPERIMENTS: dict[str, tuple[Distortion, tuple[float, ...]]] = {
    "Warp bound": (brownian, (0.1, 0.4, 0.7, 1.0)),
    "Share of notes deleted": (deleted, (0.1, 0.3, 0.5, 0.7)),
}


def aligned_onsets_s(name: str, audio: Array, heard: Posteriors, score: Notes) -> Array:
    """Every feature is told that the ends meet, and must place every note."""
    if name == DEFAULT:
        return move_span(heard, score, Span(0, len(audio) / RATE_HZ, 0, score.end_s)).notes.onset_s
    return warp_between(*FEATURES[name](audio, heard.sounding, score), hop_frames=1)(score.onset_s)


def measure() -> dict[str, dict[str, Array]]:
    """Mean error in milliseconds, by experiment, feature and level."""
    model, errors = notemill.load_model(os.environ.get("NOTEMILL_MODEL")), {}
    paths = sorted(data_folder().glob("piano/test/*.flac"))[::2]
    for seed, path in enumerate(paths):
        notes = read_labels(path.with_suffix(".tsv")).notes.excerpt(0, LENGTH_S).sorted()
        audio = notemill.read_audio(path)[: round(notes.end_s * RATE_HZ)]
        heard, rng = model.hear(audio), np.random.default_rng(seed)
        for title, (distort, levels) in EXPERIMENTS.items():
            for column, level in enumerate(levels):
                truth, score = distort(notes, level, rng)
                for name in (DEFAULT, *FEATURES):
                    error_ms = 1000 * np.abs(aligned_onsets_s(name, audio, heard, score) - truth.onset_s).mean()
                    by_level = errors.setdefault(title, {}).setdefault(name, np.zeros(len(levels)))
                    by_level[column] += error_ms / len(paths)
    return errors


def plot(errors: dict[str, dict[str, Array]], file: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import ScalarFormatter

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(errors), sharey=True)
    for axes, (title, by_feature) in zip(panels, errors.items(), strict=True):
        for (name, errors_ms), marker in zip(by_feature.items(), "osD^vx", strict=True):
            axes.plot(EXPERIMENTS[title][1], errors_ms, marker=marker, label=name)
        axes.set(xlabel=title, xticks=EXPERIMENTS[title][1], yscale="log")
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.grid(alpha=0.25, which="both")
    panels[0].set_ylabel("Mean onset error (ms)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    measured = measure()
    for title, by_feature in measured.items():
        print(title, *EXPERIMENTS[title][1], sep=" | ")
        for name, errors_ms in by_feature.items():
            print(name, *(f"{error_ms:.0f}" for error_ms in errors_ms), sep=" | ")
    plot(measured, sys.argv[1])
