"""The table in docs/benchmarks.md: notemill beside its peers, in accuracy, speed and size.

    python benchmarks/headline.py WORK [piano ensemble melody build transcribe f0]

It needs $NOTEMILL_DATA and $NOTEMILL_PEERS. Each part's figures are kept in WORK, so naming parts measures only those
again. A model that is already in WORK/piano, WORK/ensemble or WORK/melody is used as it is.
"""

from __future__ import annotations

import json
import shutil
import sys
import tempfile
from pathlib import Path

import soundfile
from harness import EXAMPLES, TUNED_ON, cpu_seconds, data_folder, hardware, peer_speed, piano_recordings, score

import notemill
from notemill.dsp import soundfonts, synthesis
from notemill.formats.midi import read_performance

DATA = data_folder()
PIANO_TEST = list(piano_recordings("test"))
MIXES = sorted(DATA.glob("ensemble/*/mix.flac"))
Row = tuple[str, str, str, str]  # measure, notemill, peer, remark


def trained(work: Path, name: str) -> Path:
    if not (work / name / "model").exists():
        notemill.run(EXAMPLES / f"{name}.toml", work / name)
    return work / name / "model"


def heard(model: Path | None, files: list[Path], kind: str, truth: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        notemill.transcribe(files, out, model=model)
        return score(kind, truth, out)


def heard_by_peer(peer: str, files: list[Path], kind: str, truth: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        peer_speed(peer, out, files)
        return score(kind, truth, out)


def piano(work: Path) -> list[Row]:
    """`examples/piano.toml`, and the starter model, on the piano test set."""
    case = (PIANO_TEST, "notes", DATA / "piano/test")
    ours, starter, peer = heard(trained(work, "piano"), *case), heard(None, *case), heard_by_peer("basic-pitch", *case)
    return [
        (f"{label} F1, `piano/test`, {name}", f"{scores[key]}", f"Basic Pitch {peer[key]}", "")
        for name, scores in (("`examples/piano.toml`", ours), ("starter model", starter))
        for label, key in (("Onset", "onset_f1"), ("Frame", "frame_f1"))
    ]


def ensemble(work: Path) -> list[Row]:
    truth = DATA / "truth/ensemble"
    with tempfile.TemporaryDirectory() as scratch:
        named = [Path(shutil.copy(mix, f"{scratch}/{mix.parent.name}.flac")) for mix in MIXES]
        notemill.transcribe(named, f"{scratch}/out", model=trained(work, "ensemble"))
        Path(scratch, "untuned").mkdir()
        for labels in truth.iterdir():
            if not labels.name.startswith(TUNED_ON):
                shutil.copy(labels, f"{scratch}/untuned")
        whole, untuned = (
            score("notes", each, f"{scratch}/out")["frame_f1"] for each in (truth, Path(scratch, "untuned"))
        )
    peer = heard_by_peer("basic-pitch", MIXES, "notes", truth)["frame_f1"]
    remark = f"{untuned} on the three that no threshold was tuned on"
    return [("Frame F1, `ensemble` mixes, `examples/ensemble.toml`", f"{whole}", f"Basic Pitch {peer}", remark)]


def melody(work: Path) -> list[Row]:
    case = (sorted(DATA.glob("melody/test/*.flac")), "melody", DATA / "melody/test")
    ours, peer = heard(trained(work, "melody"), *case), heard_by_peer("melodia", *case)
    return [
        (f"{label}, `melody/test`, `examples/melody.toml`", f"{ours[key]}", f"Melodia {peer[key]}", "")
        for label, key in (("Overall accuracy", "overall"), ("Raw pitch accuracy", "raw_pitch"))
    ]


def build(_work: Path) -> list[Row]:
    """Every 40th file of `piano/midi`, rendered once with FluidR3_GM: the work that `plain-stack` does."""
    files = sorted(DATA.glob("piano/midi/*.mid"))[::40]
    font = soundfonts.local_file("FluidR3_GM")
    performances = [read_performance(file) for file in files]
    music_s = sum(each.keys.end_s for each in performances)
    with tempfile.TemporaryDirectory() as scratch:

        def built(paths: list[Path], name: str) -> None:
            source = (
                f'kind = "midi"\nsplit = "train"\nsoundfonts = "FluidR3_GM"\npath = {json.dumps(list(map(str, paths)))}'
            )
            Path(scratch, "recipe.toml").write_text(f"augment = false\n[sources.midi]\n{source}\n")
            notemill.build(f"{scratch}/recipe.toml", f"{scratch}/{name}", workers=0)

        spent_s = cpu_seconds(lambda: built(files, "corpus"), warm_up=lambda: built(files[:1], "warm"))
        floor_s = cpu_seconds(lambda: [synthesis.render(p, font, p.keys.end_s) for p in performances], warm_up=list)
        peer = peer_speed("plain-stack", f"{scratch}/plain", files)
        n_frames = notemill.open_corpus(f"{scratch}/corpus").manifest.counts["frames"]
        ours, audio, theirs = (
            sum(file.stat().st_size for file in Path(scratch, folder).iterdir()) / n_frames
            for folder in ("corpus/frames", "corpus/shards/audio", "plain")
        )
    return [
        speed_row(
            "Build",
            music_s / spent_s,
            "`plain-stack`",
            peer,
            f"; {spent_s / floor_s:.1f} times FluidSynth's time alone",
        ),
        ("Bytes a frame row", f"{ours:.0f}", f"`plain-stack` {theirs:,.0f}", f"The FLAC audio adds {audio:.0f}"),
    ]


def transcribe(work: Path) -> list[Row]:
    model = notemill.load_model(trained(work, "piano"))
    with tempfile.TemporaryDirectory() as out:
        spent_s = cpu_seconds(
            lambda: notemill.transcribe(PIANO_TEST, out, model=model),
            warm_up=lambda: notemill.transcribe(PIANO_TEST[0], out, model=model),
        )
        return [
            speed_row(
                "Transcription",
                seconds(PIANO_TEST) / spent_s,
                "Basic Pitch",
                peer_speed("basic-pitch", out, PIANO_TEST),
            )
        ]


def f0(_work: Path) -> list[Row]:
    files = sorted(DATA.glob("melody/stems/*.flac"))
    with tempfile.TemporaryDirectory() as out:
        spent_s = cpu_seconds(
            lambda: notemill.f0(files, out, channel="right"),
            warm_up=lambda: notemill.f0(files[:1], out, channel="right"),
        )
        return [speed_row("F0", seconds(files) / spent_s, "SwiftF0", peer_speed("swift-f0", out, files))]


def seconds(files: list[Path]) -> float:
    return sum(soundfile.info(file).duration for file in files)


def speed_row(job: str, ours: float, peer_name: str, peer: float, more: str = "") -> Row:
    return (
        f"{job}, times real time",
        f"{ours:.0f}",
        f"{peer_name} {peer:.0f}",
        f"{ours / peer:.1f} times the peer{more}",
    )


PARTS = {part.__name__: part for part in (piano, ensemble, melody, build, transcribe, f0)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(PARTS):
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for chosen in sys.argv[2:] or PARTS:
        (folder / f"{chosen}.json").write_text(json.dumps(PARTS[chosen](folder)))
    print("| Measure | notemill | Peer | |\n| --- | --- | --- | --- |")
    for kept in (folder / f"{name}.json" for name in PARTS):
        for row in json.loads(kept.read_text()) if kept.exists() else ():
            print(f"| {' | '.join(row)} |")
    print(f"\nOn {hardware()}.")
