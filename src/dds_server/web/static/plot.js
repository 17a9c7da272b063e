// One parameter's plot. The server gives, for each pixel, its first, last, lowest and highest value, or its states.

import { count, fromTemplate } from "./page.js";
import { readable, ticks } from "./times.js";

const AXIS = 84;
const BANDS = ["#4a8bd6", "#e08a1e", "#3d9c62", "#c2569b", "#8a6fd1", "#2aa5ad", "#a8883a"];
let pressed; // the plot on which a drag began; the others are only told of it

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
const short = (value) => String(Number.isInteger(value) ? value : Number(value.toPrecision(7)));

// The line through each pixel's values. A null breaks it.
function line(found) {
  const times = [], values = [];
  const add = (time, value) => (times.push(time), values.push(value));
  found.first.forEach((first, pixel) => {
    if (found.break[pixel]) add(first, null);
    add(first, found.opening[pixel]);
    if (found.count[pixel] === 1) return;
    const last = found.last[pixel];
    if (found.min) [found.min[pixel], found.max[pixel]].forEach((value) => add((first + last) / 2, value));
    add(last, found.closing[pixel]);
  });
  return [times, values];
}

// A state holds until the next sample, unless a gap comes first.
function drawBands(chart, found) {
  const { ctx, bbox } = chart, height = (0.7 * bbox.height) / found.states.length;
  const band = (state, from, to) => {
    const [left, right] = [from, to].map((time) => chart.valToPos(time, "x", true));
    ctx.fillStyle = BANDS[state % BANDS.length];
    ctx.fillRect(Math.floor(left), chart.valToPos(state, "y", true) - height / 2, Math.max(Math.ceil(right - left) + 1, 2), height);
  };
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  found.seen.forEach((states, pixel) => {
    for (const state of states) band(state, found.first[pixel], found.last[pixel]);
    if (found.break[pixel + 1] === 0) band(found.closing[pixel], found.last[pixel], found.first[pixel + 1]);
  });
  ctx.restore();
}

export class Plot {
  constructor(name, view, remove) {
    Object.assign(this, { name, view, element: fromTemplate("panel") });
    this.part("h2").textContent = name;
    this.part(".remove").setAttribute("aria-label", `Remove ${name}`);
    this.part(".remove").addEventListener("click", remove);
    this.part(".plot").setAttribute("aria-label", `Plot of ${name}`);
  }

  part(selector) {
    return this.element.querySelector(selector);
  }

  get pixels() {
    return Math.max(50, this.part(".plot").clientWidth - AXIS);
  }

  // Until new data comes, what there is follows the view.
  follow() {
    this.chart?.setScale("x", { min: this.view.since, max: this.view.before });
  }

  show(found) {
    this.found = found.error ? null : found;
    this.chart?.destroy();
    this.chart = null;
    this.part(".notes").textContent = found.error ?? found.notes.join(". ");
    this.part(".readout").textContent = "";
    if (found.error) return;
    this.part(".about").textContent = found.description + (found.unit ? ` (${found.unit})` : "");
    this.chart = new uPlot(this.options(found), line(found), this.part(".plot"));
    this.chart.over.addEventListener("mousedown", () => (pressed = this));
    this.view.takeWheel(this.chart.over);
    this.follow();
    this.readOut();
  }

  text(value) {
    const { is_time, unit } = this.found;
    return is_time ? readable(value * 1000) : `${short(value)} ${unit}`.trim();
  }

  summary() {
    const { samples, invalid, min, max } = this.found;
    const range = samples && min ? `, from ${this.text(Math.min(...min))} to ${this.text(Math.max(...max))}` : "";
    if (!samples && !invalid) return "No samples in this span.";
    return `${count(samples)} samples${range}${invalid ? `; ${count(invalid)} more are invalid or missing` : ""}.`;
  }

  readOut() {
    const { found, chart } = this, left = chart?.cursor.left ?? -1;
    let text = this.summary();
    if (left >= 0 && found.samples) {
      const time = chart.posToVal(left, "x"), distance = (pixel) => Math.abs(found.first[pixel] + found.last[pixel] - 2 * time);
      const pixel = found.first.reduce((best, _, other) => (distance(other) < distance(best) ? other : best), 0);
      const values = found.states
        ? found.seen[pixel].map((state) => found.states[state]).join(", ")
        : [...new Set([found.min[pixel], found.max[pixel]])].map((value) => this.text(value)).join(" to ");
      text = `${readable(found.first[pixel])}: ${values}${found.count[pixel] > 1 ? ` (${count(found.count[pixel])} samples)` : ""}`;
    }
    this.part(".readout").textContent = text;
  }

  options(found) {
    const { states } = found, view = this.view, width = this.part(".plot").clientWidth;
    const look = { stroke: colour("--quiet"), grid: { stroke: colour("--line"), width: 1 }, ticks: { show: false } };
    const marks = () => ticks(view.since, view.before, (width - AXIS) / 80);
    const clipped = (text) => (text.length > 11 ? `${text.slice(0, 10)}…` : text);
    const number = (value) => (short(value).length > 10 ? value.toExponential(3) : short(value));
    const valueAxis = states
      ? { splits: () => states.map((_, state) => state), values: () => states.map(clipped), grid: { show: false } }
      : { values: (_, splits) => splits.map(found.is_time ? (value) => readable(value * 1000).slice(11, 19) : number) };
    const isAlone = (values, index) => values[index] !== null && (values[index - 1] ?? null) === null && (values[index + 1] ?? null) === null;
    return {
      width,
      height: states ? 50 + 22 * Math.max(states.length, 1) : 200,
      padding: [8, 40, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, sync: { key: "plots" }, drag: { setScale: false, dist: 4 }, bind: { dblclick: () => null } },
      scales: { x: { time: false }, y: states ? { range: [-0.5, states.length - 0.5], dir: -1 } : {} },
      axes: [
        { ...look, size: 30, splits: () => marks().map((mark) => mark.time), values: () => marks().map((mark) => mark.label) },
        { ...look, size: AXIS, ...valueAxis },
      ],
      series: [
        {},
        states
          ? { paths: () => null, points: { show: false } }
          : {
              stroke: colour("--data"),
              width: 1.5,
              points: {
                size: 5,
                fill: colour("--data"),
                filter: (chart, _, areFew) => (areFew ? null : [...chart.data[1].keys()].filter((index) => isAlone(chart.data[1], index))),
              },
            },
      ],
      hooks: {
        draw: [(chart) => states?.length && drawBands(chart, found)],
        setCursor: [() => this.readOut()],
        setSelect: [
          (chart) => {
            const { left, width } = chart.select;
            chart.setSelect({ width: 0 }, false);
            if (width > 0 && pressed === this) view.show(chart.posToVal(left, "x"), chart.posToVal(left + width, "x"));
          },
        ],
      },
    };
  }
}
