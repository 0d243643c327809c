"""Train and test the published methods, test each paper's central claim, and write the tables in docs/methods.md.

Usage: python benchmarks/methods.py [--work FOLDER] [TRIAL ...]

With no TRIAL it runs them all. With --work, corpora and results are kept, so that some trials can be run again alone.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path
from typing import get_args

import numpy as np
from harness import EXAMPLES, piano_recordings
from method_trials import Trial, ensemble_files, melody_files, notes_right, played_leads
from scipy import stats

from notemill.dsp.papers.poliner import Normalisation

PIANO = "`piano/test`"
PIANO_CORPUS = {"corpus": "piano", "features": ("poliner-piano", "costantini", "landau")}
HEADERS = {
    "methods": ("Method", "Paper's figure", "Paper's data", "Our figure", "Our data", "× real time", "Peak GB"),
    "claims": ("Claim", "Paper", "Measure", "Without", "With", "Gain, 95% interval", "Verdict"),
    "variants": ("Method", "Variant", "Paper", "Ours"),
}


def mean(scores) -> str:
    return f"{np.mean(scores):.1f}"


def method(trial, model, files, paper, paper_data, ours, our_data):
    speed, peak_gb = trial.speed(model, files)
    return "methods", f"`{model.name}`", paper, paper_data, ours, our_data, f"{speed:.0f}", f"{peak_gb:.1f}"


def claim(text, paper, measure, without, with_it):
    """A claim holds if the paired t interval of its gain, over files, lies above zero."""
    gains = with_it - without
    reach = stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains)
    verdict = "holds" if gains.mean() > reach else "fails" if gains.mean() < -reach else "not shown"
    gain = f"{round(gains.mean(), 1) + 0:+.1f} ± {reach:.1f}"  # Adding 0 turns -0.0 into 0.0.
    return "claims", text, paper, measure, mean(without), mean(with_it), gain, verdict


def variant(model, text, paper, ours):
    return "variants", f"`{model.name}`", text, paper, ours


def poliner_melody(work):
    trial, files = Trial("methods/poliner-melody", work), melody_files()
    model = trial.fit()
    full = trial.scores(model, files)
    ours = f"Overall {mean(full['overall'])}, raw pitch {mean(full['raw_pitch'])}"
    yield method(trial, model, files, "Overall 73.2", "ADC2004, also tuned on", ours, "`melody/test` (ADC2004)")
    plain = trial.scores(trial.retuned(model, smoothing="none"), files)
    yield claim("HMM smoothing helps melody", "70.7 to 73.2", "Overall", plain["overall"], full["overall"])
    for text, paper, parameters in [
        ("HMM on discrete outputs", "Overall 71.6", {"smoothing": "discrete"}),
        ("Voicing by SVM", "", {"voicing": "svm"}),
        ("Every frame voiced", "Overall 68.3", {"voicing": "always"}),
    ]:
        overall = trial.scores(trial.retuned(model, **parameters), files)["overall"]
        yield variant(model, text, paper, f"Overall {mean(overall)}")

    def raw_pitch(**parameters):
        return trial.scores(trial.fit(kernel="linear", C=1.0, smoothing="none", **parameters), files)["raw_pitch"]

    linear, clean = raw_pitch(), raw_pitch(keep=lambda track: not track.row["augmented_from"])
    yield claim("Resampling helps", "60.2 to 67.7", "Raw pitch (linear, no HMM)", clean, linear)
    for text, paper, scores in [
        ("One-versus-all RBF", 70.7, plain["raw_pitch"]),
        ("One-versus-all linear", 69.5, linear),
        ("All-versus-all linear", 67.7, raw_pitch(scheme="all-versus-all")),
    ]:
        yield variant(model, f"{text}, no HMM", f"Raw pitch {paper}", f"Raw pitch {mean(scores)}")
    for name, paper in zip(get_args(Normalisation), (62.5, 62.7, 62.4, 62.4, 54.6, 62.3), strict=True):
        scores = linear if name == "local" else raw_pitch(normalisation=name)
        yield variant(
            model, f"`{name}` normalisation, linear, no HMM", f"Raw pitch {paper}", f"Raw pitch {mean(scores)}"
        )


def piano_figures(scores) -> str:
    return f"Frame F1 {mean(scores['frame_f1'])}, onset F1 {mean(scores['onset_f1'])}"


def poliner_piano(work):
    trial, files = Trial("methods/poliner-piano", work, **PIANO_CORPUS), piano_recordings("test")
    model = trial.fit()
    full, plain = trial.scores(model, files), trial.scores(trial.retuned(model, smoothing=False), files)
    ours = f"{piano_figures(full)}, frame accuracy {mean(full['frame_acc'])}"
    yield method(trial, model, files, "Frame accuracy 56.5", "The Disklavier it was trained on", ours, PIANO)
    yield claim("HMM smoothing helps piano", "67.2 to 70.0", "Frame accuracy", plain["frame_acc"], full["frame_acc"])
    for text, parameters in [
        ("No harmonic rivals", {"rival_share": 0.0, "C": model.svm_["C"]}),
        ("RBF kernel", {"kernel": "rbf", "C": 10.0, "gamma": 0.5, "max_rows": 4000}),
    ]:
        yield variant(model, text, "", piano_figures(trial.scores(trial.fit(**parameters), files)))


def multiple_f0(work):
    trial = Trial("multiple-f0", work)
    model = trial.fit()
    scores = trial.scores(model, ensemble_files())
    ours = f"Frame accuracy {mean(scores['frame_acc'])}, frame F1 {mean(scores['frame_f1'])}"
    ours += f" ({mean(scores['frame_f1'][2:])} not tuned on)"
    yield variant(model, "Mixed instruments, on `ensemble`", "Frame accuracy 44.4 (MIREX 2007)", ours)


def costantini(work):
    trial, files = Trial("methods/costantini", work, **PIANO_CORPUS), piano_recordings("test")
    model = trial.fit()
    full = trial.scores(model, files)
    accuracy = 100 * full["onset_f1"] / (200 - full["onset_f1"])
    ours = f"Onset F1 {mean(full['onset_f1'])}, note accuracy {mean(accuracy)}"
    yield method(trial, model, files, "Note accuracy 80.3", "Piano-midi.de pieces, as in training", ours, PIANO)
    forgetful = trial.scores(trial.fit(memory=False), files)
    yield claim("Memory helps", "73.5 to 80.3 (accuracy)", "Onset F1", forgetful["onset_f1"], full["onset_f1"])
    for text, paper, parameters in [
        ("Linear kernel, log scale", 75.4, {}),
        ("Linear kernel, linear scale", 71.4, {"scale": "linear"}),
    ]:
        onset_f1 = trial.scores(trial.fit(kernel="linear", C=1.0, **parameters), files)["onset_f1"]
        yield variant(model, text, f"Note accuracy {paper}", f"Onset F1 {mean(onset_f1)}")


def pishdadian(work):
    files = played_leads(work / "leads")
    # The recipes take intervals and thresholds from the songs numbered below 200.
    unseen = {audio: truth for audio, truth in files.items() if audio.name >= "2"}
    few = dict(list(unseen.items())[::6])
    paper_data, our_data = "Bach themes on an eleventh piano", "leads played on the Iowa piano"

    trial = Trial("methods/pishdadian-knn", work)
    model = trial.fit()
    ours = f"Notes right {mean(notes_right(model, files))}; onset F1 {mean(trial.scores(model, few)['onset_f1'])}"
    yield method(
        trial, model, few, "Notes right 91.5", paper_data, ours, f"{len(files)} {our_data} ({len(few)} for F1)"
    )
    for distance, neighbours, paper in [("cityblock", 1, 91.5), ("euclidean", 3, 88.9), ("correlation", 3, 89.4)]:
        right = notes_right(model.set_params(distance=distance, neighbours=neighbours), few)
        text = f"`{distance}`, K = {neighbours}, on {len(few)} leads"
        yield variant(model, text, f"Notes right {paper}", f"Notes right {mean(right)}")

    trial = Trial("methods/pishdadian-semi-knn", work)
    model = trial.fit()
    right = notes_right(model, unseen)
    ours = f"Notes right {mean(right)}; onset F1 {mean(trial.scores(model, few)['onset_f1'])}"
    yield method(
        trial, model, few, "Notes right 92.4", paper_data, ours, f"{len(unseen)} {our_data} ({len(few)} for F1)"
    )
    nearest = notes_right(model.set_params(candidates=1), unseen)
    yield claim("Semi-kNN beats kNN on one example a note", "75.7 to 92.4", "Notes right", nearest, right)
    # Our features leave nothing to mend, so the claim is also tested on the paper's own: the power spectrum.
    model = trial.fit(compression=2.0)
    right, nearest = (notes_right(model.set_params(candidates=candidates), unseen) for candidates in (2, 1))
    yield claim("The same, on power spectra", "75.7 to 92.4", "Notes right", nearest, right)


def benetos_dixon(work):
    trial, files = Trial("methods/benetos-dixon", work), ensemble_files()
    model = trial.fit()
    full, instrument_f = trial.scores(model, files)["frame_f1"], trial.instrument_f(files)
    ours = f"Frame F1 {mean(full)} ({mean(full[2:])} not tuned on), instrument F {mean(instrument_f)}"
    yield method(trial, model, files, "Frame F1 65.9, instrument F 45.5", "MIREX woodwind quintet", ours, "`ensemble`")
    one_state = trial.scores(trial.fit(sound_states=1), files)["frame_f1"]
    yield claim("Temporal constraints help PLCA", "63.7 to 65.9", "Frame F1, against one state", one_state, full)
    for text, parameters in [
        ("Three states, but no HMM on them", {"state_hmm": False}),
        ("No sparsity", {"pitch_sparsity": 1.0, "source_sparsity": 1.0}),
        ("A threshold, not note tracking", {"smoothing": False}),
    ]:
        frame_f1 = trial.scores(trial.retuned(model, **parameters), files)["frame_f1"]
        yield variant(model, text, "", f"Frame F1 {mean(frame_f1)}")
    present = trial.fit(keep=lambda track: not re.search("/(cello|flute|french-horn)/", track.row["path"]))
    ours = f"Frame F1 {mean(trial.scores(present, files)['frame_f1'])}, instrument F {mean(trial.instrument_f(files))}"
    yield variant(model, "Only the instruments that play", "Frame F1 65.2, instrument F 43.9", ours)


def landau(work):
    trial, files = Trial("methods/landau", work, **PIANO_CORPUS), piano_recordings("test")
    model = trial.fit()
    full, prior = trial.scores(model, files), trial.scores(trial.retuned(model, iterations=0), files)
    yield method(trial, model, files, "None", "", f"Onset F1 {mean(full['onset_f1'])}", PIANO)
    yield claim("Adapted templates beat the prior", "Proposed only", "Onset F1", prior["onset_f1"], full["onset_f1"])
    for text, time_weight in [("SVMs with time since onset", 1.0), ("SVMs without it", 0.0)]:
        svms = trial.fit(system="svm", time_weight=time_weight)
        yield variant(model, text, "", piano_figures(trial.scores(svms, files)))


TRIALS = {
    each.__name__.replace("_", "-"): each
    for each in (poliner_melody, poliner_piano, multiple_f0, costantini, pishdadian, benetos_dixon, landau)
}


def write_tables(rows) -> None:
    page = EXAMPLES.parent / "docs/methods.md"
    text = page.read_text()
    for name, header in HEADERS.items():
        lines = [f"| {' | '.join(row)} |" for row in (header, *(row[1:] for row in rows if row[0] == name))]
        table = "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
        before, start, rest = text.partition(f"<!-- {name} -->\n")
        text = f"{before}{start}{table}\n{rest[rest.index('<!-- end -->') :]}"
    page.write_text(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=", ".join(TRIALS))
    parser.add_argument("--work", type=Path, help="a folder to keep corpora, models and results in")
    arguments = parser.parse_args()
    if unknown := set(arguments.trials) - set(TRIALS):
        parser.error(f"no trial named {unknown.pop()}; choose from {', '.join(TRIALS)}")
    with tempfile.TemporaryDirectory() as scratch:
        work = (arguments.work or Path(scratch)).resolve()
        for name in arguments.trials or TRIALS:
            rows = []
            for row in TRIALS[name](work):
                print(*row[1:], sep="\t", flush=True)
                rows.append(row)
            (work / f"{name}.json").write_text(json.dumps(rows))
        results = [work / f"{name}.json" for name in TRIALS]
        if all(file.exists() for file in results):
            write_tables([row for file in results for row in json.loads(file.read_text())])


if __name__ == "__main__":
    main()
