from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from alignment_music import between, heard_in, in_turn, played, written
from notemill.errors import InputError
from notemill.formats.midi import midi_bytes
from notemill.models.scoring import match_onsets
from notemill.music import HOP_SAMPLES, RATE_HZ, to_frames
from notemill.sources.base import Context
from notemill.sources.scored import Scored, ScoredSettings


def source_at(folder):
    return Scored(ScoredSettings(kind="scored", path=str(folder)))


def clip_of(folder, truth, score):
    heard = heard_in(truth)
    soundfile.write(folder / "a.wav", np.random.default_rng(0).normal(0, 0.1, len(heard.struck) * HOP_SAMPLES), RATE_HZ)
    (folder / "a.mid").write_bytes(midi_bytes(score))
    model = SimpleNamespace(task="notes", model_id="teacher", hear=lambda audio: heard)
    (clip,) = source_at(folder).clips(source_at(folder).discover()[0], Context("notes", "key", model=model))
    return clip


def test_each_recording_finds_its_own_score_or_its_folders(tmp_path):
    names = "a.wav A.MID b.mp3 b.musicxml c.wav takes/1.wav takes/2.wav takes/score.mid takes/2.mid"
    for name in [*names.split(), "band/mix.flac", "band/violin.flac", "band/score.mid"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = {
        each.path: each.reason if isinstance(each, InputError) else each.files["score"]
        for each in source_at(tmp_path).discover()
    }
    assert {path.removeprefix(f"{tmp_path}/"): score.removeprefix(f"{tmp_path}/") for path, score in found.items()} == {
        "a.wav": "A.MID",
        "b.mp3": "b.musicxml",
        "c.wav": "no_score",
        "takes/1.wav": "takes/score.mid",
        "takes/2.wav": "takes/2.mid",
        "band/mix.flac": "band/score.mid",
    }


def test_music_that_the_score_lacks_is_unlabelled_and_the_rest_is_right(tmp_path):
    score, cadenza = written(), between(written(seed=5), 0, 6)
    truth = played(in_turn(between(score, 0, 20), cadenza, between(score, 20, 99)), lead_in_s=5)
    clip = clip_of(tmp_path, truth, score)
    first = len(between(score, 0, 20))
    assert clip.labelled[to_frames(truth.onset_s[first : first + len(cadenza)])].mean() < 0.1
    assert not clip.labelled[:400].any()
    taught = truth[clip.labelled[to_frames(truth.onset_s)]]
    assert len(taught) > 0.8 * len(score)
    assert len(match_onsets(taught, clip.notes)) > 0.96 * len(taught)
    assert (clip.origin, clip.conditions["labelled_by"]) == ("aligned", "teacher")


def test_a_wrong_score_is_a_reject(tmp_path):
    with pytest.raises(InputError) as raised:
        clip_of(tmp_path, played(written()), written(seed=1))
    assert (raised.value.reason, raised.value.path) == ("wrong_score", str(tmp_path / "a.wav"))
