import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from helpers import SMALL_FONT, peak_pitch, sine_clip
from notemill.dsp import compose, patches, soundfonts, synthesis
from notemill.errors import InputError, UsageError
from notemill.formats.sf2 import Sample, sf2_bytes
from notemill.music import RATE_HZ, Curve, Notes, Part, Performance
from notemill.sources import instruments
from notemill.sources.midi import render_clip, with_programs

FONT = soundfonts.local_file(SMALL_FONT)
FLUTE = 73


def keys(*arguments, program=0, **columns):
    return Notes.of(*arguments, velocity=90, program=program, **columns)


def between(audio, start_s, end_s):
    return audio[round(start_s * RATE_HZ) : round(end_s * RATE_HZ)]


def first_sound_s(audio, level=0.1):
    return np.argmax(np.abs(audio) > level * np.abs(audio).max()) / RATE_HZ


def font_of(tmp_path, audio, pitch):
    (tmp_path / "one.sf2").write_bytes(sf2_bytes([Sample(audio, pitch, 0.1)]))
    return str(tmp_path / "one.sf2")


@given(pitch=st.integers(67, 88), onset_s=st.floats(0.2, 0.6))
def test_a_note_sounds_at_its_time_and_pitch(pitch, onset_s):
    audio = synthesis.render(Performance(keys(onset_s, onset_s + 0.4, pitch)), FONT, 1.2)
    assert first_sound_s(audio) == pytest.approx(onset_s, abs=0.01)
    assert (peak_pitch(audio) - pitch + 0.5) % 12 == pytest.approx(0.5, abs=0.25)


def test_the_pedal_holds_a_note_to_its_offset():
    dry, held = (synthesis.render(Performance(keys(0, 0.2, 60, offset_s=end_s)), FONT, 1.5) for end_s in (0.2, 1.4))
    assert between(held, 1.0, 1.3).std() > 30 * between(dry, 1.0, 1.3).std()


def test_a_bend_moves_the_sound_and_the_label():
    part = Part(bend_semitones=Curve(np.array([1.0]), np.array([5.0])))
    clip = render_clip("x", Performance(keys(0, 2, 76, program=FLUTE), (part,)), FONT, 2.2)
    assert (clip.notes.pitch.tolist(), clip.notes.tied.tolist()) == ([76, 81], [False, True])
    heard = [peak_pitch(between(clip.audio, *span)) for span in ((0.2, 0.9), (1.1, 1.9))]
    assert heard == pytest.approx([76, 81], abs=0.25)


def test_the_end_of_one_note_does_not_cut_off_its_unison():
    audio = synthesis.render(Performance(keys([0, 0.2], [0.5, 2], 76, program=FLUTE)), FONT, 2)
    assert between(audio, 1.5, 1.9).std() > 0.3 * between(audio, 0.1, 0.2).std()


def test_a_render_does_not_depend_on_the_one_before():
    etude = compose.piano_etude(np.random.default_rng(0), 3)
    first = synthesis.render_notes(etude, SMALL_FONT)
    synthesis.render_notes(etude.with_columns(program=48), SMALL_FONT)
    assert np.array_equal(first, synthesis.render_notes(etude, SMALL_FONT))


def test_a_note_off_the_keyboard_is_not_played():
    assert np.abs(synthesis.render_notes(keys([0, 0], 1, [-3, 130]), SMALL_FONT)).max() < 1e-6


def test_drums_and_effects_are_heard_but_not_labelled():
    played = keys([0, 1, 2], [0.3, 1.3, 2.3], [60, 38, 60], program=[0, 0, 127], part=[0, 1, 0])
    clip = render_clip("x", Performance(played, (Part(), Part(is_drum=True))), FONT, 3)
    assert clip.notes.onset_s.tolist() == [0]
    assert min(between(clip.audio, start_s, start_s + 0.2).std() for start_s in (1, 2)) > 1e-3


def test_notes_outside_a_patch_or_on_a_muted_channel_are_dropped(tmp_path):
    font = font_of(tmp_path, sine_clip(0, 2, 69).audio, 69)
    parts = (Part(), Part(gain=Curve(np.zeros(1), np.zeros(1))))
    clip = render_clip("x", Performance(keys([0, 0, 1], 1.5, [69, 40, 70], part=[0, 0, 1]), parts), font, 2)
    assert clip.notes.pitch.tolist() == [69]
    assert clip.repairs == ("dropped 2 notes that made no sound",)
    with pytest.raises(InputError, match="none of its notes makes a sound"):
        render_clip("x", Performance(keys(0, 1, 40)), font, 2)


def test_a_late_patch_is_struck_early(tmp_path):
    audio = synthesis.render(Performance(keys(0.5, 1, 69)), font_of(tmp_path, sine_clip(0.07, 2, 69).audio, 69), 1.2)
    assert first_sound_s(audio) == pytest.approx(0.5, abs=0.008)


@pytest.mark.parametrize("error", [-12, 12])
def test_a_patch_in_the_wrong_octave_is_put_right(tmp_path, error):
    samples = [Sample(sine_clip(0, 1, pitch + error, 1).audio, pitch, 0.1) for pitch in range(45, 95, 6)]
    (tmp_path / "off.sf2").write_bytes(sf2_bytes(samples))
    assert patches.probe(str(tmp_path / "off.sf2"), 0).key_shift == -error
    audio = synthesis.render(Performance(keys(0, 0.5, 69)), str(tmp_path / "off.sf2"), 0.6)
    assert peak_pitch(audio) == pytest.approx(69, abs=0.1)


def test_a_folder_of_short_notes_plays_long_ones_and_skips_a_misnamed_file(tmp_path, monkeypatch, caplog):
    for name, pitch in (("A4.wav", 69), ("60.wav", 64)):
        soundfile.write(tmp_path / name, sine_clip(0.3, 1.8, pitch).audio, RATE_HZ)
    monkeypatch.setattr(soundfonts, "_cache_folder", lambda: tmp_path / ".cache")
    _name, font = instruments.font_for(str(tmp_path), instruments.digest(str(tmp_path)), np.random.default_rng(0))
    audio = synthesis.render(Performance(keys(0.5, 5, 70)), font, 5)
    assert first_sound_s(audio) == pytest.approx(0.5, abs=0.01)
    assert peak_pitch(between(audio, 4, 5)) == pytest.approx(70, abs=0.1)
    assert "60.wav does not sound the pitch" in caplog.text


def test_a_folder_of_instruments_gives_each_part_one_that_has_its_range(tmp_path, monkeypatch):
    for name, pitch in (("flute", 84), ("cello", 57)):
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / f"{pitch}.wav", sine_clip(0.3, 1.8, pitch).audio, RATE_HZ)
    monkeypatch.setattr(soundfonts, "_cache_folder", lambda: tmp_path / ".cache")
    _name, font = instruments.font_for(str(tmp_path), instruments.digest(str(tmp_path)), np.random.default_rng(0))
    duet = Performance(keys([0, 1], [0.8, 1.8], [85, 56], part=[0, 1]), (Part(), Part()))
    for seed in range(4):
        clip = render_clip("x", with_programs(duet, [42, FLUTE], font, np.random.default_rng(seed)), font, 2)
        assert clip.notes.program.tolist() == [FLUTE, 42]
    assert [peak_pitch(half) for half in np.split(clip.audio, 2)] == pytest.approx([85, 56], abs=0.1)


def test_a_generated_piano_is_in_tune():
    _name, font = instruments.font_for("generated-piano", "", np.random.default_rng(0))
    for pitch in (72, 77, 84):
        assert (peak_pitch(synthesis.render(Performance(keys(0, 0.5, pitch)), font, 0.5)) - pitch + 1) % 12 < 1.2


def test_a_file_that_is_no_soundfont_is_named(tmp_path):
    (tmp_path / "bad.sf2").write_text("not one")
    with pytest.raises(UsageError, match=r"bad\.sf2: FluidSynth cannot load"):
        synthesis.render_notes(keys(0, 1, 60), str(tmp_path / "bad.sf2"))


@given(seed=st.integers(0, 10_000), ensemble=st.booleans())
def test_etudes_can_be_played(seed, ensemble):
    notes = (compose.ensemble_etude if ensemble else compose.piano_etude)(np.random.default_rng(seed), 8)
    assert len(notes) >= 3
    assert ((notes.onset_s >= 0) & (notes.onset_s < notes.release_s) & (notes.release_s <= notes.offset_s)).all()
    by_key = notes[np.lexsort((notes.onset_s, notes.pitch, notes.part))]
    same_key = (np.diff(by_key.pitch) == 0) & (np.diff(by_key.part) == 0)
    assert (by_key.offset_s[:-1] <= by_key.onset_s[1:])[same_key].all()
