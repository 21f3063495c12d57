// The four plots. Plotly reads markup in its labels, so it is never given a station's name.

// Okabe and Ito's colours, which the colour-blind can tell apart, with brown for their yellow.
export const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c613c"];
const CONFIG = { displayModeBar: false, responsive: true };
const colours = new Map();

export const colourOf = (station) => colours.get(station);

/** A station keeps its colour for as long as it is plotted. */
export function assignColours(stations) {
  for (const station of colours.keys()) if (!stations.includes(station)) colours.delete(station);
  for (const station of stations) {
    const taken = [...colours.values()];
    if (!colours.has(station)) colours.set(station, COLOURS.find((colour) => !taken.includes(colour)));
  }
}

// As text without a zone, since Plotly would show a number in the browser's own time zone.
const utc = (ms) => new Date(ms).toISOString().slice(0, -1);

function line(station, { x, y }) {
  return { x: x.map(utc), y, mode: "lines", hoverinfo: "x+y", line: { color: colourOf(station), width: 1.3 } };
}

/** A closed shape for each run of known values. */
function band(station, { x, y, band: half }) {
  const outline = [];
  for (let start = 0, end = 0; end <= y.length; end++) {
    if (end < y.length && y[end] !== null) continue;
    const run = Array.from({ length: end - start }, (_, step) => start + step);
    outline.push(...run.map((at) => [utc(x[at]), y[at] + half[at]]));
    outline.push(...run.reverse().map((at) => [utc(x[at]), y[at] - half[at]]), [null, null]);
    start = end + 1;
  }
  return {
    x: outline.map(([time]) => time), y: outline.map(([, value]) => value),
    mode: "none", fill: "toself", fillcolor: `${colourOf(station)}26`, hoverinfo: "skip",
  };
}

function draw(id, traces, range) {
  const layout = {
    margin: { l: 58, r: 10, t: 6, b: 24 }, showlegend: false, font: { size: 11 },
    xaxis: { type: "date", tickformat: "%H:%M:%S", hoverformat: "%H:%M:%S.%L", nticks: 6, range },
    yaxis: { zeroline: false, exponentformat: "none", automargin: true },
  };
  Plotly.react(id, traces, layout, CONFIG);
}

export function drawPlots({ series, range_ms }) {
  for (const id of ["frequency", "magnitude", "angle"]) {
    draw(id, series.map((each) => line(each.station, each[id])), range_ms.map(utc));
  }
  const first = Math.min(range_ms[0], ...series.flatMap((each) => each.clock.x.slice(0, 1)));
  const traces = [band, line].flatMap((trace) => series.map((each) => trace(each.station, each.clock)));
  draw("clock", traces, [first, range_ms[1]].map(utc));
}
