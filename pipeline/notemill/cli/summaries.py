"""The closing summaries of builds, training runs and evaluations."""

from __future__ import annotations

from typing import TYPE_CHECKING

from notemill.cli.output import print_table, say
from notemill.reporting.wording import counted

if TYPE_CHECKING:
    from notemill.workflows.build import BuildResult
    from notemill.workflows.evaluate import Evaluation
    from notemill.workflows.train import TrainResult

_NAMES = {
    "onset_f1": "Onset F1",
    "onset_precision": "  precision",
    "onset_recall": "  recall",
    "overlap": "  overlap",
    "offset_f1": "Onset and offset F1",
    "frame_f1": "Frame F1",
    "frame_precision": "  precision",
    "frame_recall": "  recall",
    "frame_acc": "Frame accuracy (Acc)",
    "e_tot": "Total frame error",
    "e_subs": "  substitutions",
    "e_miss": "  misses",
    "e_fa": "  false alarms",
    "overall": "Overall accuracy",
    "d_prime": "d′",
}


def hours(value: float) -> str:
    return f"{value:.3f} h" if 0 < value < 0.1 else f"{value:.2f} h"


def size(n_bytes: float) -> str:
    power = min(4, (len(str(round(n_bytes))) - 1) // 3)
    return f"{n_bytes / 1000**power:.{min(power, 1)}f} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def print_build(result: BuildResult) -> None:
    reasons = ", ".join(f"{count} {reason}" for reason, count in result.rejects.items())
    splits = ", ".join(f"{split} {hours(value)}" for split, value in sorted(result.hours_by_split.items()))
    n_rejects = sum(result.rejects.values())
    say(f"Built     {hours(result.built_hours)}")
    say(f"Reused    {hours(result.reused_hours)}")
    why = f" in {counted(n_rejects, 'input')} ({reasons}); the rejects table says why" if reasons else ""
    say(f"Rejected  {hours(result.rejected_hours)}{why}")
    say(f"Tracks    {result.n_tracks}: {splits}")
    say(f"Corpus    {result.corpus} (build {result.build_id}{'' if result.changed else ', unchanged'})")


def print_training(result: TrainResult) -> None:
    say(f"Trained   {result.method} on {hours(result.train_hours)}")
    if result.validation:
        shown = [key for key in ("onset_f1", "frame_f1", "overall", "raw_pitch") if key in result.validation]
        scores = ", ".join(f"{_name(key)} {_figure(key, result.validation[key])}" for key in shown)
        say(f"Validated {scores}")
    say(f"Model     {result.model} (version {result.model_id})")
    if result.verdict:
        say(f"Gate      {result.verdict}")


def print_evaluation(result: Evaluation) -> None:
    """A column for each source, in percent."""
    from notemill.workflows.evaluate import summary_rows

    columns = summary_rows(result)
    rows = [[_name(key), *(_figure(key, scores[key]) for _, _, scores in columns)] for key in result.overall]
    header = [f"{result.split.capitalize()} split", *(name for name, _, _ in columns)]
    print_table(header, [["Tracks", *(str(count) for _, count, _ in columns)], *rows])


def _name(key: str) -> str:
    return _NAMES.get(key, key.replace("_", " ").capitalize())


def _figure(key: str, value: float) -> str:
    return f"{value:.2f}" if key == "d_prime" else f"{100 * value:.1f}"
