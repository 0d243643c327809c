"""The gate that a retrained model must pass to become the current one, and the way back."""

from __future__ import annotations

import json
import logging
from dataclasses import asdict, dataclass

from notemill import storage
from notemill.corpus.reader import open_corpus
from notemill.corpus.store import Store
from notemill.errors import InputError, UsageError
from notemill.models import store as models
from notemill.pool import Pool
from notemill.reporting.wording import counted
from notemill.workflows.evaluate import HEADLINES, evaluate, learnt_pieces, scorable_tracks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Verdict:
    """A candidate against the current version. Scores are the task's headline on the same validation tracks."""

    model_id: str
    rival_id: str | None  # None if there was no current version.
    build_id: str
    n_tracks: int
    score: float | None
    rival_score: float | None
    passed: bool

    def __str__(self) -> str:
        if self.rival_id is None:
            why = "it is the first"
        elif self.rival_id == self.model_id:
            why = "it is the current version already"
        elif self.score is None or self.rival_score is None:
            why = f"there is no validation track, new to both, on which to compare it with {self.rival_id}"
        else:
            why = (
                f"it scores {100 * self.score:.2f}, and {self.rival_id} scores {100 * self.rival_score:.2f},"
                f" on the same {counted(self.n_tracks, 'validation track')}"
            )
        return f"Version {self.model_id} {'passes' if self.passed else 'is held back'}: {why}."


@dataclass(frozen=True)
class Version:
    """One of the versions in a model's folder."""

    model_id: str
    status: str  # current, earlier (it has been current), held back (by the gate) or unused.
    created: str
    method: str | None
    corpus: str | None
    build_id: str | None
    train_hours: float | None
    validation: dict[str, float] | None  # On its own build, so versions may not be comparable.
    verdict: Verdict | None
    file: str

    @property
    def headline(self) -> float | None:
        scores = self.validation or {}
        return next((scores[name] for name in HEADLINES.values() if name in scores), None)


def judge(candidate_file: str, pool: Pool) -> str:
    """Compare a version with the current one, on the validation split of its own build. Gives the verdict's file."""
    folder = candidate_file.rsplit("/", 2)[0]
    candidate, rival_id = models.load_model(candidate_file), models.current_id(folder)
    build_id = candidate.lineage_["build_id"]
    n_tracks, score, rival_score = 0, None, None
    passed = rival_id in (None, candidate.model_id)
    if rival_id and not passed:
        rival = models.load_model(models.version_file(folder, rival_id))
        corpus = open_corpus(candidate.lineage_["corpus"], build_id=build_id)
        # A piece that has moved out of training would flatter the model that learnt it, and hold back every other.
        learnt = learnt_pieces(candidate) | learnt_pieces(rival)
        corpus = corpus.filter(piece_id={track.row["piece_id"] for track in corpus} - learnt)
        if n_tracks := len(scorable_tracks(corpus, "validation")):
            score = evaluate(candidate, corpus, split="validation", workers=pool).headline
            rival_score = evaluate(rival, corpus, split="validation", workers=pool).headline
            passed = score >= rival_score
    verdict = Verdict(candidate.model_id, rival_id, build_id, n_tracks, score, rival_score, passed)
    file = f"{folder}/verdicts/{candidate.model_id}.json"
    storage.write_bytes(file, json.dumps(asdict(verdict), indent=1).encode())
    return file


def read_verdict(file: str) -> Verdict:
    return Verdict(**json.loads(storage.read_bytes(file)))


def promote(verdict_file: str, pool: Pool) -> Verdict:
    """Act on a verdict. If another version has become current meanwhile, the candidate must beat that one."""
    folder, verdict = verdict_file.rsplit("/", 2)[0], read_verdict(verdict_file)
    while models.current_id(folder) not in (verdict.rival_id, verdict.model_id):
        verdict = read_verdict(judge(models.version_file(folder, verdict.model_id), pool))
    if verdict.passed:
        models.make_current(folder, verdict.model_id)
    return verdict


def model_versions(model: storage.Location) -> list[Version]:
    """Every version in a model's folder, oldest first."""
    folder, current_id = Store(_folder(model)), models.current_id(model)
    verdicts = [Verdict(**json.loads(text)) for _name, text in folder.read_existing(folder.sizes("verdicts"))]
    verdict_of = {verdict.model_id: verdict for verdict in verdicts}
    statuses: dict[str | None, str] = {verdict.model_id: "held back" for verdict in verdicts if not verdict.passed}
    statuses |= {change["model_id"]: "earlier" for change in models.history(model)} | {current_id: "current"}
    found = []
    for file in map(folder.location, folder.sizes("versions")):
        try:
            lineage = models.load_model(file).lineage_
        except InputError as error:
            log.warning("%s", error)
            continue
        model_id = lineage["model_id"]
        facts = {name: lineage.get(name) for name in ("method", "corpus", "build_id", "train_hours", "validation")}
        status, verdict = statuses.get(model_id, "unused"), verdict_of.get(model_id)
        found.append(Version(model_id, status, lineage["created"], **facts, verdict=verdict, file=file))
    return sorted(found, key=lambda version: (version.created, version.model_id))


def rollback(model: storage.Location, *, to: str | None = None) -> str:
    """Make current the version that was so before the present one, or the one whose id begins with `to`.

    Doing it again goes further back. Gives the version's id.
    """
    folder = _folder(model)
    stored = [name.removeprefix("versions/").removesuffix(".npz") for name in Store(folder).sizes("versions")]
    if to is None:
        current_id = models.current_id(folder)
        chosen = [each for each in _succession(folder) if each != current_id and each in stored][-1:]
        problem = "no version was current before this one"
    else:
        chosen = [each for each in stored if to and each.startswith(to)]
        problem = f"{len(chosen) or 'no'} versions begin with {to!r}"
    if len(chosen) != 1:
        raise UsageError(f"{folder}: {problem}. `notemill models` lists the versions; name one with --to.")
    models.load_model(models.version_file(folder, chosen[0]))  # A damaged file must not become the current one.
    models.make_current(folder, chosen[0], is_rollback=True)
    return chosen[0]


def _succession(folder: str) -> list[str]:
    """The versions that have been current, in order, less those that were rolled back."""
    line: list[str] = []
    for change in models.history(folder):
        if change["is_rollback"] and change["model_id"] in line:
            while line.pop() != change["model_id"]:
                pass
        line.append(change["model_id"])
    return line


def _folder(model: storage.Location) -> str:
    folder = storage.absolute(model)
    if not storage.exists(f"{folder}/versions"):
        inside = storage.exists(f"{folder}/model/versions")
        remedy = f"Use {folder}/model" if inside else "Name the folder that `notemill train` wrote"
        raise InputError(folder, "this is not a model's folder", remedy, "missing")
    return folder
