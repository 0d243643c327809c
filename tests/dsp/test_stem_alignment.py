import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from melody_music import song
from notemill.dsp.f0 import track_f0
from notemill.dsp.stem_alignment import StemMismatchError, align_stem
from notemill.music import RATE_HZ
from notemill.reporting.melody_metrics import melody_scores

LEAD, BACKING, F0_HZ = song(1, 20)
MIX = LEAD + BACKING


def without(audio, start_s, end_s):
    return np.delete(audio, slice(round(start_s * RATE_HZ), round(end_s * RATE_HZ)))


def share_within_20_ms(alignment, stem, mix_s):
    right = (np.abs(alignment.mix_s - mix_s) <= 0.02) & (alignment.confidence > 0)
    return right[track_f0(stem).voiced].mean()


@settings(max_examples=8)
@given(late_s=st.floats(0, 3), speed=st.floats(0.95, 1.05), cut_s=st.floats(5, 12))
def test_a_late_stem_at_another_speed_and_short_of_a_passage(late_s, speed, cut_s):
    stem = soxr.resample(without(LEAD, cut_s, cut_s + 3), RATE_HZ * speed, RATE_HZ)
    stem = np.pad(stem, (round(late_s * RATE_HZ), 0))
    alignment = align_stem(MIX, stem)
    played_s = (alignment.stem_s - late_s) * speed
    assert share_within_20_ms(alignment, stem, played_s + 3 * (played_s >= cut_s)) > 0.95
    assert np.all(np.diff(alignment.mix_s) >= 0)

    track, covered = alignment.carry(track_f0(stem), len(F0_HZ))
    assert melody_scores(F0_HZ[covered], track.voiced_hz[covered])["raw_pitch"] > 0.93
    assert alignment.pitch_ratio == pytest.approx(speed, abs=0.002)
    assert 1650 < covered.sum() < 1710


def test_a_passage_that_the_mix_lacks_has_no_confidence():
    alignment = align_stem(without(MIX, 8, 12), LEAD)
    assert not alignment.confidence[830:1170].any()
    assert alignment.mix_s[[300, 1500]] == pytest.approx([3, 11], abs=0.01)
    assert alignment.confidence[[300, 1500]].min() > 0.9


def test_wow_is_followed():
    stem_s = np.arange(len(LEAD)) / RATE_HZ
    mix_s = stem_s + 0.06 * np.sin(2 * np.pi * stem_s / 15)
    stem = np.interp(mix_s, stem_s, LEAD).astype(np.float32)
    assert share_within_20_ms(align_stem(MIX, stem), stem, mix_s[::160]) > 0.95


def test_repeats_are_taken_in_order():
    verse, _, _ = song(2, 20)
    stem = np.r_[LEAD[RATE_HZ:], LEAD, verse[: 5 * RATE_HZ], LEAD]
    alignment = align_stem(np.r_[MIX, MIX, verse + BACKING, MIX], stem)
    assert share_within_20_ms(alignment, stem, alignment.stem_s + 1 + 15 * (alignment.stem_s >= 44)) > 0.95


@pytest.mark.parametrize("gain", [0.5, -0.5])
def test_a_stem_in_sync_is_left_alone(gain):
    alignment = align_stem(MIX, gain * LEAD)
    assert alignment.in_sync
    assert np.array_equal(alignment.mix_s, alignment.stem_s)
    assert alignment.pitch_ratio == 1


def test_a_small_delay_is_not_taken_for_sync():
    alignment = align_stem(MIX, np.pad(LEAD, (480, 0)))
    assert not alignment.in_sync
    assert alignment.mix_s[1000] == pytest.approx(9.97, abs=0.005)


@pytest.mark.parametrize("stem", [song(2, 20)[0], song(3, 5)[0], 0 * LEAD, LEAD[8000:8100]], ids=range(4))
def test_what_is_not_in_the_mix_is_rejected(stem):
    with pytest.raises(StemMismatchError):
        align_stem(MIX, stem)


@pytest.mark.parametrize("speed", [0.92, 1.08])
def test_the_pitch_is_right_at_the_ends_of_the_range(speed):
    assert align_stem(MIX, soxr.resample(LEAD, RATE_HZ * speed, RATE_HZ)).pitch_ratio == pytest.approx(speed, abs=0.002)


@pytest.mark.parametrize(("seed", "speed"), [(1, 1.12), (1, 1.13), (2, 0.87), (2, 0.88)])
def test_a_stem_beyond_the_range_is_rejected_and_not_placed_a_semitone_out(seed, speed):
    lead, backing, _ = song(seed, 12)
    with pytest.raises(StemMismatchError, match="pitch is too far"):
        align_stem(lead + backing, soxr.resample(lead, RATE_HZ * speed, RATE_HZ))


def test_a_song_that_is_one_loop_keeps_to_the_turn_that_leaves_room_for_the_rest():
    stem = soxr.resample(without(np.tile(LEAD, 6), 45, 57)[RATE_HZ:], 1.02 * RATE_HZ, RATE_HZ)
    alignment = align_stem(np.tile(MIX, 6), stem)
    played_s = 1 + 1.02 * alignment.stem_s
    assert share_within_20_ms(alignment, stem, played_s + 12 * (played_s >= 45)) > 0.95
