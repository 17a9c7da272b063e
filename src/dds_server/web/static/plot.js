// One parameter's panel: its plot, what the pointer is on, and zooming by a drag.

import { Chart, clipped, LEFT, RIGHT } from "./chart.js";
import { count, fromTemplate, inUrl, staleAfter } from "./page.js";
import { Pieces } from "./pieces.js";
import { written } from "./scale.js";
import { iso, readable, SECOND, spoken } from "./times.js";

const SHORTEST_DRAG = 4;

export class Plot {
  // `pointed` is given the time under the pointer, or null. `events` gives those that are marked.
  constructor(name, view, { remove, pointed, events }) {
    Object.assign(this, {
      name,
      view,
      events,
      pieces: new Pieces(),
      pointedPart: null,
      element: fromTemplate("panel"),
    });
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
    over.addEventListener("pointermove", (event) => {
      if (start) this.mark(".selection", ...span(event));
    });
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
    this.chart?.draw(this.events());
  }

  show(found) {
    this.found = found.error ? null : found;
    this.chart = this.found && new Chart(this.part("canvas"), this.view, found, this.pixels + LEFT + RIGHT);
    this.part("canvas").hidden = !this.found;
    this.part(".notes").textContent = found.error ?? found.notes.join(". ");
    if (this.found) this.part(".about").textContent = found.description + (found.unit ? ` (${found.unit})` : "");
    this.nameStates(found.states ?? []);
    this.follow();
    this.point(this.pointedPart === null ? null : this.view.since + this.pointedPart * this.view.length);
  }

  // Names the states in full, if two of them have the same label on the axis.
  nameStates(states) {
    const areApart = new Set(states.map(clipped)).size === states.length;
    Object.assign(this.part(".states"), {
      textContent: areApart ? "" : `From the top: ${states.join(" · ")}`,
      hidden: areApart,
    });
  }

  // Takes a reply whose pixels are in pieces. After a failure, the picture stays as it was.
  showPieces(reply) {
    this.failure = reply.error;
    if (reply.error) return;
    const [legend, ...steps] = reply.pieces;
    const pixels = steps.flat();
    const columns = reply.columns.map((key, place) => [key, pixels.map((pixel) => pixel[place])]);
    this.show({ ...reply, ...legend, ...Object.fromEntries(columns) });
  }

  // Says how old the last sample is at `now` on the server's clock, and why the plot is not brought up to date.
  showAge(now, failure) {
    const followed = this.found?.pieces ? this.found : {};
    const last = followed.last?.at(-1);
    const isStale = !(now - last <= staleAfter() * SECOND);
    const sentences = [];
    failure ??= this.failure;
    if (failure) sentences.push(`Not up to date: ${failure}.`);
    if (last !== undefined) {
      const age = now - last > -SECOND ? `${spoken(now - last)} old` : `${spoken(now - last)} ahead`;
      sentences.push(`The last ${followed.invalid ? "valid " : ""}sample is ${age}${isStale ? ", stale" : ""}.`);
    } else if (followed.newest === null) {
      sentences.push("Waiting for its first packet.");
    }
    this.element.classList.toggle("stale", isStale || Boolean(failure));
    Object.assign(this.part(".age"), { textContent: sentences.join(" "), hidden: !sentences.length });
    this.showHint(now, followed);
  }

  // Says where the packets are, if they are not in view.
  showHint(now, { newest, samples }) {
    const { view } = this;
    const isAhead = newest?.time >= Math.max(view.before, now + 2 * SECOND);
    const isElsewhere = samples ? isAhead && newest.has_just_come : isAhead || newest?.time < view.since;
    this.part(".hint").hidden = !isElsewhere;
    if (!isElsewhere) return;
    const which = newest.has_just_come
      ? "Packets have arrived, but the newest is dated"
      : "The newest packet of its APIDs is dated";
    const distance = `${spoken(now - newest.time)} ${isAhead ? "ahead of" : "behind"} the server's clock`;
    this.part(".hint span").textContent =
      `${which} ${readable(Math.floor(newest.time / SECOND) * SECOND)}, ${distance}.`;
    const query = inUrl();
    const before = newest.time + view.length / 20;
    query.delete("last");
    query.set("since", iso(before - view.length));
    query.set("before", iso(before));
    this.part(".hint a").href = `?${query}`;
  }

  hideAge() {
    this.element.classList.remove("stale");
    this.part(".age").hidden = true;
    this.part(".hint").hidden = true;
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
    const lacking = invalid ? `; ${count(invalid)} more are invalid or missing` : "";
    return `${count(samples)} samples${range}${lacking}.`;
  }

  // Says what the samples nearest to a time are.
  near(time) {
    const { found } = this;
    const distance = (pixel) => Math.abs(found.first[pixel] + found.last[pixel] - 2 * time);
    const pixel = found.first.reduce((best, _, other) => (distance(other) < distance(best) ? other : best), 0);
    const values = found.states
      ? found.seen[pixel].map((state) => found.states[state]).join(", ")
      : [...new Set([found.min[pixel], found.max[pixel]])].map((value) => this.text(value)).join(" to ");
    const howMany = found.count[pixel] > 1 ? ` (${count(found.count[pixel])} samples)` : "";
    return `${readable(found.first[pixel])}: ${values}${howMany}`;
  }

  point(time) {
    this.pointedPart = time === null ? null : (time - this.view.since) / this.view.length;
    this.mark(".cursor", time);
    const text = this.found && (time !== null && this.found.samples ? this.near(time) : this.summary());
    this.part(".readout").textContent = text ?? "";
  }
}
