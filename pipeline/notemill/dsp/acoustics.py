"""Generated rooms, microphones and noises, at 16 kHz. Every response has its direct sound at sample 0."""

from __future__ import annotations

import numpy as np
import scipy.fft

from notemill.music import RATE_HZ, Array, Notes

_MAX_RESPONSE_S = 4.0
_MICROPHONE_TAPS = 2048
_THUMP_SAMPLES, _N_THUMPS = RATE_HZ // 4, 3


def room(rng: np.random.Generator) -> tuple[Array, dict[str, float]]:
    """A direct sound, a few early reflections, and a tail whose highs die first. Also gives what was drawn."""
    rt60_s = float(np.exp(rng.uniform(np.log(0.2), np.log(1.8))))
    direct_db = float(rng.uniform(-5, 14))
    n_samples = scipy.fft.next_fast_len(round(min(0.75 * rt60_s + 0.05, 1.2) * RATE_HZ), real=True)
    times_s = np.arange(n_samples) / RATE_HZ
    noise = rng.standard_normal(n_samples)
    lows = shaped(noise, 1 / (1 + (scipy.fft.rfftfreq(n_samples, 1 / RATE_HZ) / 1500) ** 2))
    tail = lows * np.exp(-6.9 * times_s / rt60_s) + (noise - lows) * np.exp(-6.9 * times_s / (0.6 * rt60_s))
    tail *= np.minimum(times_s / rng.uniform(0.005, 0.03), 1)
    tail /= np.linalg.norm(tail)
    tail[rng.integers(30, 500, size=6)] += rng.normal(0, 0.2, size=6)
    response = tail / np.linalg.norm(tail) * 10 ** (-direct_db / 20)
    response[0] = 1
    return response.astype(np.float32), {"rt60_s": round(rt60_s, 2), "direct_db": round(direct_db, 1)}


def microphone(rng: np.random.Generator) -> tuple[Array, dict[str, float]]:
    """An uneven response between two roll-offs, from a studio microphone's to a webcam's. Minimum phase."""
    low_cut_hz = float(np.exp(rng.uniform(np.log(20), np.log(300))))
    high_cut_hz = float(np.exp(rng.uniform(np.log(3000), np.log(16000))))
    hz = np.maximum(scipy.fft.rfftfreq(4 * _MICROPHONE_TAPS, 1 / RATE_HZ), 1)
    # With many corners it has the narrow peaks and notches of a cheap loudspeaker or a small room.
    corners_hz = np.geomspace(40, RATE_HZ / 2, round(np.exp(rng.uniform(np.log(8), np.log(200)))))
    gain_db = np.interp(np.log(hz), np.log(corners_hz), rng.normal(0, rng.uniform(2, 6), len(corners_hz)))
    gain_db -= 10 * np.log10((1 + (low_cut_hz / hz) ** 4) * (1 + (hz / high_cut_hz) ** 8))
    cepstrum = scipy.fft.irfft(np.maximum(gain_db, -50) * np.log(10) / 20)
    cepstrum[1 : len(cepstrum) // 2] *= 2
    cepstrum[len(cepstrum) // 2 + 1 :] = 0
    response = scipy.fft.irfft(np.exp(scipy.fft.rfft(cepstrum)))[:_MICROPHONE_TAPS]
    return response.astype(np.float32), {"low_cut_hz": round(low_cut_hz), "high_cut_hz": round(high_cut_hz)}


def noise(n_samples: int, rng: np.random.Generator) -> Array:
    """Noise between white and brown, with a few knocks and clicks such as an action or a chair makes."""
    period = 1 << 17  # 8 s is long enough that no model sees it repeat.
    hz = np.maximum(scipy.fft.rfftfreq(period, 1 / RATE_HZ), 40)
    hiss = shaped(rng.standard_normal(period, dtype=np.float32), (hz ** -rng.uniform(0, 1)).astype(np.float32))
    out = np.resize(hiss / hiss.std(), n_samples)
    for start in rng.integers(0, n_samples, size=rng.poisson(0.3 * n_samples / RATE_HZ)):
        knock = out[start : start + 2000]
        knock *= 1 + rng.uniform(2, 12) * np.exp(-np.arange(len(knock)) / rng.uniform(60, 400))
    return out


def key_noise(keys: Notes, n_samples: int, rng: np.random.Generator) -> Array:
    """The thumps of a keyboard's action, at any level: one as each key lands, and a softer one as it rises."""
    landings_s = keys.onset_s - rng.uniform(0, 0.02) * rng.uniform(0.5, 1.5, len(keys))
    at = (np.r_[landings_s, keys.release_s + 0.04] * RATE_HZ).astype(np.int64)
    force = (keys.velocity.clip(20) / 70) ** 1.5
    force = np.r_[force * ~keys.tied, force * rng.uniform(0, 0.6)] * np.exp(rng.normal(0, 0.5, len(at)))
    hz = np.maximum(scipy.fft.rfftfreq(_THUMP_SAMPLES, 1 / RATE_HZ), 1)
    top_hz = np.exp(rng.uniform(np.log(120), np.log(600)))
    out, kinds = np.zeros(n_samples, dtype=np.float32), rng.integers(_N_THUMPS, size=len(at))
    for kind in range(_N_THUMPS):
        burst = rng.standard_normal(_THUMP_SAMPLES) * np.exp(-np.arange(_THUMP_SAMPLES) / rng.uniform(200, 900))
        thump = shaped(burst, ((1 + (hz / top_hz) ** rng.uniform(2, 4)) * (1 + (60 / hz) ** 4)) ** -0.5)
        chosen = (kinds == kind) & (at >= 0) & (at < n_samples)
        for start, gain in zip(at[chosen], force[chosen], strict=True):
            out[start : start + _THUMP_SAMPLES] += gain * thump[: n_samples - start]
    return out


def from_direct_sound(response: Array) -> Array:
    """A measured response without the silence ahead of it, which would delay the audio against its labels."""
    level = np.abs(response)
    first = max(0, int(np.argmax(level >= 0.25 * level.max())) - 16)
    return response[first : first + round(_MAX_RESPONSE_S * RATE_HZ)]


def convolve(audio: Array, response: Array) -> Array:
    """Overlap-add convolution, cut to the audio's length."""
    n_fft = 1 << max(14, (4 * len(response) - 1).bit_length())
    step = n_fft - len(response) + 1
    spectrum = scipy.fft.rfft(response.astype(np.float32), n_fft)
    out = np.zeros(len(audio), dtype=np.float32)
    for first in range(0, len(audio), step):
        part = out[first : first + n_fft]
        part += scipy.fft.irfft(scipy.fft.rfft(audio[first : first + step], n_fft) * spectrum)[: len(part)]
    return out


def shaped(samples: Array, gain: Array) -> Array:
    """Samples with each bin of their spectrum scaled by `gain`."""
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(samples) * gain, len(samples)))
