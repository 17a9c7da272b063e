// The row of event marks above the plots. A mark stands for events that lie close together, and leads to their list.

import { LEFT, RIGHT } from "./chart.js";
import { byId, count } from "./page.js";
import { Pieces } from "./pieces.js";
import { iso, readable, SECOND } from "./times.js";

const ROOM = 24; // pixels for each mark
const MOST = 200;

function words({ named, count: all }) {
  const lines = named.map(({ time, text }) => `${readable(Date.parse(time))} ${text}`);
  if (all > named.length) lines.push(`and ${count(all - named.length)} more`);
  return lines.join("\n");
}

export class Marks {
  pieces = new Pieces();
  links = new Map();
  // For each mark, its link and the time and severity of its worst event.
  events = [];

  // `changed` is called when there are new marks.
  constructor(view, changed) {
    Object.assign(this, { view, changed });
    Object.assign(byId("marks").style, { left: `${LEFT}px`, right: `${RIGHT}px` });
    const row = byId("events");
    for (const type of ["pointerover", "pointerleave", "focusin", "focusout"]) {
      row.addEventListener(type, () => this.explain());
    }
    addEventListener("keydown", ({ key }) => {
      if (key === "Escape") byId("mark-text").hidden = true;
    });
  }

  get width() {
    return Math.max((byId("plots").querySelector(".plot")?.clientWidth ?? 0) - LEFT - RIGHT, ROOM);
  }

  async load() {
    const query = { ...this.view.query, most: Math.min(Math.floor(this.width / ROOM), MOST) };
    this.asked = query;
    const found = await this.pieces.ask("/parameters/marks.json", query);
    if (this.asked !== query) return;
    const note = found.error
      ? `Events could not be had, so marks may be missing: ${found.error}.`
      : found.note && `${found.note}. Zoom in to see them.`;
    if (byId("marks-note").textContent !== note) {
      Object.assign(byId("marks-note"), { textContent: note, hidden: !note });
    }
    if (!found.error) this.show(found.pieces, found.lowest, this.view.length / query.most);
  }

  // Links that are still wanted stay where they are, and so keep the focus.
  show(marks, lowest, reach) {
    const earlier = this.links;
    this.links = new Map(marks.map(({ slot }) => [slot, earlier.get(slot) ?? document.createElement("a")]));
    for (const [slot, link] of earlier) {
      if (!this.links.has(slot)) link.remove();
    }
    this.events = marks.map((mark, place) => {
      const link = this.links.get(mark.slot);
      const [{ time, severity }] = mark.named;
      const since = Math.floor((Date.parse(mark.first) - reach) / SECOND) * SECOND;
      const before = Math.floor((Date.parse(mark.last) + reach) / SECOND + 1) * SECOND;
      link.href = `/events?${new URLSearchParams({ since: iso(since), before: iso(before), severity: lowest })}`;
      link.className = `severity${severity}${mark.count > 1 ? " several" : ""}`;
      link.text = severity;
      link.ariaLabel = words(mark);
      if (!link.isConnected) byId("marks").insertBefore(link, byId("marks").children[place] ?? null);
      return { link, time: Date.parse(time), severity };
    });
    byId("events").hidden = !marks.length;
    this.place();
    this.changed();
    if (!byId("mark-text").hidden) this.explain();
  }

  // A mark that would cover the one before it moves to the right.
  place() {
    const { view, width } = this;
    let free = 0;
    for (const { link, time } of this.events) {
      const x = Math.max(((time - view.since) / view.length) * width, free);
      link.hidden = time < view.since || time >= view.before || x > width + ROOM;
      link.style.left = `${(100 * x) / width}%`;
      if (!link.hidden) free = x + ROOM;
    }
  }

  // Shows the words of the mark that has the pointer or the focus. They stay while the pointer is on them.
  explain() {
    const text = byId("mark-text");
    const row = byId("events");
    const link = row.querySelector("a:hover") ?? row.querySelector("a:focus");
    if (text.matches(":hover")) return;
    text.hidden = !link;
    if (!link) return;
    text.textContent = link.ariaLabel;
    const middle = byId("marks").offsetLeft + link.offsetLeft;
    text.style.left = `${Math.max(0, Math.min(middle - text.offsetWidth / 2, row.clientWidth - text.offsetWidth))}px`;
  }
}
