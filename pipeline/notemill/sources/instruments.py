"""What an entry of `soundfonts` can be: a SoundFont, a folder of single notes, or a generated piano."""

from __future__ import annotations

import logging
import posixpath
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from notemill import storage
from notemill.dsp import soundfonts
from notemill.dsp.piano_model import piano_samples
from notemill.dsp.sampler import as_samples
from notemill.dsp.single_note import likelier_pitch
from notemill.errors import InputError, NotemillError, UsageError
from notemill.formats.audio import AUDIO_SUFFIXES, read_audio
from notemill.formats.sf2 import Sample, sf2_bytes
from notemill.keys import file_digest, key_of, rng_of
from notemill.music import UNKNOWN, Array
from notemill.sources.discovery import find_files, stem_of
from notemill.sources.note_names import pitches_in_name, program_of

log = logging.getLogger(__name__)
GENERATED_PIANO = "generated-piano"
_N_PIANOS = 32
_VERSION = 1  # Raise it when the same entry gives other samples.


def digest(entry: str) -> str:
    """A hash of all that the entry sounds like. Raises UsageError if there is no such instrument."""
    if entry == GENERATED_PIANO:
        return key_of(entry, _VERSION)
    if _is_folder(entry):
        return key_of(
            _VERSION,
            [(posixpath.splitext(file[len(entry) + 1 :])[0], file_digest(file)) for file in _note_files(entry)],
        )
    return soundfonts.digest(entry)


def font_for(entry: str, expected_digest: str, rng: np.random.Generator) -> tuple[str, str]:
    """A name for the track's row, and a local SoundFont file."""
    if entry == GENERATED_PIANO:
        name = f"{entry}-{rng.integers(_N_PIANOS) + 1}"
        return name, _cached(key_of(name, _VERSION), lambda: piano_samples(rng_of(name)))
    if _is_folder(entry):
        return posixpath.basename(entry), _cached(expected_digest, lambda: _recorded_samples(entry, expected_digest))
    return stem_of(entry) if "/" in entry else entry, soundfonts.local_file(entry, expected_digest)


def _is_folder(entry: str) -> bool:
    if "/" not in entry:
        return False
    fs, path = storage.filesystem(entry)
    return bool(fs.isdir(path))


def _note_files(folder: str) -> list[str]:
    files = [file for file in find_files([folder], AUDIO_SUFFIXES) if pitches_in_name(stem_of(file))]
    if not files:
        raise UsageError(f"{folder} has no audio files named by pitch, such as 60.wav or C4.wav. Check the path.")
    return files


def _recorded_samples(folder: str, expected_digest: str) -> list[Sample]:
    if digest(folder) != expected_digest:
        raise NotemillError(f"{folder} is not the same here as on the client. Give both the same files.")
    files = _note_files(folder)
    programs = [program_of(posixpath.dirname(file[len(folder) :])) for file in files]
    if len(set(programs) - {UNKNOWN}) < 2:
        samples = as_samples(_in_tune(files))
    else:
        samples = [
            replace(sample, program=program)
            for program in sorted(set(programs) - {UNKNOWN})
            for sample in as_samples(_in_tune([f for f, its in zip(files, programs, strict=True) if its == program]))
        ]
    if not samples:
        raise UsageError(f"{folder}: no file sounds the pitch in its name. Name them so that C4 is 60, middle C.")
    return samples


def _in_tune(files: Sequence[str]) -> list[tuple[Array, int]]:
    """The audio and pitch of each file that sounds the pitch in its name."""
    notes = []
    for file in files:
        try:
            audio = read_audio(file)
        except InputError as error:
            log.warning("%s It is not used as a sample.", error)
            continue
        borne_out = (p for p in pitches_in_name(stem_of(file)) if audio.any() and likelier_pitch(audio, p) is None)
        if (pitch := next(borne_out, None)) is None:
            log.warning("%s does not sound the pitch in its name, so it is not used as a sample.", file)
        else:
            notes.append((audio, pitch))
    return notes


def _cached(key: str, make: Callable[[], list[Sample]]) -> str:
    return soundfonts.cached_file(f"{key}.sf2", lambda: sf2_bytes(make()))
