import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from notemill.errors import InputError
from notemill.formats.audio import read_audio
from notemill.music import RATE_HZ, Notes
from notemill.sources.label_sync import synchronise, synchronise_f0
from trust_music import play, tune

NOTES = tune(0).retimed(lambda times_s: times_s + 3)
AUDIO = play(NOTES)
UNMOVED = {"label_offset_s": 0.0, "label_drift": 0.0}


def refusal(notes, audio=AUDIO):
    with pytest.raises(InputError) as caught:
        synchronise("labels.tsv", audio, notes)
    assert (caught.value.path, caught.value.reason) == ("labels.tsv", "wrong_labels")
    return caught.value


@pytest.mark.parametrize("attack_s", [0.003, 0.08, 0.2])
def test_right_labels_are_left_alone(attack_s):
    notes, conditions = synchronise("x", play(NOTES, attack_s), NOTES)
    assert notes is NOTES
    assert conditions == UNMOVED


@settings(deadline=None, max_examples=15)
@given(st.sampled_from([-3, -0.45, -0.1, 0, 0.1, 0.45, 20]), st.sampled_from([-0.01, -0.005, 0, 0.005, 0.015]))
def test_an_offset_and_a_drift_are_undone_and_recorded(offset_s, drift):
    given_notes = NOTES.retimed(lambda times_s: (times_s - offset_s) / (1 + drift))
    notes, conditions = synchronise("x", AUDIO, given_notes)
    assert notes.onset_s == pytest.approx(NOTES.onset_s, abs=0.015)
    assert conditions["label_offset_s"] == pytest.approx(offset_s, abs=0.015)
    assert conditions["label_drift"] == pytest.approx(drift, abs=0.0004)


def test_labels_that_fall_before_the_audio_are_cut():
    notes, _ = synchronise("x", AUDIO[10 * RATE_HZ :], NOTES)
    assert notes.onset_s.min() >= 0
    assert notes.onset_s[-50:] == pytest.approx(NOTES.onset_s[-50:] - 10, abs=0.015)


@pytest.mark.parametrize("end_s", [0.0, 0.01, 3.6, 4.5, 8.0])
def test_short_clips_pass(end_s):
    assert synchronise("x", AUDIO[: int(end_s * RATE_HZ)], NOTES.excerpt(0, end_s))[1] == UNMOVED


def test_a_bar_whose_overtone_is_louder_than_its_note_passes():
    assert synchronise("x", play(Notes.of(0.2, 0.6, 88)), Notes.of(0.2, 0.6, 84))[1] == UNMOVED


def test_labels_of_part_of_the_audio_or_of_more_than_it_pass():
    assert synchronise("x", AUDIO, NOTES[NOTES.pitch >= 64])[1] == UNMOVED
    assert synchronise("x", AUDIO, NOTES[:60])[1] == UNMOVED
    assert synchronise("x", AUDIO[: 12 * RATE_HZ], NOTES)[1] == UNMOVED


def test_music_that_repeats_is_not_moved_to_a_louder_repeat():
    bar = tune(3, 16)
    notes = Notes.concatenate(bar.retimed(lambda t, i=i: t + 6 * i) for i in range(8))
    audio = play(notes)
    assert synchronise("x", audio * np.linspace(0.1, 1, len(audio), dtype=np.float32), notes)[1] == UNMOVED


def test_labels_of_another_piece_or_of_silence_are_refused():
    assert "do not describe" in refusal(tune(1)).cause
    assert "do not describe" in refusal(NOTES, np.zeros_like(AUDIO)).cause


def test_an_unaligned_score_is_pointed_to_its_kind():
    error = refusal(NOTES, play(NOTES.retimed(lambda t: 1.2 * t + np.sin(t / 2))))
    assert "score" in error.cause
    assert 'kind = "scored"' in error.remedy


@pytest.mark.parametrize("semitones", [-24, -19, -12, 2, 12, 24])
def test_labels_in_another_key_or_octave_are_refused_by_the_interval(semitones):
    notes = NOTES.transposed(6)  # High enough to be judged two octaves down.
    cause = refusal(notes.transposed(semitones), play(notes)).cause
    assert f"{abs(semitones)} semitones {'below' if semitones > 0 else 'above'}" in cause


def test_late_labels_in_another_octave_are_refused():
    assert "12 semitones below" in refusal(NOTES.transposed(12).retimed(lambda t: t + 0.45)).cause


def test_labels_in_milliseconds_are_refused():
    assert "in seconds" in refusal(NOTES.retimed(lambda t: t * 1000)).remedy


def test_a_dropout_is_refused_rather_than_half_mended():
    notes = tune(0, 300)
    audio = play(notes)
    assert "out of step" in refusal(notes, np.r_[audio[: 65 * RATE_HZ], audio[66 * RATE_HZ :]]).cause


@pytest.mark.parametrize("offset_s", [0.0, 0.45, -0.2])
def test_a_melody_table_is_put_in_step(offset_s):
    melody = NOTES[NOTES.pitch >= 64]
    melody = melody.with_columns(release_s=np.minimum(melody.release_s, np.r_[melody.onset_s[1:], np.inf]))
    times_s = np.arange(0, melody.end_s, 0.0058)
    note = np.searchsorted(melody.onset_s, times_s) - 1
    hz = np.where((note >= 0) & (times_s < melody.release_s[note]), 440 * 2 ** ((melody.pitch[note] - 69) / 12), 0)
    mended_s, conditions = synchronise_f0("x", play(melody), times_s - offset_s, hz)
    assert mended_s == pytest.approx(times_s, abs=0.015 if offset_s else 0)
    assert conditions["label_drift"] == 0
    with pytest.raises(InputError):
        synchronise_f0("x", play(tune(5)), times_s, hz)
    with pytest.raises(InputError, match="12 semitones above"):
        synchronise_f0("x", play(melody), times_s - offset_s, hz / 2)


def test_a_real_piano(data):
    name = data / "piano/validation/MAPS_MUS-mz_332_2_ENSTDkCl"
    audio, notes = read_audio(f"{name}.flac"), Notes.of(*np.loadtxt(f"{name}.tsv")[:, :3].T)
    assert synchronise("x", audio, notes)[1] == UNMOVED
    for spoil in (lambda t: t + 0.45, lambda t: t * 1.005):
        assert synchronise("x", audio, notes.retimed(spoil))[0].onset_s == pytest.approx(notes.onset_s, abs=0.015)
    for semitones in (-12, 12):
        assert "12 semitones" in refusal(notes.transposed(semitones), audio).cause
