"""What the judge sees beside a proposal's own taps: what the screen made of the notes around it, and its key's past.

Music repeats itself and keeps to a scale, so a faint onset on a key that is clearly struck nearby is likelier real.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from notemill.models.tied.canvas import LONG, SCREENED, SHORT, offsets_of, taps
from notemill.models.tied.proposals import PARTIALS, PEAK_FRAMES, Proposals
from notemill.music import N_KEYS, Array

_AROUND = (*range(-12, 13), -36, -31, -28, -24, -19, -17, -16, -15, 15, 16, 17, 19, 24, 28)
_TAPS = offsets_of(
    [
        *taps(SCREENED, (0,), _AROUND),
        *taps(SCREENED, (-35, -28, -21, -14, -7, 7, 14, 21, 28, 35), (0,)),
        *taps(SCREENED, (-14, -7, 7, 14), (-12, -2, -1, 1, 2, 12)),
        *taps(LONG, (-32, -15, -2, 2, 17, 32), PARTIALS[:4]),
        *taps(SHORT, (-11, -5, 5, 11), PARTIALS[:4]),
    ]
)
_KIN = np.array([0, -24, -19, -12, -1, 1, 12])  # Keys whose other onsets are counted.
_SPANS_FRAMES = np.array([100, 400])
_SURE_MARGIN = -0.2
_TIMBRE_TAPS = offsets_of([*taps(LONG, (6,), PARTIALS[:6])])


def context_rows(proposals: Proposals, margins: Array, chosen: Array) -> Array:
    """Bytes for each `chosen` proposal, given the screen's margins for all of them."""
    canvas, frames, keys = proposals.canvas, proposals.frames[chosen], proposals.keys[chosen]
    canvas.paint_points(SCREENED, proposals.frames, proposals.keys, margins, spread_frames=PEAK_FRAMES)
    timbres = canvas.gather(frames, keys, _TIMBRE_TAPS)
    return np.hstack([canvas.gather(frames, keys, _TAPS), _history(frames, keys, margins[chosen], timbres)])


@njit(cache=True, nogil=True)
def _history(frames: Array, keys: Array, margins: Array, timbres: Array) -> Array:
    """For each proposal: its kin's other onsets within each span, its chord, and its key's usual partials."""
    n_counts, n_partials = len(_KIN) * len(_SPANS_FRAMES), timbres.shape[1]
    rows = np.zeros((len(frames), n_counts + 7 + n_partials), dtype=np.uint8)
    column_of = np.full(2 * N_KEYS, -1)
    column_of[_KIN + N_KEYS] = np.arange(len(_KIN))
    sure = np.flatnonzero(margins > _SURE_MARGIN)
    sure_frames = frames[sure]
    sums = np.zeros(rows.shape[1])
    for i in range(len(frames)):
        sums[:] = 0
        counts, chord, partials = sums[:n_counts], sums[n_counts : n_counts + 7], sums[n_counts + 7 :]
        first = np.searchsorted(sure_frames, frames[i] - _SPANS_FRAMES[-1])
        for other in sure[first : np.searchsorted(sure_frames, frames[i] + _SPANS_FRAMES[-1])]:
            later, apart = frames[other] - frames[i], keys[other] - keys[i]
            weight = min(margins[other] - _SURE_MARGIN, 1.0)
            if abs(later) <= PEAK_FRAMES:
                if apart:
                    chord[int(apart > 0)] += weight
                    chord[2] += later * weight / 4
                continue
            if abs(later) <= 12:
                chord[3 + int(later > 0)] += weight
            chord[5] += weight / 20
            if apart % 12 == 0:
                chord[6] += weight
            if column_of[apart + N_KEYS] >= 0:
                for span in range(len(_SPANS_FRAMES)):
                    counts[span * len(_KIN) + column_of[apart + N_KEYS]] += weight * (abs(later) <= _SPANS_FRAMES[span])
            if apart == 0:
                for partial in range(n_partials):
                    partials[partial] += weight * (np.float64(timbres[i, partial]) - timbres[other, partial])
        chord[2] = np.exp(min(max(chord[2], -1.5), 1.5))
        for column in range(n_counts + 7):
            rows[i, column] = min(40 * np.log1p(sums[column]), 255)
        for partial in range(n_partials):
            rows[i, n_counts + 7 + partial] = min(max(128 + partials[partial] / (counts[len(_KIN)] + 0.5), 0), 255)
    return rows
