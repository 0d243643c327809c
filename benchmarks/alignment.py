"""The figures in docs/alignment.md. Usage: python benchmarks/alignment.py accuracy|mismatches|speed|memory

`speed` needs $NOTEMILL_PEERS, the Python of an environment that has synctoolbox.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from harness import NOTEMILL, TUNED_ON, cpu_seconds, data_folder, measured, named_parts, peer_speed, score

import notemill
from notemill.dsp.score_alignment.aligner import align_heard
from notemill.dsp.score_alignment.tuning import hear_in_tune, tuning_cents
from notemill.formats.labels import read_labels
from notemill.formats.midi import midi_bytes
from notemill.formats.scores import read_score
from notemill.models.scoring import match_onsets, onset_f1
from notemill.music import RATE_HZ, Notes

DATA = data_folder()
MODEL = os.environ.get("NOTEMILL_MODEL")  # The starter model, unless this names another.
PIANO = {audio.stem: (audio, audio.with_suffix(".mid")) for audio in sorted(DATA.glob("piano/scored/*.flac"))}
ENSEMBLE = {mix.parent.name: (mix, mix.with_name("score.mid")) for mix in sorted(DATA.glob("ensemble/*/mix.flac"))}


def truth_of(folder: str, name: str) -> Notes:
    return read_labels(DATA / "truth" / folder / f"{name}.tsv").notes


def accuracy() -> None:
    model = notemill.load_model(MODEL)
    for folder, pairs in (("piano-scored", PIANO), ("ensemble", ENSEMBLE)):
        with tempfile.TemporaryDirectory() as out:
            found = {
                name: notemill.align(*pair, f"{out}/{name}.mid", model=model).notes for name, pair in pairs.items()
            }
            print(folder, score("notes", DATA / "truth" / folder, out))
        scores = {name: onset_f1(truth_of(folder, name), notes) for name, notes in found.items()}
        print("  ", {name: round(100 * f1, 1) for name, f1 in scores.items()})
        untuned = [f1 for name, f1 in scores.items() if not name.startswith(TUNED_ON)]
        print(f"   not tuned on: {100 * np.mean(untuned):.1f}")
        confidence = np.concatenate([notes.confidence for notes in found.values()])
        right = np.concatenate(
            [np.isin(np.arange(len(n)), match_onsets(truth_of(folder, name), n)[:, 1]) for name, n in found.items()]
        )
        for low, high in ((0.9, 1.01), (0.75, 0.9), (0.5, 0.75), (0, 0.5)):
            if (rows := (confidence >= low) & (confidence < high)).any():
                print(
                    f"   confidence from {low}: {rows.mean():.1%} of {len(rows)} notes, {right[rows].mean():.1%} right"
                )


def mismatches() -> None:
    model = notemill.load_model(MODEL)
    for label, pairs in (("piano", PIANO), ("ensemble", ENSEMBLE)):
        scores = {name: read_score(path) for name, (_, path) in pairs.items()}
        results: dict[bool, list[tuple[bool, float]]] = {True: [], False: []}
        for name, (path, _) in pairs.items():
            audio = notemill.read_audio(path)
            heard = hear_in_tune(model.hear, audio, tuning_cents(audio))
            for other, notes in scores.items():
                alignment = align_heard(heard, notes)
                results[name == other].append((alignment.matches, alignment.agreement))
        for is_right, rows in results.items():
            kept, agreement = np.array(rows).T
            kind, spread = "right" if is_right else "wrong", f"{agreement.min():.2f} to {agreement.max():.2f}"
            print(f"{label}, {kind}: {kept.sum():.0f} of {len(rows)} kept, agreement {spread}")


def speed() -> None:
    """Files in and MIDI out, after one file as a warm-up, as peers.py times synctoolbox."""
    for label, pairs in (("piano", list(PIANO.values())[::3]), ("ensemble", list(ENSEMBLE.values()))):
        pairs.sort(key=lambda pair: soundfile.info(pair[0]).duration)
        paths = [audio for audio, _ in pairs]
        with tempfile.TemporaryDirectory() as out:
            cpu_s = cpu_seconds(partial(align_each, pairs, out), warm_up=partial(align_each, pairs[:1], out))
            theirs = peer_speed("synctoolbox", out, paths)
        ours = sum(soundfile.info(path).duration for path in paths) / cpu_s
        print(f"{label}: {ours:.0f} times real time, synctoolbox {theirs:.1f}: {ours / theirs:.1f} times its speed")


def align_each(pairs: list[tuple[Path, Path]], out: str) -> None:
    for pair in pairs:
        notemill.align(*pair, f"{out}/aligned.mid", model=MODEL)


def memory() -> None:
    """The piano recordings end to end, four times over, with their scores likewise."""
    with tempfile.TemporaryDirectory() as out:
        scores, truths, played_s, written_s = [], [], 0.0, 0.0
        with soundfile.SoundFile(f"{out}/hour.flac", "w", RATE_HZ, 1) as file:
            for name, (path, score_path) in 4 * list(PIANO.items()):
                audio, notes = notemill.read_audio(path), read_score(score_path)
                file.write(audio)
                scores.append(notes.retimed(lambda s, by_s=written_s: s + by_s))
                truths.append(truth_of("piano-scored", name).retimed(lambda s, by_s=played_s: s + by_s))
                played_s, written_s = played_s + len(audio) / RATE_HZ, written_s + notes.end_s + 1
        Path(f"{out}/hour.mid").write_bytes(midi_bytes(Notes.concatenate(scores)))
        model = ("--model", MODEL) if MODEL else ()
        run = measured(*NOTEMILL, "align", f"{out}/hour.flac", f"{out}/hour.mid", "--out", f"{out}/a.mid", *model)
        score_f1 = onset_f1(Notes.concatenate(truths), read_score(f"{out}/a.mid"))
    cost = f"{run.peak_bytes / 1e9:.2f} GB, {run.cpu_s:.0f} CPU seconds"
    print(f"{played_s / 60:.0f} minutes: {cost}, onset F1 {100 * score_f1:.1f}")


if __name__ == "__main__":
    for part in named_parts(accuracy, mismatches, speed, memory, usage=__doc__):
        part()
