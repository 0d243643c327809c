import io
import struct

import numpy as np
import pretty_midi
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.midi import midi_bytes, parse_performance, sounding_notes
from notemill.music import Notes

END = b"\x00\xff\x2f\x00"
fuzz = settings(max_examples=300)


def quantity(value):
    groups = [value >> shift & 0x7F for shift in range(21, 0, -7) if value >> shift]
    return bytes([*(group | 0x80 for group in groups), value & 0x7F])


def body(*events):
    """Events as (milliseconds, hex bytes)."""
    times = [0, *(time for time, _ in events)]
    return b"".join(
        quantity(time - last) + bytes.fromhex(data) for last, (time, data) in zip(times, events, strict=False)
    )


def chunk(data, length=None):
    return b"MTrk" + struct.pack(">I", len(data) if length is None else length) + data


def track(*events):
    return chunk(body(*events) + END)


def smf(*tracks, layout=1, division=500):
    """At the default tempo, a tick is a millisecond."""
    return b"MThd" + struct.pack(">IHHH", 6, layout, len(tracks), division) + b"".join(tracks)


def heard(data):
    notes = sounding_notes(parse_performance("a.mid", data))
    return np.rint(np.c_[notes.onset_s * 1000, notes.offset_s * 1000, notes.pitch]).astype(int).tolist()


def wheel(semitones):
    position = min(16383, round(8192 + semitones * 4096))
    return f"e0{position & 127:02x}{position >> 7:02x}"


ON, OFF, DOWN, UP = "903c50", "803c00", "b0407f", "b04000"
TUNE = body((100, ON), (400, OFF), (500, "904050"), (900, "804000"))
TUNE_NOTES = [[100, 400, 60], [500, 900, 64]]

SOUNDS = {
    "sustain": ([(0, ON), (50, DOWN), (100, OFF), (700, UP)], [[0, 700, 60]]),
    "pedal after release": ([(0, ON), (100, OFF), (100, DOWN), (700, UP)], [[0, 100, 60]]),
    "pedal changed at one instant": ([(0, DOWN), (0, ON), (9, OFF), (300, UP), (300, DOWN), (700, UP)], [[0, 300, 60]]),
    "restruck": ([(0, DOWN), (0, ON), (9, OFF), (200, ON), (209, OFF), (700, UP)], [[0, 200, 60], [200, 700, 60]]),
    "sostenuto": (
        [(0, ON), (50, "b0427f"), (100, OFF), (200, "904050"), (300, "804000"), (700, "b04200")],
        [[0, 700, 60], [200, 300, 64]],
    ),
    "sostenuto into sustain": (
        [(0, ON), (50, "b0427f"), (100, OFF), (200, DOWN), (300, "b04200"), (700, UP)],
        [[0, 700, 60]],
    ),
    "on before off": ([(0, ON), (200, ON), (200, OFF), (500, OFF)], [[0, 200, 60], [200, 500, 60]]),
    "a missing off": (
        [(0, ON), (200, ON), (300, OFF), (400, ON), (500, OFF), (900, "b00a40")],
        [[0, 200, 60], [200, 300, 60], [400, 500, 60]],
    ),
    "doubled": ([(0, ON), (0, ON), (100, OFF), (300, OFF)], [[0, 300, 60]]),
    "no length": ([(0, ON), (0, OFF), (100, ON), (300, OFF)], [[100, 300, 60]]),
    "all notes off under the pedal": ([(0, DOWN), (0, ON), (100, "b07b00"), (700, UP)], [[0, 700, 60]]),
    "all sound off": ([(0, DOWN), (0, ON), (100, "b07800"), (700, UP)], [[0, 100, 60]]),
    "reset controllers": ([(0, DOWN), (0, ON), (100, OFF), (300, "b07900"), (700, UP)], [[0, 300, 60]]),
    "stuck, with a distant end": (
        [(0, ON), (100, "904050"), (800, "804000"), (2**27, UP)],
        [[0, 800, 60], [100, 800, 64]],
    ),
    "muted": ([(0, "b00700"), (0, ON), (100, OFF), (200, ON), (250, "b00740"), (300, OFF)], [[200, 300, 60]]),
    "bend range": ([(0, "b06500"), (0, "b06400"), (0, "b0060c"), (0, "e00000"), (0, ON), (99, OFF)], [[0, 99, 48]]),
    "a maker's own parameter": (
        [(0, "b06500"), (0, "b06402"), (0, "b06301"), (0, "b06208"), (0, "b00650"), (0, ON), (99, OFF)],
        [[0, 99, 60]],
    ),
    "master tuning": ([(0, "f0077f7f04040045f7"), (0, ON), (99, OFF)], [[0, 99, 65]]),
    "GS key shift": ([(0, "f00a411042124000053e7df7"), (0, ON), (99, OFF)], [[0, 99, 58]]),
    "XG transposition": ([(0, "f00843104c00000641f7"), (0, ON), (99, OFF)], [[0, 99, 61]]),
    "reset": ([(0, "e00000"), (10, "f0057e7f0901f7"), (20, ON), (99, OFF)], [[20, 99, 60]]),
    "GS drum part": ([(0, "f00a411042124011150218f7"), (0, ON), (99, OFF)], []),
    "GS melody on channel 10": ([(0, "f00a41104212401015001bf7"), (0, "993c50"), (99, "893c00")], [[0, 99, 60]]),
    "XG kit, then a melody": (
        [(0, "b0007f"), (0, "c000"), (0, ON), (99, OFF), (100, "b00000"), (100, "c000"), (100, ON), (199, OFF)],
        [[100, 199, 60]],
    ),
    "running status": ([(0, ON), (50, "ff0100"), (60, "f001f7"), (99, "3c00")], [[0, 99, 60]]),
    "system messages": ([(0, ON), (10, "f8"), (20, "f20102"), (30, "f17f"), (99, OFF)], [[0, 99, 60]]),
    "bytes over 127": ([(0, "903cc8"), (10, "90c850"), (99, OFF)], [[0, 99, 60]]),
    "tempo of zero": ([(0, "ff5103000000"), (0, ON), (99, OFF)], [[0, 99, 60]]),
    "a scoop": ([(0, wheel(-2)), (0, ON), (40, wheel(-1)), (80, wheel(0)), (600, OFF)], [[0, 600, 60]]),
}


@pytest.mark.parametrize("name", SOUNDS)
def test_what_sounds(name):
    events, notes = SOUNDS[name]
    assert heard(smf(track(*events))) == notes


def riff(data):
    inner = b"RMIDdata" + struct.pack("<I", len(data)) + data + b"LIST\4\0\0\0INFO"
    return b"RIFF" + struct.pack("<I", len(inner)) + inner


DAMAGED = {
    "length too short": smf(chunk(TUNE + END, 7), track()),
    "length of zero": smf(chunk(TUNE + END, 0)),
    "length too long": smf(chunk(END, 2**31), chunk(TUNE + END)),
    "length covers the next track": smf(chunk(END, 4 + 8 + len(TUNE) + 4), chunk(TUNE + END)),
    "bytes between tracks": smf(track() + b"\0\0\1", chunk(TUNE + END)),
    "cut inside an event": smf(chunk(TUNE + b"\x10\x90", 99)),
    "no end mark, then garbage": smf(chunk(TUNE)) + b"\r\nsaved from the web\x1a\x1a",
    "no end mark, in RIFF": riff(smf(chunk(TUNE))),
    "two files joined": smf(chunk(TUNE + END)) + smf(track((0, "903050"), (50, "803000"))),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_read_past_and_reported(name):
    assert heard(DAMAGED[name]) == TUNE_NOTES
    assert parse_performance("a.mid", DAMAGED[name]).repairs


@pytest.mark.parametrize(
    "wrap", [riff, lambda data: bytes(128) + data, lambda data: data[:14] + b"XFIH\0\0\0\4MTrk" + data[14:]]
)
def test_wrappers_and_unknown_chunks_need_no_repair(wrap):
    data = wrap(smf(chunk(TUNE + END)))
    assert heard(data) == TUNE_NOTES
    assert parse_performance("a.mid", data).repairs == ()


def test_time():
    halved = track((400, "ff510303d090"))
    assert heard(smf(chunk(TUNE + END), halved)) == [[100, 400, 60], [450, 650, 64]]
    assert heard(smf(chunk(TUNE + END), halved, division=0xE728)) == TUNE_NOTES  # SMPTE ignores tempo.
    assert heard(smf(halved, chunk(TUNE + END), layout=2)) == [[500, 800, 60], [900, 1300, 64]]
    assert heard(smf(track((0, ON), (3000, OFF)), division=0xE364)) == [[0, 1001, 60]]  # 29.97 frames a second


def test_a_channel_is_shared_by_tracks_but_not_by_ports():
    key, pedal = track((0, ON), (100, OFF)), [(0, DOWN), (700, UP)]
    assert heard(smf(key, track(*pedal))) == [[0, 700, 60]]
    assert heard(smf(key, track((0, "ff210101"), *pedal))) == [[0, 100, 60]]
    assert heard(smf(track((0, ON)), track((100, OFF), (700, UP)))) == [[0, 100, 60]]


def test_keys_and_parts_say_all_that_a_renderer_needs():
    name = "Flöte".encode("cp1252").hex()
    events = [(0, f"ff0305{name}"), (0, "c049"), (0, ON), (0, "992464"), (0, "892400"), (50, DOWN), (100, OFF)]
    events += [(200, "c028"), (200, "b00b40"), (200, wheel(0.25)), (200, "90407f"), (300, "804000"), (700, UP)]
    performance = parse_performance("a.mid", smf(track(*events)))
    keys, (flute, drums) = performance.keys, performance.parts
    assert np.c_[keys.pitch, keys.velocity, keys.program, keys.part].tolist() == [
        [36, 100, 0, 1],
        [60, 80, 73, 0],
        [64, 127, 40, 0],
    ]
    assert (*keys.release_s, *keys.offset_s) == pytest.approx((0.01, 0.1, 0.3, 0.01, 0.7, 0.7))
    assert (flute.name, flute.is_drum, drums.is_drum) == ("Flöte", False, True)
    assert flute.bend_semitones.at([0.1, 0.3], before=0) == pytest.approx([0, 0.25])
    assert flute.gain.at(0.3, before=1) == pytest.approx(100 / 127 * 64 / 127)


def test_tracks_that_share_a_channel_keep_their_programs():
    tracks = [track((0, f"c0{program}"), (10, ON), (99, OFF)) for program in ("28", "49")]
    assert sounding_notes(parse_performance("a.mid", smf(*tracks))).program.tolist() == [40, 73]


def bent(semitones_at):
    bends = [(ms, wheel(semitones_at(ms / 1000))) for ms in range(0, 2000, 5)]
    return sounding_notes(parse_performance("a.mid", smf(track((0, ON), *bends, (2000, OFF)))))


@pytest.mark.parametrize(("depth", "rate_hz"), [(0.3, 6), (0.7, 4), (1.0, 5), (2.0, 4)])
def test_vibrato_is_one_note(depth, rate_hz):
    assert bent(lambda t: depth * np.sin(2 * np.pi * rate_hz * t)).pitch.tolist() == [60]


@pytest.mark.parametrize("depth", [0, 0.9])
def test_a_bend_that_settles_starts_a_tied_note(depth):
    notes = bent(lambda t: -np.clip((t - 1) / 0.05, 0, 1) + (t > 1.05) * depth * np.sin(35 * (t - 1.05)))
    assert notes.tied.tolist() == [False, True]
    assert notes.pitch.tolist() == [60, 59]
    assert notes.offset_s[0] == notes.onset_s[1] == pytest.approx(1.03, abs=0.03)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"<html><body>404</body></html>", "HTML"),
        (b"hello", "no MThd"),
        (b"MThd\0\0\0\6\0", "cut short"),
        (smf(), "no tracks"),
        (smf(chunk(b"\0\x90", 500)), "cut short"),
        (smf(chunk(TUNE + END), division=0), "division"),
        (smf(track((0, ON), (2**27, OFF))), "37.28 hours"),
    ],
)
def test_refusals(data, cause):
    with pytest.raises(InputError, match=rf"a\.mid: .*{cause}"):
        parse_performance("a.mid", data)


@pytest.mark.parametrize("limit", ["MAX_NOTES", "MAX_MIDI_BYTES"])
def test_limits(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="limit"):
        heard(smf(chunk(TUNE + END)))


def assert_sane_or_refused(data):
    try:
        performance = parse_performance("a.mid", data)
    except InputError:
        return
    for notes in (performance.keys, sounding_notes(performance)):
        assert np.all((notes.onset_s >= 0) & (notes.onset_s <= notes.release_s) & (notes.release_s <= notes.offset_s))
        assert np.all((notes.onset_s < notes.offset_s) & (notes.offset_s <= limits.MAX_DURATION_S))
        assert np.all((notes.pitch >= 0) & (notes.pitch <= 127) & (notes.part < len(performance.parts)))


MESSAGES = sorted({data for events, _ in SOUNDS.values() for _, data in events if len(data) > 4 or data[0] == "c"})
tracks = st.lists(st.tuples(st.integers(0, 12).map(lambda step: step * 50), st.sampled_from(MESSAGES + [ON, OFF] * 9)))
files = st.lists(tracks, min_size=1, max_size=3).map(
    lambda lists: smf(*(track(*sorted(events, key=lambda event: event[0])) for events in lists))
)


@fuzz
@given(data=files, edits=st.lists(st.tuples(st.integers(0, 999), st.integers(0, 3), st.binary(max_size=4)), max_size=4))
def test_any_damage_gives_sane_notes_or_a_refusal(data, edits):
    for at, n_removed, inserted in edits:
        at %= len(data)
        data = data[:at] + inserted + data[at + n_removed :]
    assert_sane_or_refused(data)


@fuzz
@given(st.binary(max_size=200))
def test_any_track_gives_sane_notes_or_a_refusal(data):
    assert_sane_or_refused(smf(chunk(data)))


rows = st.tuples(st.integers(0, 20), st.integers(1, 8), st.integers(60, 62), st.integers(0, 2), st.integers(1, 127))


@settings(max_examples=80)
@given(st.lists(rows, min_size=1, max_size=40))
def test_written_notes_come_back_though_they_touch_and_overlap(rows):
    start, length, pitch, part, velocity = np.array(rows).T
    notes = Notes.of(start * 0.1237, (start + length) * 0.1237, pitch, part=part, program=part * 20, velocity=velocity)
    data = midi_bytes(notes, ["Flöte", "ピアノ", "c"])

    def assert_same(found):
        wanted = np.c_[notes.program, notes.pitch, notes.velocity, notes.onset_s, notes.release_s]
        assert np.array(sorted(found)) == pytest.approx(np.array(sorted(wanted.tolist())), abs=1e-4)

    performance = parse_performance("a.mid", data)
    back = sounding_notes(performance)
    assert_same(np.c_[back.program, back.pitch, back.velocity, back.onset_s, back.offset_s].tolist())
    assert [performance.parts[part].name for part in back.part] == [
        ["Flöte", "ピアノ", "c"][p // 20] for p in back.program
    ]
    assert performance.repairs == ()
    instruments = pretty_midi.PrettyMIDI(io.BytesIO(data)).instruments
    assert_same([[each.program, n.pitch, n.velocity, n.start, n.end] for each in instruments for n in each.notes])


def test_the_pedal_is_written_only_where_it_changes_no_other_note():
    notes = Notes.of([0, 0.5, 2, 2.1], [0.2, 0.7, 2.2, 2.5], [60, 64, 60, 64], offset_s=[1, 1, 3, 2.5])
    back = sounding_notes(parse_performance("a.mid", midi_bytes(notes)))
    assert back.release_s == pytest.approx(notes.release_s)
    assert back.offset_s == pytest.approx([1, 1, 2.2, 2.5])


def test_many_parts_and_long_pieces_are_written():
    notes = Notes.of(np.arange(40) * 180.00031, np.arange(40) * 180.00031 + 200, 60, part=np.arange(40))
    data = midi_bytes(notes)
    back = sounding_notes(parse_performance("a.mid", data))
    assert back.part.tolist() == list(range(40))
    assert (*back.onset_s, *back.offset_s) == pytest.approx((*notes.onset_s, *notes.offset_s), abs=4e-4)
    assert not any(each.is_drum for each in pretty_midi.PrettyMIDI(io.BytesIO(data)).instruments)
    assert heard(midi_bytes(Notes.of())) == []
