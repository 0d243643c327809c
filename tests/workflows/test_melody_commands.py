import numpy as np
import pytest

import notemill
from helpers import table
from melody_music import song, write
from notemill.cli.main import main
from notemill.formats.labels import f0_csv_bytes
from notemill.reporting.melody_metrics import melody_scores

LEAD, BACKING, F0_HZ = song(1, 8)


def test_f0_writes_a_row_every_10_ms(tmp_path):
    path = write(tmp_path / "a.wav", BACKING, LEAD)
    assert main(["f0", str(path), "--out", str(tmp_path), "--channel", "right", "--confidence"]) == 0
    times_s, hz, confidence = np.loadtxt(tmp_path / "a.csv", delimiter=",").T
    assert times_s == pytest.approx(np.arange(800) / 100)
    assert melody_scores(F0_HZ, hz)["overall"] > 0.95
    assert confidence[hz <= 0].mean() < 0.2 < 0.9 < confidence[hz > 0].mean()


def test_align_writes_both_clocks_or_names_the_wrong_stem(tmp_path):
    mix, out = write(tmp_path / "mix.wav", LEAD + BACKING), tmp_path / "map.csv"
    with pytest.raises(notemill.InputError, match=r"other\.wav: it does not match"):
        notemill.align_stem(mix, write(tmp_path / "other.wav", song(2, 8)[0]), out)
    assert not out.exists()
    notemill.align_stem(mix, write(tmp_path / "late.wav", np.pad(LEAD, (8000, 0))), out)
    assert np.loadtxt(out, delimiter=",")[400] == pytest.approx([4, 3.5, 1], abs=0.02)


def test_stems_train_a_model_that_f0_tables_score(tmp_path):
    for seed in range(2, 6):
        lead, backing, _ = song(seed)
        write(tmp_path / "karaoke" / f"{seed}.wav", backing, lead)
    write(tmp_path / "test" / "a.wav", LEAD + BACKING)
    (tmp_path / "test" / "a.csv").write_bytes(f0_csv_bytes(F0_HZ))
    (tmp_path / "recipe.toml").write_text(
        'task = "melody"\n[train]\nlandmarks = 200\n'
        '[sources.karaoke]\nkind = "stems"\npath = "karaoke"\nlead = "right"\nsplit = "train"\n'
        '[sources.test]\nkind = "recorded"\npath = "test"\nsplit = "test"\n'
    )
    corpus, model = tmp_path / "corpus", tmp_path / "model"
    notemill.build(tmp_path / "recipe.toml", corpus, workers=0)
    # Each song and its two remixes, clean and as one variant.
    assert table(corpus, "tracks").groupby("origin").size().to_dict() == {"f0": 24, "given": 1}
    notemill.train(corpus, model, workers=1)
    assert notemill.evaluate(model, corpus, workers=0).overall["overall"] > 0.8
