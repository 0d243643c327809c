import numpy as np
import pytest

from melody_music import song
from notemill import load_model, save_model
from notemill.errors import UsageError
from notemill.models.melody import MelodySVM, estimator, salience
from notemill.music import frame_count
from notemill.reporting.melody_metrics import melody_scores


def mixed(seed, duration_s=6):
    lead, backing, f0_hz = song(seed, duration_s, centre=55 + 3 * (seed % 6))
    return lead + backing, f0_hz


@pytest.fixture(scope="module")
def model():
    return MelodySVM(landmarks=200).fit(*zip(*map(mixed, range(15)), strict=True))


def test_it_hears_a_new_song_finer_than_a_semitone(model):
    audio, f0_hz = mixed(100)
    heard = model.hear(audio).f0_hz
    assert melody_scores(f0_hz, heard)["overall"] > 0.88
    both = (f0_hz > 0) & (heard > 0)
    assert np.median(np.abs(1200 * np.log2(heard[both] / f0_hz[both]))) < 10


def test_a_saved_model_hears_the_same(model, tmp_path):
    save_model(model, tmp_path)
    audio, _ = mixed(101)
    assert np.array_equal(load_model(tmp_path).hear(audio).f0_hz, model.hear(audio).f0_hz)


@pytest.mark.parametrize("n_samples", [0, 1, 500, 16_000])
def test_silence_of_any_length_has_no_pitch(model, n_samples):
    assert model.hear(np.zeros(n_samples, dtype=np.float32)).f0_hz.tolist() == [0] * frame_count(n_samples)


def test_blocks_leave_no_seams(model, monkeypatch):
    audio, _ = mixed(102, 24)
    whole = model.hear(audio).f0_hz
    monkeypatch.setattr(estimator, "_BLOCK_FRAMES", 900)
    assert melody_scores(whole, model.hear(audio).f0_hz)["overall"] > 0.995


def test_a_faint_passage_is_an_interlude_beside_a_sure_lead_and_the_lead_where_there_is_none():
    rest, faint, sure = np.full(300, -1.0), np.full(300, -0.5), np.full(100, 1.5)

    def voiced_frames(*margins):
        return estimator._voiced(np.concatenate(margins), [(0.3, 0.5)]).sum()

    assert voiced_frames(rest, faint, sure) == len(sure)
    assert voiced_frames(rest, faint) == len(faint)
    assert voiced_frames(np.full(50_000, estimator._NEVER), faint, sure) == len(sure)
    assert voiced_frames(rest, rest + 0.2) == 0
    assert voiced_frames(rest, faint + 0.4, sure + 2) == len(faint) + len(sure)  # A solo and its soft notes.


def test_noise_has_no_melody(model):
    noise = np.random.default_rng(0).normal(0, 0.1, 80_000).astype(np.float32)
    assert np.mean(model.hear(noise).f0_hz > 0) < 0.02


def test_the_matrix_scores_as_the_trained_rows_do():
    rng = np.random.default_rng(0)
    planes = salience.planes_of(rng.integers(0, 90, (5, 510), dtype=np.uint8))
    weights, positions = rng.normal(size=salience.N_FEATURES + 1), np.array([0, 1, 80, 161, 162])
    matrix, bias = salience.scoring_matrix(weights)
    expected = salience.tap_rows(planes, np.arange(5), positions) @ weights[:-1] + weights[-1]
    assert (planes.reshape(5, -1) @ matrix + bias)[np.arange(5), positions] == pytest.approx(expected, abs=1e-3)


def test_labels_with_no_melody_are_refused():
    audio, f0_hz = mixed(0, 2)
    with pytest.raises(UsageError, match="too few"):
        MelodySVM(landmarks=20).fit([audio] * 2, [0 * f0_hz] * 2)
