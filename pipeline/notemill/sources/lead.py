"""Melody labels from MIDI: find the lead, play it one note at a time, and put the rest behind it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from notemill.dsp import arrangement, remix, synthesis
from notemill.dsp.voice import Singer, pitch_curve, sing
from notemill.errors import InputError
from notemill.music import (
    FRAMES_PER_S,
    RATE_HZ,
    Array,
    Clip,
    Curve,
    Notes,
    Part,
    Performance,
    Window,
    frame_count,
    midi_to_hz,
    to_frames,
)
from notemill.sources.discovery import folded
from notemill.sources.midi import MidiSettings, with_programs

_LEAD_NAME = re.compile(r"melod|vocal|voice|\bvox\b|\blead\b|\bsolo\b|sopran|\bsing|\bcanto|\bchant|gesang")
_BACKING_NAME = re.compile(r"back|\bbg|harmon(y|ies)|counter|bass|choir")
_CHORD_S = 0.03
# A sequenced lead is as bare as its backing, so that a model cannot know leads by their expression alone.
_MANNER_SHARES = {"sung": 0.4, "played": 0.25, "sequenced": 0.35}
_SLOW_SHARE, _BENT_SHARE, _ON_TOP_SHARE = 0.3, 0.7, 0.6
_CENTRE_PITCHES = {"sung": (47, 76), "played": (52, 80), "sequenced": (55, 82)}
_LEAD_DB = (-4.0, 8.0)
_FADED_DB = -35


def find_lead(path: str, performance: Performance, name: str | None) -> list[int]:
    """The parts that have the melody: those of the track called `name`, or else the one most like a tune."""
    keys = performance.keys[synthesis.has_pitch(performance)]
    names = {int(part): performance.parts[part].name.strip() for part in np.unique(keys.part)}
    if name is None:
        scores = {part: _tunefulness(keys[keys.part == part], folded(names[part]), keys.end_s) for part in names}
        return sorted(scores, key=scores.__getitem__, reverse=True)[:1]
    parts = [part for part in names if folded(names[part]) == folded(name.strip())]
    if not parts:
        cause = (
            f"it has no track called {name!r} with notes, only {', '.join(map(repr, dict.fromkeys(names.values())))}"
        )
        raise InputError(path, cause, "Set `lead` to one of those, or leave it out to have the lead found", "no_lead")
    return parts


def highest_line(keys: Notes) -> tuple[Notes, Array]:
    """One note at a time, the highest first, each cut short where the next begins; and which of `keys` those are."""
    kept: list[int] = []
    onsets_s, releases_s, pitches = keys.onset_s.tolist(), keys.release_s.tolist(), keys.pitch.tolist()
    for row in np.lexsort((-keys.pitch, keys.onset_s)).tolist():
        if kept and pitches[row] <= pitches[kept[-1]]:
            # A legato note only overlaps the start of the next; one that covers most of it is the melody over it.
            covered = releases_s[kept[-1]] > (onsets_s[row] + releases_s[row]) / 2
            if onsets_s[row] - onsets_s[kept[-1]] < _CHORD_S or (covered and pitches[row] < pitches[kept[-1]]):
                continue
        elif kept and onsets_s[row] - onsets_s[kept[-1]] < _CHORD_S:
            kept.pop()
        kept.append(row)
    rows = np.array(kept, dtype=np.int64)
    line = keys[rows]
    ends_s = np.minimum(line.release_s, np.r_[line.onset_s[1:], np.inf][: len(line)])
    return line.with_columns(release_s=ends_s, offset_s=ends_s), rows


def melody_clip(
    path: str, whole: Performance, window: Window, font_path: str, settings: MidiSettings, rng: np.random.Generator
) -> Clip | None:
    """One take of a window with its F0, or None if the lead rests throughout."""
    parts = find_lead(path, whole, settings.lead)
    performance, duration_s = synthesis.excerpt(whole, window), window[1] - window[0]
    (candidates,) = np.nonzero(np.isin(performance.keys.part, parts) & synthesis.has_pitch(performance))
    line, rows = highest_line(performance.keys[candidates])
    if not len(line):
        return None
    backing = replace(performance, keys=performance.keys[np.delete(np.arange(len(performance.keys)), candidates[rows])])
    lead = replace(performance, keys=line)
    if settings.arrange and not settings.programs:
        clip = _arranged(lead, backing, font_path, duration_s, rng)
    else:
        lead, backing = (with_programs(each, settings.programs, font_path, rng) for each in (lead, backing))
        clip = _played(lead, font_path, duration_s)
        clip = replace(clip, audio=clip.audio + synthesis.render(backing, font_path, duration_s))
    if not np.any(clip.f0_hz):
        return None
    return replace(clip, repairs=whole.repairs).under(lead_track=whole.parts[parts[0]].name)


def _tunefulness(keys: Notes, name: str, end_s: float) -> float:
    """A tune comes one note at a time, for much of the piece, mostly by small steps and in a singable range."""
    line, _rows = highest_line(keys)
    alone = len(line) / len(keys)
    sung_seconds = len(np.unique(np.r_[line.onset_s, line.release_s].astype(int))) / (end_s + 1)
    steps = np.abs(np.diff(line.pitch))
    stepwise = np.sum((steps <= 4) * np.where(steps, 1, 0.7)) / (len(steps) + 5)
    span = np.interp(np.ptp(np.percentile(line.pitch, [5, 95])), (0, 6, 16, 28), (-1, 0, 0, -1))
    register = np.interp(np.median(line.pitch), (40, 60, 80, 100), (-2, 0, 0, -1))
    named = 5 * bool(_LEAD_NAME.search(name) and not _BACKING_NAME.search(name))
    return float(2.5 * alone + 1.5 * sung_seconds + 1.5 * stepwise + span + register + named)


def _arranged(
    lead: Performance, backing: Performance, font_path: str, duration_s: float, rng: np.random.Generator
) -> Clip:
    """A take in a new key and register, sung or on a new instrument, over a new band and at a new balance."""
    manner = str(rng.choice(list(_MANNER_SHARES), p=list(_MANNER_SHARES.values())))
    centre = rng.uniform(*_CENTRE_PITCHES[manner])
    semitones = round(centre - np.median(lead.keys.pitch))
    slowing = rng.uniform(1.2, 2.2) if rng.random() < _SLOW_SHARE else 1.0
    lead, backing = (_slowed(each, slowing, duration_s) for each in (lead, backing))
    if not len(lead.keys):
        return Clip(np.zeros(0, dtype=np.float32), "rendered", f0_hz=np.zeros(0))
    line = lead.keys.transposed(semitones)
    line = line.with_columns(pitch=line.pitch.clip(24, 108), part=0)
    singer = Singer.random(rng, pitch=centre)
    if manner == "sung":
        audio, f0_hz = sing(line, round(duration_s * RATE_HZ), singer, rng)
        clip = Clip(audio, "rendered", f0_hz=f0_hz).under(lead_program="singer")
    else:
        program = arrangement.lead_program(rng)
        joined = _legato(line.with_columns(program=program), rng)
        bent = manner == "played" and rng.random() < _BENT_SHARE
        played = _bent(joined, singer, duration_s, rng) if bent else Performance(joined)
        clip = _played(played, font_path, duration_s).under(lead_program=program)

    pitched = synthesis.has_pitch(backing)
    keys = backing.keys.with_columns(pitch=backing.keys.pitch + pitched * ((semitones + 6) % 12 - 6))
    if manner == "sequenced" and rng.random() < _ON_TOP_SHARE:
        keys = arrangement.under_tune(keys, pitched, line)
    band = arrangement.arranged_backing(replace(backing, keys=keys), pitched, line, duration_s, rng)
    lead_audio = clip.audio if manner == "sequenced" else remix.produced(clip.audio, rng)
    lead_db = round(rng.uniform(*_LEAD_DB), 1)
    audio = lead_audio + remix.at_level(synthesis.render(band, font_path, duration_s), lead_audio, -lead_db)
    conditions = {"lead_manner": manner, "lead_db": lead_db, "lead_semitones": semitones, "slowing": round(slowing, 2)}
    return replace(clip, audio=audio).under(**conditions)


def _slowed(performance: Performance, factor: float, duration_s: float) -> Performance:
    """Pop tunes lack the long notes of a ballad or an aria."""
    return replace(performance, keys=performance.keys.retimed(lambda times_s: factor * times_s).excerpt(0, duration_s))


def _legato(line: Notes, rng: np.random.Generator) -> Notes:
    """Most players join their notes."""
    next_onsets_s = np.r_[line.onset_s[1:], np.inf]
    ends_s = np.where(next_onsets_s - line.release_s < rng.uniform(0, 0.5), next_onsets_s, line.release_s)
    return line.with_columns(release_s=ends_s, offset_s=ends_s)


def _bent(line: Notes, singer: Singer, duration_s: float, rng: np.random.Generator) -> Performance:
    """A player who bends and wavers a little, as a singer would."""
    player = replace(singer, vibrato_semitones=0.3 * singer.vibrato_semitones, glide_s=0.005, drift_semitones=0.05)
    times_s = np.arange(frame_count(round(duration_s * RATE_HZ))) / FRAMES_PER_S
    bends = pitch_curve(line.with_columns(pitch=0), len(times_s), player, rng)
    return Performance(line, (Part(bend_semitones=Curve(times_s, bends)),))


def _played(lead: Performance, font_path: str, duration_s: float) -> Clip:
    """The lead alone. Frames in which a held note has died away are left unlabelled."""
    line = lead.keys[synthesis.will_sound(lead, font_path)]
    audio = synthesis.render(replace(lead, keys=line), font_path, duration_s)
    level = remix.rms_by_frame(audio)
    f0_hz = np.zeros(len(level))
    frames = np.arange(len(level))
    notes = zip(to_frames(line.onset_s), to_frames(line.release_s), line.pitch, line.part, strict=True)
    for first, stop, pitch, part in notes:
        bends = lead.parts[part].bend_semitones.at(frames[first:stop] / FRAMES_PER_S, before=0)
        f0_hz[first:stop] = midi_to_hz(pitch + bends)
    faded = (f0_hz > 0) & (level <= level.max() * 10 ** (_FADED_DB / 20))
    return Clip(audio, "rendered", f0_hz=f0_hz * ~faded, labelled=~faded)
