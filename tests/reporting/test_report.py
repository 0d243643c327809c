import shutil
from dataclasses import replace

import numpy as np
import pytest

import notemill
from helpers import sine_clip
from mixed_music import corpus_of, mixed_run
from notemill.cli.main import main
from notemill.music import Clip, Notes
from notemill.reporting.coverage import conditions_of, coverage_of
from notemill.reporting.mistakes import INTERVALS, melody_mistakes, note_mistakes
from notemill.reporting.passages import choose_passages

MARKUP = "\"'><img src=x onerror=alert(1)></script>{{ 7 * 7 }}&amp;"
CHROMIUM_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Notes each sound that the page starts: its length, where it starts, when it is first loud, and its frequency.
LISTENER = """
window.started = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when, offset) {
  const samples = this.buffer.getChannelData(0), rate = this.buffer.sampleRate;
  const loud = samples.findIndex((value) => Math.abs(value) > 0.05);
  const halfSecond = samples.slice(loud + rate / 4, loud + 3 * rate / 4);
  const rises = halfSecond.filter((v, i, all) => i && v > 0 && all[i - 1] <= 0);
  window.started.push([this.buffer.duration, offset, loud / rate, 2 * rises.length]);
  start.call(this, when, offset);
};
"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture
def show(browser):
    """Opens a file. The test fails if the page logs an error, opens a dialogue or asks for anything else."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda r: None if r.is_navigation_request() or r.url[:5] == "data:" else faults.append(r.url))
    page.add_init_script(LISTENER)

    def opened(file):
        page.goto(f"file://{file}")
        return page

    yield opened
    page.close()
    assert not faults


def reject(path, reason, detail="it is wrong. Mend it.", source="mine"):
    return {"source": source, "path": path, "reason": reason, "detail": detail}


def play(page, what):
    page.evaluate("started.length = 0")
    page.click(f".passage [data-play={what}]")
    page.wait_for_selector(f".playing [data-play={what}][aria-pressed=true]")
    return page.evaluate("started")


@pytest.mark.slow
@pytest.mark.parametrize("task", ["notes", "melody"])
def test_the_page_plays_audio_and_labels_in_step(tmp_path, show, task):
    clip = sine_clip(0.5, 7.5, 69, duration_s=8)
    if task == "melody":
        clip = replace(clip, notes=Notes.of(), f0_hz=440.0 * clip.notes.roll(800).any(axis=1))
    page = show(notemill.report(corpus_of(tmp_path / "c", [clip], task=task), tmp_path / "r.html"))
    tone = [pytest.approx(8), 0, pytest.approx(0.5, abs=0.008), pytest.approx(440, abs=4)]
    assert play(page, "audio") == [tone]
    assert play(page, "labels") == [tone]
    assert play(page, "both") == [tone, tone]
    for _ in range(100):
        if moved := float(page.evaluate("parseFloat(document.querySelector('.playhead').style.left)")):
            break
        page.wait_for_timeout(100)
    assert moved > 0
    page.click(".picture")
    page.wait_for_selector(".playing")
    assert page.evaluate("started.at(-1)[1]") == pytest.approx(4, abs=0.05)
    page.click("[data-play=both]")
    assert not page.locator(".playing").count()


@pytest.mark.slow
def test_the_page_filters_rejects_and_passages(tmp_path, show):
    rejects = [
        reject("/a/Étude.wav", "silent"),
        reject("/a/b.wav", "silent"),
        reject("/a/c.mid", "leak", "x. Move it."),
    ]
    corpus = corpus_of(tmp_path / "c", [sine_clip(0.5, 1, 60)] * 6, source="aabbbb", rejects=rejects)
    page = show(notemill.report(corpus, tmp_path / "r.html"))
    assert page.locator("summary").all_inner_texts() == ["silent 2 Mend it.", "leak 1 Move it."]
    for words, paths in {"étude": ["/a/Étude.wav"], "LEAK": ["/a/c.mid"], "silent c.mid": []}.items():
        page.fill("#reject-filter", words)
        assert page.locator("#rejects li:visible code").all_inner_texts() == paths
        assert page.inner_text("#reject-count") == f"{len(paths)} of 3 inputs left out"
    page.click("#more-passages")
    assert page.locator(".passage:visible").count() == 6
    page.select_option("#passage-source", "a")
    assert page.locator(".passage:visible").count() == 2


@pytest.mark.slow
def test_users_text_stays_text_and_fits_a_phone(tmp_path, show):
    clip = replace(sine_clip(0.5, 1, 60), repairs=(MARKUP,))
    columns = {name: [MARKUP] for name in ("source", "soundfont", "room")} | {"path": ["w" * 300 + MARKUP]}
    corpus = corpus_of(tmp_path / "<b>", [clip], rejects=[reject(MARKUP, MARKUP, f"{MARKUP}. {MARKUP}")], **columns)
    page = show(notemill.report(corpus, tmp_path / "r.html"))
    assert page.inner_text("h1") == "<b>"
    for selector in ("#hours .name", ".tags span:last-child", "#rejects code", "#rejects .remedy"):
        assert page.locator(selector).first.inner_text() == MARKUP
    assert page.locator("img").count() == 1
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 340


@pytest.mark.slow
def test_a_mixed_folder_gives_a_report_with_the_scores_of_evaluate(tmp_path_factory, tmp_path, show):
    out = mixed_run(tmp_path_factory) / "out"
    assert main(["report", f"{out}/corpus", "--model", f"{out}/model", "--out", f"{tmp_path}/r.html"]) == 0
    page = show(tmp_path / "r.html")
    headline = notemill.evaluate(out / "model", out / "corpus").headline
    assert page.inner_text("#model tbody tr:last-child td:nth-child(3)") == f"{100 * headline:.1f}"
    assert page.locator("#rounds circle").count() >= 2
    assert page.locator("#model .columns").count() == 2
    assert page.inner_text("#rejects code").endswith("broken.mid")


def test_the_page_stays_under_20_mb_at_its_worst(tmp_path):
    rng, n_tracks = np.random.default_rng(0), 26
    onsets_s = rng.uniform(0, 7, 4000)
    notes = Notes.of(onsets_s, onsets_s + 0.111, rng.integers(0, 128, 4000), offset_s=onsets_s + 0.777)
    clip = Clip(rng.uniform(-1, 1, 128_000), "pseudo", notes, labelled=np.arange(800) % 2 == 0)
    rejects = [reject('"' * 2000, f"reason{n % 70}", '"' * 2000) for n in range(3000)]
    corpus = corpus_of(tmp_path / "c", [clip] * n_tracks, rejects=rejects, source=[f"s{n}" for n in range(n_tracks)])
    notemill.report(corpus, tmp_path / "r.html")
    assert 5e6 < (tmp_path / "r.html").stat().st_size < 20e6


def test_the_least_confident_labelled_passage_comes_first(tmp_path):
    notes, seconds = Notes.of(np.arange(40), np.arange(40) + 0.5, 60), np.arange(4000) // 100
    sure = Clip(np.zeros(640_000), "aligned", notes)
    dips = np.select([seconds < 10, (seconds >= 21) & (seconds < 29)], [0.0, 0.3], 0.95)
    clips = [sure, replace(sure, confidence=np.full(4000, 0.6)), replace(sure, confidence=dips, labelled=seconds >= 10)]
    passages = choose_passages(corpus_of(tmp_path, clips))
    assert [passage.confidence for passage in passages] == pytest.approx([0.3, 0.6, 1])
    assert passages[0].start_s == 21


def test_coverage_counts_only_what_is_labelled(tmp_path):
    clip = Clip(np.zeros(64_000), "given", Notes.of([0, 1], [2, 4], [60, 64]), labelled=np.arange(400) < 300)
    coverage = coverage_of(corpus_of(tmp_path, [clip]))
    assert coverage.by_pitch_s[[60, 64]] == pytest.approx([2, 2])
    assert coverage.by_polyphony_s[:4] == pytest.approx([0, 2, 1, 0])


def test_the_figures_are_those_of_the_tracks_shown(tmp_path):
    corpus = corpus_of(tmp_path / "c", [sine_clip(0.5, 1, 60)] * 3, source="abb", snr_db=[5.0, 5.0, None])
    notemill.report(corpus.filter(source="b"), tmp_path / "r.html")
    assert "<b>2</b> notes" in (tmp_path / "r.html").read_text()
    assert conditions_of(corpus)["Music over noise"] == {"0 to 10 dB": 4}


def test_a_file_of_rounds_that_is_not_notemills_is_passed_over(tmp_path):
    (tmp_path / "rounds.json").write_text('{"boxing": 12}')
    corpus = corpus_of(tmp_path / "c", [sine_clip(0.5, 1, 60)], split=["test"])
    notemill.report(corpus, tmp_path / "r.html", model="starter")
    assert 'id="model"' in (tmp_path / "r.html").read_text()


def counts(by_place, places=range(128)):
    return {place: count for place, count in zip(places, by_place, strict=True) if count}


def test_mistakes_are_counted_by_pitch_and_by_interval_to_what_sounds():
    ref = Notes.of([0.5, 0.5, 3], [1.5, 1.5, 3.5], [48, 55, 90])
    est = Notes.of([0.51, 0.48, 3.2], [1.5, 1, 3.5], [48, 60, 80])
    mistakes = note_mistakes(ref, est, labelled=np.arange(400) < 250)
    assert (counts(mistakes.missed_by_pitch), counts(mistakes.extra_by_pitch)) == ({55: 1}, {60: 1})
    assert counts(mistakes.extra_by_interval, INTERVALS) == {5: 1, 12: 1}
    assert counts(mistakes.missed_by_interval, INTERVALS) == {7: 1}


def test_melody_mistakes_are_frames():
    mistakes = melody_mistakes(np.array([440.0, 440, 440, 0]), np.array([445.0, 220, -440, 880]))
    assert (counts(mistakes.missed_by_pitch), counts(mistakes.extra_by_pitch)) == ({69: 2}, {57: 1, 81: 1})
    assert counts(mistakes.extra_by_interval, INTERVALS) == {-12: 1}


def test_a_report_never_replaces_another_kind_of_file(tmp_path):
    corpus = corpus_of(tmp_path / "c", [sine_clip(0.5, 1, 60)])
    with pytest.raises(notemill.InputError, match="not the name of an HTML file"):
        notemill.report(corpus, tmp_path / "recipe.toml")
