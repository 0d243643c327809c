"""The Python API: tracks, plots and batches."""

import pickle

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import sine_clip
from mixed_music import corpus_of
from notemill import UsageError, open_corpus
from notemill.corpus.picture import spectrogram_rgb
from notemill.music import Clip, Notes

matplotlib.use("Agg")
LENGTHS = (250, 100, 37)  # frames


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    rng = np.random.default_rng(0)
    notes = Notes.of([0.1, 0.3], [1.5, 0.35], [60, 72])
    clips = [Clip(rng.uniform(-0.5, 0.5, 160 * n), "given", notes, labelled=np.arange(n) // 5 != 4) for n in LENGTHS]
    return corpus_of(tmp_path_factory.mktemp("corpus"), clips)


def test_an_excerpt_is_the_same_stretch_of_audio_and_labels(corpus):
    track = corpus[0]
    clip = track.clip(0.2, 1.0)
    assert np.array_equal(clip.audio, track.audio()[3200:16000])
    assert clip.notes.onset_s == pytest.approx([0, 0.1])
    assert clip.notes.tied.tolist() == [True, False]
    assert np.flatnonzero(~clip.labelled).tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(UsageError, match="has nothing from 9"):
        track.audio(9)


def test_wrong_names_are_explained(corpus):
    with pytest.raises(UsageError, match="Did you mean 'spectra'"):
        corpus[0].features("spectrum")
    with pytest.raises(UsageError, match="has no build 'abc'"):
        open_corpus(corpus, build_id="abc")


@given(width=st.integers(20, 300), seed=st.integers(0, 9), shuffle=st.booleans())
def test_batches_hold_every_frame_with_its_own_audio_and_labels(corpus, width, seed, shuffle):
    whole = {track.track_id: (track.audio(), track.roll(), track.frame_labels().labelled) for track in corpus}
    seen = {track.track_id: np.zeros(track.n_frames, int) for track in corpus}
    for batch in corpus.batches(duration_s=width / 100, batch_size=3, seed=seed, shuffle=shuffle):
        assert batch["audio"].shape[1:] == (160 * width,)
        assert batch["audio"].dtype == np.float32
        for row, (track_id, start_s) in enumerate(zip(batch["track_id"], batch["start_s"], strict=True)):
            first, (audio, roll, labelled) = round(100 * start_s), whole[track_id]
            n = min(width, len(roll) - first)
            seen[track_id][first : first + n] += 1
            assert np.array_equal(batch["audio"][row, : 160 * n], audio[160 * first : 160 * (first + n)])
            assert np.array_equal(batch["roll"][row, :n], roll[first : first + n])
            assert np.array_equal(batch["known"][row, :n].all(axis=1), labelled[first : first + n])
            assert not batch["known"][row, n:].any()
            struck = [(frame - first, key) for frame, key in ((10, 39), (30, 51)) if first <= frame < first + n]
            assert list(map(tuple, np.argwhere(batch["onsets"][row]))) == struck
    counts = np.concatenate(list(seen.values()))
    assert counts.min() == 1
    assert shuffle or counts.max() == 1


def excerpts(batches):
    return [pair for batch in batches for pair in zip(batch["track_id"], batch["start_s"], strict=True)]


def test_ranks_share_an_epoch_evenly(corpus):
    options = {"duration_s": 0.3, "batch_size": 2}
    shares = [excerpts(corpus.batches(**options, rank=rank, world_size=4)) for rank in range(4)]
    assert [len(share) for share in shares] == [4] * 4  # 15 excerpts, and one again
    assert set().union(*shares) == set(excerpts(corpus.batches(**options)))


def test_a_worker_s_copy_gives_the_same_batch_and_another_epoch_does_not(corpus):
    batches = corpus.batches(duration_s=0.3, batch_size=4)
    first = excerpts(batches)
    assert excerpts([pickle.loads(pickle.dumps(batches))[2]]) == first[8:12]
    batches.set_epoch(1)
    assert excerpts(batches) != first
    assert len(excerpts(batches)) == len(first)


def test_a_dataloader_takes_batches(corpus):
    torch = pytest.importorskip("torch")
    batches = corpus.batches(duration_s=0.5, batch_size=4)
    loaded = list(torch.utils.data.DataLoader(batches, batch_size=None, num_workers=2))
    assert all(np.array_equal(got["roll"].numpy(), batch["roll"]) for got, batch in zip(loaded, batches, strict=True))


def test_beside_positive_only_labels_nothing_is_known(tmp_path):
    clip = Clip(np.zeros(16000), "f0", Notes.of(0.2, 0.4, 60), positive_only=True)
    (batch,) = corpus_of(tmp_path, [clip]).batches(duration_s=1)
    assert np.argwhere(batch["known"][0]).tolist() == [[frame, 39] for frame in range(20, 40)]


def test_melody_batches_hold_f0(tmp_path):
    clip = Clip(np.zeros(8000), "f0", f0_hz=np.full(50, 220.0), labelled=np.arange(50) < 40)
    (batch,) = corpus_of(tmp_path, [clip], task="melody").batches(duration_s=0.6)
    assert batch["f0_hz"][batch["known"]].tolist() == [220] * 40


def test_batches_warn_of_test_tracks(tmp_path, caplog):
    corpus_of(tmp_path, [sine_clip(0.5, 1, 60)] * 2, split=["train", "test"]).batches()
    assert "mix training and held-out" in caplog.text


@pytest.mark.parametrize("pitch", [45, 69, 96])
def test_a_tone_is_drawn_at_its_own_pitch_and_time(pitch):
    brightness = spectrogram_rgb(sine_clip(0.5, 1.5, pitch).audio, range(36, 100)).sum(axis=2, dtype=float)
    rows = np.flatnonzero(brightness[:, 100] > 0.9 * brightness.max())
    assert 99.5 - (rows.mean() + 0.5) / 3 == pytest.approx(pitch, abs=0.2)
    assert np.flatnonzero(brightness[int(rows.mean())] > 0.7 * brightness.max()).mean() == pytest.approx(100, abs=2)


def test_a_plot_keeps_the_track_s_clock(corpus):
    ax = corpus[0].plot(0.2, 1.2)
    assert ax.get_xlim() == pytest.approx((0.2, 1.2))
    assert [patch.get_xy() for patch in ax.patches[:2]] == [(0.2, 59.5), (pytest.approx(0.3), 71.5)]
    assert [patch.get_hatch() for patch in ax.patches[2:]] == ["//"]
