"""Opening a corpus."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from notemill import storage
from notemill.corpus.batches import Batches
from notemill.corpus.manifest import Manifest, current_build_id, manifest_name, read_manifest
from notemill.corpus.schema import TRACKS
from notemill.corpus.store import Store
from notemill.corpus.track import Track
from notemill.errors import InputError, NotemillError, UsageError
from notemill.registry import suggestion

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Corpus:
    """Tracks of one build. It stays on that build, whatever is published after it was opened."""

    store: Store
    manifest: Manifest
    _rows: tuple[dict[str, Any], ...]

    def __repr__(self) -> str:
        return f"<Corpus {self.store.root}: {len(self)} tracks, {self.hours:.2f} h>"

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Track]:
        return map(self._track, self._rows)

    def __getitem__(self, which: int | str) -> Track:
        """A track, by position or by `track_id`."""
        if not isinstance(which, str):
            return self._track(self._rows[which])
        for row in self._rows:
            if row["track_id"] == which:
                return self._track(row)
        raise KeyError(which)

    @property
    def hours(self) -> float:
        return float(sum(row["duration_s"] for row in self._rows)) / 3600

    @property
    def tracks(self) -> pd.DataFrame:
        return pa.Table.from_pylist(list(self._rows), TRACKS).to_pandas()

    @property
    def rejects(self) -> pd.DataFrame:
        return read_table(self.store, self.manifest, "rejects").to_pandas()

    def filter(self, *, min_confidence: float = 0.0, **columns: Any) -> Corpus:
        """The tracks whose columns have the given value, or one of the given values: `filter(split="train")`."""
        rows = [row for row in self._rows if row["confidence"] >= min_confidence]
        for name, wanted in columns.items():
            if name not in TRACKS.names:
                raise UsageError(f"tracks has no column {name!r}. {suggestion(name, TRACKS.names)}")
            values = set(wanted) if isinstance(wanted, Collection) and not isinstance(wanted, str) else {wanted}
            rows = [row for row in rows if row[name] in values]
        return replace(self, _rows=tuple(rows))

    def batches(
        self,
        *,
        duration_s: float = 5.0,
        batch_size: int = 16,
        shuffle: bool = True,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
    ) -> Batches:
        """Fixed-length excerpts of these tracks, in batches. For PyTorch: `DataLoader(batches, batch_size=None)`.

        Of `world_size` processes that train together, each gives its own `rank`, and gets as many batches as the rest.
        """
        return Batches(
            list(self),
            self.manifest,
            duration_s=duration_s,
            batch_size=batch_size,
            shuffle=shuffle,
            seed=seed,
            rank=rank,
            world_size=world_size,
        )

    def _track(self, row: dict[str, Any]) -> Track:
        return Track(row, self.store, self.manifest.frame_labels == "offset")


def open_corpus(corpus: storage.Location | Corpus, *, build_id: str | None = None) -> Corpus:
    """Open the latest build of a corpus, or the one named."""
    if isinstance(corpus, Corpus):
        return corpus if build_id is None else open_corpus(corpus.store.root, build_id=build_id)
    store = Store(storage.absolute(corpus))
    if build_id and not storage.exists(store.location(manifest_name(build_id))):
        raise InputError(corpus, f"it has no build {build_id!r}", "Name a folder under builds/", "missing")
    build_id = build_id or current_build_id(store)
    if build_id is None:
        inside = current_build_id(Store(store.location("corpus")))
        remedy = f"Use {corpus}/corpus" if inside else "Check the path, or make one with `notemill build`"
        raise InputError(corpus, "there is no finished corpus here", remedy, "missing")
    manifest = read_manifest(store, build_id)
    return Corpus(store, manifest, tuple(read_table(store, manifest, "tracks").to_pylist()))


def read_table(store: Store, manifest: Manifest, table: str) -> pa.Table:
    parts = []
    for name in manifest.tables[table]:
        try:
            parts.append(pq.ParquetFile(pa.BufferReader(store.read(name))).read())
        except pa.ArrowException as error:
            raise NotemillError(f"{store.location(name)}: this file is damaged. Build the corpus again.") from error
    return pa.concat_tables(parts)
