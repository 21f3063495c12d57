// Asks for the state, and draws it.

import { byId, dated, element, setText } from "./dom.js";
import { drawPhasors } from "./phasors.js";
import { assignColours, colourOf, drawPlots } from "./plots.js";
import { drawTimeline } from "./timeline.js";

const POLL_MS = 500;
const TIMELINE_MS = 3000;
const PATIENCE_MS = 5000;
const hasPlotly = "Plotly" in window;
const rows = new Map();
let chosen = null; // until the user ticks a box, the server chooses what to plot
let paused = false;
let shown = null;
let shownEvents = "";
let span = "hour";
let timelineAt = -Infinity;
let changedAt = performance.now();

const fixed = (value, digits) => (value === null ? "–" : value.toFixed(digits).replace(/^-([0.]+)$/, "$1"));
const within = (value, half, digits) => (value === null ? "–" : `${fixed(value, digits)} ± ${fixed(half, digits)}`);

function loss({ frames_lost: lost, frames_received: received }) {
  return lost ? `${lost} (${((100 * lost) / (lost + received)).toPrecision(2)} %)` : "0";
}

function diagnosis({ diagnosis: text, frames_not_judged: count }) {
  return count ? `${text} ${count} frames were too late or too early to be judged.` : text;
}

function status({ status: name, fault_now, had_fault }) {
  const words = name.replace("_", " ");
  return fault_now ? `${words} (now)` : had_fault ? `${words} (over)` : words;
}

function flags({ sending, flags: raised, alarms }) {
  return sending ? [...alarms.map((each) => `${each} alarm`), ...raised].join(", ") : "silent";
}

const COLUMNS = [
  ["station", (pmu) => pmu.label],
  ["status", status],
  ["flags", flags],
  ["number", (pmu) => fixed(pmu.frequency_hz, 3)],
  ["number", (pmu) => fixed(pmu.volts === null ? null : pmu.volts / 1000, 3)],
  ["number", (pmu) => fixed(pmu.latency_ms, 1)],
  ["number", loss],
  ["number", (pmu) => within(pmu.clock_error_us, pmu.clock_band_us, 1)],
  ["number", (pmu) => within(pmu.skew_ppm, pmu.skew_sigma_ppm, 2)],
  ["number", (pmu) => fixed(pmu.judged_percent, 0)],
  ["diagnosis", diagnosis],
];

function newRow(pmu) {
  const row = element("tr");
  const box = Object.assign(element("input"), { type: "checkbox", ariaLabel: `Plot ${pmu.label}` });
  box.addEventListener("change", () => {
    chosen ??= new Set(shown.series.map((each) => each.station));
    if (box.checked) chosen.add(pmu.station);
    else chosen.delete(pmu.station);
  });
  row.append(element("td"), ...COLUMNS.map(([name]) => element("td", "", name)));
  row.cells[0].append(box);
  // On a phone each row is a card, and each figure has its own heading.
  document.querySelectorAll("th").forEach((heading, at) => (row.cells[at].dataset.heading = heading.textContent));
  return row;
}

function drawTable({ pmus, series, most_plotted }) {
  const plotted = chosen ?? new Set(series.map((each) => each.station));
  const present = new Set(pmus.map((pmu) => pmu.station));
  for (const [station, row] of rows) {
    if (present.has(station)) continue;
    row.remove();
    rows.delete(station);
    chosen?.delete(station);
  }
  pmus.forEach((pmu, place) => {
    if (!rows.has(pmu.station)) {
      rows.set(pmu.station, newRow(pmu));
      byId("pmus").insertBefore(rows.get(pmu.station), byId("pmus").rows[place] ?? null);
    }
    const row = rows.get(pmu.station);
    const box = row.querySelector("input");
    row.className = pmu.level;
    row.querySelector(".flags").classList.toggle("raised", !(pmu.sending && pmu.locked && pmu.valid) || pmu.alarms.length > 0);
    box.checked = plotted.has(pmu.station);
    box.disabled = !box.checked && plotted.size >= most_plotted;
    box.title = box.disabled ? `${most_plotted} are plotted at most: untick one first` : "";
    box.style.accentColor = colourOf(pmu.station) ?? "";
    COLUMNS.forEach(([, text], column) => setText(row.cells[column + 1], text(pmu)));
  });
}

function drawEvents({ events }) {
  const text = JSON.stringify(events);
  if (text === shownEvents) return;
  shownEvents = text;
  const items = events.map((event) => {
    const item = element("li", "", event.severity);
    item.append(element("time", dated(event.time)), " ", element("b", event.station), " ", event.text);
    return item;
  });
  byId("events").replaceChildren(...items);
}

function drawLegend({ pmus, series, angle_reference }) {
  const items = pmus.filter((pmu) => colourOf(pmu.station)).map((pmu) => {
    const item = element("li", pmu.label);
    item.style.borderColor = colourOf(pmu.station);
    return item;
  });
  byId("legend").replaceChildren(...items);
  setText(byId("reference"), angle_reference ? `degrees, against ${angle_reference}` : "degrees");
  const known = series.some((each) => each.clock.y.some((value) => value !== null));
  const caption = known ? "µs added since the start, with its band" : "needs a second PMU, or --frequency";
  setText(byId("clock-caption"), caption);
}

function draw(state) {
  shown = state;
  const count = (test) => state.pmus.filter(test).length;
  const faults = count((pmu) => pmu.level === "fault");
  const sending = `${count((pmu) => pmu.sending)} of ${state.pmus.length} PMUs sending`;
  const summary = `${sending}, ${faults} with a fault now, ${count((pmu) => pmu.level === "warning")} with a warning`;
  setText(byId("summary"), state.pmus.length ? summary : "Waiting for the first frames");
  setText(byId("time"), state.time_ms ? `${dated(state.time_ms)} UTC` : "");
  document.title = faults ? `(${faults}) pmu-hil watch` : "pmu-hil watch";
  for (const id of ["outages", "notes"]) byId(id).replaceChildren(...state[id].map((text) => element("li", text)));
  assignColours(state.series.map((each) => each.station));
  drawTable(state);
  drawEvents(state);
  drawLegend(state);
  drawPhasors(state);
  if (hasPlotly) drawPlots(state);
}

function warnIfStale(text) {
  setText(byId("stale"), text);
  byId("stale").hidden = !text;
  document.body.classList.toggle("stale", Boolean(text));
}

async function fetched(path) {
  try {
    const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function updateTimeline() {
  timelineAt = performance.now();
  const asked = span;
  const state = await fetched(`timeline/${asked}`);
  if (state && asked === span) drawTimeline(state);
}

async function poll() {
  try {
    if (paused) return;
    const query = new URLSearchParams(chosen ? [["chosen", "1"], ...[...chosen].map((name) => ["pmu", name])] : []);
    const state = await fetched(`state?${query}`);
    if (paused) return;
    if (!state) return warnIfStale("pmu-hil watch does not answer. This is the last state that it sent.");
    if (state.time_ms !== shown?.time_ms) changedAt = performance.now();
    const frozen = performance.now() - changedAt > PATIENCE_MS;
    warnIfStale(frozen ? "These figures have stopped changing. pmu-hil watch is held up." : "");
    draw(state);
    if (state.pmus.length && performance.now() - timelineAt > TIMELINE_MS) await updateTimeline();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

byId("pause").addEventListener("click", ({ target }) => {
  paused = !paused;
  target.ariaPressed = String(paused);
  target.textContent = paused ? "Paused: resume" : "Pause";
});
for (const button of byId("spans").children) {
  button.addEventListener("click", () => {
    span = button.value;
    for (const each of byId("spans").children) each.ariaPressed = String(each === button);
    updateTimeline();
  });
}
byId("phasor-station").addEventListener("change", () => drawPhasors(shown));
byId("plots").hidden = !hasPlotly;
byId("no-plots").hidden = hasPlotly;
poll();
