"""soundfile and PyAV behind one interface: a stream of float32 blocks, (samples, channels)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from notemill.formats.containers import AudioFile
from notemill.music import Array

BLOCK_SAMPLES = 1 << 16
_UNKNOWN_LENGTH = 2**62  # libsndfile gives a length above this when the file states none.
_SMALLEST_GAP_S = 0.02  # Containers round timestamps to a millisecond or so.
# What the common encoders put ahead of the sound, for files that do not record it. MP3's is 576 plus the decoder's 529.
_USUAL_DELAY_SAMPLES = {"mp3": 1105, "mp2": 481, "aac": 1024, "ac3": 256, "eac3": 256}


class DecodeError(Exception):
    """One decoder cannot read this file; another may."""


@dataclass(slots=True)
class Stream:
    rate_hz: int
    channels: int
    n_samples: int | None  # None unless the file states it
    blocks: Iterator[Array]
    repairs: list[str] = field(default_factory=list)  # complete once `blocks` is exhausted
    padded: bool = False  # The last block may run past `n_samples`.


Decoder = Callable[[AudioFile], AbstractContextManager[Stream]]


def decoders_for(file: AudioFile) -> list[Decoder]:
    """The decoders to try, best first."""
    suited = ((_open_with_soundfile, file.suits_soundfile), (_open_with_ffmpeg, file.suits_ffmpeg))
    return [decoder for decoder, suits in suited if suits]


@contextmanager
def _open_with_soundfile(file: AudioFile) -> Iterator[Stream]:
    import soundfile

    class Forward(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False  # Otherwise every read ends with a seek, which is slow, and fails if the length is unknown.

    def blocks() -> Iterator[Array]:
        n_samples = 0
        while len(block := sound.read(BLOCK_SAMPLES, dtype="float32", always_2d=True)):
            n_samples += len(block)
            yield block
        if sound.format in ("OGG", "FLAC") and n_samples < sound.frames < _UNKNOWN_LENGTH:
            raise DecodeError("samples are missing")  # libsndfile closes up a hole, which would shift what follows.

    file.seek(0)
    try:
        with Forward(file) as sound:
            stated = sound.frames if sound.frames < _UNKNOWN_LENGTH else None
            stream = Stream(sound.samplerate, sound.channels, stated, blocks())
            clock_hz = 48_000 if sound.subtype == "OPUS" else sound.samplerate
            late_s = file.ogg_clock / clock_hz - sound.frames / sound.samplerate
            if late_s > 0.1:
                stream.repairs.append(f"the stream's first {late_s:.2f} s are missing; times count from what is there")
            yield stream
    except soundfile.LibsndfileError as error:
        raise DecodeError(error.error_string.removeprefix("Error : ").rstrip(".")) from error


@contextmanager
def _open_with_ffmpeg(file: AudioFile) -> Iterator[Stream]:
    import av

    file.seek(0)
    try:
        # With no protocols allowed, a playlist cannot make FFmpeg open other files or addresses.
        options = {"protocol_whitelist": "none"}
        with av.open(file, "r", container_options=options, metadata_errors="replace") as container:
            track: Any = container.streams.best("audio") or next(iter(container.streams.audio), None)
            if track is None:
                raise DecodeError("it has no audio track")
            yield _ffmpeg_stream(container, track)
    except av.FFmpegError as error:
        if file.peek(4, 4) == b"ftyp":
            raise DecodeError("this MP4 file is damaged, or was cut short before its index") from error
        raise DecodeError(str(error.strerror)) from error


def _ffmpeg_stream(container: Any, track: Any) -> Stream:
    if track.codec_context is None:
        raise DecodeError("FFmpeg has no decoder for its codec")
    repairs: list[str] = []
    packets = container.demux(track)
    first_packet = next(packets, None)
    frames = _decoded_frames(chain([first_packet] if first_packet else [], packets), repairs)
    first = next(frames, None)
    if first is None and repairs:
        raise DecodeError("every packet is damaged")
    if first is None:
        return Stream(track.rate or 0, track.channels, 0, iter(()))

    kind, codec = container.format.name.split(",")[0], track.codec_context.codec.canonical_name
    n_samples = _stated_length(container, track, kind, first.sample_rate)
    # In these two formats FFmpeg's timestamps can miss part of a hole.
    least_s = (n_samples or 0) / first.sample_rate if kind in ("mp3", "flac") else 0.0
    blocks = _blocks(first, frames, repairs, least_s)
    was_trimmed = first_packet is not None and first.pts != first_packet.pts
    if codec in _USUAL_DELAY_SAMPLES and not was_trimmed:
        delay = _USUAL_DELAY_SAMPLES[codec]
        repairs.append(f"the file does not state its encoder delay; removed the usual {delay} samples")
        blocks, n_samples = _without_first(delay, blocks), max(0, (n_samples or 0) - delay) or None
    if codec in ("wmav1", "wmav2") and container.metadata.get("encoder", "").startswith("Lavf"):
        # FFmpeg's decoder drops two frames, where its own encoder adds only one.
        blocks = chain([np.zeros((first.samples, first.layout.nb_channels), dtype=np.float32)], blocks)
    return Stream(first.sample_rate, first.layout.nb_channels, n_samples, blocks, repairs, padded=kind == "mov")


def _stated_length(container: Any, track: Any, kind: str, rate_hz: int) -> int | None:
    """The length in samples, for the containers where FFmpeg reads it and does not estimate it."""
    itunes_fields = container.metadata.get("iTunSMPB", "").split()
    if kind == "mov" and len(itunes_fields) > 3 and not itunes_fields[3].strip("0123456789ABCDEFabcdef"):
        return int(itunes_fields[3], 16) or None
    if track.duration and (kind in ("mov", "flac", "wv") or (kind == "mp3" and track.start_time)):
        return round(track.duration * track.time_base * rate_hz)
    if kind == "matroska" and container.duration and len(container.streams) == 1 and not track.start_time:
        return round(container.duration / 1e6 * rate_hz)
    return None


def _decoded_frames(packets: Iterator[Any], repairs: list[str]) -> Iterator[Any]:
    import av

    n_damaged = 0
    try:
        for packet in packets:
            try:
                yield from packet.decode()
            except av.FFmpegError:
                n_damaged += 1
    except av.FFmpegError:
        repairs.append("the file is damaged or cut short; read up to the damage")
    if n_damaged:
        repairs.append(f"skipped {n_damaged} damaged packet(s)")


def _blocks(first: Any, frames: Iterator[Any], repairs: list[str], least_s: float) -> Iterator[Array]:
    """Gather frames into blocks shaped like the first. Gaps become silence, so that what follows keeps its time.

    If there was damage and the result is still shorter than `least_s`, its times cannot be trusted.
    """
    import av

    rate_hz, channels = first.sample_rate, first.layout.nb_channels
    converter: Any = None
    converting = None
    start_s, given_s, filled_s, is_broken = first.time or 0.0, 0.0, 0.0, False

    def convert(frame: Any) -> Iterator[Array]:
        for block in converter.resample(frame) if converter else ():
            yield block.to_ndarray().reshape(-1, channels)

    for frame in chain([first], frames):
        # Measuring against a count of samples, not the last timestamp, lets jitter cancel out.
        gap_s = 0.0 if frame.time is None else frame.time - start_s - given_s
        is_broken |= abs(gap_s) > _SMALLEST_GAP_S
        shape = (frame.format.name, frame.layout.name, frame.sample_rate)
        if gap_s > _SMALLEST_GAP_S or shape != converting:
            yield from convert(None)
            converter, converting = av.AudioResampler("flt", first.layout, rate_hz, BLOCK_SAMPLES), shape
        if gap_s > _SMALLEST_GAP_S:
            filled_s, given_s = filled_s + gap_s, given_s + gap_s
            for remaining in range(round(gap_s * rate_hz), 0, -BLOCK_SAMPLES):
                yield np.zeros((min(remaining, BLOCK_SAMPLES), channels), dtype=np.float32)
        elif gap_s < -1:
            start_s += gap_s  # The clock restarts where streams are joined.
        given_s += frame.samples / frame.sample_rate
        frame.pts = None
        yield from convert(frame)
    yield from convert(None)
    if is_broken and given_s < least_s - _SMALLEST_GAP_S:
        raise DecodeError(f"it is damaged inside, and {least_s - given_s:.2f} s are missing at an unknown place")
    if filled_s:
        repairs.append(f"filled {filled_s:.2f} s of missing audio with silence")


def _without_first(n_samples: int, blocks: Iterator[Array]) -> Iterator[Array]:
    for block in blocks:
        if len(block) > n_samples:
            yield block[n_samples:]
        n_samples = max(0, n_samples - len(block))
