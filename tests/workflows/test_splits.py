import io
from collections import Counter

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from notemill.music import RATE_HZ, Notes
from notemill.sources.fingerprints import audio_signature, fingerprint
from notemill.workflows.splits import Candidate, assign_splits
from trust_music import in_c_major, misheard, play, study, tune


def candidate(name, notes=None, split=None, *, audio=None, **more):
    if notes is not None:
        more["fingerprint"] = fingerprint(notes)
    if audio is not None:
        more["audio_signature"] = audio_signature(audio)
    return Candidate("source", name, f"digest of {name}", split, **more)


def place(candidates, previous=None, **options):
    return assign_splits(candidates, previous or {}, seed=0, **options).placements


def n_pieces(*inputs):
    candidates = [
        candidate(str(i), each) if isinstance(each, Notes) else candidate(str(i), audio=each)
        for i, each in enumerate(inputs)
    ]
    return len({placement.piece_id for placement in place(candidates)})


def remembered(candidates, placements):
    return {c.digest: (p.piece_id, p.split) for c, p in zip(candidates, placements, strict=True)}


def later(notes, delay_s):
    return notes.retimed(lambda times_s: times_s + delay_s)


@settings(deadline=None, max_examples=25)
@given(st.integers(0, 1000), st.integers(-12, 12), st.floats(0.5, 2), st.floats(0, 20))
def test_an_excerpt_in_any_key_and_tempo_is_the_same_piece(seed, semitones, stretch, start_s):
    copy = tune(seed).excerpt(start_s, start_s + 10).transposed(semitones).retimed(lambda t: t * stretch)
    assert n_pieces(tune(seed), copy) == 1
    assert n_pieces(tune(seed + 1), copy) == 2


@pytest.mark.parametrize("seed", range(5))
def test_a_poor_transcription_is_the_same_piece(seed):
    assert n_pieces(tune(seed, 300), misheard(tune(seed, 300), seed)) == 1


def test_a_performance_without_the_repeat_is_the_same_piece():
    first, second = tune(1), tune(2)
    gap_s = first.end_s
    assert (
        n_pieces(
            Notes.concatenate([first, later(first, gap_s), later(second, 2 * gap_s)]),
            Notes.concatenate([first, later(second, gap_s)]),
        )
        == 1
    )


def test_studies_over_one_accompaniment_stay_apart():
    assert n_pieces(*map(study, range(600))) == 600


def test_scales_and_single_notes_stay_apart():
    def scale(tonic, octaves):
        degrees = abs(np.arange(200) % (14 * octaves) - 7 * octaves)
        return Notes.of(np.arange(200) / 6, np.arange(1, 201) / 6, tonic + in_c_major(degrees))

    assert n_pieces(scale(48, 2), scale(50, 2), scale(48, 3), Notes.of(0, 1, 60), Notes.of(0, 1, 60), Notes.of()) == 6


def test_a_quoted_theme_does_not_join_two_pieces():
    theme = tune(0, 25)
    assert n_pieces(*(Notes.concatenate([theme, later(tune(seed, 200), theme.end_s)]) for seed in (1, 2))) == 2


def test_excerpts_that_do_not_overlap_are_joined_by_their_whole():
    whole = tune(0, 300)
    assert n_pieces(whole.excerpt(0, 20), whole.excerpt(50, 70), whole) == 1


def test_a_recital_leaks_without_joining_its_items():
    first, second = tune(1), tune(2)
    recital = Notes.concatenate([first, later(second, first.end_s + 4)])
    held, other, both = place(
        [candidate("first", first, "test"), candidate("second", second, "train"), candidate("both", recital, "train")]
    )
    assert held.piece_id != other.piece_id
    assert (held.leak, other.leak) == (None, None)
    assert "first" in both.leak.cause


def test_the_same_sound_is_found_after_a_codec_a_gain_and_a_cut():
    audio = play(tune(0))
    file = io.BytesIO()
    soundfile.write(file, 0.3 * audio[77_777:300_000], RATE_HZ, format="OGG")
    file.seek(0)
    assert n_pieces(audio, soundfile.read(file, dtype="float32")[0]) == 1
    assert n_pieces(audio, play(tune(1))) == 2


def test_one_note_is_matched_only_by_its_very_samples_and_silence_by_nothing():
    note, silence = play(Notes.of(0, 1, 60)), np.zeros(RATE_HZ, np.float32)
    assert n_pieces(note, note.copy()) == 1
    assert n_pieces(note, play(Notes.of(0, 1, 61)), silence, silence, note[:50]) == 5


def test_the_highest_split_keeps_a_piece_and_the_rest_are_told_why():
    splits = ["train", "validation", "test", None]
    placements = place([candidate(f"{split}.mid", tune(0).transposed(i), split) for i, split in enumerate(splits)])
    assert {(each.piece_id, each.split) for each in placements} == {(placements[0].piece_id, "test")}
    assert [each.leak and each.leak.reason for each in placements] == ["leak", "leak", None, None]
    assert placements[0].leak.path == "train.mid"
    assert "test" in placements[0].leak.cause


def test_a_models_labels_are_never_held_out():
    guesses = [candidate(f"guess {i}", train_only=True) for i in range(30)]
    assert {each.split for each in place(guesses)} == {"train"}
    _, guess = place([candidate("real", tune(0), "test"), candidate("guess", tune(0), train_only=True)])
    assert guess.leak.reason == "leak"


def test_a_group_is_one_piece():
    placements = place([candidate(f"clip {i}", group=f"song {i % 5}") for i in range(20)])
    assert len({(each.piece_id, each.split) for each in placements}) == 5


def test_shares_are_met():
    sizes = Counter(each.split for each in place([candidate(str(i)) for i in range(2000)], shares=(0.2, 0.1)))
    assert (sizes["validation"], sizes["test"]) == pytest.approx((400, 200), rel=0.15)


@settings(deadline=None, max_examples=40)
@given(st.integers(1, 12), st.integers(0, 12), st.integers(0, 99))
def test_no_split_is_empty_and_no_piece_moves_unannounced(n_old, n_new, seed):
    candidates = [candidate(f"{seed}-{i}.mid") for i in range(n_old + n_new)]
    before = place(candidates[:n_old])
    assert place(candidates[:n_old][::-1])[::-1] == before
    after = assign_splits(candidates, remembered(candidates[:n_old], before), seed=0)
    assert {each.split for each in after.placements} >= (
        {"train", "validation", "test"} if len(candidates) >= 3 else {"train"}
    )
    moved = [old for old, new in zip(before, after.placements, strict=False) if old != new]
    assert len(moved) == len(after.messages)
    assert n_old < 3 or not moved


def test_a_move_is_announced_once():
    old = [candidate(f"{i}.mid", tune(i)) for i in range(6)]
    before = place(old)
    number = [each.split for each in before].index("train")
    grown = [*old, candidate("concert.tsv", tune(number).transposed(2), "test")]
    after = assign_splits(grown, remembered(old, before), seed=0)
    (message,) = after.messages
    assert f"({number}.mid) moved from train to test" in message
    assert "concert.tsv" in message
    assert after.placements[number].piece_id == before[number].piece_id
    assert assign_splits(grown, remembered(grown, after.placements), seed=0).messages == ()
