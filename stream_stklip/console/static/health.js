// The status, the alarm, the figures and the losses.

import { $, count, duration, element, known, write } from "./text.js";

const BEHIND_S = 1;
const RISING_MS = 5000;
// Counts that a healthy run has too.
const EXPECTED = new Set(["photons_masked", "photons_outside_roi", "photons_out_of_band", "packets_reordered"]);
const NOT_LOSSES = new Set(["photons_received", "photons_binned", "frames_valid", "frames", "refreshes"]);
const NEAREST_ROW = { missed: "packets", feed: "packets", watermarks: "photons" };

const chips = new Map();
let shownWarnings = "";
let finished = false; // then a console that closes is no emergency

function verdict(health) {
  if (!health && finished) return ["Run ended; console closed", ""];
  if (!health) return ["No console", "alarm", "CONSOLE UNREACHABLE: this page is not updating. Reconnecting…"];
  const { status, source, shedding } = health;
  if (status === "processor_stale") {
    return ["Processor stale", "alarm", `PROCESSOR STALE: nothing from it for ${duration(health.processor_silent_s)}`];
  }
  if (status === "feed_stale") {
    return ["Feed stale", "alarm", `FEED STALE: nothing from the camera for ${duration(health.feed_silent_s)}`];
  }
  if (status === "connecting") {
    return ["Connecting", "warn", health.processor_silent_s > 10 ? `NO PROCESSOR at ${source} yet` : ""];
  }
  if (status === "waiting") return ["Waiting for the feed", "warn"];
  if (status !== "running") return [status === "file" ? "Result file" : "Run ended", ""];
  if (shedding.length) return [`Overloaded: shedding ${shedding.join(", ")}`, "warn"];
  return health.lag_s > BEHIND_S ? ["Falling behind", "warn"] : ["Live", "good"];
}

function layOutLosses(names, meanings) {
  const rows = { photons: "Photons", packets: "Packets", frames: "Frames" };
  for (const [kind, title] of Object.entries(rows)) {
    rows[kind] = element("div");
    rows[kind].append(element("b", title));
  }
  chips.clear();
  const kindOf = (name) => name.split("_")[0];
  // Each row has its own kind first, then the events that are nearest to it.
  for (const name of [...names].sort((a, b) => (kindOf(b) in rows) - (kindOf(a) in rows))) {
    const own = kindOf(name) in rows;
    const node = Object.assign(element("span"), { id: name, title: meanings[name] ?? name });
    rows[own ? kindOf(name) : (NEAREST_ROW[kindOf(name)] ?? "frames")].append(node);
    chips.set(name, { node, label: name.split("_").slice(own ? 1 : 0).join(" ") });
  }
  $("#losses").replaceChildren(...(names.length ? Object.values(rows) : []));
}

function showLosses(counters, meanings) {
  const names = Object.keys(counters).filter((name) => !NOT_LOSSES.has(name));
  if (names.length !== chips.size || !names.every((name) => chips.has(name))) layOutLosses(names, meanings);
  for (const [name, chip] of chips) {
    if (counters[name] > chip.value) chip.roseAt = performance.now();
    chip.value = counters[name];
    const worry = performance.now() - chip.roseAt < RISING_MS ? "rising" : "warn";
    chip.node.className = !chip.value ? "" : EXPECTED.has(name) ? "some" : worry;
    write(chip.node, `${chip.label} ${count(chip.value)}`);
  }
}

function showWarnings(warnings) {
  if (JSON.stringify(warnings) === shownWarnings) return;
  shownWarnings = JSON.stringify(warnings);
  write($("#warnings figcaption span"), warnings.length ? String(warnings.length) : "none");
  $("#warnings ul").replaceChildren(...warnings.map((text) => element("li", text)).reverse());
}

// `health` is null when the console's own server does not answer.
export function showHealth(health, meanings) {
  const [status, tone, alarm = ""] = verdict(health);
  write($("#status"), status);
  $("#status").className = tone;
  write($("#alarm"), alarm);
  $("#alarm").hidden = !alarm;
  document.body.classList.toggle("stale", tone === "alarm");
  if (health) write($("#target"), health.target || health.source);
  document.title = `${alarm ? `⚠ ${status} · ` : ""}${$("#target").textContent} · stream-stklip`;
  if (!health) return;
  finished = health.status === "ended";
  const noPhotons = health.status === "file" && !health.photon_rate_hz; // a cube of frames
  write($("#rate"), known(health.photon_rate_hz) && !noPhotons ? `${count(health.photon_rate_hz)}/s` : "–");
  write($("#lag"), duration(health.lag_s));
  $("#lag").className = health.lag_s > BEHIND_S ? "warn" : "";
  write($("#basis-age"), duration(health.basis_age_s));
  write($("#variance"), known(health.variance_removed) ? `${(100 * health.variance_removed).toFixed(1)}%` : "–");
  write($("#data"), duration(health.data_s));
  showLosses(health.counters, meanings);
  showWarnings([...health.warnings, ...(health.problem ? [health.problem] : [])]);
}
