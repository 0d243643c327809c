"""How building scales with workers, hours and files. docs/clusters.md has the results.

workers   the wall time of one worker and of two; it needs two idle cores
memory    the peak memory of each process, on a part and on all of $NOTEMILL_DATA/piano/midi
planning  planning up to 20,000 short files, and rebuilding them unchanged
rates     the CPU time and bytes of an hour of tracks
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from harness import NOTEMILL, cpu_seconds, data_folder, hardware

import notemill
from notemill import progress
from notemill.formats.midi import midi_bytes
from notemill.pool import Pool
from notemill.storage import write_bytes
from notemill.workflows.etudes import write_etudes
from notemill.workflows.plan import plan_build
from notemill.workflows.recipe import load_recipe


def write_recipe(file: Path, paths: list[Path], *, augment: bool = False, more: str = "") -> Path:
    source = f'[sources.music]\nkind = "midi"\npath = {json.dumps(list(map(str, paths)))}\n{more}'
    file.write_text(f"augment = {json.dumps(augment)}\n{source}\n")
    return file


def warm_up(folder: Path) -> None:
    """Compile what numba has not yet cached."""
    write_etudes(folder / "warm", 2, 5, seed="warm")
    recipe = write_recipe(folder / "warm.toml", [folder / "warm"], augment=True, more='split = "train"')
    notemill.build(recipe, folder / "warm-corpus", workers=0)


def workers(folder: Path, share: float) -> None:
    write_etudes(folder / "midi", max(2, round(140 * share)), 60, seed="scaling")
    recipe = write_recipe(folder / "recipe.toml", [folder / "midi"], augment=True, more='split = "train"')
    warm_up(folder)
    stages_s: dict[str, float] = {}

    @contextmanager
    def timed(label: str, _total: float) -> Iterator[progress.Advance]:
        began = time.perf_counter()
        yield lambda _steps: None
        stages_s[label] = time.perf_counter() - began

    times_s = []
    for count in (1, 2):
        began = time.perf_counter()
        with progress.shown_by(timed):
            built = notemill.build(recipe, folder / f"corpus-{count}", workers=count)
        times_s.append(np.array([stages_s["Building tracks"], time.perf_counter() - began]))
        on_tracks_s, in_all_s = times_s[-1]
        print(f"--workers {count}, {built.built_hours:.2f} h: {on_tracks_s:.1f} s on tracks, {in_all_s:.1f} s in all")
    on_tracks, in_all = times_s[0] / times_s[1]
    print(f"Two workers: {on_tracks:.2f} times one on tracks; {in_all:.2f} with starting, planning and publishing")


def peak_megabytes(*arguments: object) -> tuple[float, float]:
    """The peak resident memory of a command's own process, which holds the scheduler, and of its largest other."""
    client, peaks = psutil.Popen([*NOTEMILL, *map(str, arguments), "--quiet"], stdout=subprocess.DEVNULL), {}
    while client.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            for process in (client, *client.children(recursive=True)):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        time.sleep(0.1)
    if client.returncode:
        sys.exit(f"notemill {arguments[0]} failed.")
    return peaks.pop(client.pid), max(peaks.values(), default=0)


def memory(folder: Path, share: float) -> None:
    files = sorted(path for path in (data_folder() / "piano/midi").rglob("*") if path.suffix in (".mid", ".midi"))
    files = files[:: round(1 / share)]
    print("Hours  Command  Client MB  Largest worker MB")
    for name, some in (("part", files[::11]), ("whole", files)):
        corpus, recipe = folder / name, write_recipe(folder / f"{name}.toml", some)
        for command in (["build", recipe, "--out", corpus], ["train", corpus, "--out", folder / f"{name}-model"]):
            client_mb, worker_mb = peak_megabytes(*command, "--workers", 2)
            hours = notemill.open_corpus(corpus).hours
            print(f"{hours:5.1f}  {command[0]:7}  {client_mb:9.0f}  {worker_mb:17.0f}", flush=True)


def flourish(number: int) -> bytes:
    """Enough notes to be fingerprinted and searched for, in so little time that 20,000 can be built."""
    rng = np.random.default_rng(number)
    onsets_s = 0.06 * np.arange(24)
    pitches = 48 + np.abs((18 + np.cumsum(rng.integers(-7, 8, len(onsets_s)))) % 72 - 36)
    return midi_bytes(notemill.Notes.of(onsets_s, onsets_s + 0.05, pitches, velocity=80))


def planning(folder: Path, share: float) -> None:
    counts = [round(count * share) for count in (2_000, 6_000, 20_000)]
    parts = [folder / f"midi-{count}" for count in counts]
    for part, first, last in zip(parts, [0, *counts], counts, strict=False):
        for number in range(first, last):
            write_bytes(part / f"{number}.mid", flourish(number))
    warm_up(folder)
    print("Files  First plan, CPU s  ms a file  Later plan, CPU s  ms a file")
    for index, count in enumerate(counts):
        recipe = write_recipe(folder / "recipe.toml", parts[: index + 1], more='soundfonts = "TimGM6mb"')
        corpus = folder / f"corpus-{count}"
        plan = partial(plan_build, load_recipe(recipe), corpus, Pool())
        times_s = [cpu_seconds(plan, warm_up=lambda: None) for _ in range(2)]
        print(
            f"{count:5}", *(f"{each_s:17.1f}  {1000 * each_s / count:9.2f}" for each_s in times_s), sep="  ", flush=True
        )
    built = notemill.build(recipe, corpus, workers=0)
    began, cpu_s = time.perf_counter(), sum(os.times()[2:4])
    client_mb, _ = peak_megabytes("build", recipe, "--out", corpus)
    print(
        f"Unchanged rebuild of {built.n_tracks} tracks: {sum(os.times()[2:4]) - cpu_s:.1f} s of CPU,"
        f" {time.perf_counter() - began:.1f} s of wall time, {client_mb:.0f} MB at most,"
        f" and a manifest of {(corpus / 'current/manifest.json').stat().st_size / 1e6:.1f} MB"
    )


def rates(folder: Path, share: float) -> None:
    files = sorted((data_folder() / "piano/midi").rglob("*.mid*"))[:: round(40 / share)]
    recipe = write_recipe(folder / "recipe.toml", files, augment=True, more='split = "train"')
    cpu_s = cpu_seconds(lambda: notemill.build(recipe, folder / "corpus", workers=0), warm_up=lambda: warm_up(folder))
    corpus = notemill.open_corpus(folder / "corpus")
    sizes = {name: sum(corpus.store.sizes(f"shards/{name}").values()) for name in ("audio", "frames", "notes")}
    megabytes = ", ".join(f"{name} {size / corpus.hours / 1e6:.1f} MB" for name, size in sizes.items())
    print(f"{len(files)} files, {len(corpus)} tracks, {corpus.hours:.2f} h")
    print(f"An hour of tracks: {cpu_s / corpus.hours:.1f} s of CPU; {megabytes}")


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (workers, memory, planning, rates)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--share", type=float, default=1.0, help="how much of the input to use (default: 1)")
    parser.add_argument("--folder", type=Path, help="a new folder in which to keep the files")
    args = parser.parse_args()
    print(hardware())
    if args.folder:
        args.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="notemill-") as scratch:
        measures[args.measure]((args.folder or Path(scratch)).resolve(), args.share)
