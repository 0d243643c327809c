"""The figures in docs/trust.md. Usage: python benchmarks/trust.py leaks|search|sync|growth"""

import resource
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile
from harness import BYTES_PER_MAXRSS, NOTEMILL, data_folder, measured, named_parts, piano_recordings

from notemill.corpus.reader import open_corpus
from notemill.errors import InputError
from notemill.formats.audio import read_audio
from notemill.formats.labels import read_labels
from notemill.formats.midi import midi_bytes
from notemill.models.store import load_model
from notemill.music import RATE_HZ, Notes
from notemill.sources.fingerprints import fingerprint
from notemill.sources.label_sync import synchronise
from notemill.workflows.splits import Candidate, assign_splits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from trust_music import misheard, play, study, tune


def piece_ids(inputs: list[Notes]) -> list[str]:
    candidates = [Candidate("", str(i), str(i), fingerprint=fingerprint(notes)) for i, notes in enumerate(inputs)]
    return [placement.piece_id for placement in assign_splits(candidates, {}, seed=0).placements]


def leaks() -> None:
    """Which held-out recordings are found among the MIDI files, and how many disguised excerpts are."""
    files = sorted((data_folder() / "piano/midi").glob("*.mid"))
    recordings = piano_recordings("validation") | piano_recordings("test")
    held = list(recordings.values())
    notes = [read_labels(file).notes for file in (*files, *held)]
    pieces = defaultdict(list)
    for file, piece_id in zip((*files, *held), piece_ids(notes), strict=True):
        pieces[piece_id].append(file.name)
    for names in pieces.values():
        if len(names) > 1:
            print(" = ".join(names))

    model = load_model()
    heard = [model.hear(read_audio(file)).notes for file in recordings]
    ids = piece_ids([*notes[len(files) :], *heard])
    found = np.equal(ids[: len(held)], ids[len(held) :]).sum()
    print(f"\n{found} of {len(held)} transcriptions by the starter model are matched with their labels")

    notes = notes[: len(files)]
    print("\nexcerpt, wrong notes, found, MIDI files merged")
    rng = np.random.default_rng(0)
    for length_s, errors in ((15, 0.0), (60, 0.0), (30, 0.1), (30, 0.2), (60, 0.2), (60, 0.3)):
        starts_s = [rng.uniform(0, max(each.end_s - length_s, 0)) for each in notes]
        cuts = [each.excerpt(start_s, start_s + length_s) for each, start_s in zip(notes, starts_s, strict=True)]
        ids = piece_ids([*notes, *(misheard(cut[~cut.tied], i, errors) for i, cut in enumerate(cuts))])
        originals, copies = np.array(ids).reshape(2, -1)
        print(f"{length_s} s, {errors:.0%}, {(originals == copies).mean():.1%}, {len(files) - len(set(originals))}")


def search() -> None:
    """The cost of the search, on look-alike studies among which one in a hundred has a transposed, slower copy."""
    piece_ids([tune(0), tune(0).transposed(1)])  # Compile first.
    for n_files in (2_000, 20_000):
        studies = [study(seed) for seed in range(n_files)]
        copies = [each.transposed(2).retimed(lambda times_s: times_s * 1.3) for each in studies[::100]]
        began_s = time.process_time()
        ids = piece_ids([*studies, *copies])
        cost_s = time.process_time() - began_s
        found = np.equal(ids[:n_files:100], ids[n_files:]).sum()
        merged = n_files - len(set(ids[:n_files]))
        print(f"{n_files} files: {cost_s:.1f} s, {found} of {len(copies)} copies found, {merged} false merges")
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_MAXRSS
    print(f"peak memory, with the files' notes: {peak_bytes / 2**20:.0f} MiB")


def sync() -> None:
    """The worst distance of a mended onset from the published one, in ms, for each recording."""
    spoilers = {"right": lambda t: t, "shifted 450 ms": lambda t: t + 0.45, "stretched 0.5%": lambda t: t * 1.005}
    print("recording", *spoilers, "another piece", sep=", ")
    for folder in ("recorded", "validation", "test"):
        recordings = piano_recordings(folder)
        for (recording, file), other in zip(recordings.items(), np.roll([*recordings.values()], 1), strict=True):
            audio = read_audio(recording)
            notes = read_labels(file).notes
            errors_ms = []
            for spoil in spoilers.values():
                fit = synchronise(file, audio, notes.retimed(spoil))[1]
                mended_s = fit["label_offset_s"] + (1 + fit["label_drift"]) * spoil(notes.onset_s)
                errors_ms.append(f"{abs(mended_s - notes.onset_s).max() * 1000:.1f}")
            try:
                synchronise(file, audio, read_labels(other).notes)
                verdict = "accepted"
            except InputError:
                verdict = "rejected"
            print(f"{folder}/{file.stem}", *errors_ms, verdict, sep=", ")


def growth() -> None:
    """CPU time and peak memory of `notemill build` for one long input, and for a tenth of it."""
    for kind, write, sizes in (("recorded", write_recording, (12, 120)), ("midi", write_midi, (20_000, 200_000))):
        runs = []
        for size in sizes:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                (folder / "in").mkdir()
                write(folder / "in", size)
                recipe = f'augment = false\n[sources.long]\nkind = "{kind}"\npath = "in"\nsplit = "train"\n'
                (folder / "recipe.toml").write_text(recipe)
                options = "--out", folder / "corpus", "--workers", 0
                run = measured(*NOTEMILL, "build", folder / "recipe.toml", *options)
                row = open_corpus(folder / "corpus")[0].row
                print(f"offset {row['label_offset_s']} s, drift {row['label_drift']}", end="; ")
                print(f"{kind} {size}: {run.cpu_s:.1f} s, {run.peak_bytes / 2**20:.0f} MiB", flush=True)
                runs.append(run)
        tenth, whole = runs
        print(f"{kind}: time x{whole.cpu_s / tenth.cpu_s:.1f}, memory x{whole.peak_bytes / tenth.peak_bytes:.1f}")


def write_recording(folder: Path, minutes: int) -> None:
    """A new tune every minute, with labels that are 450 ms late and drift by 0.05%."""
    tunes = [tune(seed, 250).excerpt(0, 59) for seed in range(minutes)]
    with soundfile.SoundFile(folder / "long.flac", "w", RATE_HZ, 1) as file:
        for each in tunes:
            audio = play(each)
            file.write(np.pad(audio, (0, 60 * RATE_HZ - len(audio))))
    notes = Notes.concatenate(each.retimed(lambda t, i=i: t + 60 * i) for i, each in enumerate(tunes))
    notes = notes.retimed(lambda times_s: 0.45 + 1.0005 * times_s)
    np.savetxt(folder / "long.tsv", np.c_[notes.onset_s, notes.release_s, notes.pitch], fmt="%.4f", delimiter="\t")


def write_midi(folder: Path, n_notes: int) -> None:
    """Thirty notes a second, so 200,000 last nearly two hours."""
    notes = tune(0, n_notes * 2 // 3 + 1)[:n_notes]
    (folder / "long.mid").write_bytes(midi_bytes(notes.retimed(lambda times_s: times_s / 6)))


if __name__ == "__main__":
    for part in named_parts(leaks, search, sync, growth, usage=__doc__):
        part()
