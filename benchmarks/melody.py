"""The figures in docs/melody.md. Usage: python benchmarks/melody.py f0|f0_spoilt|alignment|hour|lead"""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import soxr
from harness import NOTEMILL, TUNED_ON, data_folder, hardware, measured, named_parts, peer_speed, score

import notemill
from notemill.dsp import acoustics, remix
from notemill.dsp.f0 import track_f0
from notemill.dsp.stem_alignment import StemMismatchError, align_stem
from notemill.formats.midi import read_performance
from notemill.music import HOP_SAMPLES, RATE_HZ, Array, Part
from notemill.sources.lead import find_lead


def karaoke_files() -> list[Path]:
    return sorted((data_folder() / "melody/stems").glob("*.flac"))


def f0() -> dict[str, dict[str, float]]:
    """score.py's figures for the karaoke voices, the ensemble stems, and the chorales that nothing was tuned on."""
    truth = data_folder() / "truth"
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        notemill.f0(karaoke_files(), out, channel="right")
        (out / "untuned").mkdir()
        for labels in sorted((truth / "ensemble-stems").glob("*.csv")):
            (written,) = notemill.f0(data_folder() / "ensemble" / f"{labels.stem.replace('_', '/')}.flac", out)
            Path(written).rename(out / labels.name)
            if not labels.name.startswith(TUNED_ON):
                shutil.copy(labels, out / "untuned")
        truths = {"karaoke": truth / "melody-stems", "ensemble": truth / "ensemble-stems", "untuned": out / "untuned"}
        return {name: score("melody", labels, out) for name, labels in truths.items()}


def f0_spoilt() -> dict[str, dict[str, float]]:
    """Both trackers on every third karaoke voice, with its backing bleeding in at -15 dB, or with 1 s of reverb."""
    tail = np.random.default_rng(0).normal(size=RATE_HZ) * np.exp(-6.9 * np.arange(RATE_HZ) / RATE_HZ)
    spoilers = {
        "bleed": lambda backing, voice: voice + remix.at_level(backing, voice, -15),
        "reverb": lambda _backing, voice: acoustics.convolve(voice, np.r_[1, 0.5 * tail / np.linalg.norm(tail)]),
    }
    figures = {}
    for name, spoil in spoilers.items():
        with tempfile.TemporaryDirectory() as folder:
            work = Path(folder)
            for file in karaoke_files()[::3]:
                audio = spoil(*soundfile.read(file, dtype="float32")[0].T)
                soundfile.write(work / file.name, 0.9 * audio / np.abs(audio).max(), RATE_HZ)
                shutil.copy(data_folder() / f"truth/melody-stems/{file.stem}.csv", work)
            notemill.f0(work, work / "notemill")
            peer_speed("swift-f0", work / "swift-f0", sorted(work.glob("*.flac")))
            figures |= {f"{name}, {who}": score("melody", work, work / who) for who in ("notemill", "swift-f0")}
    return figures


def pairs(kind: str) -> Iterator[tuple[Array, Array]]:
    """Mixes with a stem each: single karaoke clips, each singer's clips joined into a song, or chorale parts."""
    if kind == "chorales":
        for folder in sorted((data_folder() / "ensemble").iterdir()):
            for part in ("violin", "clarinet", "saxophone", "bassoon"):
                yield notemill.read_audio(folder / "mix.flac"), notemill.read_audio(folder / f"{part}.flac")
        return
    clips = [soundfile.read(file, dtype="float32")[0] for file in karaoke_files()]
    for both in clips if kind == "clips" else (np.concatenate(clips[i : i + 9]) for i in range(0, len(clips), 9)):
        yield both.sum(axis=1), both[:, 1]


def spoilt_stem(stem: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The stem made late, 1 to 3% fast and short of 8 to 20% of itself, and where its frames truly fall in the mix."""
    speed, late_s, duration_s = rng.uniform(1.01, 1.03), rng.uniform(0.3, 2), len(stem) / RATE_HZ
    cut_s, gap_s = rng.uniform(0.35, 0.5) * duration_s, rng.uniform(0.08, 0.2) * duration_s
    stem = np.r_[stem[: round(cut_s * RATE_HZ)], stem[round((cut_s + gap_s) * RATE_HZ) :]]
    stem = np.pad(soxr.resample(stem, RATE_HZ * speed, RATE_HZ), (round(late_s * RATE_HZ), 0))
    played_s = (np.arange(0, len(stem), HOP_SAMPLES) / RATE_HZ - late_s) * speed
    return stem, played_s + gap_s * (played_s >= cut_s)


def alignment() -> dict[str, dict[str, float]]:
    """The percentage of sung frames within 20 ms, and how many stems of another song are taken for the mix's own."""
    rng, figures = np.random.default_rng(0), {}
    for kind, other_song in (("songs", 1), ("chorales", 4), ("clips", 9)):
        cases, shares, n_accepted = list(pairs(kind)), [], 0
        for index, (mix, whole) in enumerate(cases):
            stem, mix_s = spoilt_stem(whole, rng)
            try:
                found = align_stem(mix, stem)
                right = (np.abs(found.mix_s - mix_s) <= 0.02) & (found.confidence > 0)
                shares.append(100 * right[track_f0(stem).voiced].mean())
            except StemMismatchError:
                shares.append(0)
            try:
                align_stem(mix, cases[index - other_song][1])
                n_accepted += 1
            except StemMismatchError:
                pass
        counts = {"cases": len(cases), "under_95": int(np.less(shares, 95).sum()), "wrong_accepted": n_accepted}
        figures[kind] = {"mean": round(float(np.mean(shares)), 1), "worst": round(float(min(shares)), 1), **counts}
    return figures


def hour() -> dict[str, float]:
    """`notemill align` on an hour: the karaoke clips over and over, so that every passage has exact repeats."""
    with tempfile.TemporaryDirectory() as folder:
        mix, stem, out = (Path(folder) / name for name in ("mix.wav", "stem.wav", "map.csv"))
        mixes, stems = (np.resize(np.concatenate(side), 3600 * RATE_HZ) for side in zip(*pairs("songs"), strict=True))
        soundfile.write(mix, mixes / 2, RATE_HZ)
        audio, mix_s = spoilt_stem(stems, np.random.default_rng(0))
        soundfile.write(stem, audio / 2, RATE_HZ)
        run = measured(*NOTEMILL, "align", mix, stem, "--out", out)
        _, found_s, confidence = np.loadtxt(out, delimiter=",").T
    right = ((np.abs(found_s - mix_s) <= 0.02) & (confidence > 0))[track_f0(audio).voiced]
    return {"peak_mib": run.peak_bytes >> 20, "cpu_s": round(run.cpu_s), "within_20_ms": round(100 * right.mean(), 1)}


def lead() -> dict[str, int]:
    """How often the lead of a pop arrangement is found once its tracks have lost their names."""
    files, n_found = sorted((data_folder() / "melody/midi").glob("*.mid")), 0
    for file in files:
        performance = read_performance(file)
        (part,) = find_lead(str(file), replace(performance, parts=(Part(),) * len(performance.parts)), None)
        n_found += performance.parts[part].name == "MELODY"
    return {"files": len(files), "found": n_found}


if __name__ == "__main__":
    parts = named_parts(f0, f0_spoilt, alignment, hour, lead, usage=__doc__)
    print(hardware())
    for part in parts:
        print(part.__name__, json.dumps(part()), flush=True)
