"""soundfile and PyAV behind one interface: a stream of float32 blocks, (samples, channels)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from notemill.formats.containers import AudioFile
from notemill.music import Array

BLOCK_SAMPLES = 1 << 16
_SMALLEST_GAP_S = 0.02  # Containers round timestamps to a millisecond or so.
# Where a file does not record its encoder's delay: LAME's 576 samples plus the decoder's 529, and one AAC frame.
_USUAL_DELAY_SAMPLES = {("mp3", "mp3"): 1105, ("wav", "mp3"): 1105, ("aac", "aac"): 1024}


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
        while len(block := sound.read(BLOCK_SAMPLES, dtype="float32", always_2d=True)):
            yield block

    file.seek(0)
    try:
        with Forward(file) as sound:
            yield Stream(sound.samplerate, sound.channels, sound.frames if sound.frames < 2**62 else None, blocks())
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
        raise DecodeError(str(error.strerror)) from error


def _ffmpeg_stream(container: Any, track: Any) -> Stream:
    if track.codec_context is None:
        raise DecodeError("FFmpeg has no decoder for its codec")
    repairs: list[str] = []
    frames = _decoded_frames(container, track, repairs)
    first = next(frames, None)
    if first is None:
        return Stream(track.rate or 0, track.channels, 0, iter(()))
    kind = container.format.name.split(",")[0]
    delay = 0 if track.start_time else _USUAL_DELAY_SAMPLES.get((kind, track.codec_context.codec.canonical_name), 0)
    if delay:
        repairs.append(f"the file does not state its encoder delay; removed the usual {delay} samples")
    n_samples = _stated_length(container, track, kind, first.sample_rate)
    blocks = _without_first(delay, _blocks(first, frames, repairs))
    return Stream(first.sample_rate, first.layout.nb_channels, n_samples, blocks, repairs, padded=kind == "mov")


def _stated_length(container: Any, track: Any, kind: str, rate_hz: int) -> int | None:
    """The length in samples, for the containers where FFmpeg reads it and does not estimate it."""
    itunes_fields = container.metadata.get("iTunSMPB", "").split()
    if kind == "mov" and len(itunes_fields) > 3 and not itunes_fields[3].strip("0123456789ABCDEFabcdef"):
        return int(itunes_fields[3], 16) or None
    if track.duration and (kind in ("mov", "flac", "wv") or (kind == "mp3" and track.start_time)):
        return round(track.duration * track.time_base * rate_hz)
    return None


def _decoded_frames(container: Any, track: Any, repairs: list[str]) -> Iterator[Any]:
    import av

    n_damaged = 0
    try:
        for packet in container.demux(track):
            try:
                yield from packet.decode()
            except av.FFmpegError:
                n_damaged += 1
    except av.FFmpegError:
        repairs.append("the file is damaged or cut short; read up to the damage")
    if n_damaged:
        repairs.append(f"skipped {n_damaged} damaged packet(s)")


def _blocks(first: Any, frames: Iterator[Any], repairs: list[str]) -> Iterator[Array]:
    """Gather frames into blocks shaped like the first. Gaps become silence, so that what follows keeps its time."""
    import av

    rate_hz, channels = first.sample_rate, first.layout.nb_channels
    converter, converting = None, None
    due_s, missing_s = first.time, 0.0

    def convert(frame: Any) -> Iterator[Array]:
        for block in converter.resample(frame) if converter else ():
            yield block.to_ndarray().reshape(-1, channels)

    frame = first
    while frame is not None:
        time_s = frame.time
        gap_s = 0.0 if time_s is None or due_s is None else time_s - due_s
        shape = (frame.format.name, frame.layout.name, frame.sample_rate)
        if gap_s > _SMALLEST_GAP_S or shape != converting:
            yield from convert(None)
            converter, converting = av.AudioResampler("flt", first.layout, rate_hz, BLOCK_SAMPLES), shape
        if gap_s > _SMALLEST_GAP_S:
            missing_s += gap_s
            for remaining in range(round(gap_s * rate_hz), 0, -BLOCK_SAMPLES):
                yield np.zeros((min(remaining, BLOCK_SAMPLES), channels), dtype=np.float32)
            due_s = time_s
        # Counting samples, not trusting each timestamp, lets jitter cancel out; a restarted clock is followed.
        due_s = time_s if due_s is None or gap_s < -1 else due_s
        due_s = None if due_s is None else due_s + frame.samples / frame.sample_rate
        frame.pts = None
        yield from convert(frame)
        frame = next(frames, None)
    yield from convert(None)
    if missing_s:
        repairs.append(f"filled {missing_s:.2f} s of missing audio with silence")


def _without_first(n_samples: int, blocks: Iterator[Array]) -> Iterator[Array]:
    for block in blocks:
        if len(block) > n_samples:
            yield block[n_samples:]
        n_samples = max(0, n_samples - len(block))
