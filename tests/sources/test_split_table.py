import pytest

from notemill import UsageError
from notemill.sources.base import Input
from notemill.sources.split_table import with_listed_splits
from notemill.workflows.recipe import parse_recipe


def splits_of(tmp_path, text, paths, encoding="utf-8"):
    (table := tmp_path / "splits.csv").write_text(text, encoding=encoding)
    found = with_listed_splits([Input(path, {}) for path in paths], str(table))
    return [item.split if isinstance(item, Input) else item.reason for item in found]


def test_a_table_from_a_spreadsheet_names_files_in_any_format(tmp_path):
    text = "File;Split\r\nA\\Étude.wav;Val\r\nb/étude.wav;test\r\nOp.1;train\r\nx.wav;\r\n"
    paths = ["/m/a/étude.flac", "/m/b/étude.wav", "/m/Op.1.wav", "/m/x.wav", "/m/bb/other.wav"]
    assert splits_of(tmp_path, text, paths, "utf-8-sig") == ["validation", "test", "train", "no_split", "no_split"]


@pytest.mark.parametrize(
    ("text", "message"), [("path,fold\na,1", "needs a column `split`"), ("path,split\na,train\na,test", "is in both")]
)
def test_a_table_that_settles_nothing_is_refused(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        splits_of(tmp_path, text, ["/a.wav"])


@pytest.mark.parametrize("above", ["sep=;\n", "Our split, 2024;;\n;;\n", "\n"])
def test_lines_above_the_header_are_passed_over(tmp_path, above):
    assert splits_of(tmp_path, f"{above}Audio Filename;Split\na.wav;test;spare\n\n", ["/m/a.wav"]) == ["test"]


def test_a_name_never_borrows_the_split_of_another(tmp_path):
    text = "path,split\nop.1,train\na.wav,test\na.mid,train\n"
    paths = ["/m/op.1", "/m/op.2", "/m/op.wav", "/m/a.wav", "/m/a.flac"]
    assert splits_of(tmp_path, text, paths) == ["train", "no_split", "no_split", "test", "no_split"]


def test_a_table_is_not_silently_overruled():
    with pytest.raises(UsageError, match=r"sources\.a: has both `split` and `splits`"):
        parse_recipe(
            {"sources": {"a": {"kind": "recorded", "path": ".", "split": "train", "splits": "s.csv"}}}, folder="/"
        )
