// One row's timeline: what the archive holds and lacks in the span that is shown.

import { ask, count } from "./page.js";
import { readable } from "./times.js";

// A part of the timeline is shaded by the first of these that its share of missing packets stays under.
const SHARES = [0.02, 0.2, 0.6, Infinity];
const UNKNOWN = SHARES.length;

function level(found, bin) {
  const lost = found.lost[bin];
  if (lost) return SHARES.findIndex((share) => lost / (lost + found.counts[bin]) < share);
  return found.unknown[bin] ? UNKNOWN : -1;
}

function inWords(found) {
  const percent = Math.floor(found.completeness * 10) / 10; // down, so that only a complete span shows 100
  const unsure = found.doubt || found.unknown.some(Boolean) ? "completeness unknown" : "";
  const figure = `${found.exact ? "" : "about "}${percent}% complete`;
  let verdict = figure;
  if (found.completeness === null) verdict = found.judged ? unsure : "zoom in to see gaps";
  return [`${count(found.held)} in view`, verdict].filter(Boolean).join(" · ");
}

export class Lane {
  constructor(element) {
    this.element = element;
    this.row = element.parentElement;
    this.source = element.dataset.source;
    this.svg = element.querySelector("svg");
    this.box = this.row.querySelector("input");
    this.isApid = Boolean(this.row.dataset.isApid);
  }

  // Until new figures come, the old picture follows the view.
  follow(view) {
    if (!this.found) return;
    const scale = this.found.counts.length / (this.before - this.since);
    this.svg.setAttribute("viewBox", `${(view.since - this.since) * scale} 0 ${view.length * scale} 100`);
  }

  // Asks for the figures of the view and draws them, unless the view and the archive's `state` are as before.
  async draw(view, state) {
    const { since, before } = view;
    const bins = Math.max(20, Math.min(600, Math.round(this.element.clientWidth / 3)));
    const mine = [since, before, bins, state].join();
    if (this.asked === mine) return;
    this.asked = mine;
    const found = await ask("/archive/coverage.json", { source: this.source, ...view.query, bins });
    if (this.asked !== mine) return;
    const remark = this.row.querySelector(".remark");
    const words = found.error ?? inWords(found);
    remark.textContent = words;
    remark.title = found.doubt || words;
    if (found.error) {
      this.asked = null;
      return;
    }
    Object.assign(this, { found, since, before });
    const most = Math.max(...found.counts);
    const bars = (bar) => found.counts.map(bar).join("");
    this.svg.querySelector(".data").setAttribute(
      "d",
      bars((held, bin) => (held ? `M${bin} 78h1v${-18 - 55 * Math.sqrt(held / most)}h-1z` : "")),
    );
    this.svg.querySelectorAll(".gap").forEach((path, own) => {
      path.setAttribute(
        "d",
        bars((_, bin) => (level(found, bin) === own ? `M${bin} 82h1v18h-1z` : "")),
      );
    });
    this.follow(view);
  }

  // Says what the part of the timeline at this time holds.
  readOut(time) {
    const { found, since, before } = this;
    if (!found || time < since || time >= before) return readable(Math.round(time));
    const width = (before - since) / found.counts.length;
    const bin = Math.floor((time - since) / width);
    const unit = width < 1000 ? 1 : 1000;
    const [start, end] = [bin, bin + 1].map((edge) => readable(Math.round((since + edge * width) / unit) * unit));
    const lost = found.lost[bin];
    const missing = lost && (lost < 1 ? "part of a gap" : `about ${count(Math.round(lost))} missing`);
    const holds = [`${count(found.counts[bin])} here`, missing, found.unknown[bin] && "a break of unknown size"];
    return [`${start} to ${end.replace(start.slice(0, 11), "")}`, holds.filter(Boolean).join(", "), found.doubt]
      .filter(Boolean)
      .join("\n");
  }
}
