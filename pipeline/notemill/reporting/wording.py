"""How figures and names are written in reports and cards."""

_NOTE_NAMES = ("C", "C♯", "D", "E♭", "E", "F", "F♯", "G", "A♭", "A", "B♭", "B")
ORIGINS = {
    "rendered": "the notes that were synthesised",
    "given": "label files that came with the audio",
    "f0": "the tracked pitch of stems",
    "aligned": "a score, aligned to the recording",
    "pseudo": "a model's own transcription",
}


def duration(seconds: float) -> str:
    if seconds >= 3600:
        return f"{seconds / 3600:,.{1 if seconds >= 36_000 else 2}f} h"
    return f"{seconds / 60:.{0 if seconds >= 600 else 1}f} min" if seconds >= 60 else f"{seconds:.0f} s"


def clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def note_name(pitch: int) -> str:
    return f"{_NOTE_NAMES[pitch % 12]}{pitch // 12 - 1}"


def shortened(text: str, most: int) -> str:
    """Cut from the middle, since a path's end says more than its start."""
    return text if len(text) <= most else f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"
