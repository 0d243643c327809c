import json

from notemill.cli.main import main
from notemill.formats.midi import midi_bytes
from notemill.music import Notes

PEDALLED = midi_bytes(Notes.of([0.5], [1], [60], offset_s=[2], velocity=70, program=4))


def notes(capsys, path, *flags):
    status = main(["notes", str(path), *flags])
    return (status, *capsys.readouterr())


def test_its_output_is_a_label_file_that_gives_the_same_notes(tmp_path, capsys):
    (tmp_path / "a.mid").write_bytes(PEDALLED)
    result = notes(capsys, tmp_path / "a.mid")
    assert result == (0, "# onset\toffset\tnote\n0.500000\t2.000000\t60\n", "")
    (tmp_path / "a.tsv").write_text(result[1])
    assert notes(capsys, tmp_path / "a.tsv") == result


def test_json_and_repairs(tmp_path, capsys):
    (tmp_path / "a.mid").write_bytes(PEDALLED + b"\x1a\x1a")
    status, out, err = notes(capsys, tmp_path / "a.mid", "--json")
    (note,) = json.loads(out)
    assert (status, note["release_s"], note["offset_s"], note["velocity"], note["program"]) == (0, 1, 2, 70, 4)
    assert "a.mid: ignored stray bytes" in err


def test_an_f0_track_is_refused(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("0.00,0\n0.01,220\n")
    status, out, err = notes(capsys, tmp_path / "a.csv")
    assert (status, out) == (2, "")
    assert "a.csv: it holds an F0 track" in err
