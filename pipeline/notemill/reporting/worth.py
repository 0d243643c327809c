"""What a part of a recipe is worth: the paired difference with its interval, as a table and a plot."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from notemill.reporting.markdown import escaped, table
from notemill.reporting.wording import counted, shortened

_METRICS = {"onset_f1": "onset F1", "overall": "overall accuracy"}
HEADER = ("Left out", "Kind", "Train hours", "Score", "Worth", "95% interval")


@dataclass(frozen=True)
class Worth:
    """One training without one thing. Scores are fractions; `worth` is the whole recipe's score minus this one."""

    name: str
    kind: str  # source, augmentation or control
    train_hours: float
    score: float
    worth: float
    interval: tuple[float, float] | None  # 95%, over pieces; None if only one piece is scored.


@dataclass(frozen=True)
class Ablation:
    """The whole recipe's score, and what each of its parts adds to it."""

    metric: str
    split: str
    n_pieces: int
    method: str
    parameters: dict[str, object]
    train_hours: float
    score: float
    rows: list[Worth]


def paired_interval(differences: Sequence[float], pieces: Sequence[str]) -> tuple[float, float] | None:
    """A 95% interval for the mean of the tracks' differences. Tracks of one piece are not separate evidence.

    It is Student's, with a jackknife that leaves out a piece at a time. Resampling a few pieces gives too narrow a one.
    """
    from scipy.stats import t

    piece_of = np.unique(pieces, return_inverse=True)[1]
    sums, counts = np.bincount(piece_of, differences), np.bincount(piece_of)
    if (n := len(counts)) < 2:
        return None
    mean, without_each = sums.sum() / counts.sum(), (sums.sum() - sums) / (counts.sum() - counts)
    margin = t.ppf(0.975, n - 1) * np.sqrt((n - 1) * np.mean((without_each - mean) ** 2))
    return float(mean - margin), float(mean + margin)


def table_rows(ablation: Ablation) -> list[list[str]]:
    whole = ["nothing", "", f"{ablation.train_hours:.2f}", f"{100 * ablation.score:.1f}", "", ""]
    return [whole] + [
        [
            *(row.name, row.kind, f"{row.train_hours:.2f}", f"{100 * row.score:.1f}", _points(row.worth)),
            " to ".join(map(_points, row.interval or ())),
        ]
        for row in ablation.rows
    ]


def caption(ablation: Ablation) -> str:
    parameters = ", ".join(f"{name} = {value}" for name, value in ablation.parameters.items())
    return (
        f"Score is {_METRICS[ablation.metric]} on {counted(ablation.n_pieces, f'{ablation.split} piece')}, by"
        f" {ablation.method}{f' ({parameters})' if parameters else ''}. Worth is the points lost by leaving it out."
    )


def ablation_markdown(ablation: Ablation) -> str:
    rows = [[escaped(name), *cells] for name, *cells in table_rows(ablation)]
    return f"{table(HEADER, rows, n_text=2)}\n\n{escaped(caption(ablation))}\n"


def ablation_png(ablation: Ablation) -> bytes:
    from matplotlib.figure import Figure

    colours = {"source": "#5a4fcf", "augmentation": "#14967f", "control": "#8a8794"}
    figure = Figure(figsize=(7, 1.5 + 0.32 * len(ablation.rows)), dpi=130, layout="constrained")
    ax = figure.subplots()
    ax.axvline(0, color="#1d1b26", linewidth=0.8)
    for place, row in enumerate(ablation.rows):
        ax.plot(100 * np.array(row.interval or [row.worth] * 2), [place] * 2, color=colours[row.kind], linewidth=2)
        is_first = row.kind not in ax.get_legend_handles_labels()[1]
        ax.plot(100 * row.worth, place, "o", color=colours[row.kind], label=row.kind if is_first else None)
    ax.set_yticks(range(len(ablation.rows)), [shortened(row.name, 40) for row in ablation.rows], parse_math=False)
    ax.set_ylim(len(ablation.rows) - 0.5, -0.5)
    pieces = counted(ablation.n_pieces, f"{ablation.split} piece")
    ax.set_xlabel(f"Points of {_METRICS[ablation.metric]} lost without it (95% interval, {pieces})")
    ax.grid(axis="x", color="#e2dfd8")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    sink = io.BytesIO()
    figure.savefig(sink, format="png")
    return sink.getvalue()


def _points(fraction: float) -> str:
    return f"{round(100 * fraction, 1) + 0.0:+.1f}"
