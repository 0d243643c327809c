"""`kind = "scored"`: recordings with a score that is not in time with them."""

from __future__ import annotations

import posixpath

from notemill.dsp.score_alignment.aligner import align_score
from notemill.dsp.score_alignment.confidence import TRUSTED
from notemill.errors import InputError
from notemill.formats.audio import AUDIO_SUFFIXES, read_audible, read_audio
from notemill.formats.scores import SCORE_SUFFIXES, read_score
from notemill.music import Clip
from notemill.settings import Share
from notemill.sources.base import Context, Input, Source, SourceSettings, Survey
from notemill.sources.discovery import Neighbours, folded, source_files, stem_of
from notemill.sources.model_labels import frames_within, labelled_notes, labeller_of
from notemill.sources.stems_layout import MIX_NAMES

_DOUBT_S = 0.12  # How far to either side a doubtful note's onset may really be.


class ScoredSettings(SourceSettings):
    """Recordings, each with a MIDI or MusicXML score of the same name, or with a `score.mid` in its folder."""

    min_confidence: Share = TRUSTED
    """Passages below this, and the surroundings of onsets below it, are left unlabelled."""


class Scored(Source[ScoredSettings]):
    settings_type = ScoredSettings
    stage = "scores"
    needs_model = True
    train_only = True

    def discover(self) -> list[Input | InputError]:
        neighbours, paths = Neighbours(), source_files(self.settings, AUDIO_SUFFIXES)
        mixed = {posixpath.dirname(path) for path in paths if folded(stem_of(path)) in MIX_NAMES}
        found: list[Input | InputError] = []
        for path in paths:
            own = neighbours.with_suffixes(path, SCORE_SUFFIXES)
            shared = neighbours.with_suffixes(f"{posixpath.dirname(path)}/score.audio", SCORE_SUFFIXES)
            if not own and not shared:
                cause = f"it has no score ({stem_of(path)} or score, with one of {', '.join(SCORE_SUFFIXES)})"
                found.append(InputError(path, cause, 'Add it, or use kind = "unlabeled"', "no_score"))
            # Beside a mix, other audio files are its stems, and each plays only its own part of the folder's score.
            elif own or posixpath.dirname(path) not in mixed or folded(stem_of(path)) in MIX_NAMES:
                found.append(Input(path, {"audio": path, "score": (own or shared)[0]}))
        return found

    def survey_identity(self) -> None:
        return None

    def survey(self, item: Input) -> Survey:
        return Survey.of_audio(read_audio(item.path), read_score(item.files["score"]))

    def clips(self, item: Input, context: Context) -> list[Clip]:
        if context.task != "notes":
            cause = "a score gives every note, and does not say which is the melody"
            raise InputError(item.path, cause, 'Use it with task = "notes"', "wrong_task")
        model = labeller_of(item, context)
        audio, repairs = read_audible(item.path)
        alignment = align_score(audio, read_score(item.files["score"]), model.hear)
        alignment.require_match(item.path, item.files["score"])
        notes, least = alignment.notes, self.settings.min_confidence
        unsure_s = notes.onset_s[notes.confidence < least]
        labelled = (alignment.confidence >= least) & (alignment.confidence > 0)
        labelled &= ~frames_within(unsure_s - _DOUBT_S, unsure_s + _DOUBT_S, len(labelled))
        if not labelled.any():
            raise InputError(item.path, f"no passage has a confidence of {least}", "Lower min_confidence", "doubtful")
        conditions = {
            "transposed_semitones": alignment.semitones,
            "tuning_cents": round(alignment.cents),
            "agreement": round(alignment.agreement, 3),
            "n_spans": len(alignment.spans),
        }
        clip = Clip(
            audio,
            "aligned",
            labelled_notes(notes, labelled),
            confidence=alignment.confidence,
            labelled=labelled,
            repairs=repairs,
        )
        return [clip.under(labelled_by=model.model_id, **conditions)]
