"""Every published method, trained and run on synthetic tones whose notes are known."""

import itertools
from functools import cache
from typing import get_args

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from notemill.corpus.reader import open_corpus
from notemill.dsp.papers.poliner import Normalisation
from notemill.errors import UsageError
from notemill.models import published
from notemill.models.benetos_dixon import BenetosDixon
from notemill.models.costantini import Costantini
from notemill.models.landau import Landau
from notemill.models.pishdadian import PishdadianKNN, PishdadianSemiKNN, most_likely_sequence
from notemill.models.poliner_melody import PolinerMelody, by_interval
from notemill.models.poliner_piano import PolinerPiano
from notemill.models.store import load_model, save_model
from notemill.music import RATE_HZ, Notes, frame_count, hz_to_midi, midi_to_hz, to_frames
from notemill.workflows.build import build
from notemill.workflows.recipe import make_estimator, parse_recipe

SCALE = (60, 62, 64, 65, 67, 69)
BRIGHT, HOLLOW = (1, 0.6, 0.4, 0.25), (1, 0.02, 0.7, 0.02, 0.4)
METHODS = [PolinerMelody, PolinerPiano, Costantini, PishdadianKNN, PishdadianSemiKNN, BenetosDixon, Landau]


def play(notes, *, cents=0):
    audio = np.random.default_rng(0).normal(0, 1e-4, round((notes.end_s + 0.3) * RATE_HZ))
    for onset_s, end_s, pitch, program in zip(notes.onset_s, notes.offset_s, notes.pitch, notes.program, strict=True):
        age_s = np.arange(round((end_s - onset_s) * RATE_HZ)) / RATE_HZ
        phase = 2 * np.pi * midi_to_hz(pitch + cents / 100) * age_s
        tone = sum(a * np.sin(k * phase) for k, a in enumerate(HOLLOW if program == 71 else BRIGHT, start=1))
        first = round(onset_s * RATE_HZ)
        audio[first : first + len(tone)] += 0.1 * tone * np.exp(-2 * age_s) * np.minimum(1, age_s[::-1] / 0.05)
    return audio.astype(np.float32)


def tune(seed, *, pitches=SCALE, program=0):
    order = np.random.default_rng(seed).permutation(2 * pitches)
    onsets_s = 0.3 + 0.5 * np.arange(len(order))
    return Notes.of(onsets_s, onsets_s + 0.35, order, program=program)


def labels(method, notes):
    if method.task == "notes":
        return notes
    roll = notes.roll(frame_count(len(play(notes))))
    return midi_to_hz(roll.argmax(1) + 21) * roll.any(1)


@cache
def fitted(method, **parameters):
    tunes = [tune(seed) for seed in range(5)]
    model = make_estimator(method.name, method.task, parameters)  # As a recipe's [train] table would.
    return model.fit([play(notes) for notes in tunes], [labels(method, notes) for notes in tunes])


VARIANTS = [
    *((method, {}) for method in METHODS),
    *((PolinerMelody, {"normalisation": each, "kernel": "linear"}) for each in get_args(Normalisation)),
    (PolinerMelody, {"scheme": "all-versus-all", "kernel": "linear", "smoothing": "discrete"}),
    (PolinerMelody, {"voicing": "svm", "smoothing": "none"}),
    (PolinerPiano, {"kernel": "rbf", "rival_share": 0.5, "C": (1.0, 10.0)}),
    (PolinerPiano, {"smoothing": False}),
    (Costantini, {"kernel": "linear", "memory": False, "scale": "linear"}),
    (PishdadianKNN, {"neighbours": 3, "distance": "euclidean"}),
    (PishdadianKNN, {"distance": "correlation"}),
    (BenetosDixon, {"sound_states": 1}),
    (Landau, {"system": "svm"}),
]


@pytest.mark.parametrize(("method", "parameters"), VARIANTS, ids=lambda each: getattr(each, "name", str(each)))
def test_an_unseen_tune_is_transcribed(method, parameters):
    assert fitted(method, **parameters).score([play(tune(9))], [labels(method, tune(9))]) > 0.85


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_model_hears_the_same_at_any_level(method, tmp_path):
    model, audio = fitted(method), play(tune(9))
    save_model(model, tmp_path)
    loaded = load_model(tmp_path)
    assert clone(loaded).get_params() == model.get_params()
    want, got = model.hear(audio), loaded.hear(audio / 256)
    assert got.sounding == pytest.approx(want.sounding, abs=1e-3)
    assert got.notes.onset_s.tolist() == want.notes.onset_s.tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_samples", [0, 1, 500, 2 * RATE_HZ])
def test_silence_has_no_notes_and_scraps_do_no_harm(method, n_samples):
    heard = fitted(method).hear(np.zeros(n_samples, np.float32))
    assert (len(heard.notes), heard.sounding.shape) == (0, (frame_count(n_samples), 88))
    assert np.isfinite(fitted(method).hear(np.full(n_samples, 0.1, np.float32)).sounding).all()


@pytest.mark.parametrize("method", METHODS)
def test_digital_silence_around_music_has_no_notes(method):
    gap = np.zeros(3 * RATE_HZ, np.float32)
    notes = fitted(method).hear(np.r_[gap, play(tune(9)), gap]).notes
    assert notes.onset_s.min() > 2.9
    assert notes.offset_s.max() < 3 + tune(9).end_s + 0.4


@pytest.mark.parametrize("method", METHODS)
def test_each_method_labels_unlabeled_audio(method, tmp_path):
    soundfile.write(tmp_path / "tune.wav", play(tune(9)), RATE_HZ)
    save_model(fitted(method), tmp_path / "model")
    # Eight examples a note make no model very sure.
    source = {"kind": "unlabeled", "path": "tune.wav", "max_share": 1.0, "min_margin": 0.0}
    table = {"task": method.task, "method": method.name, "augment": False, "sources": {"heard": source}}
    build(parse_recipe(table, folder=str(tmp_path)), tmp_path / "corpus", model=tmp_path / "model", workers=0)
    (track,) = open_corpus(tmp_path / "corpus")
    assert track.positive_only == method.name.startswith("pishdadian")
    frames, middles = track.frame_labels(), to_frames(tune(9).onset_s + 0.1)
    known = frames.labelled[middles]
    named = track.roll().argmax(1) + 21 if frames.f0_hz is None else np.rint(hz_to_midi(frames.f0_hz.clip(1)))
    assert known.sum() >= 8
    assert named[middles][known].tolist() == tune(9).pitch[known].tolist()


def test_blocks_join_without_losing_or_doubling_notes(monkeypatch):
    whole = fitted(Costantini).hear(play(tune(9))).notes
    monkeypatch.setattr(published, "_BLOCK_FRAMES", 130)
    monkeypatch.setattr(published, "_MARGIN_FRAMES", 80)
    joined = fitted(Costantini).hear(play(tune(9))).notes
    assert joined.pitch.tolist() == whole.pitch.tolist()
    assert np.c_[joined.onset_s, joined.offset_s] == pytest.approx(np.c_[whole.onset_s, whole.offset_s])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (PolinerPiano(kernel="poly"), "kernel = 'poly'.*'linear' or 'rbf'"),
        (PolinerPiano(C=[]), "C = "),
        (Costantini(memory="no"), "memory = 'no'"),
        (PishdadianKNN(neighbours=0), "neighbours = 0"),
        (PolinerMelody(scheme="all-versus-all"), 'kernel = "linear"'),
    ],
)
def test_a_bad_parameter_is_named(model, message):
    with pytest.raises(UsageError, match=message):
        model.fit([play(tune(0))], [labels(model, tune(0))])


def test_template_methods_ask_for_isolated_notes():
    chord = Notes.of([0.1, 0.1], 1.0, [60, 64])
    with pytest.raises(UsageError, match='kind = "isolated"'):
        BenetosDixon().fit([play(chord)], [chord])


def test_each_band_of_the_piano_has_its_classifiers():
    tunes = [tune(seed, pitches=(45, 83, 90, 100)) for seed in range(6)]
    model = PolinerPiano().fit([play(notes) for notes in tunes[1:]], tunes[1:])
    assert [bank["weights"].shape for bank in model.banks_] == [(256, 63), (256, 12), (256, 12)]
    assert model.predict([play(tunes[0])])[0].pitch.tolist() == tunes[0].pitch.tolist()


def test_note_tracking_drops_the_blips_that_attacks_leave():
    plain, tracked = (fitted(BenetosDixon, sound_states=1, **each) for each in ({"smoothing": False}, {}))
    assert tracked.score([play(tune(9))], [tune(9)]) > plain.score([play(tune(9))], [tune(9)]) + 0.1


def test_plca_gives_each_note_to_its_instrument():
    tunes = [tune(0, program=40), tune(1, program=71)]
    model = BenetosDixon().fit([play(notes) for notes in tunes], tunes)
    duet = Notes.of([0.3, 0.3, 1, 1], [0.7, 0.7, 1.4, 1.4], [60, 65, 62, 69], program=[40, 71, 71, 40])
    heard = model.hear(play(duet))
    assert dict(zip(heard.notes.pitch, heard.notes.program, strict=True)) == {60: 40, 65: 71, 62: 71, 69: 40}
    assert [heard.part_names[part] for part in heard.notes.part] == [f"program {n}" for n in heard.notes.program]


@pytest.mark.parametrize("cents", [-20, 0, 40])
def test_the_fine_pitch_picture_shows_mistuning(cents):
    audio = play(Notes.of(0.1, 1.0, 64), cents=cents)
    assert fitted(BenetosDixon).fine_pitch(audio).sum(0).argmax() == 5 * (64 - 21) + 2 + cents // 20
    low, high = fitted(BenetosDixon).plot_fine_pitch(audio).axes[0].get_ylim()
    assert 55 < low < 64 < high


def test_knn_names_notes_whose_times_are_given():
    notes = tune(9)
    assert fitted(PishdadianKNN).classify(play(notes), notes.onset_s, notes.offset_s).tolist() == notes.pitch.tolist()


@pytest.mark.parametrize(
    ("onsets_s", "ends_s"),
    [([300], [650]), ([0.6], [0.3]), ([-1], [0.6]), ([0.3], [np.nan]), ([0.3, 0.8], [0.6])],
    ids=["milliseconds", "backwards", "negative", "not a number", "an end short"],
)
def test_knn_names_no_note_where_there_is_no_sound(onsets_s, ends_s):
    with pytest.raises(UsageError):
        fitted(PishdadianKNN).classify(play(tune(9)), onsets_s, ends_s)


def test_semi_knn_keeps_one_example_a_note():
    assert fitted(PishdadianSemiKNN).pitches_.tolist() == list(SCALE)


@given(seed=st.integers(0, 999), n_notes=st.integers(1, 5))
def test_the_note_sequence_is_the_best_of_all(seed, n_notes):
    rng, rows = np.random.default_rng(seed), np.arange(n_notes)
    candidates = np.array([rng.choice(np.arange(21, 109), 3, replace=False) for _ in rows])
    log_weights, log_intervals = rng.normal(size=candidates.shape), rng.normal(size=175)

    def score(picks):
        return log_weights[rows, picks].sum() + log_intervals[np.diff(candidates[rows, picks]) + 87].sum()

    best = max(itertools.product(range(3), repeat=n_notes), key=score)
    assert most_likely_sequence(candidates, log_weights, log_intervals).tolist() == candidates[rows, best].tolist()


def test_a_step_seen_at_one_pitch_is_expected_at_every_pitch():
    counts = np.zeros((9, 9))
    counts[2, 2], counts[2, 4], counts[2, 8] = 900, 90, 10
    chances = by_interval(counts)
    assert chances.sum(1) == pytest.approx(1)
    assert chances[5, [5, 7, 8, 6]] == pytest.approx([0.9, 0.09, 0.01, 0], abs=0.005)
