// The chosen rows and span. They live in the URL, and fill in the form at the foot of the page.

import { byId, inUrl, putInUrl } from "./page.js";
import { iso, parse, SECOND } from "./times.js";

const toSecond = (time) => Math.round(time / SECOND) * SECOND;

// Lists the APIDs of a source such as 256,260-264. Any other source is its own only member.
export function members(source) {
  if (!/^\d[\d,-]*$/.test(source)) return source ? [source] : [];
  return source.split(",").flatMap((part) => {
    const [first, last = first] = part.split("-").map((apid) => Math.min(Number(apid), 2047));
    return Array.from({ length: last - first + 1 }, (_, step) => String(first + step));
  });
}

// Writes sources as one, with runs of APIDs as ranges. It is the reverse of `members`.
function together(sources) {
  if (sources.length < 2) return sources.join();
  const runs = [];
  for (const apid of sources.map(Number).sort((a, b) => a - b)) {
    if (runs.at(-1)?.at(-1) === apid - 1) runs.at(-1)[1] = apid;
    else runs.push([apid]);
  }
  return runs.map((run) => run.join("-")).join(",");
}

export class Choice {
  // With rows and no span of its own, the span is the view's.
  constructor(view, lanes) {
    Object.assign(this, { view, lanes, sources: new Set(), anchor: NaN, head: NaN });
  }

  get hasSpan() {
    return Math.abs(this.head - this.anchor) > 0;
  }

  get span() {
    return this.hasSpan
      ? [Math.min(this.anchor, this.head), Math.max(this.anchor, this.head)]
      : [this.view.since, this.view.before];
  }

  has(lane) {
    return members(lane.source).every((source) => this.sources.has(source));
  }

  // Only APIDs can be asked for together. Rows that are ticked stay if the drag starts in one of them.
  set(lanes, anchor, head, keep = false) {
    const [first] = lanes;
    const chosen = first.isApid ? lanes.filter((lane) => lane.isApid) : [first];
    this.sources = new Set([...(keep ? this.sources : []), ...chosen.flatMap((lane) => members(lane.source))]);
    Object.assign(this, { anchor: toSecond(anchor), head: toSecond(head) });
    this.draw();
  }

  tick(lane, wanted) {
    const apids = [...this.sources].filter((source) => /^\d+$/.test(source) && source !== lane.source);
    this.sources = new Set(wanted ? [...apids, lane.source] : apids);
    this.keep();
  }

  clear() {
    Object.assign(this, { sources: new Set(), anchor: NaN, head: NaN });
    this.keep();
  }

  takeFromUrl() {
    const query = inUrl();
    Object.assign(this, {
      sources: new Set(members(query.get("rows") ?? "")),
      anchor: parse(query.get("from")),
      head: parse(query.get("to")),
    });
    this.draw();
    byId("choice").hidden = !this.sources.size;
  }

  keep() {
    const [from, to] = this.hasSpan && this.sources.size ? this.span.map(iso) : [null, null];
    putInUrl({ rows: together([...this.sources]) || null, from, to }, false);
    this.draw();
    byId("choice").hidden = !this.sources.size;
  }

  draw() {
    const { view } = this;
    const percent = (time) => `${(100 * time) / view.length}%`;
    if (!view.length) return;
    const [since, before] = this.span;
    const cursor = Number.isNaN(this.head) ? null : this.head;
    for (const lane of this.lanes()) {
      const mark = lane.element.querySelector(".chosen");
      const isChosen = this.has(lane);
      if (lane.box) lane.box.checked = isChosen;
      mark.hidden = !isChosen || cursor === null;
      mark.style.left = percent((this.hasSpan ? since : cursor) - view.since);
      mark.style.width = percent(this.hasSpan ? before - since : 0);
    }
    byId("source").value = together([...this.sources]);
    byId("since").value = iso(since);
    byId("before").value = iso(before);
    byId("list").hidden = !this.lanes().some((lane) => this.has(lane) && lane.row.dataset.hasPackets);
  }
}
