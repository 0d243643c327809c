import mir_eval
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from notemill.music import Notes, midi_to_hz
from notemill.reporting.metrics import note_scores

EVERYWHERE = np.ones(400, dtype=bool)


def test_a_case_worked_by_hand():
    """One second each: a right note, a wrong pitch, a miss, and a false alarm."""
    ref = Notes.of([0, 1, 2], [1, 2, 3], [60, 62, 64])
    est = Notes.of([0, 1, 3], [1, 2, 4], [60, 63, 70])
    scores = note_scores(ref, est, labelled=EVERYWHERE)
    expected = {"frame_acc": 1 / 5, "e_tot": 1, "e_subs": 1 / 3, "e_miss": 1 / 3, "e_fa": 1 / 3, "overlap": 1}
    expected |= dict.fromkeys(("frame_f1", "onset_precision", "onset_recall", "onset_f1", "offset_f1"), 1 / 3)
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_unlabelled_passages_count_for_nothing():
    ref, est = Notes.of(0, 1, 60), Notes.of([0, 2.5], [1, 3], [60, 70])
    scores = note_scores(ref, est, labelled=np.arange(400) < 200)
    assert (scores["onset_f1"], scores["frame_f1"]) == (1, 1)


def test_the_pedal_decides_where_reference_notes_end():
    ref, est = Notes.of(0, 1, 60, offset_s=2), Notes.of(0, 2, 60)
    assert [note_scores(ref, est, labelled=EVERYWHERE, pedal=pedal)["overlap"] for pedal in (False, True)] == [0.5, 1]


@given(seed=st.integers(0, 1000), count=st.integers(1, 600))
def test_matching_in_runs_agrees_with_mir_eval_on_the_whole(seed, count):
    rng = np.random.default_rng(seed)
    onsets_s = rng.uniform(0, 20, (2, count))
    ref, est = (Notes.of(at_s, at_s + rng.uniform(0.1, 0.4, count), rng.integers(60, 64, count)) for at_s in onsets_s)
    sides = [part for n in (ref, est) for part in (np.c_[n.onset_s, n.release_s], midi_to_hz(n.pitch))]
    scores = note_scores(ref, est, labelled=np.ones(2100, dtype=bool))
    for name, offset_ratio in (("onset_f1", None), ("offset_f1", 0.2)):
        expected = mir_eval.transcription.precision_recall_f1_overlap(*sides, offset_ratio=offset_ratio)[2]
        assert scores[name] == pytest.approx(expected)


@pytest.mark.parametrize("release_s", [1, 2])
def test_either_of_two_notes_in_unison_may_be_the_one_that_ends_right(release_s):
    scores = note_scores(Notes.of([0, 0], [1, 2], 60), Notes.of(0, release_s, 60), labelled=EVERYWHERE)
    assert scores["offset_f1"] == pytest.approx(2 / 3)
