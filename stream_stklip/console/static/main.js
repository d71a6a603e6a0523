// Asks the server what is new ten times a second, and draws it.

import { showHealth } from "./health.js";
import { Images } from "./images.js";
import { drawContrast, drawLightCurve, drawModes, drawSpectrum, drawTrack, listCandidates } from "./plots.js";
import { $, duration, known, number, write } from "./text.js";
import { getJson, getPart } from "./wire.js";

const TICK_MS = 100;
const LAG_STEP_MS = 250;
const UNREACHABLE_MS = 2000;

let run = { revisions: {} }; // what has been fetched of the present run
let meanings = null;
let answeredAt = performance.now();
let lagStep = 0;
const images = new Images(choose);
const pressed = (id) => $(id).ariaPressed === "true";
// Positions are shown as pixels of the whole array, as `report` gives them.
const corner = () => [run.result?.attrs.roi_x0 ?? 0, run.result?.attrs.roi_y0 ?? 0];

function choose(pixel) {
  run.clicked = pixel;
  drawImages();
}

// The best candidate is followed until the observer picks a pixel.
function chosen() {
  const best = run.analysis?.candidates[0];
  return run.clicked ?? (best?.secure ? [Math.round(best.x), Math.round(best.y)] : null);
}

function drawImages() {
  const { glance, result, analysis, saved } = run;
  const { raw, residual, average, calibrated, snr } = images.panels;
  const attrs = result?.attrs ?? {};
  const frame = (part) => (part ? `#${part.frame_index}` : "");
  if (result?.images.mean) {
    raw.show("Raw mean", "", result.images.mean);
    if (saved) residual.show("Residual frame", frame(saved), saved.images.residual);
    else residual.show("KLIP average", "no lags", result.images.klip_mean);
  } else {
    raw.show("Raw frame", frame(glance), glance?.images.raw);
    // A frame beside a gap has no residual; the last one stays up, under its own number.
    if (glance?.images.residual.data.some(known)) run.projected = glance;
    residual.show("Residual frame", frame(run.projected), run.projected?.images.residual);
  }
  average.show("Running average", "", ((run.ended && result) || glance || result)?.images.average);
  calibrated.show("Calibrated", result ? duration(result.exposure_s) : "", result?.images.calibrated);
  snr.show("SNR", analysis ? `calibrated, ${duration(analysis.exposure_s)}` : "", analysis?.images.snr);
  images.marks = {
    star: known(attrs.center_x) ? [attrs.center_x, attrs.center_y] : null,
    resolution: attrs.resolution_px,
    plateScale: result?.plate_scale_mas,
    corner: corner(),
    hot: result?.images.hot,
    candidates: analysis?.candidates,
    chosen: chosen(),
  };
  images.draw();
}

function describeRun() {
  const { attrs, instrument, simulated, saved_frames: savedFrames } = run.result ?? {};
  const parts = attrs && [
    simulated && "simulated",
    instrument,
    `${number(attrs.bin_us / 1000)} ms frames`,
    `L = ${attrs.lags}`,
    `${attrs.modes} mode${attrs.modes === 1 ? "" : "s"}`,
    `λ/D ${number(attrs.resolution_px)} px`,
    attrs.derotated && "derotated",
  ];
  write($("#settings"), (parts ?? []).filter(Boolean).join("  ·  "));
  $("#saved").hidden = !savedFrames;
  $("#row").max = (savedFrames ?? 1) - 1;
}

function drawAll() {
  describeRun();
  drawImages();
  drawContrast(run.analysis);
  drawTrack(run.track, chosen(), corner());
  drawLightCurve(run.result);
  drawSpectrum(run.result);
  drawModes(run.result, lagStep, images.view);
}

// Fetch `name` if what it depends on has changed; say whether it had.
async function refresh(name, revision, fetcher) {
  if (run.revisions[name] === revision) return false;
  run[name] = await fetcher();
  run.revisions[name] = revision;
  return true;
}

async function update() {
  meanings ??= await getJson("meanings");
  const { watch, revisions, health } = await getJson("now");
  answeredAt = performance.now();
  showHealth(health, meanings);
  const news = {};
  if (!pressed("#hold") && !document.hidden) {
    news.run = watch !== run.watch;
    if (news.run) run = { watch, revisions: {} };
    run.ended = health.status === "ended";
    for (const [part, revision] of Object.entries(revisions)) {
      news[part] = await refresh(part, revision, () => getPart(part));
    }
  }
  const [pixel, row] = [chosen(), $("#row").value];
  if (pixel && watch === run.watch) {
    const path = `track?x=${pixel[0]}&y=${pixel[1]}`;
    news.track = await refresh("track", `${path} ${run.revisions.analysis}`, () => getJson(path).catch(() => null));
  }
  if (run.result?.saved_frames) news.saved = await refresh("saved", row, () => getPart(`saved?row=${row}`));
  if (news.run || news.analysis) listCandidates(run.analysis, corner(), choose);
  if (news.run || news.result || news.analysis || news.track) drawAll();
  else if (news.glance || news.saved) drawImages();
}

async function keepUpdating() {
  const began = performance.now();
  let pause = TICK_MS;
  try {
    await update();
  } catch (error) {
    console.warn(error);
    pause = 5 * TICK_MS;
  }
  setTimeout(keepUpdating, began + pause - performance.now());
}

function toggle(id, act) {
  $(id).onclick = () => {
    $(id).ariaPressed = String(!pressed(id));
    act();
  };
}

toggle("#hold", () => write($("#hold"), pressed("#hold") ? "Held" : "Hold"));
toggle("#light", () => {
  document.documentElement.classList.toggle("light", pressed("#light"));
  drawAll();
});
$("#fit").onclick = () => images.fit();
for (const id of ["#stretch", "#range", "#span"]) $(id).onchange = drawAll;
new ResizeObserver(drawAll).observe($("#plots"));
// On its own timer, so that a request that hangs raises the alarm too. Hidden tabs' timers run rarely.
let checkedAt = performance.now();
setInterval(() => {
  if (checkedAt - answeredAt > UNREACHABLE_MS && (!document.hidden || checkedAt - answeredAt > 90000)) showHealth(null);
  checkedAt = performance.now();
  if (!document.hidden && !pressed("#hold")) drawModes(run.result, ++lagStep, images.view);
}, LAG_STEP_MS);
keepUpdating();
