// The fleet's timeline: a row for each PMU, and a bar for each run of cells in one state.

import { byId, dated, element } from "./dom.js";

const WORDS = { s: "sound", p: "partly judged", u: "not judged", f: "faulty" };
let shown = "";

export function drawTimeline(state) {
  const text = JSON.stringify(state);
  if (text === shown || !state.rows.length) return;
  shown = text;
  const at = (cell) => dated(state.start_ms + cell * state.cell_ms);
  const faultyFirst = [...state.rows].sort((one, other) => other.cells.includes("f") - one.cells.includes("f"));
  const parts = faultyFirst.flatMap(({ label, cells }) => {
    const row = element("div", "", "cells");
    for (const { 0: run, index } of cells.matchAll(/(.)\1*/g)) {
      const bar = element("span", "", run[0]);
      bar.style.flexGrow = run.length;
      bar.title = `${WORDS[run[0]]}: ${at(index)} to ${at(index + run.length)}`;
      row.append(bar);
    }
    return [Object.assign(element("span", label), { title: label }), row];
  });
  byId("timeline").replaceChildren(...parts);
  const count = state.rows[0].cells.length;
  byId("ticks").replaceChildren(...[0, count / 2, count].map((cell) => element("small", at(cell).slice(5, 16))));
}
