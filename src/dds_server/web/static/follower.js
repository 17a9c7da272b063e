// Follows the last seconds by the server's clock, in rounds. One ends before the next starts, and a hidden tab has none.

import { ask } from "./page.js";
import { SECOND } from "./times.js";

export const LONGEST = 86400; // seconds
const SHORTEST_PAUSE = SECOND;
const USUAL_LONGEST_PAUSE = 4 * SECOND;
const LONGEST_PAUSE = 30 * SECOND;
const PATIENCE = 5 * SECOND;

export class Follower {
  seconds = 0;
  isBusy = false;

  // `slide` does a round's work for a span. `aged` is given the server's time, and what keeps the page from being current.
  constructor({ slide, aged }) {
    Object.assign(this, { slide, aged });
    document.addEventListener("visibilitychange", () => this.round());
    setInterval(() => this.showAge(), SECOND / 2);
  }

  // Follows the last so many seconds. With 0, it stops.
  follow(seconds) {
    this.seconds = seconds;
    this.wish = Symbol();
    this.round();
  }

  showAge() {
    if (!this.seconds) return;
    const isLate = this.isBusy && performance.now() - this.started > PATIENCE;
    this.aged(performance.now() + this.origin, isLate ? "the server has not answered yet" : this.failure);
  }

  async round() {
    if (this.isBusy || !this.seconds || document.hidden) return;
    clearTimeout(this.timer);
    const { wish } = this;
    const isWanted = () => wish === this.wish;
    Object.assign(this, { isBusy: true, started: performance.now() });
    try {
      const clock = await ask("/parameters/clock.json", {});
      this.failure = clock.error;
      if (!clock.error) this.origin = Date.parse(clock.now) - performance.now();
      if (!clock.error && isWanted()) await this.slide(this.span(clock), isWanted);
    } finally {
      this.isBusy = false;
      this.timer = setTimeout(() => this.round(), isWanted() ? this.pause() : 0);
    }
    this.showAge();
  }

  // Works out the span to show, which ends with the step that holds the present.
  span({ now, steps }) {
    const step = Math.ceil((this.seconds * SECOND) / steps);
    const before = (Math.floor(Date.parse(now) / step) + 1) * step;
    return { since: before - steps * step, before };
  }

  // A long span changes slowly, and a server that took long gets as long a rest.
  pause() {
    const usual = Math.min((this.seconds * SECOND) / 900, USUAL_LONGEST_PAUSE);
    return Math.min(Math.max(SHORTEST_PAUSE, usual, performance.now() - this.started), LONGEST_PAUSE);
  }
}
