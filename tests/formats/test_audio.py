import struct
import tracemalloc

import av
import fsspec
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from notemill.errors import InputError
from notemill.formats import limits
from notemill.formats.audio import probe_audio, read_audio, read_recording


def sweep(rate_hz, duration_s=2.0):
    """A rising tone from 0.3 s, which matches itself at one lag only."""
    t = np.arange(round(duration_s * rate_hz)) / rate_hz
    fade = np.clip(np.minimum(t - 0.3, duration_s - 0.2 - t) * 50, 0, 1)
    return (0.4 * fade * np.sin(2 * np.pi * (200 * t + 150 * t * t))).astype(np.float32)


CLEAN = sweep(16_000)


def likeness(audio, reference=CLEAN):
    """Correlation at zero lag: a shift of a quarter of a millisecond takes it below 0.9."""
    n = min(len(audio), len(reference))
    return np.corrcoef(audio[:n], reference[:n])[0, 1]


def write(path, samples, rate_hz=16_000, **options):
    soundfile.write(path, samples, rate_hz, **options)
    return path


def encode(path, codec, rate_hz=44_100, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=rate_hz, layout="stereo")
        stream.bit_rate = 128_000
        frame = av.AudioFrame.from_ndarray(np.stack([sweep(rate_hz)] * 2), format="fltp", layout="stereo")
        frame.sample_rate, frame.pts = rate_hz, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    return path


def rewrite(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.flac", "flac", {}),
        ("a.mp3", "libmp3lame", {}),
        ("bare.mp3", "libmp3lame", {"write_xing": "0"}),
        ("mpeg.wav", "libmp3lame", {}),
        ("a.mp2", "mp2", {}),
        ("a.m4a", "aac", {}),
        ("lossless.m4a", "alac", {}),
        ("fragments.mp4", "aac", {"movflags": "frag_keyframe+empty_moov"}),
        ("a.aac", "aac", {}),
        ("a.ac3", "ac3", {}),
        ("a.mkv", "aac", {}),
        ("a.wma", "wmav2", {}),
        ("a.wv", "wavpack", {}),
        ("a.opus", "libopus", {"rate_hz": 48_000}),
        ("a.webm", "libopus", {"rate_hz": 48_000}),
    ],
)
def test_encoder_delay_is_removed_whatever_the_extension(tmp_path, name, codec, options):
    path = encode(tmp_path / name, codec, **options).rename(tmp_path / "misnamed.aiff")
    audio = read_audio(path)
    assert audio.dtype == np.float32
    assert likeness(audio) > 0.98
    assert (len(audio) / 16_000, probe_audio(path).duration_s) == pytest.approx((2, 2), abs=0.05)


def test_a_clean_file_is_read_exactly(tmp_path):
    audio, repairs = read_recording(write(tmp_path / "a.wav", CLEAN, subtype="FLOAT"))
    assert np.array_equal(audio, CLEAN)
    assert repairs == ()
    assert audio.flags.writeable


@pytest.mark.parametrize("rate_hz", [8_000, 22_050, 96_000])
def test_resampling_keeps_time(tmp_path, rate_hz):
    path = write(tmp_path / "a.wav", sweep(rate_hz), rate_hz)
    assert read_audio(path) == pytest.approx(CLEAN, abs=2e-3)
    assert read_audio(path, rate_hz=44_100) == pytest.approx(sweep(44_100), abs=2e-3)
    assert probe_audio(path) == (2.0, rate_hz, 1)


def test_anti_phase_and_dc_offset_together(tmp_path):
    tone = sweep(44_100)
    audio, repairs = read_recording(write(tmp_path / "a.flac", np.c_[tone + 0.3, -0.1 - tone], 44_100))
    assert audio == pytest.approx(CLEAN, abs=2e-3)
    assert ["DC offset" in repairs[0], "anti-phase" in repairs[1]] == [True, True]


def test_channels(tmp_path):
    other = 0.3 * np.sin(np.arange(len(CLEAN)) * 0.9)
    stereo = write(tmp_path / "a.wav", np.c_[other, CLEAN])
    assert read_audio(stereo) == pytest.approx((other + CLEAN) / 2, abs=1e-3)
    assert read_audio(stereo, channel="left") == pytest.approx(other, abs=1e-3)
    assert read_audio(stereo, channel=1) == pytest.approx(CLEAN, abs=1e-3)
    assert read_audio(write(tmp_path / "mono.wav", CLEAN), channel="right") == pytest.approx(CLEAN, abs=1e-3)
    with pytest.raises(InputError, match="2 channel"):
        read_audio(stereo, channel=2)


def test_floats_out_of_range(tmp_path):
    samples = CLEAN * 32_768
    samples[[10, 20, 30]] = np.nan, np.inf, 1e38
    audio, repairs = read_recording(write(tmp_path / "a.wav", samples, subtype="FLOAT"))
    assert audio == pytest.approx(CLEAN / 0.4, abs=1e-3)
    assert any("3 NaN" in repair for repair in repairs)


@pytest.mark.parametrize("endian", ["LITTLE", "BIG"])
@pytest.mark.parametrize("stated", [0, 20_000, 0xFFFFFFFF])
def test_wrong_wave_lengths(tmp_path, endian, stated):
    size = struct.pack("<I" if endian == "LITTLE" else ">I", stated)
    path = write(tmp_path / "a.wav", CLEAN, endian=endian)
    rewrite(path, lambda data: data[:4] + size + data[8:40] + size + data[44:])
    assert read_audio(path) == pytest.approx(CLEAN, abs=1e-3)


@pytest.mark.parametrize("trailer", [b"TAG" + b"x" * 2000, b"LIST" + struct.pack("<I", 2000) + b"x" * 2000])
def test_tags_are_not_read_as_sound(tmp_path, trailer):
    path = rewrite(write(tmp_path / "a.wav", CLEAN), lambda data: b"ID3\3\0\0\0\0\1\0" + bytes(128) + data + trailer)
    assert read_audio(path) == pytest.approx(CLEAN, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.wav", "pcm_s16le"), ("a.aiff", "pcm_s16be"), ("a.flac", "flac"), ("a.mp3", "libmp3lame"), ("a.mka", "flac")],
)
def test_a_cut_file_gives_its_start_and_says_so(tmp_path, name, codec):
    audio, repairs = read_recording(rewrite(encode(tmp_path / name, codec), lambda data: data[: len(data) * 6 // 10]))
    assert 0.8 < len(audio) / 16_000 < 1.4
    assert likeness(audio) > 0.98
    assert any("short" in repair for repair in repairs)


def holed(path, n_bytes):
    return rewrite(path, lambda data: data[: len(data) // 2] + bytes(n_bytes) + data[len(data) // 2 + n_bytes :])


@pytest.mark.parametrize(("name", "codec"), [("a.flac", "flac"), ("a.m4a", "aac")])
def test_damage_does_not_shift_what_follows(tmp_path, name, codec):
    audio, repairs = read_recording(holed(encode(tmp_path / name, codec), 600))
    assert likeness(audio[22_000:], CLEAN[22_000:]) > 0.98
    assert any("silence" in repair for repair in repairs)


def test_damage_of_unknown_length_is_refused(tmp_path):
    with pytest.raises(InputError, match="damaged inside"):
        read_audio(holed(encode(tmp_path / "a.mp3", "libmp3lame"), 3000))


def test_chained_ogg_streams_are_all_read(tmp_path):
    first, second = (write(tmp_path / name, CLEAN).read_bytes() for name in ("a.ogg", "b.ogg"))
    (tmp_path / "both.ogg").write_bytes(first + second)
    assert len(read_audio(tmp_path / "both.ogg")) / 16_000 == pytest.approx(4, abs=0.1)


def test_a_url(tmp_path):
    fsspec.filesystem("memory").pipe_file("/formats/a.m4a", encode(tmp_path / "a.m4a", "aac").read_bytes())
    assert likeness(read_audio("memory://formats/a.m4a")) > 0.98


def test_a_playlist_opens_nothing_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.wav", CLEAN)
    (tmp_path / "list.mp3").write_text("ffconcat version 1.0\nfile a.wav\n")
    with pytest.raises(InputError, match="cannot be decoded"):
        read_audio(tmp_path / "list.mp3")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("<!DOCTYPE html><html>Not found</html>"), "HTML"),
        (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\n"), "Git LFS"),
        (lambda path: path.write_bytes(np.random.default_rng(0).bytes(20_000)), "cannot be decoded"),
        (lambda path: write(path, np.zeros(0)), "no audio samples"),
        (lambda path: write(path, np.full(99, np.nan), subtype="FLOAT"), "NaN"),
        (lambda path: write(path, np.zeros((9, 65))), "65 channels"),
        (lambda path: write(path, CLEAN, 2), "sample rate"),
        (lambda path: None, "no such file"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, make, cause, capfd):
    make(tmp_path / "take.wav")
    with pytest.raises(InputError, match=rf"take\.wav: .*{cause}"):
        read_audio(tmp_path / "take.wav")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("name", "codec"), [("stated.flac", "flac"), ("unstated.aac", "aac")])
def test_the_duration_limit(tmp_path, monkeypatch, name, codec):
    monkeypatch.setattr(limits, "MAX_DURATION_S", 1)
    with pytest.raises(InputError) as refusal:
        read_audio(encode(tmp_path / name, codec))
    assert refusal.value.reason == "too_long"


def test_only_the_result_is_held_whole(tmp_path):
    path = write(tmp_path / "a.wav", np.tile(np.c_[sweep(48_000), -sweep(48_000)], (60, 1)), 48_000)
    read_audio(path, channel=0)  # imports
    tracemalloc.start()
    audio = read_audio(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * audio.nbytes


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audio")
    files = [write(folder / f"a.{suffix}", CLEAN[4000:8000]) for suffix in ("wav", "flac", "ogg", "aiff", "mp3")]
    return folder, [path.read_bytes() for path in files]


@settings(max_examples=150)
@given(kind=st.integers(0, 4), edits=st.dictionaries(st.integers(0, 90), st.integers(0, 255)), cut=st.integers(0, 9000))
def test_damaged_headers_give_finite_audio_or_a_refusal(samples, kind, edits, cut):
    folder, originals = samples
    data = bytearray(originals[kind])
    for at, byte in edits.items():
        data[at] = byte
    (folder / "damaged").write_bytes(data[: len(data) - cut % len(data)])
    try:
        audio = read_audio(folder / "damaged")
    except InputError:
        return
    assert len(audio)
    assert np.isfinite(audio).all()
