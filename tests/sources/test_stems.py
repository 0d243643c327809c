import numpy as np
import pytest
import soxr

from melody_music import chords, song, sung, tone, write
from notemill.errors import InputError
from notemill.music import RATE_HZ
from notemill.reporting.melody_metrics import melody_scores
from notemill.sources.base import Context
from notemill.sources.stems import Stems
from notemill.sources.stems_layout import StemsSettings

LEAD, BACKING, F0_HZ = song(1, 8)


def source_of(folder, **keys):
    return Stems(StemsSettings(kind="stems", path=[str(folder)], **keys))


def clips_of(folder, task="melody", augment=False, **keys):
    source = source_of(folder, **keys)
    item = source.discover()[0]
    if isinstance(item, InputError):
        raise item
    return list(source.clips(item, Context(task, "key", augment)))


def write_song(folder, **stems):
    for name, audio in stems.items():
        write(folder / f"{name}.wav", audio)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_karaoke_file_is_summed_and_labelled(tmp_path, side):
    write(tmp_path / "a.wav", *((LEAD, BACKING) if side == "left" else (BACKING, LEAD)))
    (clip,) = clips_of(tmp_path, lead=side)
    assert clip.audio == pytest.approx(LEAD + BACKING, abs=2e-3)
    assert clip.origin == "f0"
    assert melody_scores(F0_HZ, clip.f0_hz)["overall"] > 0.95


def test_a_vinyl_stem_labels_the_mix_at_the_mixs_pitch(tmp_path):
    fast = soxr.resample(LEAD[2 * RATE_HZ :], 1.04 * RATE_HZ, RATE_HZ)
    write_song(tmp_path / "song", **{"Song - Mix": LEAD + BACKING, "Stems/Song - Vocals": fast})
    (clip,) = clips_of(tmp_path, lead="vocals")
    assert not clip.labelled[:195].any()
    assert melody_scores(F0_HZ[200:], clip.f0_hz[200:])["overall"] > 0.93


@pytest.mark.parametrize(
    ("names", "mix"),
    [
        (("Yesterday", "vocals", "bass"), "Yesterday"),
        (("final 2", "Stems/vocals", "Stems/bass"), "final 2"),
        (("vocals", "Stems/drums", "Stems/bass"), None),
        (("guitar", "vocals", "bass"), None),
    ],
)
def test_a_mix_by_another_name_is_not_taken_for_a_stem(tmp_path, names, mix):
    write_song(tmp_path / "yesterday", **dict.fromkeys(names, LEAD[:100]))
    (item,) = source_of(tmp_path, lead="vocals").discover()
    assert item.files.get("mix") == (mix and str(tmp_path / f"yesterday/{mix}.wav"))


def test_every_stem_tracked_gives_full_labels(tmp_path):
    drums = np.random.default_rng(0).normal(0, 0.01, 3 * RATE_HZ).astype(np.float32)
    write_song(tmp_path / "song", high=np.r_[tone(440), tone(523.25)], low=tone(110, 3), drums=drums)
    (clip,) = clips_of(tmp_path, "notes")
    assert not clip.positive_only
    assert sorted(clip.notes.pitch) == [45, 69, 72]
    assert clip.notes[clip.notes.pitch == 72].onset_s == pytest.approx([1], abs=0.03)


@pytest.mark.parametrize("why", ["only the lead is asked for", "a stem plays chords", "a stem is missing"])
def test_labels_are_positive_only_when_other_notes_may_sound(tmp_path, why):
    second = sung(2, 8, centre=50)[0]
    extra = {"a stem plays chords": {"piano": BACKING}, "a stem is missing": {"mix": LEAD + second + BACKING}}
    write_song(tmp_path / "song", vocals=LEAD, second=second, **extra.get(why, {}))
    (clip,) = clips_of(tmp_path, "notes", **({} if why in extra else {"lead": "vocals"}))
    assert clip.positive_only
    assert len(set(clip.notes.part)) == (2 if why in extra else 1)


def test_remixes_borrow_backings_from_other_training_songs(tmp_path):
    for name, backing in {"a": BACKING, "b": tone(3000, 8), "held_out": chords(5, 8)}.items():
        write(tmp_path / f"{name}.wav", backing, LEAD)
    source = source_of(tmp_path, lead="right", remixes=3)
    first, second, _held_out = source.discover()
    companions = source.companions(first, [first, second])
    assert set(companions.values()) == {second.path}
    item = type(first)(first.path, {**first.files, **companions})
    plain, moved, borrowed, _ = source.clips(item, Context("melody", "key", augment=True))

    def level_at_3_khz(clip):
        spectrum = np.abs(np.fft.rfft(clip.audio[: 4 * RATE_HZ]))
        return spectrum[12_000] / spectrum.max()

    assert level_at_3_khz(moved) < 0.1 < level_at_3_khz(borrowed)
    assert np.array_equal(plain.f0_hz, moved.f0_hz)
    assert len(borrowed.f0_hz) == borrowed.n_frames


def test_clips_of_one_singer_share_a_group(tmp_path):
    for name in ("amy_1", "amy_2", "bob_1"):
        write(tmp_path / f"{name}.wav", BACKING[:100], LEAD[:100])
    first, second, third = (item.group for item in source_of(tmp_path, lead="right", group="^[^_]+").discover())
    assert first == second != third


@pytest.mark.parametrize(
    ("files", "keys", "reason"),
    [
        ({"a": (BACKING, LEAD)}, {"lead": "left"}, "not_solo"),
        ({"a": (LEAD,)}, {"lead": "right"}, "not_stereo"),
        ({"a": (BACKING, LEAD)}, {}, "no_stems"),
        ({"s/mix": (BACKING,), "s/voice": (LEAD,)}, {}, "no_lead"),
        ({"s/mix": (BACKING,), "s/voice": (LEAD,)}, {"lead": "vocals"}, "no_lead"),
        ({"s/full": (LEAD + BACKING,), "s/voice": (LEAD,)}, {"lead": "voice", "mix": "ful"}, "no_mix"),
        ({"s/voice 1": (LEAD,), "s/voice 2": (LEAD,)}, {"lead": "voice*"}, "ambiguous_lead"),
        ({"s/mix": (LEAD + BACKING,), "s/voice": (sung(9, 8)[0],)}, {"lead": "voice"}, "stem_mismatch"),
    ],
)
def test_unusable_songs_are_rejected_by_cause(tmp_path, files, keys, reason):
    for name, channels in files.items():
        write(tmp_path / f"{name}.wav", *channels)
    with pytest.raises(InputError) as caught:
        clips_of(tmp_path, **keys)
    assert caught.value.reason == reason


def test_a_real_chorale_is_labelled_from_its_four_stems(data):
    (clip,) = clips_of(data / "ensemble" / "05-DieNacht", "notes")
    onsets_s, offsets_s, pitches = np.loadtxt(data / "truth/ensemble/05-DieNacht.tsv", usecols=(0, 1, 2)).T
    truth, found = (notes.roll(clip.n_frames) for notes in (clip.notes.of(onsets_s, offsets_s, pitches), clip.notes))
    assert not clip.positive_only
    assert 2 * (truth & found).sum() / (truth.sum() + found.sum()) > 0.92
