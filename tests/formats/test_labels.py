import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.labels import f0_csv_bytes, f0_on_frames, parse_labels, read_labels
from notemill.formats.midi import midi_bytes
from notemill.formats.text import read_text
from notemill.music import Notes

NOTES = np.array([[0.5, 1.25, 60], [1.125, 2.5, 54], [2.75, 3.0, 70], [3.5, 4.0, 69]])
F0 = np.array([[0, 0], [0.01, 220.5], [0.02, 221], [0.03, 0]])
fuzz = settings(max_examples=300)


def parse(text):
    return parse_labels("take.txt", text.encode())


def table(labels):
    return np.c_[labels.notes.onset_s, labels.notes.offset_s, labels.notes.pitch]


def lines(header, row, above=""):
    names = ["C4", "f#3", "B♭4", "A4"]
    values = [
        {"on": on, "off": off, "dur": off - on, "midi": int(midi), "name": name, "hz": 440 * 2 ** ((midi - 69) / 12)}
        | {"i": i, "on_ms": round(on * 1000), "off_ms": round(off * 1000)}
        for i, ((on, off, midi), name) in enumerate(zip(NOTES.tolist(), names, strict=True))
    ]
    return above + "\n".join([header, *(row.format(**each) for each in values)]) + "\n"


NOTE_LAYOUTS = {
    "MAPS": lines("OnsetTime\tOffsetTime\tMidiPitch", "{on}\t{off}\t{midi}\n"),
    "commas in the comment, tabs in the rows": lines("# onset,offset,note,velocity", "{on}\t{off}\t{midi}.000\t80"),
    "MIREX": lines("", "{on}  {off}\t{hz:.2f}"),
    "tabs that line up": lines("onset\t\toffset\tpitch", "{on}\t{off}\t{midi}").replace("0.5\t", "0.5\t\t"),
    "whole Hz": lines("", "{on} {off} {hz:.0f}"),
    "Audacity": lines("", "{on}\t{off}\t{name}\n\\\t100.0\t900.0"),
    "Audacity, decimal commas": lines("", "{on}\t{off}\t{midi}").replace(".", ","),
    "Sonic Visualiser": lines("TIME,VALUE,DURATION,LEVEL,LABEL", "{on},{hz},{dur},0.8,New Point"),
    "Sonic Visualiser, no header": lines("", '{on},{midi},{dur},0.8,""'),
    "Tony": lines("", "{on},{hz},{dur},"),
    "Basic Pitch": lines("start_time_s,end_time_s,pitch_midi,velocity,pitch_bend", "{on},{off},{midi},80,1,1,0"),
    "European spreadsheet": lines("Note;END;Start", "{name};{off};{on}\n;;", "sep=;\nTake 2;;\n").replace(".", ","),
    "quoted decimal commas": lines("onset,offset,pitch", '"{on}","{off}",{midi}').replace(".", ","),
    "spaces, decimal commas": lines("", "{on} {off} {midi}", "Etude no 3\n").replace(".", ","),
    "spaces and units": lines("Onset (ms)  Offset (ms)  Pitch (Hz)", "{on_ms}  {off_ms}  {hz}"),
    "durations": lines("pitch, duration, onset", "{midi}, {dur}, {on}", "Op. 10, 3, 1833\n"),
    "pandas": lines(",onset,offset,pitch", "{i},{on},{off},{midi}"),
    "pandas, no names": lines(",0,1,2", "{i},{on},{off},{midi}"),
    "R": lines('"onset" "offset" "pitch"', '"{i}" {on} {off} {midi}'),
    "pitch first": lines("", "{midi},{on},{off}"),
    "pitch second": lines("", "{on},{midi},{off}"),
    "clock times": lines("start|end|note", "0:0{on}|00:00:0{off}|{name}"),
    "a header in another language": lines("Beginn;Ende;Tonhöhe", "{on};{off};{midi}"),
    "a header half known": lines("onset,offset,Tonhöhe", "{on},{off},{midi}"),
    "a row of units": lines("onset,duration,pitch\ns,s,midi", "{on},{dur},{midi}"),
    "a rest and a footer": lines("start,end,note", "{on},{off},{name}") + "4.0,5.0,rest\nEnd of file\n",
}


@pytest.mark.parametrize("name", NOTE_LAYOUTS)
def test_note_layouts(name):
    assert table(parse(NOTE_LAYOUTS[name])) == pytest.approx(NOTES)


def test_a_row_of_units_is_obeyed():
    assert table(parse(lines("onset,offset,pitch\n(ms),(ms),(Hz)", "{on_ms},{off_ms},{hz}"))) == pytest.approx(NOTES)


@pytest.mark.parametrize(
    "text",
    [
        "0.000     0.000\r\n0.010   220.500\r\n0.020   221.000\r\n0.030     0.000\r\n",
        "0,00;0\n0,01;220,5\n0,02;221\n0,03;-221\n",
        "0,00 0,0\n0,01 220,5\n0,02 221,0\n0,03 0,0\n",
        "Time_s   F0_Hz\n0 --undefined--\n0.01 220.5\n0.02 221\n0.03 --undefined--\n",
        "time,frequency,confidence\n0,,0.1\n0.01,220.5,0.9\n0.02,221,0.9\n0.03,NaN,0.1\n",
        "0,0,0.1\n0.01,220.5,0.9\n0.02,221,0.9\n0.03,0,0.1\n",
        "f0,voiced,time_ms\n200,False,0\n220.5,True,10\n221,True,20\n300,False,30\n",
        "0,0\n0.02,221\n0.01,220.5\n0.02,221\n0.03,0\n",
    ],
)
def test_f0_layouts(text):
    labels = parse(text)
    assert labels.notes is None
    assert np.c_[labels.f0] == pytest.approx(F0)


def test_a_header_settles_low_pitches():
    assert parse("time,midi\n0,0\n0.01,69\n").f0[1] == pytest.approx([0, 440])
    assert parse("time,hz\n0,0\n0.01,69\n").f0[1] == pytest.approx([0, 69])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("", "{on_ms},{off_ms},{midi}"), "milliseconds"),
        (lines("onset offset pitch", "{on_ms} {off_ms} {midi}"), "milliseconds"),
        (lines("start_sample,end_sample,note", "{on_ms},{off_ms},{midi}"), "in samples"),
        (lines("", "{on},{dur},{midi}"), "duration"),
        (lines("onset,offset,pitch", "{on},{dur},{midi}"), "line 4: the note ends"),
        (lines("onset,pitch", "{on},{midi}"), "no column of note ends"),
        (lines("", "{on},{off},{midi}.4"), "Hz or MIDI"),
        (lines("onset,offset,pitch", "{on},{off},{midi}").replace(".", ","), "commas"),
        (lines("", "{on},{off},{midi}").replace(".", ","), "commas"),
        (lines("", "{on}\t{on}\t{midi}"), "no note has a length"),
        (lines("", "{on}\t{off}\tverse"), "no column of note ends"),
        (lines("", "{on},{off},{midi}").replace("0.5", "#REF!"), "line 2: '#REF!'"),
        (lines("", "{on},{off},{midi}").replace("0.5", "NaN"), "line 2: 'NaN'"),
        (lines("", "{on},{off},{name}").replace("A4", "H4"), "line 5: 'H4' is not a pitch"),
        (lines("", "{on},{off},{midi}") * 2 + "5,6,600", "outside MIDI"),
        (lines("", "{on},{off},{midi}") + "5.25,6", "line 6: the pitch is missing"),
        (lines("", "{on};{off};{midi}") + "1,234;1235.5;60", "'1,234' is ambiguous"),
        ("0,0\n0.01,60.2\n0.02,61\n", "Hz or MIDI"),
        ("0.00,0.000\n0.02,60.200\n0.04,61.000\n", "Hz or MIDI"),
        ('time_ms,hz\n990,220\n"1,000",220\n"1,010",220\n', "line 3: the mark in '1,000'"),
        ("onset_ms;offset_ms;midi\n1.250;1.500;60\n", "line 2: the mark in '1.250'"),
        ("time;hz\n0;990\n0.01;1,046\n", "line 3: 1.046 is too low"),
        (lines("onset_ms,offset_ms", "{on_ms},{off_ms}"), "does not name an onset and a pitch"),
        ("inf,220\n0.01,220\n0.02,220\n", "line 1: 'inf' is not a number"),
        ("0,0\n10,220\n20,221\n", "milliseconds"),
        ("0.01,220\n0.01,330\n0.02,220\n0.03,220\n", "line 2: a second pitch"),
        ("0.01 220 330\n0.02 220 330\n0.03 220 330\n0.04 220 330\n", "several frequencies"),
        ("220\n221\n222\n", "no rows with both"),
        ("Dear reader,\nthese are not labels.\n", "no rows with both"),
        ("<html>Not found</html>", "HTML"),
        ('{"annotations": [', "not valid JSON"),
        ('{"annotations": [{"namespace": "beat", "data": []}]}', "found: 'beat'"),
    ],
)
def test_doubt_is_a_message_and_never_a_guess(text, cause):
    with pytest.raises(InputError, match=rf"take\.txt: .*{cause}"):
        parse(text)


@pytest.mark.parametrize("limit", ["MAX_NOTES", "MAX_TEXT_LINES", "MAX_TEXT_BYTES", "MAX_DURATION_S"])
def test_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    (tmp_path / "a.txt").write_text(NOTE_LAYOUTS["MAPS"])
    with pytest.raises(InputError, match="limit"):
        read_labels(tmp_path / "a.txt")


def test_releases_offsets_and_velocities_are_kept(tmp_path):
    (tmp_path / "midi.txt").write_bytes(midi_bytes(Notes.of([1], [2], [60], offset_s=[3], velocity=77)))
    (tmp_path / "table.mid").write_text("onset_s,release_s,offset_s,pitch,velocity\n1,2,3,60,77\n")
    for name in ("midi.txt", "table.mid"):
        notes = read_labels(tmp_path / name).notes
        assert (*notes.onset_s, *notes.release_s, *notes.offset_s, *notes.velocity) == pytest.approx((1, 2, 3, 77))


def test_jams_as_its_own_library_writes_it(tmp_path):
    jams = pytest.importorskip("jams")
    document = jams.JAMS(file_metadata={"duration": 5})
    for namespace, rows in (("note_midi", NOTES[:2]), ("note_hz", NOTES[2:]), ("note_midi", NOTES)):
        document.annotations.append(annotation := jams.Annotation(namespace))
        for on, off, midi in rows.tolist():
            value = midi + 0.2 if namespace == "note_midi" else 440 * 2 ** ((midi - 69) / 12)
            annotation.append(time=on, duration=off - on, value=value)
    document.annotations.append(contour := jams.Annotation("pitch_contour"))
    for time_s, hz in F0.tolist():
        contour.append(time=time_s, duration=0, value={"index": 0, "frequency": hz or 99, "voiced": hz > 0})
    (tmp_path / "a.jams").write_text(document.dumps())
    labels = read_labels(tmp_path / "a.jams")
    assert table(labels) == pytest.approx(NOTES)
    assert labels.notes.part.tolist() == [0, 0, 1, 1]
    assert np.c_[labels.f0] == pytest.approx(F0)
    assert "repeats" in labels.repairs[0]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        *((name, "Étude 練習曲") for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("cp1252", "Préludes für Flöte – “Été”"),
        ("cp1251", "Времена года, осенняя песня"),
        ("cp932", "ピアノのための練習曲"),
    ],
)
def test_text_in_any_encoding(tmp_path, encoding, words, line_end):
    text = f'[sources.a]\nkind = "midi"\npath = "{words}"\n'
    (tmp_path / "a.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a.toml") == text


def test_one_stray_byte_does_not_spoil_utf8(tmp_path):
    (tmp_path / "a.toml").write_bytes("Préludes für Flöte".encode() + b" \xa9")
    assert read_text(tmp_path / "a.toml") == "Préludes für Flöte ©"


def test_f0_files_round_trip():
    data = f0_csv_bytes(np.array([-0.0, 220.5, 221, -221]))
    assert data == b"0.00,0.000\n0.01,220.500\n0.02,221.000\n0.03,-221.000\n"
    assert f0_on_frames(*parse_labels("a.csv", data).f0, 6) == pytest.approx([0, 220.5, 221, 0, 0, 0])


@given(st.lists(st.sampled_from([0, 30.9, 41.203, 60, -55, 100, 440]), min_size=1, max_size=6))
def test_any_f0_file_that_notemill_writes_reads_back(hz):
    labels = parse_labels("bass.csv", f0_csv_bytes(np.array(hz)))
    assert f0_on_frames(*labels.f0, len(hz)) == pytest.approx(np.clip(hz, 0, None))
    assert bool(labels.repairs) == (0 < max(hz) <= 100)


def test_milliseconds_may_have_fractions():
    assert parse("time_ms;hz\n0,000;220\n5,805;221\n").f0[0] == pytest.approx([0, 0.005805])


def test_a_velocity_of_zero_is_unknown():
    assert parse("onset,offset,midi,velocity\n1,2,60,0\n2,3,60,9\n").notes.velocity.tolist() == [-1, 9]


def test_jams_contours_may_follow_each_other_but_not_overlap():
    def contours(*rows):
        data = [{"time": time_s, "value": {"frequency": hz, "voiced": hz > 0}} for time_s, hz in rows]
        return parse(json.dumps({"annotations": [{"namespace": "pitch_contour", "data": data}]}))

    assert contours((0, 220), (0.01, 0), (0, 0), (0.01, 330)).f0[1].tolist() == [220, 330]
    with pytest.raises(InputError, match="several frequencies at once"):
        contours((0, 220), (0.01, 220), (0.01, 330))


def test_f0_glides_but_not_across_leaps_or_gaps():
    times_s, hz = np.array([0.02, 0.04, 0.06, 0.08, 0.16]) + 1e-6, np.array([200, 204.02, 400, 400, 300])
    wanted = [0, 0, 200, 202, 204.02, 204.02, 400, 400, 400, 400, 0, 0, 0, 0, 0, 0, 300, 300, 0]
    assert f0_on_frames(times_s, hz, 19) == pytest.approx(wanted, abs=0.01)


@fuzz
@given(
    rows=st.lists(st.tuples(st.integers(0, 600_000), st.integers(20, 4000), st.integers(21, 108)), min_size=1),
    order=st.permutations(range(3)),
    has_header=st.booleans(),
    style=st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", ",")]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Étude, take two", "# notes"]),
)
def test_any_way_of_saving_gives_the_same_notes(rows, order, has_header, style, encoding, line_end, title):
    separator, decimal = style
    cells = [[f"{on / 1000:.3f}", f"{(on + length) / 1000:.3f}", str(pitch)] for on, length, pitch in rows]
    cells = [["Onset", "OFFSET", "pitch"]] * has_header + cells
    text = [
        separator.join(row[at].replace(".", decimal) for at in (order if has_header else range(3))) for row in cells
    ]
    labels = parse_labels("a.csv", line_end.join([title, *text]).encode(encoding))
    wanted = sorted([on / 1000, (on + length) / 1000, pitch] for on, length, pitch in rows)
    assert sorted(table(labels).tolist()) == wanted


def assert_sane_or_refused(text):
    try:
        labels = parse(text)
    except InputError:
        return
    if labels.notes is not None:
        onset_s, offset_s, pitch = table(labels).T
        assert np.all((onset_s >= 0) & (onset_s < offset_s) & np.isfinite(offset_s) & (pitch >= 0) & (pitch <= 127))
    if labels.f0 is not None:
        assert np.all(np.diff(labels.f0[0]) > 0)
        assert np.all(np.isfinite(labels.f0) & (labels.f0[1] >= 0))


scraps = st.sampled_from([*",;\t \n\"'#-.0", "1e308", "-5", "nan", "onset", "duration", "hz", "C4", "0.01"]) | st.text(
    max_size=3
)


@fuzz
@given(
    st.sampled_from(list(NOTE_LAYOUTS.values())), st.lists(st.tuples(st.integers(0, 300), st.integers(0, 9), scraps))
)
def test_any_damage_gives_sane_labels_or_a_refusal(text, edits):
    for at, n_removed, inserted in edits:
        text = text[:at] + inserted + text[at + n_removed :]
    assert_sane_or_refused(text)


anything = (
    st.none() | st.floats() | st.integers(-1, 200) | st.text(max_size=2) | st.just([]) | st.just({"frequency": 9})
)


@fuzz
@given(
    st.sampled_from(["note_midi", "note_hz", "pitch_contour", "pitch_midi"]),
    st.lists(st.fixed_dictionaries(dict.fromkeys(["time", "duration", "value"], anything)), max_size=3) | anything,
)
def test_any_jams_gives_sane_labels_or_a_refusal(namespace, data):
    assert_sane_or_refused(json.dumps({"annotations": [{"namespace": namespace, "data": data}]}))
