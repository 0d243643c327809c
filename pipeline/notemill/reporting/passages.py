"""Choosing the passages that most need a listener, and packing each into the page."""

from __future__ import annotations

import base64
import io
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import soundfile

from notemill.corpus.picture import shown_pitches, spectrogram_rgb
from notemill.corpus.reader import Corpus
from notemill.corpus.track import Track
from notemill.music import FRAMES_PER_S, RATE_HZ, Array, hz_to_midi, runs_s, to_frames

# These bound the page's size. At worst, with noise for audio and the most notes, a passage takes 0.5 MB.
N_PASSAGES = 24
PASSAGE_S = 8
_MOST_NOTES = 1500
_AUDIO_BITS = 12  # FLAC skips unused bits. A lossy codec would be smaller, but browsers disagree on its delay.

_N_DOUBTFUL = 16  # The rest go round the sources, so that each can be heard.
_MOST_SEARCHED = 300
_SURE = 0.99


@dataclass(frozen=True)
class Passage:
    track: Track
    start_s: float
    confidence: float  # The mean over its labelled frames.


def choose_passages(corpus: Corpus) -> list[Passage]:
    """The least confident passage of each of the least confident tracks, then some of every source; surest last."""
    tracks = sorted((t for t in corpus if t.row["labelled_s"] > 0), key=lambda t: (_confidence(t), t.track_id))
    # Variants, takes and remixes share their labels, so they would only repeat each other's doubts.
    firsts: dict[tuple[str, str, float], Track] = {}
    for track in tracks:
        if not track.row["augmented_from"]:
            firsts.setdefault((track.row["source"], track.row["path"], track.row["start_s"]), track)
    clean = list(firsts.values())
    searched = _in_turns([track for track in clean if _confidence(track) < 1], lambda track: track.row["source"])
    found = sorted(map(least_confident, searched[:_MOST_SEARCHED]), key=lambda passage: passage.confidence)
    chosen = {passage.track.track_id: passage for passage in found[:_N_DOUBTFUL]}
    sure_variants = [track for track in tracks if track.row["augmented_from"] and _confidence(track) > _SURE]
    mended_first = sorted(clean + sure_variants, key=lambda t: (bool(t.row["augmented_from"]), not _was_mended(t)))
    for track in _in_turns(mended_first, lambda track: (track.row["source"], bool(track.row["augmented_from"]))):
        if len(chosen) < N_PASSAGES and track.track_id not in chosen:
            chosen[track.track_id] = least_confident(track)
    return sorted(chosen.values(), key=lambda passage: round(passage.confidence, 3))


def least_confident(track: Track) -> Passage:
    """Of the windows that are mostly labelled and not nearly empty, the least sure; among equals, the busiest."""
    frames = track.frame_labels()
    if frames.f0_hz is None:
        activity = np.bincount(to_frames(track.notes().onset_s).clip(0, track.n_frames - 1), minlength=track.n_frames)
    else:
        activity = (frames.f0_hz > 0).astype(int)
    width = min(PASSAGE_S * FRAMES_PER_S, track.n_frames)

    def by_window(by_frame: Array) -> Array:
        sums = np.r_[0, np.cumsum(by_frame * frames.labelled, dtype=np.float64)]
        return (sums[width:] - sums[:-width])[::FRAMES_PER_S]

    n_labelled, busy = by_window(np.ones(track.n_frames)), by_window(activity)
    confidence = by_window(frames.confidence) / n_labelled.clip(1)
    is_thin = (n_labelled < 0.5 * n_labelled.max()) | (busy < 0.25 * busy.max())
    best = np.lexsort((-busy, confidence.round(3), is_thin))[0]  # A window starts at each second.
    return Passage(track, float(best), float(confidence[best]))


def packed(passage: Passage) -> dict[str, Any]:
    """A passage's picture and sound in base64, and its labels timed from its start."""
    clip = passage.track.clip(passage.start_s, passage.start_s + PASSAGE_S)
    pitches, notes = shown_pitches(clip), clip.notes[:_MOST_NOTES]
    times_s = np.c_[notes.onset_s, notes.release_s, notes.offset_s].round(3).tolist()
    melody = (
        np.zeros(0) if clip.f0_hz is None else np.nan_to_num(hz_to_midi(np.where(clip.f0_hz > 0, clip.f0_hz, np.nan)))
    )
    return {
        "image": _base64_webp(spectrogram_rgb(clip.audio, pitches)),
        "pitches": pitches,
        "unlabelled_s": [] if clip.labelled is None else runs_s(~clip.labelled).tolist(),
        "sound": {
            "flac": _base64_flac(clip.audio),
            "duration_s": clip.duration_s,
            "notes": [[*times, pitch] for times, pitch in zip(times_s, notes.pitch.tolist(), strict=True)],
            "melody": np.round(melody, 2).tolist(),
        },
    }


def _confidence(track: Track) -> float:
    """About the mean over the labelled frames alone."""
    return min(1.0, round(float(track.row["confidence"] * track.n_frames / FRAMES_PER_S / track.row["labelled_s"]), 4))


def _was_mended(track: Track) -> bool:
    return bool(track.row["repairs"] or track.row["label_offset_s"] or track.row["label_drift"])


def _in_turns(tracks: Iterable[Track], group_of: Callable[[Track], Any]) -> list[Track]:
    groups = defaultdict(list)
    for track in tracks:
        groups[group_of(track)].append(track)
    return [track for track in chain(*zip_longest(*groups.values())) if track is not None]


def _base64_webp(rgb: Array) -> str:
    from PIL import Image

    sink = io.BytesIO()
    Image.fromarray(rgb).save(sink, "WEBP", quality=80, method=2)
    return base64.b64encode(sink.getvalue()).decode()


def _base64_flac(audio: Array) -> str:
    steps = np.rint(audio / max(float(abs(audio).max()), 1e-4) * 0.9 * 2 ** (_AUDIO_BITS - 1)).astype(np.int16)
    sink = io.BytesIO()
    soundfile.write(sink, steps << (16 - _AUDIO_BITS), RATE_HZ, format="FLAC")
    return base64.b64encode(sink.getvalue()).decode()
