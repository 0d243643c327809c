import pytest

from notemill import UsageError
from notemill.sources.base import Input
from notemill.sources.split_table import with_listed_splits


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
