import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alignment_music import are_right, between, heard_in, in_turn, played, written
from notemill.dsp.score_alignment import tuning
from notemill.dsp.score_alignment.aligner import align_heard
from notemill.dsp.score_alignment.tuning import hear_in_tune, tuning_cents
from notemill.errors import InputError
from notemill.models.scoring import onset_f1
from notemill.music import RATE_HZ, Notes, Posteriors, frame_count, midi_to_hz, to_frames

SCORE = written()


@pytest.mark.parametrize("pace", [0.4, 1.0, 2.0, 4.0])
def test_every_note_is_placed_at_any_tempo(pace):
    truth = played(SCORE, pace=pace)
    alignment = align_heard(heard_in(truth), SCORE)
    assert len(alignment.notes) == len(SCORE)
    assert onset_f1(truth, alignment.notes) > 0.94
    assert alignment.matches
    assert len(alignment.spans) == 1


def test_notes_of_a_spread_chord_get_their_own_onsets():
    truth = played(SCORE, pace=2, spread_s=0.06)
    notes = align_heard(heard_in(truth, missed=0, invented=0), SCORE).notes
    assert onset_f1(truth, notes) > 0.93  # The true middle of each chord would get about 0.8.


@pytest.mark.parametrize("semitones", [-12, -5, 1, 7])
def test_a_transposed_performance_gets_the_pitches_that_sound(semitones):
    truth = played(SCORE).transposed(semitones)
    alignment = align_heard(heard_in(truth), SCORE)
    assert alignment.semitones == semitones
    assert onset_f1(truth, alignment.notes) > 0.94


@pytest.mark.parametrize(
    "passages_s",
    [[(0, 15), (0, 99)], [(0, 25), (12, 99)], [(0, 12), (24, 99)], [(14, 26)], [(0, 99), (0, 10)]],
    ids=["repeat", "inner repeat", "cut", "excerpt", "da capo"],
)
def test_the_recording_may_repeat_cut_or_excerpt_the_score(passages_s):
    truth = played(in_turn(*(between(SCORE, *passage_s) for passage_s in passages_s)))
    alignment = align_heard(heard_in(truth), SCORE)
    assert alignment.matches
    assert onset_f1(truth, alignment.notes) > 0.93
    starts_s = [span.score_start_s for span in alignment.spans]
    assert starts_s == pytest.approx([start_s for start_s, _ in passages_s], abs=1)


def test_a_repeat_that_is_written_out_may_be_skipped():
    first, second = between(SCORE, 0, 20), between(SCORE, 20, 99)
    truth = played(SCORE)
    alignment = align_heard(heard_in(truth), in_turn(first, first, second, second))
    assert onset_f1(truth, alignment.notes) > 0.93


def test_a_long_pause_loses_no_note_and_holds_no_key():
    truth = played(SCORE)
    truth = Notes.concatenate([between(truth, 0, 20.1), between(truth, 20.1, 99).retimed(lambda s: s + 40)])
    notes = align_heard(heard_in(truth, missed=0), SCORE).notes
    assert len(notes) == len(SCORE)
    assert onset_f1(truth, notes) > 0.97
    assert (notes.release_s - notes.onset_s).max() < 1.5


def test_other_music_is_doubted_and_the_rest_trusted():
    other = between(written(seed=5), 0, 6)
    truth = played(in_turn(between(SCORE, 0, 20), other, between(SCORE, 20, 99)))
    first = len(between(SCORE, 0, 20))
    start, end = to_frames(truth.onset_s[[first, first + len(other) - 1]])
    trusted = align_heard(heard_in(truth), SCORE).trusted
    assert trusted[start:end].mean() < 0.1
    assert trusted[200 : start - 200].mean() > 0.95
    assert trusted[end + 200 : -200].mean() > 0.95


def test_confidence_sorts_right_notes_from_wrong():
    truth = played(SCORE, spread_s=0.04)
    notes = align_heard(heard_in(truth, missed=0.3), SCORE).notes
    right, sure = are_right(truth, notes), notes.confidence >= 0.9
    assert sure.mean() > 0.4
    assert right[sure].mean() > 0.97
    assert right[~sure].mean() < 0.9


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_wrong_score_is_rejected_with_that_reason(seed):
    alignment = align_heard(heard_in(played(SCORE)), written(seed))
    with pytest.raises(InputError, match=r"b\.mid is not the score") as raised:
        alignment.require_match("a.wav", "b.mid")
    assert raised.value.reason == "wrong_score"


def test_a_short_clip_does_not_find_itself_in_a_long_wrong_score():
    long = written(seed=7, n_chords=1500)
    clips = (played(written(seed, n_chords=12)) for seed in range(20, 30))
    assert not any(align_heard(heard_in(clip), long).matches for clip in clips)


def test_a_shared_opening_does_not_make_it_the_same_piece():
    other = in_turn(between(SCORE, 0, 8), written(seed=3))
    assert not align_heard(heard_in(played(SCORE)), other).matches


def test_a_score_that_starts_late_keeps_its_own_clock():
    alignment = align_heard(heard_in(played(SCORE)), SCORE.retimed(lambda times_s: times_s + 100))
    assert np.sort(alignment.written_s) == pytest.approx(SCORE.onset_s + 100)


@given(n_chords=st.integers(1, 12), n_frames=st.integers(0, 700), seed=st.integers(0, 9), shift=st.integers(-60, 60))
def test_any_scrap_of_music_gives_notes_inside_the_recording(n_chords, n_frames, seed, shift):
    score = written(seed, n_chords)
    whole = heard_in(played(score, lead_in_s=0.02), missed=0)
    heard = Posteriors(whole.sounding[:n_frames], whole.struck[:n_frames], between(whole.notes, 0, n_frames / 100))
    alignment = align_heard(heard, Notes.concatenate([score, score[:1].transposed(shift)]))
    notes = alignment.notes
    assert len(alignment.confidence) == len(heard.struck)
    assert ((notes.onset_s >= 0) & (notes.onset_s < notes.release_s) & (notes.offset_s <= n_frames / 100)).all()
    assert ((notes.confidence >= 0) & (notes.confidence <= 1)).all()


@pytest.mark.parametrize("n_chords", [1, 2, 5])
def test_a_few_notes_are_a_score_too(n_chords):
    score = written(n_chords=n_chords)
    truth = played(score)
    assert onset_f1(truth, align_heard(heard_in(truth, missed=0, invented=0), score).notes) == 1


@pytest.mark.parametrize("cents", [-42, 0, 30])
def test_tuning_is_measured_from_tones(cents):
    times_s = np.arange(2 * RATE_HZ) / RATE_HZ
    audio = np.sin(2 * np.pi * midi_to_hz(np.array([[60], [64], [79]]) + cents / 100) * times_s).sum(axis=0)
    assert tuning_cents(audio.astype(np.float32)) == pytest.approx(cents, abs=1.5)


def test_noise_and_silence_have_no_tuning():
    assert tuning_cents(np.random.default_rng(0).normal(size=5 * RATE_HZ).astype(np.float32)) == 0
    assert tuning_cents(np.zeros(RATE_HZ, np.float32)) == 0


@pytest.mark.parametrize("piece_frames", [700, 48_000])
@pytest.mark.parametrize("cents", [-45, 0, 45])
def test_retuning_and_hearing_in_pieces_keep_every_attack_on_the_recordings_clock(cents, piece_frames, monkeypatch):
    monkeypatch.setattr(tuning, "_PIECE_FRAMES", piece_frames)

    def hear_clicks(audio):
        level = np.abs(np.resize(audio, (frame_count(len(audio)), 160))).max(axis=1)
        struck = np.tile(((level > 0.3) & (np.roll(level, 1) <= 0.3))[:, None], 88).astype(np.float32)
        onsets_s = np.flatnonzero(struck[:, 0]) / 100
        return Posteriors(struck, struck, Notes.of(onsets_s, onsets_s + 0.05, 60))

    audio, frames = np.zeros(20 * RATE_HZ, np.float32), np.arange(10, 1990, 7)
    audio[frames * 160 + 80] = 1
    heard = hear_in_tune(hear_clicks, audio, cents)
    assert heard.notes.onset_s == pytest.approx(frames / 100, abs=0.011)
    struck = heard.struck[:, 0]
    assert len(struck) == 2000
    assert (struck[frames - 1] + struck[frames] + struck[frames + 1]).all()
