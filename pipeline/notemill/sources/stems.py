"""`kind = "stems"`: mixes labelled by the F0 of their stems."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from notemill.dsp import remix
from notemill.dsp.f0 import PitchTrack, track_f0
from notemill.dsp.f0_notes import notes_of_f0
from notemill.dsp.stem_alignment import StemMismatchError, align_stem
from notemill.errors import InputError
from notemill.formats.audio import probe_audio, read_audio, read_recording
from notemill.keys import key_of
from notemill.music import Array, Clip, Notes, Task, frame_count
from notemill.sources.base import Context, Input, Source, Survey
from notemill.sources.stems_layout import KARAOKE, LEAD, MIX, STEM, StemsSettings, find_songs, is_unpitched

# The least share of a stem's loud frames that must hold one clear pitch. Measured: solos 0.7 to 1, bands and pianos
# under 0.12. A named lead gets the benefit of the doubt; other stems may well play chords.
_CLEAR_SHARE_OF_LEAD, _CLEAR_SHARE_OF_OTHERS = 0.12, 0.5
_MAX_UNEXPLAINED = 0.04
_OTHER_SONG = "backing "
_REPLAY_SEMITONES = 5


@dataclass(frozen=True, eq=False)
class _Song:
    stems: dict[str, Array]  # By role.
    mix: Array | None = None
    repairs: tuple[str, ...] = ()

    @property
    def whole(self) -> Array:
        return remix.summed(list(self.stems.values())) if self.mix is None else self.mix

    @property
    def backing(self) -> Array:
        return remix.summed([np.zeros(1), *(audio for role, audio in self.stems.items() if role != LEAD)])


class Stems(Source[StemsSettings]):
    settings_type = StemsSettings
    stage = "stems"
    remixes = True

    def discover(self) -> list[Input | InputError]:
        return find_songs(self.settings)

    def identity(self) -> Any:
        return {key: value for key, value in super().identity().items() if key != "group"}

    def survey_identity(self) -> Any:
        return self.settings.lead_channel

    def survey(self, item: Input) -> Survey:
        return Survey.of_audio(self._read(item.files).whole)

    def companions(self, item: Input, training: Sequence[Input]) -> Mapping[str, str]:
        """The backings of a few other songs. Ranking pairs of names means that a new song changes few choices."""
        if not self.settings.lead:
            return {}
        name = posixpath.basename(item.path)
        others = [other for other in training if other.path != item.path and set(other.files) - {LEAD, MIX}]
        others.sort(key=lambda other: key_of(name, posixpath.basename(other.path)))
        return {
            f"{_OTHER_SONG}{index}/{role}": path
            for index, other in enumerate(others[: self.settings.remixes - 1] if self.settings.remixes else [])
            for role, path in other.files.items()
            if role not in (LEAD, MIX)
        }

    def clips(self, item: Input, context: Context) -> Iterator[Clip]:
        song = self._read({role: path for role, path in item.files.items() if not role.startswith(_OTHER_SONG)})
        tracks, positive_only = self._track(item, song, context.task)
        clip = self._label_mix(item, song, tracks, context.task)
        yield replace(clip, positive_only=positive_only or clip.positive_only, repairs=song.repairs)
        has_backing = len(song.stems) > 1 or any(role.startswith(_OTHER_SONG) for role in item.files)
        for index in range(self.settings.remixes if context.augment and has_backing else 0):
            rng = context.rng("remix", index)
            if context.task == "melody" or (list(tracks) == [LEAD] and positive_only):
                clip = self._remix_lead(item, song, tracks[LEAD], context.task, index, rng)
            else:
                levels_db = {role: round(rng.uniform(-6, 6), 1) for role in song.stems}
                audio = remix.summed([stem * 10 ** (levels_db[role] / 20) for role, stem in song.stems.items()])
                clip = _labelled(audio, _from_the_start(tracks, audio), context.task).under(levels_db=levels_db)
            yield replace(clip, positive_only=positive_only).under(remix=index + 1)

    def _read(self, files: Mapping[str, str]) -> _Song:
        if KARAOKE not in files:
            recordings = {role: read_recording(path) for role, path in files.items()}
            repairs = [f"{posixpath.basename(files[r])}: {text}" for r in files for text in recordings[r].repairs]
            stems = {role: recording.audio for role, recording in sorted(recordings.items()) if role != MIX}
            return _Song(stems, recordings[MIX].audio if MIX in files else None, tuple(repairs))
        path, side = files[KARAOKE], self.settings.lead_channel
        if (channels := probe_audio(path).channels) != 2:
            remedy = "Use stereo files with the lead on one side, or give each song a folder of stems"
            raise InputError(path, f"it has {channels} channel(s), not two", remedy, "not_stereo")
        lead, backing = read_recording(path, channel=side), read_audio(path, channel=int(side == "left"))
        return _Song({LEAD: lead.audio, f"{STEM}backing": backing}, repairs=lead.repairs)

    def _track(self, item: Input, song: _Song, task: Task) -> tuple[dict[str, PitchTrack], bool]:
        """The pitch of each stem that gives labels, and whether other notes may sound beside theirs."""
        settings = self.settings
        lead_only = task == "melody" or settings.track == "lead" or (settings.track is None and bool(settings.lead))
        if lead_only and LEAD not in song.stems:
            remedy = 'Set `lead` to the name of its stem, or to "left" or "right" for stereo files'
            raise InputError(item.path, "the recipe does not say which stem is the lead", remedy, "no_lead")
        pitched = [role for role, audio in song.stems.items() if audio.any() and not is_unpitched(role)]
        tracks = {}
        for role in [LEAD] if lead_only else pitched:
            audio = song.stems[role]
            track = track_f0(audio, lowest_hz=settings.lowest_hz, highest_hz=settings.highest_hz)
            if _clear_share(audio, track) < (_CLEAR_SHARE_OF_LEAD if role == LEAD else _CLEAR_SHARE_OF_OTHERS):
                continue
            tracks[role] = track if settings.tracker == "swipe" else self._retrack(audio)
        if not tracks:
            cause = f"{'the lead does not hold' if lead_only else 'no stem holds'} one clear pitch at a time"
            remedy = "Check that `lead` names a solo stem or channel, and that its range is within the source's Hz"
            raise InputError(item.path, cause, remedy, "not_solo")
        return tracks, task == "notes" and (lead_only or len(tracks) < len(pitched))

    def _retrack(self, audio: Array) -> PitchTrack:
        settings = self.settings
        return track_f0(audio, lowest_hz=settings.lowest_hz, highest_hz=settings.highest_hz, tracker=settings.tracker)

    def _label_mix(self, item: Input, song: _Song, tracks: Mapping[str, PitchTrack], task: Task) -> Clip:
        mix = song.whole
        if song.mix is None:
            return _labelled(mix, _from_the_start(tracks, mix), task).under(mix="summed")
        placed, timings = [], {}
        for role, track in tracks.items():
            try:
                alignment = align_stem(mix, song.stems[role])
            except StemMismatchError as mismatch:
                raise mismatch.for_files(posixpath.basename(item.files[MIX]), item.files[role]) from None
            placed.append(alignment.carry(track, frame_count(len(mix))))
            timings[role.removeprefix(STEM)] = "in sync" if alignment.in_sync else alignment.summary
        clip = _labelled(mix, placed, task).under(mix="given", stems=timings)
        if task == "melody":
            return clip
        # Had a stem been left out of the folder, its notes would be labelled as silence.
        if set(timings.values()) == {"in sync"}:
            unexplained = remix.unexplained_share(mix, list(song.stems.values()))
            return replace(clip, positive_only=unexplained > _MAX_UNEXPLAINED)
        return replace(clip, positive_only=len(song.stems) == 1)

    def _remix_lead(
        self, item: Input, song: _Song, track: PitchTrack, task: Task, index: int, rng: np.random.Generator
    ) -> Clip:
        """The first remix only moves the fader. The others put the lead, varied for melody, over other songs."""
        lead, backing, prefix = song.stems[LEAD], song.backing, f"{_OTHER_SONG}{index - 1}/"
        conditions: dict[str, Any] = {
            "lead_db": round(rng.uniform(min(self.settings.lead_db), max(self.settings.lead_db)), 1)
        }
        if index and task == "melody":
            semitones = round(rng.uniform(-_REPLAY_SEMITONES, _REPLAY_SEMITONES), 2)
            depth = round(rng.uniform(0.2, 1.2) * (rng.random() < 0.3), 2)
            lead, track = remix.replayed(lead, track, semitones=semitones, vibrato_semitones=depth, rng=rng)
            conditions |= {"lead_semitones": semitones, "added_vibrato_semitones": depth}
        if others := {role.removeprefix(prefix): path for role, path in item.files.items() if role.startswith(prefix)}:
            backing = self._read(others).backing
            conditions["backing"] = "another song's"
        if index:
            backing = backing.take(rng.integers(len(backing)) + np.arange(len(lead)), mode="wrap")
        lead = remix.produced(lead, rng)
        audio = remix.summed([lead, remix.at_level(backing, lead, -conditions["lead_db"])])
        return _labelled(audio, _from_the_start({LEAD: track}, audio), task).under(**conditions)


def _clear_share(audio: Array, track: PitchTrack) -> float:
    level = remix.rms_by_frame(audio)
    # Weighted by power, so that bleed in the rests of a sparse stem does not count against it.
    return float(np.sum(level**2 * (track.confidence > 0.98)) / (np.sum(level**2) + 1e-20))


def _from_the_start(tracks: Mapping[str, PitchTrack], mix: Array) -> list[tuple[PitchTrack, Array]]:
    """Tracks of stems that were summed into `mix`, so that beyond its end a stem is known to be silent."""
    n_frames = frame_count(len(mix))
    padded = (
        PitchTrack(*(np.pad(each, (0, n_frames - len(each))) for each in (track.hz, track.voiced, track.confidence)))
        for track in tracks.values()
    )
    return [(track, np.ones(n_frames, dtype=bool)) for track in padded]


def _labelled(audio: Array, placed: Sequence[tuple[PitchTrack, Array]], task: Task) -> Clip:
    """A clip from each stem's track on the mix's frames, and the frames that the stem covers."""
    labelled = np.all([covered for _track, covered in placed], axis=0)
    sureness = [np.where(track.voiced, track.confidence, 1 - track.confidence) for track, _covered in placed]
    clip = Clip(audio, "f0", confidence=np.min(sureness, axis=0) * labelled, labelled=labelled)
    if task == "melody":
        return replace(clip, f0_hz=placed[0][0].voiced_hz)
    parts = (notes_of_f0(track.voiced_hz, track.confidence, part=part) for part, (track, _) in enumerate(placed))
    return replace(clip, notes=Notes.concatenate(parts).sorted())
