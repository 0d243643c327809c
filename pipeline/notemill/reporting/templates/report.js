"use strict";

const RATE_HZ = 32000; // of the labels' tones
const FRAMES_PER_S = 100;
const FIRST_SHOWN = 4;
const PARTIALS = [1, 0.5, 0.3, 0.15]; // Low notes need them to be heard on small speakers.

const passages = [...document.querySelectorAll(".passage")];
const buffers = new Map();
let context = null;
let playing = null;

const hzOf = (pitch) => 440 * 2 ** ((pitch - 69) / 12);

function tone(phase, hz) {
  let sum = 0;
  for (let k = 1; k <= PARTIALS.length && k * hz < RATE_HZ / 2; k++) sum += PARTIALS[k - 1] * Math.sin(k * phase);
  return sum;
}

function addNotes(samples, notes) {
  for (const [onsetS, , offsetS, pitch] of notes) {
    const hz = hzOf(pitch);
    const first = Math.round(onsetS * RATE_HZ);
    const length = Math.min(Math.max(offsetS - onsetS, 0.04) * RATE_HZ, samples.length - first);
    for (let i = 0; i < length; i++) {
      const level = Math.min(1, i / 64, (length - i) / 320) * (0.25 + 0.75 * Math.exp((-4 * i) / RATE_HZ));
      samples[first + i] += level * tone((2 * Math.PI * hz * i) / RATE_HZ, hz);
    }
  }
}

function addMelody(samples, melody) {
  let [phase, level, hz] = [0, 0, 0];
  for (let i = 0; i < samples.length; i++) {
    const pitch = melody[Math.round((i * FRAMES_PER_S) / RATE_HZ)];
    if (pitch) hz = hzOf(pitch);
    level += ((pitch ? 1 : 0) - level) / 100;
    phase += (2 * Math.PI * hz) / RATE_HZ;
    samples[i] += level * tone(phase, hz);
  }
}

function labelsBuffer(sound) {
  const buffer = context.createBuffer(1, Math.ceil(sound.duration_s * RATE_HZ), RATE_HZ);
  const samples = buffer.getChannelData(0);
  if (sound.melody.length) addMelody(samples, sound.melody);
  else addNotes(samples, sound.notes);
  const peak = samples.reduce((most, value) => Math.max(most, Math.abs(value)), 3);
  samples.forEach((value, i) => (samples[i] = (0.6 * value) / peak));
  return buffer;
}

async function decode(passage) {
  const sound = JSON.parse(passage.querySelector("script").textContent);
  const bytes = Uint8Array.from(atob(sound.flac), (character) => character.charCodeAt(0));
  return { audio: await context.decodeAudioData(bytes.buffer), labels: labelsBuffer(sound) };
}

function stop() {
  if (!playing) return;
  playing.sources.forEach((source) => source.stop());
  playing.passage.classList.remove("playing");
  playing.button.setAttribute("aria-pressed", "false");
  playing = null;
}

// Starts a share of the way through the passage.
async function play(passage, button, share) {
  stop();
  context ??= new AudioContext();
  const mine = (playing = { passage, button, sources: [] });
  if (!buffers.has(passage)) buffers.set(passage, decode(passage));
  const [sounds] = await Promise.all([buffers.get(passage), context.resume()]);
  if (playing !== mine) return;
  const lengthS = sounds.audio.duration;
  const startS = context.currentTime + 0.03;
  const pans = button.dataset.play === "both" ? { audio: -0.8, labels: 0.8 } : { [button.dataset.play]: 0 };
  for (const [name, pan] of Object.entries(pans)) {
    const source = new AudioBufferSourceNode(context, { buffer: sounds[name] });
    source.connect(new StereoPannerNode(context, { pan })).connect(context.destination);
    source.onended = () => playing === mine && stop();
    source.start(startS, share * lengthS);
    mine.sources.push(source);
  }
  passage.classList.add("playing");
  button.setAttribute("aria-pressed", "true");
  (function follow() {
    if (playing !== mine) return;
    const done = share + Math.max(0, context.currentTime - startS) / lengthS;
    passage.querySelector(".playhead").style.left = `${100 * done}%`;
    requestAnimationFrame(follow);
  })();
}

for (const passage of passages) {
  const picture = passage.querySelector(".picture");
  let last = passage.querySelector('[data-play="both"]');
  for (const button of passage.querySelectorAll("[data-play]")) {
    button.onclick = () => (playing?.button === button ? stop() : play(passage, (last = button), 0));
  }
  picture.onclick = (event) => {
    const box = picture.getBoundingClientRect();
    play(passage, last, Math.max(0, (event.clientX - box.left) / box.width));
  };
}

const sourceChoice = document.getElementById("passage-source");
const more = document.getElementById("more-passages");
let mostShown = FIRST_SHOWN;

function showPassages() {
  const wanted = passages.filter((passage) => !sourceChoice.value || passage.dataset.source === sourceChoice.value);
  const shown = wanted.slice(0, mostShown);
  passages.forEach((passage) => (passage.hidden = !shown.includes(passage)));
  more.hidden = shown.length === wanted.length;
  more.textContent = `Show all ${wanted.length}`;
  if (playing?.passage.hidden) stop();
}

sourceChoice.onchange = showPassages;
more.onclick = () => {
  mostShown = Infinity;
  showPassages();
};
showPassages();

const rejectCount = document.getElementById("reject-count");
const allRejects = rejectCount.textContent;

document.getElementById("reject-filter")?.addEventListener("input", (event) => {
  const words = event.target.value.normalize().toLowerCase().split(/\s+/).filter(Boolean);
  let total = 0;
  for (const group of document.querySelectorAll("#rejects details")) {
    let count = 0;
    for (const row of group.querySelectorAll("li")) {
      const text = `${group.dataset.reason} ${row.textContent}`.normalize().toLowerCase();
      row.hidden = !words.every((word) => text.includes(word));
      count += !row.hidden;
    }
    group.hidden = !count;
    group.open ||= words.length > 0;
    total += count;
  }
  rejectCount.textContent = words.length ? `${total} of ${allRejects}` : allRejects;
});
