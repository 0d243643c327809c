import tracemalloc

import librosa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from notemill.dsp.dtw import Stretch, banded_path, matching_stretches, pooled, unit_rows, warp_path, x_at


def frames(n, seed=0, dimensions=24, hold=1):
    rows = np.random.default_rng(seed).random((n // hold + 1, dimensions)) ** 6
    return unit_rows(np.repeat(rows, hold, axis=0)[:n])


def is_whole_path(path, n, m):
    steps = {tuple(step) for step in np.diff(path, axis=0)}
    return path[0].tolist() == [0, 0] and path[-1].tolist() == [n - 1, m - 1] and steps <= {(0, 1), (1, 0), (1, 1)}


@given(n=st.integers(2, 40), m=st.integers(2, 40), seed=st.integers(0, 99))
def test_path_costs_what_librosas_does(n, m, seed):
    x, y = frames(n, seed), frames(m, seed + 100)
    cost = 1 - x @ y.T
    path = warp_path(x, y)
    assert is_whole_path(path, n, m)
    assert cost[path[:, 0], path[:, 1]].sum() == pytest.approx(librosa.sequence.dtw(C=cost)[0][-1, -1], abs=1e-4)


@given(n=st.integers(1, 30), m=st.integers(1, 30), seed=st.integers(0, 99))
def test_any_band_gives_a_whole_path(n, m, seed):
    starts, stops = np.random.default_rng(seed).integers(-5, 40, (2, n))
    assert is_whole_path(banded_path(frames(n), frames(m), starts, stops), n, m)


def test_long_inputs_find_a_known_warp_in_little_memory():
    y = frames(30_000, hold=10)
    shown = np.cumsum(0.8 + 0.35 * np.sin(np.arange(40_000) / 900))
    shown = (shown / shown[-1] * (len(y) - 1)).astype(int)
    warp_path(y[:9], y[:9])
    tracemalloc.start()
    path = warp_path(y[shown], y)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    changes = np.arange(0, len(y), 10)
    assert np.abs(x_at(path, changes) - np.searchsorted(shown, changes)).max() <= 1
    assert peak_bytes < 60e6  # The whole matrix has 1.2e9 cells.


def test_silence_matches_silence_and_nothing_else():
    rows = unit_rows(np.array([[0.0, 0.0], [3.0, 4.0]]))
    assert rows @ rows.T == pytest.approx(np.eye(2), abs=1e-5)


def test_pooling_keeps_the_odd_frames_at_the_end():
    assert pooled(np.arange(5.0)[:, None], 2).ravel().tolist() == [0.5, 2.5, 4]


def test_stretches_follow_a_repeat_and_a_cut_and_leave_out_noise():
    y = frames(300)
    x = np.concatenate([frames(40, seed=1), y[:100], y[:150], y[220:], frames(30, seed=2)])
    found, gain = matching_stretches(x, y, np.full(len(x), 0.8), jump_cost=3, step_cost=0.05, wait_cost=0.1)
    assert found == [Stretch(40, 140, 0, 100), Stretch(140, 290, 0, 150), Stretch(290, 370, 220, 300)]
    assert gain == pytest.approx(330 * 0.2 - 6 * 1.5, abs=1e-3)
