"""What benchmarks/methods.py is made of: training from the example recipes, and scoring without notemill's metrics."""

import copy
import sys
import tomllib
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pretty_midi
import soundfile
from harness import EXAMPLES, ONE_THREAD, data_folder, measured

import notemill
from notemill.dsp.single_note import extent
from notemill.formats.labels import f0_csv_bytes
from notemill.formats.midi import midi_bytes, read_performance, sounding_notes
from notemill.models.base import TrainingData
from notemill.music import RATE_HZ, hz_to_midi
from notemill.workflows.recipe import make_estimator, parse_recipe

DATA = data_folder()
sys.path.insert(0, str(DATA.parent))
import score  # noqa: E402  The claims need each file's score, and the command gives only their mean.

ENSEMBLE = ("violin", "clarinet", "saxophone", "bassoon")
SPEED_S = 600
LEAD_S = 60
TRANSCRIBE = "import sys, notemill; notemill.transcribe(sys.argv[1], sys.argv[2], model=sys.argv[3])"


class Trial:
    """An example recipe's corpus, and the models trained on it. Recipes with the same sources share a `corpus`."""

    def __init__(self, recipe: str, work: Path, *, corpus: str | None = None, features: tuple[str, ...] = ()) -> None:
        file = EXAMPLES / f"{recipe}.toml"
        self.recipe = parse_recipe(tomllib.loads(file.read_text()) | {"features": [*features]}, folder=str(file.parent))
        self.work, folder = work / file.stem, work / "corpora" / (corpus or file.stem)
        notemill.build(self.recipe, folder, workers=0)
        self.data = TrainingData.of(notemill.open_corpus(folder))

    def fit(self, *, keep=lambda track: True, **parameters):
        model = make_estimator(self.recipe.method, self.recipe.task, self.recipe.train | parameters)
        return model.fit(TrainingData([*filter(keep, self.data.train)], self.data.validation))

    def retuned(self, model, **parameters):
        """A copy with parameters that only matter after training, such as smoothing, and thresholds to suit them."""
        model = copy.copy(model).set_params(**parameters)
        model._tune(self.data)
        return model

    def scores(self, model, files: dict[Path, Path]) -> dict[str, np.ndarray]:
        """Each of score.py's measures for each audio file, against its truth. The estimates stay in `estimates`."""
        (self.work / "estimates").mkdir(parents=True, exist_ok=True)
        rows = []
        for audio, truth in files.items():
            heard, out = model.hear(read_once(audio)), self.work / "estimates" / truth.stem
            is_melody = heard.f0_hz is not None
            out.write_bytes(f0_csv_bytes(heard.f0_hz) if is_melody else midi_bytes(heard.notes, heard.part_names))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rows.append((score.score_melody if is_melody else score.score_notes)(truth, out))
        return {name: 100 * np.array([row[name] for row in rows]) for name in rows[0]}

    def instrument_f(self, files: dict[Path, Path]) -> np.ndarray:
        """Frame F of each instrument's MIDI track in the last estimates, averaged over instruments, for each file."""
        found = []
        for truth in files.values():
            tracks = pretty_midi.PrettyMIDI(str(self.work / "estimates" / truth.stem)).instruments
            for name in ENSEMBLE:
                times_s, hz = np.loadtxt(DATA / f"truth/ensemble-stems/{truth.stem}_{name}.csv", delimiter=",").T
                want = set(zip(np.rint(100 * times_s[hz > 0]), np.rint(hz_to_midi(hz[hz > 0])), strict=True))
                notes = [note for track in tracks if track.name.lower() == name for note in track.notes]
                got = {(t, n.pitch) for n in notes for t in range(round(100 * n.start), round(100 * n.end))}
                found.append(200 * len(want & got) / (len(want) + len(got)))
        return np.reshape(found, (-1, len(ENSEMBLE))).mean(1)

    def speed(self, model, files) -> tuple[float, float]:
        """Times real time on one core, start-up included, and peak GB, for ten minutes of `files` joined."""
        notemill.save_model(model, self.work / "model")
        audio = np.resize(np.concatenate([read_once(file) for file in files]), SPEED_S * RATE_HZ)
        soundfile.write(self.work / "long.flac", audio.clip(-1, 1), RATE_HZ)
        paths = (self.work / name for name in ("long.flac", "long", "model"))
        run = measured(sys.executable, "-c", TRANSCRIBE, *paths, env=ONE_THREAD)
        return SPEED_S / run.cpu_s, run.peak_bytes / 1e9


read_once = cache(notemill.read_audio)


def melody_files() -> dict[Path, Path]:
    return {audio: audio.with_name(f"{audio.stem}REF.txt") for audio in sorted((DATA / "melody/test").glob("*.flac"))}


def ensemble_files() -> dict[Path, Path]:
    """The first two are tuned on."""
    return {mix: DATA / f"truth/ensemble/{mix.parent.name}.tsv" for mix in sorted(DATA.glob("ensemble/*/mix.flac"))}


def played_leads(folder: Path) -> dict[Path, Path]:
    """The first minute of each song's lead, played with the Iowa piano's samples and damped at each note's end."""
    samples = {}
    for file in (DATA / "notes/piano-iowa").glob("*.flac"):
        audio = notemill.read_audio(file)
        samples[int(file.stem)] = audio[round(extent(audio, int(file.stem)).onset_s * RATE_HZ) :]
    folder.mkdir(parents=True, exist_ok=True)
    files = {}
    for song in sorted((DATA / "melody/midi").glob("*.mid")):
        file = folder / f"{song.stem}.flac"
        files[file] = file.with_suffix(".tsv")
        if files[file].exists():
            continue
        performance = read_performance(song)
        notes = sounding_notes(performance)
        notes = notes[notes.part == [part.name for part in performance.parts].index("MELODY")].sorted()
        start_s = notes.onset_s[0]
        notes = notes[notes.onset_s < start_s + LEAD_S]
        notes = notes.retimed(lambda times_s, start_s=start_s: times_s - start_s + 0.5)
        audio = np.zeros(round((notes.end_s + 4) * RATE_HZ))
        for onset_s, end_s, pitch in zip(notes.onset_s, notes.release_s, notes.pitch, strict=True):
            sample, first = samples[pitch], round(onset_s * RATE_HZ)
            damped_s = np.maximum(np.arange(len(sample)) / RATE_HZ - (end_s - onset_s), 0)
            audio[first : first + len(sample)] += sample * np.exp(-damped_s / 0.03)
        soundfile.write(file, 0.9 * audio / np.abs(audio).max(), RATE_HZ)
        np.savetxt(files[file], np.c_[notes.onset_s, notes.release_s, notes.pitch], fmt="%.4f\t%.4f\t%d")
    return files


def notes_right(model, files: dict[Path, Path]) -> np.ndarray:
    """The percentage of each file's notes that are named rightly, given their times."""
    found = []
    for audio, truth in files.items():
        onsets_s, ends_s, pitches = np.loadtxt(truth).T
        # A few leads have chords, so the next onset is the next later one.
        next_onsets_s = np.r_[onsets_s, np.inf][np.searchsorted(onsets_s, onsets_s, side="right")]
        named = model.classify(notemill.read_audio(audio), onsets_s, np.minimum(ends_s, next_onsets_s))
        found.append(100 * np.mean(named == pitches))
    return np.array(found)
