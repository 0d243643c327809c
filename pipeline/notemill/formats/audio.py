"""Read a recording of any common format as mono float32, a block at a time."""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.containers import AudioFile
from notemill.formats.contents import HEAD_BYTES, refuse_other_kinds
from notemill.formats.decoders import DecodeError, Decoder, Stream, decoders_for
from notemill.music import RATE_HZ, Array
from notemill.storage import Location, open_input

AUDIO_SUFFIXES = (
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".au", ".caf", ".wv", ".ape"),
    *(".mp3", ".mp2", ".m4a", ".aac", ".ogg", ".oga", ".opus", ".wma", ".mka", ".ac3", ".amr"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".3gp"),
)

Channel = Literal["left", "right"] | int | None
Result = TypeVar("Result")

_OPPOSED_CORRELATION = -0.5  # Spaced microphones stay above this; a miswired channel is near -1.
_LARGEST_SAMPLE = 2.0**32  # Floats may be scaled like 32-bit integers; anything larger is damage.
_LOUDEST_PEAK = 16.0
_LONGEST_PADDING_SAMPLES = 4096
_STATISTICS_STRIDE = 7  # Means and correlations are taken from every seventh sample of a long block.
_LONG_BLOCK_SAMPLES = 4096


class AudioInfo(NamedTuple):
    duration_s: float
    rate_hz: int
    channels: int


class Recording(NamedTuple):
    audio: Array
    repairs: tuple[str, ...]


def read_audio(path: Location, *, channel: Channel = None, rate_hz: int = RATE_HZ) -> Array:
    """The samples of `read_recording`, (n,) float32."""
    return read_recording(path, channel=channel, rate_hz=rate_hz).audio


def read_recording(path: Location, *, channel: Channel = None, rate_hz: int = RATE_HZ) -> Recording:
    """One channel (counted from 0) or the mean of them all, at its own level, with a list of what was mended."""

    def read(file: AudioFile, decoder: Decoder) -> Recording:
        def mix_down(signs: Array | float = 1.0, offsets: Array | None = None) -> _Mixdown:
            with decoder(file) as stream:
                _require_within_limits(path, stream)
                weights = _channel_weights(path, channel, stream.channels) * signs
                return _mix_down(path, stream, weights, 0.0 if offsets is None else float(offsets @ weights), rate_hz)

        mix, repairs = mix_down(), list(file.repairs)
        signs, means = _polarities(mix.covariance) if channel is None else np.ones(1), mix.means
        is_offset = abs(means @ (mix.weights * signs)) > 0.1 * np.sqrt(np.diag(mix.covariance) @ mix.weights)
        if is_offset:
            repairs.append("removed a DC offset")
        if signs.min() < 0:
            repairs.append("inverted a channel that was in anti-phase, so that the mix does not cancel")
        if is_offset or signs.min() < 0:
            # Reading twice keeps memory at one mono copy, and spares the resampler a step at each end.
            del mix
            mix = mix_down(signs, means)
        return Recording(_centred_and_scaled(mix.audio, repairs), (*repairs, *mix.repairs))

    return _with_first_decoder(path, read)


def read_audible(path: Location) -> Recording:
    """As `read_recording`, for a file that is of no use if it is silent."""
    recording = read_recording(path)
    if not recording.audio.any():
        raise InputError(path, "it is silent", "Replace the recording", "silent")
    return recording


def probe_audio(path: Location) -> AudioInfo:
    """Length, rate and channels: from the header if it gives them, which for a cut file may overstate the length."""

    def probe(file: AudioFile, decoder: Decoder) -> AudioInfo:
        with decoder(file) as stream:
            _require_within_limits(path, stream)
            n_samples = stream.n_samples or 0
            for block in () if n_samples else stream.blocks:
                n_samples += len(block)
                limits.require_duration(path, n_samples / stream.rate_hz)
            if not n_samples:
                raise _no_samples(path)
            return AudioInfo(n_samples / stream.rate_hz, stream.rate_hz, stream.channels)

    return _with_first_decoder(path, probe)


def _with_first_decoder(path: Location, use: Callable[[AudioFile, Decoder], Result]) -> Result:
    with open_input(path) as opened:
        file = AudioFile(opened if opened.seekable() else io.BytesIO(opened.read()))
        refuse_other_kinds(path, file.peek(0, HEAD_BYTES), wanted="a recording")
        failures = []
        for decoder in decoders_for(file):
            try:
                return use(file, decoder)
            except DecodeError as failure:
                failures.append(str(failure))
    cause = f"it cannot be decoded as audio ({failures[-1] if failures else 'unknown encoding'})"
    raise InputError(path, cause, "Check that it plays, and export it again as WAV or FLAC")


def _no_samples(path: Location) -> InputError:
    return InputError(path, "it is empty: a header with no audio samples", "Record or export it again", "empty")


def _require_within_limits(path: Location, stream: Stream) -> None:
    if not stream.rate_hz and not stream.n_samples:
        raise _no_samples(path)
    if not 1 <= stream.channels <= limits.MAX_CHANNELS:
        cause = f"it has {stream.channels} channels, and the limit is {limits.MAX_CHANNELS}"
        raise InputError(path, cause, "Export the channels that you need", "too_large")
    if not limits.MIN_RATE_HZ <= stream.rate_hz <= limits.MAX_RATE_HZ:
        cause = f"its sample rate, {stream.rate_hz:,} Hz, is outside {limits.MIN_RATE_HZ:,} to {limits.MAX_RATE_HZ:,}"
        raise InputError(path, cause, "The header may be damaged; export it again")
    limits.require_duration(path, (stream.n_samples or 0) / stream.rate_hz)


def _channel_weights(path: Location, channel: Channel, channels: int) -> Array:
    if channel is None:
        return np.full(channels, 1 / channels)
    index = {"left": 0, "right": min(1, channels - 1)}.get(channel) if isinstance(channel, str) else channel
    if index is None or not 0 <= index < channels:
        remedy = f'Choose "left", "right" or a number from 0 to {channels - 1}'
        raise InputError(path, f"it has {channels} channel(s), and none is {channel!r}", remedy, "no_such_channel")
    return np.eye(channels)[index]


@dataclass(frozen=True, slots=True)
class _Mixdown:
    audio: Array
    weights: Array  # (channels,)
    means: Array  # (channels,)
    covariance: Array  # (channels, channels)
    repairs: list[str]


def _mix_down(path: Location, stream: Stream, weights: Array, offset: float, rate_hz: int) -> _Mixdown:
    """Weigh the channels, subtract `offset` and resample, gathering the channels' statistics on the way."""
    resampler = None
    if stream.rate_hz != rate_hz:
        import soxr

        resampler = soxr.ResampleStream(stream.rate_hz, rate_hz, 1, dtype="float32")
    output = bytearray()  # It grows in place, where a list of blocks would double the peak when joined.
    sums, products = np.zeros(stream.channels), np.zeros((stream.channels, stream.channels))
    n_samples = n_sampled = n_invalid = 0
    for block in stream.blocks:
        n_samples += len(block)
        limits.require_duration(path, n_samples / stream.rate_hz)
        if not -_LARGEST_SAMPLE <= block.min() <= block.max() <= _LARGEST_SAMPLE:
            is_valid = np.abs(block) <= _LARGEST_SAMPLE
            n_invalid += block.size - int(is_valid.sum())
            block = np.where(is_valid, block, np.float32(0))
        stride = _STATISTICS_STRIDE if len(block) > _LONG_BLOCK_SAMPLES else 1
        sample = np.ascontiguousarray(block[::stride].T, dtype=np.float64)
        sums += sample.sum(axis=1)
        products += np.einsum("it,jt->ij", sample, sample)
        n_sampled += sample.shape[1]
        mono = np.full(len(block), -offset, dtype=np.float32)
        for index in np.flatnonzero(weights):
            mono += block[:, index] * np.float32(weights[index])
        output += (resampler.resample_chunk(mono) if resampler else mono).data
    if not n_samples:
        raise _no_samples(path)
    if n_invalid == n_samples * stream.channels:
        cause = "every sample is NaN or infinite"
        raise InputError(path, cause, "Export it again, and check the step that made it", "not_finite")
    if resampler:
        output += resampler.resample_chunk(np.zeros(0, dtype=np.float32), last=True).data
    audio = np.frombuffer(output or bytearray(4), dtype=np.float32)  # At least one sample, however low the rate.

    repairs = list(stream.repairs)
    if n_invalid:
        repairs.append(f"replaced {n_invalid:,} NaN or infinite sample(s) with silence")
    if stream.n_samples and stream.padded and 0 < n_samples - stream.n_samples <= _LONGEST_PADDING_SAMPLES:
        audio = audio[: max(1, round(stream.n_samples * rate_hz / stream.rate_hz))]
    if stream.n_samples and stream.n_samples - n_samples > _LONGEST_PADDING_SAMPLES:
        read_s, stated_s = n_samples / stream.rate_hz, stream.n_samples / stream.rate_hz
        repairs.append(f"the file is cut short: read {read_s:.2f} s of {stated_s:.2f} s")
    means = sums / n_sampled
    covariance = products / n_sampled - np.outer(means, means)
    np.fill_diagonal(covariance, np.diag(covariance).clip(0))
    return _Mixdown(audio, weights, means, covariance, repairs)


def _polarities(covariance: Array) -> Array:
    """-1 for each channel that opposes the loudest, +1 for the others. Of equals, the first keeps its sign."""
    deviations = np.sqrt(np.diag(covariance))
    loudest = int(np.argmax(deviations >= 0.9 * deviations.max()))
    is_audible = deviations > 0.01 * deviations[loudest]
    is_opposed = covariance[loudest] < _OPPOSED_CORRELATION * deviations * deviations[loudest]
    return np.where(is_opposed & is_audible, -1.0, 1.0)


def _centred_and_scaled(audio: Array, repairs: list[str]) -> Array:
    mean, peak = float(audio.mean(dtype=np.float64)), float(max(audio.max(), -audio.min()))
    if abs(mean) > 1e-3 * peak:  # Below this, leave samples exact and digital silence silent.
        audio -= np.float32(mean)
    if peak > _LOUDEST_PEAK:
        audio /= np.float32(peak + abs(mean))
        repairs.append(f"scaled down samples that reached {peak:.0f} times full scale")
    return audio
