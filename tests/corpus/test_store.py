import errno
import json
import time
from pathlib import Path

import pytest

from notemill import InputError, UsageError, storage
from notemill.corpus.leases import all_leases
from notemill.corpus.store import Store


def test_a_disk_with_no_links_is_refused_before_any_work(tmp_path, monkeypatch):
    def refuse(*_arguments):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    with pytest.raises(UsageError, match="needs symbolic links"):
        Store(str(tmp_path)).claim()
    assert not list(tmp_path.iterdir())


def test_the_lease_of_a_later_release_is_respected(tmp_path):
    store = Store(str(tmp_path))
    store.write("leases/a.json", json.dumps({"purpose": "build", "expires": time.time() + 60, "new": 1}).encode())
    store.write("leases/b.json", b"[]")
    assert [lease.is_live() for lease in all_leases(store).values()] == [True]


@pytest.mark.parametrize("name", ["loop", "file/inside", "x" * 300], ids=["loop", "below a file", "too long"])
def test_a_path_that_leads_nowhere_is_a_missing_input(tmp_path, name):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    with pytest.raises(InputError) as caught:
        storage.read_bytes(tmp_path / name)
    assert caught.value.reason == "missing"
