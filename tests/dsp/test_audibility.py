import numpy as np

from notemill.dsp.audibility import audible
from notemill.music import Notes
from trust_music import play, tune


def test_every_note_that_was_played_is_audible():
    notes = Notes.concatenate([tune(0), Notes.of([40, 41, 42], [40.01, 41.5, 42.5], [60, 21, 108])])
    assert audible(play(notes), notes).all()


def test_a_note_in_silence_is_not():
    notes = Notes.of([0, 1, 2, 9], [0.3, 1.3, 2.3, 9.3], 60)
    assert audible(play(notes[np.array([0, 2])]), notes).tolist() == [True, False, True, False]


def test_a_silent_note_is_found_under_one_that_sounds():
    notes = Notes.of([0, 1], [3, 1.5], [40, 96])
    assert audible(play(notes[:1]), notes).tolist() == [True, False]


def test_a_patch_that_starts_late_is_audible():
    assert audible(play(Notes.of(1.3, 3, 60)), Notes.of(1, 3, 60)).all()


def test_nothing_to_hear():
    assert audible(np.zeros(0, np.float32), Notes.of(0, 1, 60)).tolist() == [False]
    assert len(audible(np.zeros(100, np.float32), Notes.of())) == 0
