from dataclasses import replace

import numpy as np
import pytest

from helpers import SMALL_FONT
from melody_music import tune
from notemill.dsp import soundfonts
from notemill.dsp.arrangement import under_tune
from notemill.dsp.f0 import track_f0
from notemill.errors import InputError
from notemill.music import Notes, Part, Performance, midi_to_hz
from notemill.reporting.melody_metrics import melody_scores
from notemill.sources.lead import find_lead, highest_line, melody_clip
from notemill.sources.midi import MidiSettings


def band(*names):
    """Chords, a tune and a bass, in that order."""
    beats_s = np.arange(8.0)
    chords = Notes.of(np.repeat(beats_s, 3), np.repeat(beats_s + 1, 3), np.tile([60, 64, 67], 8), part=0)
    bass = Notes.of(beats_s, beats_s + 1, 36 + beats_s % 3, part=2)
    keys = Notes.concatenate([chords, tune(1, 8, 70).with_columns(part=1), bass]).with_columns(program=0, velocity=90)
    return Performance(keys.sorted(), tuple(map(Part, names or ("", "", ""))))


def take(performance, seed=0, **keys):
    settings = MidiSettings(kind="midi", path=["x"], **keys)
    return melody_clip("x", performance, (0, 8), soundfonts.locate(SMALL_FONT), settings, np.random.default_rng(seed))


def test_the_lead_is_found_by_name_or_by_its_notes():
    assert find_lead("x", band(), None) == [1]
    assert find_lead("x", band("Lead Vocal", "Flute", "Lead Bass"), None) == [0]
    assert find_lead("x", band("a", "b", "Walking "), "walking") == [2]
    with pytest.raises(InputError, match="only 'a', 'b', 'c'"):
        find_lead("x", band("a", "b", "c"), "MELODY")


def test_the_highest_note_comes_first():
    # A spread chord, a note under the held top one, then a legato step down.
    keys = Notes.of([0, 0.01, 0.3, 0.95], [1, 1, 0.6, 2], [60, 72, 64, 71])
    line, rows = highest_line(keys)
    assert rows.tolist() == [1, 3]
    assert line.release_s.tolist() == [0.95, 2]


def test_as_written_the_labels_are_the_leads_notes():
    clip, first = take(band(), arrange=False), tune(1, 8, 70)[:1]
    assert clip.f0_hz[round(100 * first.onset_s[0]) + 5] == pytest.approx(midi_to_hz(first.pitch[0]))
    assert not clip.f0_hz[:25].any()


def test_takes_differ_in_timbre_and_each_sounds_as_labelled():
    solo = replace(band(), keys=band().keys[band().keys.part == 1])
    clips = [take(solo, seed) for seed in range(10)]
    assert len({clip.conditions["lead_program"] for clip in clips}) >= 4
    assert {clip.conditions["lead_manner"] for clip in clips} == {"sung", "played", "sequenced"}
    for clip in clips:
        assert melody_scores(clip.f0_hz, track_f0(clip.audio).signed_hz)["raw_pitch"] > 0.7, clip.conditions


def test_a_backing_goes_under_the_tune_by_octaves_and_its_drums_stay():
    keys = Notes.of([0] * 5, [1] * 5, [40, 62, 63, 80, 80])
    moved = under_tune(keys, np.arange(5) < 4, Notes.of([0, 1, 2], [1, 2, 3], [55, 60, 72]))
    assert moved.pitch.tolist() == [40, 62, 51, 56, 80]


def test_a_window_in_which_the_lead_rests_gives_no_clip():
    performance = band("a", "b", "c")
    late = performance.keys.retimed(lambda times_s: times_s + 20 * (performance.keys.part == 1))
    assert take(replace(performance, keys=late), lead="b") is None
