"""How reading grows with length, and whether every file in $NOTEMILL_DATA/inputs gives its answer.

python benchmarks/inputs.py growth    # writes about 600 MB of temporary files
python benchmarks/inputs.py answers
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import BYTES_PER_MAXRSS, NOTEMILL, data_folder, measured, named_parts

RATE_HZ = 44_100


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def write_recording(path: Path, minutes: int) -> None:
    import av
    import soundfile

    t = np.arange(60 * RATE_HZ) / RATE_HZ
    minute = 0.3 * np.sin(2 * np.pi * np.outer(t, [220, 331])) + np.random.default_rng(0).normal(0, 1e-3, (len(t), 2))
    if path.suffix == ".flac":
        with soundfile.SoundFile(path, "w", RATE_HZ, 2, compression_level=0) as file:
            for _ in range(minutes):
                file.write(minute)
        return
    with av.open(str(path), "w", options={"write_xing": "0", "id3v2_version": "0"}) as container:
        stream = container.add_stream("libmp3lame", rate=RATE_HZ, layout="stereo")
        frame = av.AudioFrame.from_ndarray(minute.T.astype(np.float32, order="C"), format="fltp", layout="stereo")
        frame.sample_rate = RATE_HZ
        container.mux(stream.encode(frame) + stream.encode(None))
    path.write_bytes(path.read_bytes() * minutes)


def write_notes(path: Path, n_notes: int) -> None:
    from notemill.formats.midi import midi_bytes
    from notemill.music import Notes

    onset_s, pitch = np.arange(n_notes) * 0.036, 21 + np.arange(n_notes) * 7 % 88
    if path.suffix == ".tsv":
        np.savetxt(path, np.c_[onset_s, onset_s + 0.2, pitch], "%.6f", "\t")
    else:
        path.write_bytes(midi_bytes(Notes.of(onset_s, onset_s + 0.2, pitch, offset_s=np.ceil(onset_s + 0.201))))


def cost_of_reading(reader: str, warm_up: Path, path: Path) -> tuple[float, float]:
    """CPU seconds, and megabytes added to the peak, once a tiny file has paid for the imports."""
    read: Callable[[str], Any]
    if reader == "librosa":
        import librosa

        def read(name: str) -> Any:
            return librosa.load(name, sr=16_000)
    elif reader == "pretty_midi":
        from pretty_midi import PrettyMIDI as read
    elif path.suffix in (".flac", ".mp3"):
        from notemill.formats.audio import read_audio as read
    else:
        from notemill.formats.notes import read_notes as read
    import psutil

    read(str(warm_up))
    before_mb, began_s = psutil.Process().memory_info().rss / 1e6, time.process_time()
    read(str(path))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_MAXRSS / 1e6
    return time.process_time() - began_s, peak_mb - before_mb


def growth(folder: Path) -> None:
    cases = [
        (".flac", write_recording, 120, "librosa"),
        (".mp3", write_recording, 120, "librosa"),
        (".mid", write_notes, 200_000, "pretty_midi"),
        (".tsv", write_notes, 200_000, None),
    ]
    for suffix, write, size, peer in cases:
        tiny, tenth, whole = paths = [folder / f"{name}{suffix}" for name in ("tiny", "tenth", "whole")]
        for path, length in zip(paths, (1, size // 10, size), strict=True):
            in_new_process(write, path, length)
        (tenth_s, tenth_mb), (whole_s, whole_mb) = (
            in_new_process(cost_of_reading, "notemill", tiny, p) for p in (tenth, whole)
        )
        print(
            f"{suffix}: a tenth {tenth_s:.2f} s, {tenth_mb:.0f} MB; whole {whole_s:.2f} s, {whole_mb:.0f} MB;", end=" "
        )
        print(f"growth {whole_s / tenth_s:.1f}x time, {whole_mb / tenth_mb:.1f}x memory", flush=True)
        if peer:
            peer_s, peer_mb = in_new_process(cost_of_reading, peer, tiny, tenth)
            print(
                f"  on the tenth, {peer} takes {peer_s / tenth_s:.1f}x the time, {peer_mb / tenth_mb:.1f}x the memory"
            )
        whole.unlink()


def f0_agreement(found: Path, answer: Path) -> float:
    """The share of frames with the right voicing and, if voiced, a pitch within 50 cents."""
    found_hz, true_hz = (np.loadtxt(path, delimiter=",")[:, 1] for path in (found, answer))
    found_hz = np.r_[found_hz, np.zeros(len(true_hz))][: len(true_hz)]
    cents = 1200 * np.log2(found_hz.clip(1) / true_hz.clip(1))
    return float(np.mean(np.abs(cents) <= 50))


def answers(folder: Path) -> None:
    for kind in ("midi", "audio", "refuse"):
        paths = sorted((data_folder() / "inputs" / kind).iterdir())
        paths = [path for path in paths if path.suffix not in (".tsv", ".csv")]
        wrong, costs, agreements = [], [], []
        for path in paths:
            is_midi = kind == "midi" or path.suffix == ".mid"
            words = ("notes", path) if is_midi else ("f0", path, "--out", folder)
            status, out, err, cpu_s, peak_bytes = measured(*NOTEMILL, *words, check=False)
            costs.append((cpu_s, peak_bytes / 1e6))
            if kind == "refuse":
                is_right = status == 2 and path.name in err and "Traceback" not in err
            elif status:
                is_right = False
            elif is_midi:
                found, answer = np.loadtxt(out.splitlines()), np.loadtxt(path.with_suffix(".tsv"))
                is_right = found.shape == answer.shape and np.abs(found - answer).max() <= 0.002
            else:
                agreements.append(f0_agreement(folder / f"{path.stem}.csv", path.with_suffix(".csv")))
                is_right = agreements[-1] >= 0.95
            wrong += [] if is_right else [path.name]
        cpu_s, peak_mb = np.max(costs, axis=0)
        print(
            f"{kind}: {len(paths) - len(wrong)} of {len(paths)} right; at most {cpu_s:.1f} s, {peak_mb:.0f} MB", *wrong
        )
        if agreements:
            print(f"  the worst file has {min(agreements):.1%} of its frames right")


if __name__ == "__main__":
    for part in named_parts(growth, answers, usage=__doc__):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
