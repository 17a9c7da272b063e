// One parameter's panel: its plot, what the pointer is on, and zooming by a drag.

import { Chart, LEFT, RIGHT } from "./chart.js";
import { count, fromTemplate } from "./page.js";
import { written } from "./scale.js";
import { readable } from "./times.js";

const SHORTEST_DRAG = 4;

export class Plot {
  // `pointed` is given the time under the pointer, or null.
  constructor(name, view, { remove, pointed }) {
    Object.assign(this, { name, view, element: fromTemplate("panel") });
    this.part("h2").textContent = name;
    this.part(".remove").setAttribute("aria-label", `Remove ${name}`);
    this.part(".remove").addEventListener("click", remove);
    this.part(".plot").setAttribute("aria-label", `Plot of ${name}`);
    const over = this.part(".over");
    Object.assign(over.style, { left: `${LEFT}px`, right: `${RIGHT}px` });
    over.addEventListener("pointermove", (event) => pointed(view.timeAt(over, event)));
    over.addEventListener("pointerleave", () => pointed(null));
    view.takeWheel(over);
    this.takeDrags(over);
  }

  part(selector) {
    return this.element.querySelector(selector);
  }

  get pixels() {
    return Math.max(50, this.part(".plot").clientWidth - LEFT - RIGHT);
  }

  // Puts a marker over a span of time, or hides it.
  mark(selector, from = null, to = from) {
    const percent = (length) => `${(100 * length) / this.view.length}%`;
    this.part(selector).hidden = from === null;
    Object.assign(this.part(selector).style, { left: percent(from - this.view.since), width: percent(to - from) });
  }

  takeDrags(over) {
    let start = null;
    const span = (end) => [start, end].map((event) => this.view.timeAt(over, event)).sort((one, other) => one - other);
    over.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      start = event;
      over.setPointerCapture(event.pointerId);
    });
    over.addEventListener("pointermove", (event) => start && this.mark(".selection", ...span(event)));
    over.addEventListener("pointerup", (event) => {
      if (start && Math.abs(event.clientX - start.clientX) >= SHORTEST_DRAG) this.view.show(...span(event));
    });
    over.addEventListener("lostpointercapture", () => {
      start = null;
      this.mark(".selection");
    });
  }

  // Until new data comes, what there is follows the view.
  follow() {
    this.chart?.draw();
  }

  show(found) {
    this.found = found.error ? null : found;
    this.chart = this.found && new Chart(this.part("canvas"), this.view, found, this.pixels + LEFT + RIGHT);
    this.part("canvas").hidden = !this.found;
    this.part(".notes").textContent = found.error ?? found.notes.join(". ");
    if (this.found) this.part(".about").textContent = found.description + (found.unit ? ` (${found.unit})` : "");
    this.follow();
    this.point(null);
  }

  text(value) {
    const { is_time, unit, min, max } = this.found;
    if (is_time) return readable(value * 1000);
    const step = Math.max(...max) / 100 - Math.min(...min) / 100;
    return `${Number.isSafeInteger(value) ? value : written(value, step, step ? 7 : 15)} ${unit}`.trim();
  }

  summary() {
    const { samples, invalid, min, max } = this.found;
    const range = samples && min ? `, from ${this.text(Math.min(...min))} to ${this.text(Math.max(...max))}` : "";
    if (!samples && !invalid) return "No samples in this span.";
    return `${count(samples)} samples${range}${invalid ? `; ${count(invalid)} more are invalid or missing` : ""}.`;
  }

  // Says what the samples nearest to a time are.
  near(time) {
    const { found } = this, distance = (pixel) => Math.abs(found.first[pixel] + found.last[pixel] - 2 * time);
    const pixel = found.first.reduce((best, _, other) => (distance(other) < distance(best) ? other : best), 0);
    const values = found.states
      ? found.seen[pixel].map((state) => found.states[state]).join(", ")
      : [...new Set([found.min[pixel], found.max[pixel]])].map((value) => this.text(value)).join(" to ");
    return `${readable(found.first[pixel])}: ${values}${found.count[pixel] > 1 ? ` (${count(found.count[pixel])} samples)` : ""}`;
  }

  point(time) {
    this.mark(".cursor", time);
    const text = this.found && (time !== null && this.found.samples ? this.near(time) : this.summary());
    this.part(".readout").textContent = text ?? "";
  }
}
