from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from notemill.errors import InputError, UsageError
from notemill.models.pseudo import neighbour_votes
from notemill.music import N_KEYS, RATE_HZ, Notes, Posteriors, to_frames
from notemill.sources.base import Context
from notemill.sources.model_labels import frames_within, labelled_notes
from notemill.sources.pseudo_labels import balanced, onset_peaks
from notemill.sources.unlabeled import Unlabeled, UnlabeledSettings
from notemill.workflows.recipe import parse_recipe

# A sure note, a fair one, a doubtful one, and a peak that was only just refused.
PEAKS = Notes.of([0.1, 0.6, 1.1, 1.3], [0.3, 0.8, 1.2, 1.4], [60, 62, 64, 65], confidence=[0.99, 0.8, 0.55, 0.45])


def posteriors(n_frames=150):
    struck = np.zeros((n_frames, N_KEYS), np.float32)
    struck[to_frames(PEAKS.onset_s), PEAKS.pitch - 21] = PEAKS.confidence
    smoothed = PEAKS[:3].with_columns(release_s=PEAKS.release_s[:3] + 0.05, offset_s=PEAKS.release_s[:3] + 0.05)
    return Posteriors(0.9 * PEAKS[:3].roll(n_frames), struck, smoothed)


@dataclass
class Fixed:
    heard: Posteriors
    task: str = "notes"
    hears_one_note: bool = False
    model_id: str = "teacher"

    def hear(self, audio):
        return self.heard


@pytest.fixture
def label(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, int(1.5 * RATE_HZ)), RATE_HZ)

    def clip_of(model, task="notes", **keys):
        source = Unlabeled(UnlabeledSettings(kind="unlabeled", path=str(tmp_path), **keys))
        (clip,) = source.clips(source.discover()[0], Context(task, "key", model=model))
        return clip

    return clip_of


def test_doubtful_decisions_are_unlabelled_whichever_way_they_fell(label):
    clip = label(Fixed(posteriors()))
    assert clip.labelled[[10, 45, 60, 110, 130]].tolist() == [True, True, True, False, False]
    assert clip.confidence[[10, 45, 60]] == pytest.approx([0.99, 1, 0.8])
    assert (clip.origin, clip.conditions["labelled_by"]) == ("pseudo", "teacher")


def test_a_range_of_margins_leaves_out_the_easy_notes_too(label):
    clip = label(Fixed(posteriors()), labeller="margin", min_margin=1.0, max_margin=3.0)
    assert clip.labelled[[10, 60]].tolist() == [False, True]


def test_only_the_hmm_labeller_takes_the_smoothed_note_ends(label):
    assert label(Fixed(posteriors())).notes.release_s[0] == pytest.approx(0.35)
    assert label(Fixed(posteriors()), labeller="margin").notes.release_s[0] == pytest.approx(0.3)


def test_raw_peaks_become_the_notes_that_made_them():
    notes = onset_peaks(posteriors(), 0.5).sorted()
    assert np.c_[notes.onset_s, notes.release_s, notes.pitch].tolist() == [
        [0.1, 0.3, 60],
        [0.6, 0.8, 62],
        [1.1, 1.2, 64],
    ]


def test_a_recording_with_nothing_sure_is_rejected_and_not_called_silence(label):
    with pytest.raises(InputError) as raised:
        label(Fixed(Posteriors(*np.zeros((2, 150, N_KEYS), np.float32))))
    assert raised.value.reason == "doubtful"


def test_a_model_of_one_voice_gives_positive_only_labels(label):
    assert label(Fixed(posteriors(), hears_one_note=True)).positive_only


def test_a_melody_model_labels_f0_where_it_is_sure(label):
    sounding = np.zeros((150, N_KEYS), np.float32)
    sounding[:, 69 - 21] = np.repeat([0.95, 0.55, 0.4, 0.05, 0.95, 0.95], 25)
    f0_hz = np.repeat([440.0, 440, -440, -440, 440, 440], 25)
    clip = label(Fixed(Posteriors(sounding, sounding, f0_hz=f0_hz), task="melody"), task="melody")
    assert clip.labelled[[0, 25, 50, 75]].tolist() == [True, False, False, True]
    assert clip.f0_hz[[0, 75]].tolist() == [440, 0]


def test_a_model_of_the_other_task_is_refused(label):
    with pytest.raises(InputError, match="needs a melody model"):
        label(Fixed(posteriors()), task="melody")


def test_sampling_caps_a_common_pitch_and_the_rests_but_keeps_a_rare_one():
    frames, pitches = np.r_[np.arange(0, 10_000, 50), 12_000], np.r_[np.full(200, 60), 99]
    kept = balanced(np.ones(40_000, bool), frames, pitches, 10, np.random.default_rng(0))
    assert kept[frames[:-1]].sum() == 10
    assert kept[12_000]
    assert kept.sum() == 2 * 11 * 50


@given(seed=st.integers(0, 999))
def test_dropping_unlabelled_notes_never_changes_a_labelled_frame(seed):
    rng = np.random.default_rng(seed)
    onsets_s, gaps_s = rng.uniform(0, 2, 20), rng.uniform(0, 2, 4)
    notes = Notes.of(onsets_s, onsets_s + rng.uniform(0, 0.4, 20), rng.integers(50, 70, 20))
    labelled = ~frames_within(gaps_s, gaps_s + 0.5, 200)
    assert (labelled_notes(notes, labelled).roll(200) == notes.roll(200))[labelled].all()


def test_neighbours_vote():
    rows, positive = np.array([[0.0], [1], [2], [10], [11]]), np.array([True, True, False, False, False])
    assert neighbour_votes(rows, positive, np.array([[0.2], [9]]), 3).tolist() == [2, 0]


@pytest.mark.parametrize("kind", ["unlabeled", "scored"])
@pytest.mark.parametrize("split", ["validation", "test"])
def test_a_models_labels_cannot_be_put_in_a_held_out_split(kind, split):
    with pytest.raises(UsageError, match="can only train"):
        parse_recipe({"sources": {"a": {"kind": kind, "path": ".", "split": split}}}, folder="/")
