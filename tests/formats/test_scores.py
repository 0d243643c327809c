import zipfile

import numpy as np
import pytest

from notemill.errors import InputError
from notemill.formats.midi import midi_bytes
from notemill.formats.scores import read_score
from notemill.music import Notes


def note(step, quarters, extra="", octave=4, first=""):
    pitch = f"<pitch><step>{step}</step><octave>{octave}</octave></pitch>"
    return f"<note>{first}{pitch}<duration>{quarters}</duration>{extra}</note>"


def score(*parts):
    names = "".join(f'<score-part id="P{n}"><part-name>Part {n}</part-name></score-part>' for n in range(len(parts)))
    bodies = "".join(
        f'<part id="P{n}">'
        + "".join(f'<measure number="{m}">{bar}</measure>' for m, bar in enumerate(bars, 1))
        + "</part>"
        for n, bars in enumerate(parts)
    )
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{declaration}<score-partwise version="3.1"><part-list>{names}</part-list>{bodies}</score-partwise>'


def opening(extra=""):
    return (
        f"<attributes><divisions>1</divisions><time><beats>2</beats><beat-type>4</beat-type></time>{extra}</attributes>"
    )


def tempo(per_minute):
    words = "<direction-type><words>Tempo</words></direction-type>"
    return f'<direction>{words}<sound tempo="{per_minute}"/></direction>'


def ending(number, content, repeat=""):
    start = f'<barline location="left"><ending number="{number}" type="start"/></barline>'
    return f'{start}{content}<barline location="right"><ending number="{number}" type="stop"/>{repeat}</barline>'


def rows(notes):
    return np.c_[notes.onset_s, notes.offset_s, notes.pitch, notes.part].tolist()


BACK = '<repeat direction="backward"/>'
REPEATED = score([opening() + tempo(60) + note("C", 2), ending(1, note("D", 2), BACK), ending(2, note("E", 2))])
UNFOLDED = [[0, 2, 60, 0], [2, 4, 62, 0], [4, 6, 60, 0], [6, 8, 64, 0]]


def test_repeats_and_endings_are_unfolded_in_any_packing(tmp_path):
    (tmp_path / "a.musicxml").write_text(REPEATED)
    (tmp_path / "mislabelled.xml").write_text(REPEATED, encoding="utf-16")
    with zipfile.ZipFile(tmp_path / "a.mxl", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "META-INF/container.xml", '<container><rootfiles><rootfile full-path="s.xml"/></rootfiles></container>'
        )
        archive.writestr("s.xml", REPEATED)
    for name in ("a.musicxml", "mislabelled.xml", "a.mxl"):
        assert rows(read_score(tmp_path / name)) == UNFOLDED


def test_endings_marked_on_the_top_part_hold_for_all(tmp_path):
    top = [opening() + tempo(60) + note("C", 2), ending(1, note("D", 2), BACK), ending(2, note("E", 2))]
    low = [
        opening() + note("C", 2, octave=3),
        note("D", 2, octave=3) + f"<barline>{BACK}</barline>",
        note("E", 2, octave=3),
    ]
    (tmp_path / "a.xml").write_text(score(top, low))
    notes = read_score(tmp_path / "a.xml")
    assert rows(notes[notes.part == 1]) == [[on, off, pitch - 12, 1] for on, off, pitch, _ in UNFOLDED]


def test_ties_chords_tempo_and_transposition(tmp_path):
    symbol = "<harmony><root><root-step>F</root-step></root><kind>major</kind></harmony>"
    top = [
        opening() + tempo(60) + symbol + note("C", 2, '<tie type="start"/>') + note("E", 2, first="<chord/>"),
        tempo(120) + note("C", 1, '<tie type="stop"/>') + note("C", 1),
    ]
    clarinet = [
        opening("<transpose><diatonic>-1</diatonic><chromatic>-2</chromatic></transpose>") + note("A", 2),
        note("B", 2),
    ]
    (tmp_path / "a.xml").write_text(score(top, clarinet))
    wanted = [[0, 2.5, 60, 0], [0, 2, 64, 0], [0, 2, 67, 1], [2, 3, 69, 1], [2.5, 3, 60, 0]]
    assert rows(read_score(tmp_path / "a.xml")) == wanted


def test_a_pianos_staves_are_one_part(tmp_path):
    hands = (
        note("C", 2, "<staff>1</staff>")
        + "<backup><duration>2</duration></backup>"
        + note("C", 2, "<staff>2</staff>", 3)
    )
    (tmp_path / "a.xml").write_text(score([opening("<staves>2</staves>") + hands]))
    assert rows(read_score(tmp_path / "a.xml")) == [[0, 1, 48, 0], [0, 1, 60, 0]]


def test_a_midi_score(tmp_path):
    (tmp_path / "a.xml").write_bytes(midi_bytes(Notes.of([1], [2], [60])))
    assert np.array(rows(read_score(tmp_path / "a.xml"))) == pytest.approx(np.array([[1, 2, 60, 0]]))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (REPEATED[:300].encode(), "not well-formed"),
        (b"<mei/>", "root element is 'mei'"),
        (b"PK\x03\x04 cut short", "not well-formed"),
        (score([opening()]).encode(), "no pitched notes"),
        (midi_bytes(Notes.of()), "no pitched notes"),
    ],
)
def test_refusals(tmp_path, data, cause):
    (tmp_path / "a.xml").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_score(tmp_path / "a.xml")
