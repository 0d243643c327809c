import json

import fsspec
import numpy as np
import pytest

from helpers import sine_clip
from melody_music import write
from notemill.errors import InputError
from notemill.sources.base import Context
from notemill.sources.recorded import Recorded, RecordedSettings


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "a.wav", sine_clip(0.5, 1.5, 69).audio)
    return tmp_path


def clip_of(folder, task="notes", **keys):
    source = Recorded(RecordedSettings(kind="recorded", path=[str(folder)], **keys))
    (item,) = source.discover()
    (clip,) = source.clips(item, Context(task, "key"))
    return clip


def test_labels_with_no_notes_do_not_call_music_silence(folder):
    (folder / "a.csv").write_text("onset,offset,midi\n")
    with pytest.raises(InputError) as caught:
        clip_of(folder)
    assert caught.value.reason == "no_notes"
    assert len(clip_of(folder, sync=False).notes) == 0


def test_each_task_takes_its_own_labels_from_a_file_with_both(folder):
    notes = [{"time": 0.5, "duration": 1, "value": 69}]
    contour = [{"time": frame / 100, "value": 443.0} for frame in range(50, 150)]
    annotations = [{"namespace": "note_midi", "data": notes}, {"namespace": "pitch_hz", "data": contour}]
    (folder / "a.jams").write_text(json.dumps({"annotations": annotations}))
    assert clip_of(folder).notes.pitch.tolist() == [69]
    assert clip_of(folder, "melody").f0_hz[[10, 100]] == pytest.approx([0, 443])


def test_a_melody_comes_from_notes_that_take_turns(folder):
    (folder / "a.csv").write_text("onset,offset,midi\n0.5,1.5,69\n")
    assert clip_of(folder, "melody").f0_hz == pytest.approx(np.repeat([0, 440, 0], [50, 100, 50]))


def test_audio_in_a_store_may_have_its_labels_on_this_machine(folder):
    (folder / "a.csv").write_text("onset,offset,midi\n0.5,1.5,69\n")
    fsspec.filesystem("memory").pipe_file("/recorded/a.wav", (folder / "a.wav").read_bytes())
    assert clip_of("memory://recorded", labels=f"{folder}/{{name}}.csv").notes.pitch.tolist() == [69]
