import numpy as np
import pytest

from alignment_music import heard_in, played, written
from notemill.dsp.papers.alignment_features import FEATURES, audio_chroma, note_chroma, peak_structure
from notemill.dsp.score_alignment.spans import warp_between
from notemill.dsp.synthesis import render_notes
from notemill.music import RATE_HZ, Notes

TIMES_S = np.arange(RATE_HZ) / RATE_HZ


def tones(*hz):
    return np.sin(2 * np.pi * np.array(hz)[:, None] * TIMES_S).sum(axis=0).astype(np.float32)


@pytest.mark.parametrize("name", FEATURES)
def test_each_feature_recovers_a_known_warp(name):
    score = written(n_chords=30)
    truth = played(score, lead_in_s=0, spread_s=0)
    audio = render_notes(truth, duration_s=truth.end_s)
    warp = warp_between(*FEATURES[name](audio, heard_in(truth, tail_s=0).sounding, score), hop_frames=1)
    assert np.median(np.abs(warp(score.onset_s) - truth.onset_s)) < 0.06


def test_chroma_tells_semitones_apart_that_are_closer_than_a_bin():
    assert audio_chroma(tones(55.0))[50].argmax() == 9
    assert audio_chroma(tones(58.27))[50].argmax() == 10


def test_peak_structure_is_the_share_of_energy_at_the_written_harmonics():
    heard, expected = peak_structure(tones(220, 660, 550, 770), None, Notes.of([0], [1], [57]))
    assert heard[50] @ expected[50] == pytest.approx(0.5, abs=0.04)


def test_a_written_notes_chroma_decays_and_stops():
    classes = note_chroma(Notes.of([0.1], [1.2], [60], velocity=127))
    assert classes[[9, 10, 110, 120], 0] == pytest.approx([0, 1, np.exp(-1), 0])
    assert not classes[:, 1:].any()
