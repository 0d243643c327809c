"""What a corpus holds: its hours, pitches, polyphony and conditions."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from notemill.corpus.reader import Corpus
from notemill.corpus.track import Track
from notemill.music import FRAMES_PER_S, Array, hz_to_midi
from notemill.sources.note_names import program_name

SPLITS = ("train", "validation", "test")
MOST_VOICES = 10  # The last bar of polyphony is this many or more.
_MOST_TRACKS = 600  # of training, and of held-out tracks: enough for a histogram, however large the corpus


@dataclass(frozen=True, eq=False)
class Coverage:
    """Labelled seconds by pitch and by the number of notes at once. Scaled up to the whole, if from a sample."""

    by_pitch_s: Array  # (128,)
    by_polyphony_s: Array  # (MOST_VOICES + 1,)
    is_sample: bool


def seconds_by(corpus: Corpus, column: str) -> dict[str, Counter[str]]:
    """For each value of a column of `tracks`, largest first, the seconds in each split."""
    seconds: dict[str, Any] = defaultdict(Counter)
    for track in corpus:
        seconds[track.row[column]][track.row["split"]] += track.duration_s
    return dict(sorted(seconds.items(), key=lambda item: -item[1].total()))


def coverage_of(corpus: Corpus) -> Coverage:
    # Ids are hashes, so the first of them are a fair draw.
    drawn = sorted(corpus, key=lambda track: track.track_id)[:_MOST_TRACKS]
    by_pitch, by_polyphony = np.zeros(128), np.zeros(MOST_VOICES + 1)
    for track in drawn:
        roll = _labelled_roll(track, pedal=corpus.manifest.frame_labels == "offset")
        by_pitch += roll.sum(axis=0)
        if not track.positive_only:
            by_polyphony += np.bincount(roll.sum(axis=1).clip(0, MOST_VOICES), minlength=MOST_VOICES + 1)
    scale = corpus.hours * 3600 / sum(track.duration_s for track in drawn) / FRAMES_PER_S if drawn else 0.0
    return Coverage(by_pitch * scale, by_polyphony * scale, len(drawn) < len(corpus))


def conditions_of(corpus: Corpus) -> dict[str, dict[str, float]]:
    """Seconds under each value of each condition. A condition that no track has is left out."""
    found = {}
    for title, (values_of, label_of) in _CONDITIONS.items():
        seconds: dict[Any, float] = defaultdict(float)
        for track in corpus:
            for value in values_of(track.row):
                seconds[value] += track.duration_s
        if any(seconds):
            is_numeric = title in ("Pitch shift", "Music over noise")
            order = sorted(seconds, key=lambda value: value if is_numeric else -seconds[value])
            found[title] = {label_of(value): seconds[value] for value in order}
    return found


def _labelled_roll(track: Track, *, pedal: bool) -> Array:
    frames = track.frame_labels()
    if frames.f0_hz is None:
        return track.notes().roll(track.n_frames, pedal=pedal, pitches=range(128))[frames.labelled]
    roll, voiced = np.zeros((track.n_frames, 128), bool), np.flatnonzero(frames.f0_hz > 0)
    roll[voiced, np.rint(hz_to_midi(frames.f0_hz[voiced])).clip(0, 127).astype(int)] = True
    return roll[frames.labelled]


def _acoustics(row: Mapping[str, Any]) -> list[str]:
    applied = [name for name in ("room", "microphone", "noise") if row[name]]
    applied = [name if row[name] == "generated" else f"{name}: {row[name]}" for name in applied]
    if "key_noise_db" in json.loads(row["conditions"]):
        applied.append("key noise")
    if row["detune_percent"]:
        applied.append("detuned")
    return applied or [""]


def _snr_band(row: Mapping[str, Any]) -> list[tuple[int, int]]:
    if row["snr_db"] is None:
        return []
    low_db = 10 * int(row["snr_db"] // 10)
    return [(low_db, low_db + 10)]


def _program_name(program: str) -> str:
    return str(program_name(int(program)))


# A title, a track's values, and a value's label. A false value means that the condition does not apply.
_CONDITIONS: dict[str, tuple[Callable[[Mapping[str, Any]], Iterable[Any]], Callable[[Any], str]]] = {
    "SoundFont": (lambda row: [row["soundfont"]], lambda name: name or "recorded"),
    "Rendered instrument": (lambda row: map(str, json.loads(row["conditions"]).get("programs", ())), _program_name),
    "Added": (_acoustics, lambda name: name or "nothing"),
    "Pitch shift": (
        lambda row: [row["pitch_shift_semitones"]],
        lambda n: f"{n:+} st".replace("-", "−") if n else "none",
    ),
    "Music over noise": (_snr_band, lambda band_db: "{} to {} dB".format(*band_db)),
}
