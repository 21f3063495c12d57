// One station's phasor diagram. Its largest voltage reaches the outer circle, and its largest current the inner.

import { byId, element, setText } from "./dom.js";
import { COLOURS } from "./plots.js";

const RADIUS = { voltage: 100, current: 65 };

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function arrow({ kind, size, angle_deg }, largest, colour) {
  const length = (RADIUS[kind] * size) / (largest || 1);
  const group = shape("g", { class: kind, transform: `rotate(${-angle_deg})`, stroke: colour, fill: colour });
  const neck = Math.max(length - 8, 0);
  group.append(shape("path", { d: `M0 0H${neck}` }), shape("polygon", { points: `${length},0 ${neck},4 ${neck},-4` }));
  return group;
}

function chooseAmong(series, pmus) {
  const select = byId("phasor-station");
  const plotted = pmus.filter((pmu) => series.some((each) => each.station === pmu.station));
  if (JSON.stringify(plotted.map((pmu) => pmu.station)) !== JSON.stringify([...select.options].map((it) => it.value))) {
    const before = select.value;
    select.replaceChildren(...plotted.map((pmu) => new Option(pmu.label, pmu.station, false, pmu.station === before)));
  }
  return series.find((each) => each.station === select.value);
}

export function drawPhasors({ series, pmus, angle_reference }) {
  const phasors = chooseAmong(series, pmus)?.phasors ?? [];
  const largest = (kind) => Math.max(...phasors.filter((each) => each.kind === kind).map((each) => each.size));
  const colour = (place) => COLOURS[place % COLOURS.length];
  const zero = Object.assign(shape("text", { x: 105, y: 4 }), { textContent: "0°" });
  byId("diagram").replaceChildren(
    ...Object.values(RADIUS).map((r) => shape("circle", { r })),
    shape("path", { class: "axes", d: "M-100 0H100M0 -100V100" }),
    zero,
    ...phasors.map((each, place) => arrow(each, largest(each.kind), colour(place))),
  );
  const items = phasors.map(({ name, kind, size, angle_deg }, place) => {
    const amount = kind === "voltage" ? `${(size / 1000).toFixed(3)} kV` : `${size.toFixed(1)} A`;
    const item = element("li", `${name}: ${amount} at ${(Math.round(10 * angle_deg) / 10 + 0).toFixed(1)}°`, kind);
    item.style.borderColor = colour(place);
    return item;
  });
  byId("channels").replaceChildren(...items);
  setText(byId("phasor-reference"), angle_reference ? `against ${angle_reference}; currents dashed` : "");
}
