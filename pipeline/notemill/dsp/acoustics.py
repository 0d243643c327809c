"""Generated rooms, microphones and noise, at 16 kHz. Every response has its direct sound at sample 0."""

from __future__ import annotations

import numpy as np
import scipy.fft

from notemill.music import RATE_HZ, Array

_MAX_RESPONSE_S = 4.0
_MICROPHONE_TAPS = 1024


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
    corners_hz = np.geomspace(40, RATE_HZ / 2, rng.integers(8, 30))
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
