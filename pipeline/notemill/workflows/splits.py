"""Group inputs into pieces, give each piece one split, and name the inputs that would leak."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from notemill.errors import InputError
from notemill.music import Array
from notemill.sources.fingerprints import FINGERPRINT_DTYPE

_RANK = {"train": 0, "validation": 1, "test": 2}  # A piece belongs to the highest split that claims it.


def _nothing() -> Array:
    return np.zeros(0, FINGERPRINT_DTYPE)


@dataclass(frozen=True, slots=True, eq=False)
class Candidate:
    """An input that wants a place in the corpus."""

    source: str
    path: str
    digest: str  # of its contents
    split: str | None = None  # as the recipe declares it
    train_only: bool = False  # Labels from a model cannot be the yardstick.
    fingerprint: Array = field(default_factory=_nothing)
    audio_signature: Array = field(default_factory=_nothing)
    group: str | None = None  # shared by inputs known to be one piece, whatever their source

    @property
    def claim(self) -> str | None:
        """The only split that it may join, or None for any."""
        return "train" if self.train_only else self.split


@dataclass(frozen=True, slots=True)
class Placement:
    """An input's piece and that piece's split. With a `leak`, the input itself stays out of the corpus."""

    piece_id: str
    split: str
    leak: InputError | None = None


@dataclass(frozen=True, slots=True)
class Assignment:
    placements: tuple[Placement, ...]  # one a candidate, in their order
    messages: tuple[str, ...]  # every piece of the last build that moved, and why


@dataclass(slots=True, eq=False)
class _Piece:
    members: list[Candidate]
    piece_id: str = ""
    split: str = ""
    why: str = ""  # what to say if it has moved
    is_free: bool = False  # Nothing ties it to its split.
    is_new: bool = True
    # A recital and its items are separate pieces, or the items would become one; but they must not leak either.
    overlapping: list[_Piece] = field(default_factory=list)

    @property
    def holders(self) -> list[Candidate]:
        """The members that its split can take."""
        return [member for member in self.members if member.claim in (None, self.split)]


def assign_splits(
    candidates: Sequence[Candidate],
    previous: Mapping[str, tuple[str, str]],
    *,
    seed: int,
    shares: tuple[float, float] = (0.1, 0.1),
) -> Assignment:
    """Place every candidate, with a result that does not depend on their order.

    `previous` maps a digest to its (piece_id, split) in the last build. `shares` are the parts of the undeclared
    pieces that go to validation and to test.
    """
    pieces = _find_pieces(sorted(candidates, key=lambda each: (each.digest, each.source, each.path)))
    _name(pieces, previous)
    for piece in pieces:
        _place(piece, previous, _draw(piece, seed), shares)
    for piece in pieces:
        _follow_overlaps(piece)
    _fill_empty_splits(pieces, seed, shares)

    placements: dict[Candidate, Placement] = {}
    messages = []
    for piece in pieces:
        owner = max([piece, *piece.overlapping], key=lambda each: _RANK[each.split])
        holder = owner.holders[0]
        for member in piece.members:
            wanted = member.claim or piece.split
            leak = None if wanted == owner.split else _leak(member, wanted, holder, owner.split)
            placements[member] = Placement(piece.piece_id, owner.split, leak)
        before = {member: previous[member.digest][1] for member in piece.members if member.digest in previous}
        if moved := [member for member, split in before.items() if split != owner.split]:
            why = piece.why if owner is piece else f"it shares music with {holder.path}"
            messages.append(_describe_move(piece.piece_id, moved, {before[each] for each in moved}, owner.split, why))
    return Assignment(tuple(placements[each] for each in candidates), tuple(messages))


def _find_pieces(candidates: Sequence[Candidate]) -> list[_Piece]:
    from scipy.cluster.hierarchy import DisjointSet

    from notemill.sources.pieces import same_music, same_sound

    joined = DisjointSet(range(len(candidates)))
    first: dict[tuple[str, str], int] = {}
    for number, each in enumerate(candidates):
        joined.merge(number, first.setdefault(("digest", each.digest), number))
        if each.group is not None:
            joined.merge(number, first.setdefault(("group", each.group), number))

    by_notes = same_music([each.fingerprint for each in candidates])
    by_sound = same_sound([each.audio_signature for each in candidates])
    for match in by_notes + by_sound:
        if match.item is None:
            joined.merge(match.short, match.long)
    apart = []
    for matches in (by_notes, by_sound):
        items = defaultdict(list)
        for match in matches:
            if match.item is not None:
                items[match.long].append((match.short, *match.item))
        for long, spans in items.items():
            is_recital = min(last for _, _, last in spans) < max(start for _, start, _ in spans)
            for short, _, _ in spans:
                if is_recital:
                    apart.append((short, long))
                else:
                    joined.merge(short, long)

    pieces: dict[int, _Piece] = {}
    for number, each in enumerate(candidates):
        pieces.setdefault(joined[number], _Piece([])).members.append(each)
    for short, long in apart:
        item, recital = pieces[joined[short]], pieces[joined[long]]
        if item is not recital:
            item.overlapping.append(recital)
            recital.overlapping.append(item)
    return list(pieces.values())


def _name(pieces: Sequence[_Piece], previous: Mapping[str, tuple[str, str]]) -> None:
    """Keep the last build's names. Where a piece has come apart, one part keeps its name."""
    taken = set()
    for piece in pieces:
        known = [previous[member.digest] for member in piece.members if member.digest in previous]
        piece.is_new = not known
        names = (name for name, _ in sorted(known, key=lambda each: (-_RANK[each[1]], each[0])))
        piece.piece_id = next((name for name in names if name not in taken), "")
        taken.add(piece.piece_id)
    for piece in pieces:
        name = piece.members[0].digest
        while not piece.piece_id:
            name = hashlib.sha256(name.encode()).hexdigest()[:12]
            piece.piece_id = "" if name in taken else name
        taken.add(piece.piece_id)


def _draw(piece: _Piece, seed: int) -> float:
    return int.from_bytes(hashlib.sha256(f"{seed}/{piece.piece_id}".encode()).digest()[:6]) / 2**48


def _highest(splits: Iterable[str]) -> str:
    return max(splits, key=_RANK.__getitem__, default="")


def _place(piece: _Piece, previous: Mapping[str, tuple[str, str]], draw: float, shares: tuple[float, float]) -> None:
    members = piece.members
    declared = _highest(each.split for each in members if each.split and not each.train_only)
    before = _highest(previous[each.digest][1] for each in members if each.digest in previous)
    if declared:
        holder = next(each for each in members if each.claim == declared)
        piece.split, piece.why = declared, f"source {holder.source} puts {holder.path} in {declared}"
    elif all(each.train_only for each in members):
        piece.split, piece.why = "train", "only a model's labels are left for it"
    elif before:
        piece.split, piece.why = before, f"it proved to be the same music as a piece in {before}"
    elif any(each.train_only for each in members):
        piece.split = "train"
    else:
        piece.split = "validation" if draw < shares[0] else "test" if draw >= 1 - shares[1] else "train"
    piece.is_free = all(each.claim is None for each in members)


def _follow_overlaps(piece: _Piece) -> None:
    """Put a new recital, or a new item of one, where the least is lost."""
    if piece.overlapping and piece.is_free and piece.is_new:
        settled = {each.split for each in piece.overlapping if not (each.is_free and each.is_new)}
        piece.split = settled.pop() if len(settled) == 1 else "train"


def _fill_empty_splits(pieces: Sequence[_Piece], seed: int, shares: tuple[float, float]) -> None:
    free = [piece for piece in pieces if piece.is_free and not piece.overlapping]
    wanted = ["train"]
    if len(free) >= 3:
        wanted += [split for split, share in (("test", shares[1]), ("validation", shares[0])) if share > 0]
    for split in wanted:
        sizes = Counter(piece.split for piece in pieces)
        spare = [piece for piece in free if split == "train" or sizes[piece.split] > 1]
        if spare and not sizes[split]:
            piece = min(spare, key=lambda each: (not each.is_new, sizes[each.split] == 1, _draw(each, seed)))
            piece.split, piece.why = split, f"{split} would be empty without it"


def _leak(member: Candidate, wanted: str, holder: Candidate, held_in: str) -> InputError:
    cause = f"it holds the same music as {holder.path}, which is in {held_in} (source {holder.source})"
    remedy = (
        f"It is kept out of {wanted} so that {held_in} scores stay honest; to use it, take that file out of {held_in}"
    )
    return InputError(member.path, cause, remedy, "leak")


def _describe_move(piece_id: str, moved: Sequence[Candidate], before: set[str], split: str, why: str) -> str:
    files = moved[0].path + (f" and {len(moved) - 1} more" if len(moved) > 1 else "")
    return f"Piece {piece_id} ({files}) moved from {' and '.join(sorted(before))} to {split}: {why}."
