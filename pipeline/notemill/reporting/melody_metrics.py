"""The MIREX melody measures, and the voicing detector's d′."""

from __future__ import annotations

import warnings
from statistics import NormalDist

import numpy as np

from notemill.music import FRAMES_PER_S, Array


def melody_scores(ref_hz: Array, est_hz: Array) -> dict[str, float]:
    """Score two F0 tracks on 10 ms frames with mir_eval. Everything but `d_prime` runs from 0 to 1.

    A pitch counts within 50 cents. In `est_hz`, a negative value is the guess for a frame judged unvoiced, and
    missing frames are unvoiced. A reference with no rests gives no false alarms.
    """
    from mir_eval import melody

    ref_hz = np.asarray(ref_hz, dtype=np.float64).clip(0)
    est_hz = np.pad(np.asarray(est_hz, dtype=np.float64)[: len(ref_hz)], (0, max(0, len(ref_hz) - len(est_hz))))
    times_s = np.arange(len(ref_hz)) / FRAMES_PER_S
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A track with no voiced frame is no mistake.
        scores = melody.evaluate(times_s, ref_hz, times_s, est_hz)
    return {
        "overall": float(scores["Overall Accuracy"]),
        "raw_pitch": float(scores["Raw Pitch Accuracy"]),
        "raw_chroma": float(scores["Raw Chroma Accuracy"]),
        "voicing_recall": float(scores["Voicing Recall"]),
        "voicing_false_alarm": float(scores["Voicing False Alarm"]),
        "d_prime": d_prime(float(scores["Voicing Recall"]), float(scores["Voicing False Alarm"])),
    }


def d_prime(recall: float, false_alarm: float) -> float:
    """How far apart the detector holds voiced and unvoiced frames, in standard deviations, whatever its threshold.

    Rates are kept 0.1% from 0 and 1, so it is always finite. For a set of tracks, give it their mean rates.
    """
    z_recall, z_false_alarm = (NormalDist().inv_cdf(min(max(rate, 0.001), 0.999)) for rate in (recall, false_alarm))
    return z_recall - z_false_alarm
