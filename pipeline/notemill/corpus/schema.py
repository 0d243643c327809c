"""The columns of the four tables. `schemas/tables.json` is written from this file."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from notemill.dsp.features import FEATURE_SETS

FORMAT_VERSION = 1
TABLES = ("tracks", "notes", "frames", "rejects")


def _column(name: str, kind: pa.DataType, meaning: str, unit: str = "") -> pa.Field:
    return pa.field(name, kind, metadata={"unit": unit, "meaning": meaning})


_TEXT, _FLAG, _SECONDS = pa.string(), pa.bool_(), pa.float64()
_PITCHES = pa.list_(pa.field("element", pa.uint8()))
_TRACK_ID = _column("track_id", _TEXT, "The track: a hash of its input's bytes, its settings and its conditions")
_SOURCE = _column("source", _TEXT, "The source's name in the recipe")
_SPLIT = _column("split", _TEXT, "train, validation or test")
_PATH = _column("path", _TEXT, "The input file or folder")
_ORIGIN = _column("origin", _TEXT, "Where the labels came from: rendered, given, f0, aligned or pseudo")
_POSITIVE_ONLY = _column("positive_only", _FLAG, "Other notes may sound beside the labelled ones")

# The conditions that have a column of their own, and the value of each when it does not apply.
CONDITION_COLUMNS = [
    (_column("soundfont", _TEXT, "The SoundFont that rendered it"), None),
    (_column("pitch_shift_semitones", pa.int8(), "Shift by resampling; labels move with it", "semitones"), 0),
    (_column("detune_percent", pa.float64(), "Further change of speed, too small to change a note", "%"), 0.0),
    (_column("room", _TEXT, "'generated', or the impulse response's file name"), None),
    (_column("microphone", _TEXT, "'generated', or the impulse response's file name"), None),
    (_column("noise", _TEXT, "'generated', or the noise's file name"), None),
    (_column("snr_db", pa.float64(), "Level of the music over the added noise", "dB"), None),
    (_column("label_offset_s", _SECONDS, "Correction added to the given labels' times", "s"), 0.0),
    (_column("label_drift", pa.float64(), "Correction of the given labels' clock: its ratio minus 1"), 0.0),
    (_column("labelled_by", _TEXT, "The id of the model that aligned or labelled it"), None),
]

TRACKS = pa.schema(
    [
        _TRACK_ID,
        _SOURCE,
        _column("kind", _TEXT, "The source's kind"),
        _SPLIT,
        _PATH,
        _column("piece_id", _TEXT, "The piece of music; all its tracks share a split"),
        _column("start_s", _SECONDS, "Where the track starts in its input", "s"),
        _column("duration_s", _SECONDS, "Length of the audio", "s"),
        _ORIGIN,
        _column("confidence", pa.float64(), "Mean confidence of all its frames, labelled or not, 0 to 1"),
        _column("labelled_s", _SECONDS, "How much of it is labelled", "s"),
        _POSITIVE_ONLY,
        _column("n_notes", pa.int64(), "Its rows in notes"),
        _column("augmented_from", _TEXT, "The clean track that this is a variant of; null for a clean track"),
        *(column for column, _default in CONDITION_COLUMNS),
        _column("conditions", _TEXT, "Everything recorded of how it was made, as a JSON object"),
        _column("repairs", pa.list_(pa.field("element", _TEXT)), "What was wrong with the input, and was mended"),
        _column("licence", _TEXT, "The source's licence, as the recipe gives it"),
        _column("audio_file", _TEXT, "Its audio (FLAC, mono, 16 kHz), relative to the corpus"),
        _column("notes_file", _TEXT, "Its shard of notes, relative to the corpus"),
        _column("frames_file", _TEXT, "Its shard of frames, relative to the corpus"),
    ]
)

NOTES = pa.schema(
    [
        _TRACK_ID,
        _column("onset_s", _SECONDS, "Start, from the start of the track", "s"),
        _column("release_s", _SECONDS, "Key up", "s"),
        _column("offset_s", _SECONDS, "End of the sound, pedal included", "s"),
        _column("pitch", pa.int16(), "The pitch that sounds; 60 is middle C", "MIDI"),
        _column("velocity", pa.int16(), "1 to 127; -1 if unknown", "MIDI"),
        _column("program", pa.int16(), "General MIDI program, from 0; -1 if unknown", "MIDI"),
        _column("part", pa.int32(), "Which instrument or stem of the track plays it"),
        _column("tied", _FLAG, "No attack here: the note carries on across a cut, or was bent to this pitch"),
        _ORIGIN,
        _column("confidence", pa.float32(), "How far the note can be trusted, 0 to 1"),
    ]
)

FRAME_LABELS = pa.schema(
    [
        _TRACK_ID,
        _SOURCE,
        _SPLIT,
        _column("time_s", _SECONDS, "The frame's centre, from the start of the track", "s"),
        _column("labelled", _FLAG, "False where the truth is unknown. That is not silence: do not train on it"),
        _POSITIVE_ONLY,
        _column("pitches", _PITCHES, "The notes that are on; empty for silence, null if unknown", "MIDI"),
        _column("onsets", _PITCHES, "The notes struck in this frame; null if unknown", "MIDI"),
        _column("f0_hz", pa.float32(), "The melody; 0 where it rests, null if unknown", "Hz"),
        _ORIGIN,
        _column("confidence", pa.float32(), "How far the frame's labels can be trusted, 0 to 1"),
    ]
)

REJECTS = pa.schema(
    [
        _SOURCE,
        _PATH,
        _column("reason", _TEXT, "A short code for the cause"),
        _column("detail", _TEXT, "The cause and the remedy"),
    ]
)


def feature_column(name: str) -> pa.Field:
    features = FEATURE_SETS[name]
    element = pa.field("element", pa.from_numpy_dtype(np.dtype(features.dtype)))
    return _column(name, pa.list_(element, features.width), features.meaning, features.unit)


def table_schemas(features: Sequence[str]) -> dict[str, pa.Schema]:
    """The schema of each table, in a corpus that stores the named feature sets."""
    frames = pa.schema([*FRAME_LABELS, *map(feature_column, features)])
    return {"tracks": TRACKS, "notes": NOTES, "frames": frames, "rejects": REJECTS}
