import numpy as np
import pytest

from notemill.reporting.melody_metrics import melody_scores


def test_a_case_that_can_be_checked_by_hand():
    # Right, right but called unvoiced, an octave up, wrong; then three rests found and one missed.
    scores = melody_scores(np.array([220.0] * 4 + [0] * 4), np.array([221, -220, 440, 300, 0, 0, -100, 100]))
    assert scores == pytest.approx(
        {
            "overall": 4 / 8,
            "raw_pitch": 2 / 4,
            "raw_chroma": 3 / 4,
            "voicing_recall": 3 / 4,
            "voicing_false_alarm": 1 / 4,
            "d_prime": 2 * 0.67449,
        },
        abs=1e-4,
    )


@pytest.mark.parametrize("n_rests", [50, 0])
def test_d_prime_is_finite_when_nothing_is_wrong(n_rests):
    f0_hz = np.repeat([0, 220.0], [n_rests, 50])
    assert melody_scores(f0_hz, f0_hz)["d_prime"] == pytest.approx(2 * 3.09023, abs=1e-4)
