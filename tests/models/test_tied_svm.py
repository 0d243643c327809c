import io
import itertools
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import notemill
from helpers import SMALL_FONT
from melody_music import tone
from notemill.dsp.compose import piano_etude
from notemill.dsp.spectra import pitch_spectra
from notemill.dsp.synthesis import render_notes
from notemill.models.scoring import match_onsets, onset_f1
from notemill.models.store import STARTER
from notemill.models.tied import agreement, cascade, extents
from notemill.models.tied.canvas import Canvas
from notemill.models.tied.proposals import LINEAR_TAPS, Onsets
from notemill.music import Notes, midi_to_hz


@pytest.fixture(scope="module")
def music():
    notes = [piano_etude(np.random.default_rng(seed), 8) for seed in range(12)]
    return [render_notes(each, SMALL_FONT) for each in notes], notes


@pytest.fixture(scope="module")
def fitted(music):
    return notemill.TiedSVM(landmarks=150, max_examples=15_000).fit(music[0][:10], music[1][:10])


def test_it_is_a_scikit_learn_estimator(fitted, music):
    assert fitted.score(music[0][10:], music[1][10:]) > 0.8
    fresh = clone(fitted).set_params(seed=3)
    assert fresh.get_params() == fitted.get_params() | {"seed": 3}
    with pytest.raises(NotFittedError):
        fresh.predict(music[0][:1])


def test_music_so_plain_that_no_false_onset_is_proposed_is_refused():
    notes = Notes.of(0.2 + 0.5 * np.arange(12), 0.55 + 0.5 * np.arange(12), np.tile([60, 62, 64], 4))
    audio = np.zeros(104_000, dtype="f")
    for onset_s, pitch in zip(notes.onset_s, notes.pitch, strict=True):
        audio[round(onset_s * 16_000) :][:5600] = tone(midi_to_hz(pitch), 0.35) * np.linspace(1, 0, 5600)
    with pytest.raises(notemill.UsageError, match="no mistakes to learn from"):
        notemill.TiedSVM(landmarks=20).fit([audio], [notes])


def test_a_saved_model_holds_no_pickle_and_hears_the_same(fitted, music, tmp_path):
    file = notemill.save_model(fitted, tmp_path / "model")
    with np.load(file, allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files if name != "model.json")
    loaded = notemill.load_model(tmp_path / "model")
    assert loaded.model_id == fitted.model_id
    assert np.array_equal(loaded.hear(music[0][11]).sounding, fitted.hear(music[0][11]).sounding)


def test_damaged_and_newer_models_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(STARTER.read_bytes()[:5000])
    with pytest.raises(notemill.InputError, match=r"cut\.npz.*damaged"):
        notemill.load_model(tmp_path / "cut.npz")
    newer = io.BytesIO()
    with zipfile.ZipFile(newer, "w") as archive:
        archive.writestr("model.json", json.dumps({"format_version": 99}))
    (tmp_path / "newer.npz").write_bytes(newer.getvalue())
    with pytest.raises(notemill.InputError, match=r"version 99.*Upgrade"):
        notemill.load_model(tmp_path / "newer.npz")


def test_the_convolution_is_the_svm_on_the_gathered_taps(music):
    canvas = Canvas.of(pitch_spectra(music[0][0]))
    rng = np.random.default_rng(0)
    weights = rng.normal(0, 0.01, (2, len(LINEAR_TAPS) + 1))
    frames, keys = np.r_[0, canvas.n_frames - 1, rng.integers(800, size=50)], np.r_[0, 87, rng.integers(88, size=50)]
    expected = weights[:, :-1] @ canvas.gather(frames, keys, LINEAR_TAPS).T + weights[:, -1:]
    assert canvas.linear_scores(LINEAR_TAPS, weights)[:, frames, keys] == pytest.approx(expected, abs=1e-3)


@given(seed=st.integers(0, 10_000))
def test_viterbi_ends_a_note_where_brute_force_does(seed):
    held = np.full((30, 88), -2, dtype="f")
    held[:, 40] = np.random.default_rng(seed).normal(0, 1, 30)
    onsets = Onsets(np.array([3.0]), np.array([40]), np.ones(1))
    notes = extents.draw_notes(held, onsets, np.ones(1), held_threshold=0.1, start_cost=1e9)
    best_end = max(range(7, 31), key=lambda end: (held[3:end, 40] - 0.1).sum())
    assert (notes.pitch.tolist(), notes.onset_s.tolist()) == ([61], [0.03])
    assert notes.release_s[0] == pytest.approx((best_end - 0.5) / 100)


def test_a_note_is_compared_with_its_octave_and_with_its_repeat_at_the_same_age():
    struck_at, struck_keys = np.array([0, 0, 100]), np.array([20, 32, 20])
    grid = np.full((50, 88), -2, dtype="f")
    grid[10, [20, 32]], grid[35, 20] = (-1, 1), 0.5
    means, weights = agreement._at_the_same_age(grid, *np.array([[40], [20], [0]]), struck_at, struck_keys)
    assert weights[0] == pytest.approx([1, 0, 0, np.exp(-100 / 150), 0, 0])
    assert means[0] == pytest.approx([0.9, -1, -1, 0.37, -1, -1], abs=0.01)


def test_a_note_with_no_attack_starts_only_if_that_is_cheap():
    held = np.full((100, 88), -1, dtype="f")
    held[20:60, 10] = 1
    none = Onsets(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0))
    cheap, dear = (extents.draw_notes(held, none, np.zeros(0), held_threshold=0, start_cost=cost) for cost in (5, 50))
    assert (cheap.onset_s.tolist(), cheap.pitch.tolist(), len(dear)) == ([0.2], [31], 0)


def test_a_lengthened_note_stops_at_its_keys_next_onset():
    notes = extents.lengthened(Notes.of([0, 1, 1.02], [1, 2, 2], [60, 62, 60]), 0.07)
    assert notes.release_s == pytest.approx([1.02, 2.07, 2.07])


@given(n_frames=st.integers(1, 60_000))
def test_blocks_own_each_frame_once(n_frames):
    owned = [range(span.start + own.start, span.start + own.stop) for span, own in cascade.blocks(n_frames)]
    assert list(itertools.chain(*owned)) == list(range(n_frames))


def test_the_seams_between_blocks_lose_and_double_nothing(music, monkeypatch):
    starter, audio = notemill.load_model(), np.concatenate(music[0][:4])
    whole = starter.hear(audio).notes
    monkeypatch.setattr(cascade, "_BLOCK_FRAMES", 500)
    assert onset_f1(whole, starter.hear(audio).notes) > 0.97


@pytest.mark.parametrize("n_samples", [0, 1, 200, 48_000])
def test_silence_and_scraps_have_no_notes(n_samples):
    heard = notemill.load_model().hear(np.zeros(n_samples, dtype="f"))
    assert (len(heard.notes), heard.sounding.shape[1]) == (0, 88)
    assert len(notemill.load_model().hear(np.full(min(n_samples, 200), 0.1, dtype="f")).sounding) <= 2


def test_the_starter_is_small_and_hears_a_chord_on_winds_and_on_piano():
    assert STARTER.stat().st_size < 5_000_000
    for program in (0, 71):
        chord = Notes.of([0.5, 1.0, 1.5], 2.5, [55, 64, 72], program=program)
        heard = notemill.load_model().hear(render_notes(chord, SMALL_FONT)).notes
        assert len(match_onsets(chord, heard)) == 3
        assert len(heard) <= 4


def test_the_starter_hears_real_pianos(data):
    from notemill.formats.notes import read_notes

    files = sorted((data / "piano" / "validation").glob("*.flac"))
    audio, labels = [notemill.read_audio(file) for file in files], [read_notes(f.with_suffix(".tsv")) for f in files]
    assert notemill.load_model().score(audio, labels) > 0.78
