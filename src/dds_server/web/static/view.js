// The span of time that a page shows. It lives in the URL, so reloading, Back and sharing keep it.

import { byId, inUrl, putInUrl, debounced } from "./page.js";
import { iso, parse, SECOND } from "./times.js";

const EARLIEST = Date.UTC(1900, 0);
const LATEST = Date.UTC(2200, 0);

export class View {
  // `moved` is called at once at each change, and `rested` when a change is over.
  constructor({ shortest, moved, rested, all }) {
    Object.assign(this, { shortest, moved, rested, since: NaN, before: NaN });
    this.afterTheWheel = debounced(() => this.rest());
    const actions = {
      in: () => this.zoom(0.5),
      out: () => this.zoom(2),
      earlier: () => this.pan(-0.5),
      later: () => this.pan(0.5),
      all,
    };
    for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
  }

  get length() {
    return this.before - this.since;
  }

  get query() {
    return { since: iso(this.since), before: iso(this.before) };
  }

  // Moves to the span that the URL names, and says whether it names one.
  takeFromUrl() {
    return this.move(parse(inUrl().get("since")), parse(inUrl().get("before")));
  }

  move(since, before) {
    if (!(since < before)) return false;
    const lacking = Math.max(0, this.shortest - (before - since)) / 2;
    const unit = before - since > 100 * SECOND || this.shortest >= SECOND ? SECOND : 1;
    since = Math.max(EARLIEST, Math.floor((since - lacking) / unit) * unit);
    before = Math.min(LATEST, Math.ceil((before + lacking) / unit) * unit);
    if (!(since < before)) return false;
    Object.assign(this, { since, before });
    this.moved();
    return true;
  }

  rest(step = true) {
    putInUrl({ ...this.query, last: null }, step);
    this.rested();
  }

  show(since, before, step = true) {
    if (this.move(since, before)) this.rest(step);
  }

  around(factor, fixed = this.since + this.length / 2) {
    return [fixed - (fixed - this.since) * factor, fixed + (this.before - fixed) * factor];
  }

  zoom(factor, fixed) {
    this.show(...this.around(factor, fixed));
  }

  pan(part) {
    this.show(this.since + part * this.length, this.before + part * this.length);
  }

  timeAt(element, event) {
    const box = element.getBoundingClientRect();
    return this.since + this.length * Math.min(1, Math.max(0, (event.clientX - box.left) / box.width));
  }

  // The wheel zooms about the pointer, and sideways it pans. Many turns are one step in the history.
  takeWheel(element) {
    const onWheel = (event) => {
      if (!this.length) return;
      event.preventDefault();
      const scale = (event.deltaMode ? 30 : 1) / 400;
      const turn = Math.max(-1, Math.min(1, event.deltaY * scale));
      const shift = this.length * event.deltaX * scale * 0.5;
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
        this.move(this.since + shift, this.before + shift);
      } else if (turn > 0 || this.length > this.shortest) {
        this.move(...this.around(2 ** turn, this.timeAt(element, event)));
      }
      this.afterTheWheel();
    };
    element.addEventListener("wheel", onWheel, { passive: false });
  }
}
