// Follows live values. Each second it asks for the latest ones, and then for the samples that have led up to them.

import { NO_VALUE, TooManySamples } from "./api.js";

const PAUSE = 1000;
const PATIENCE = 30_000;
/** How far a sample's time may be ahead of this clock. One that is dated years ahead must not hide all others. */
const AHEAD = 60_000;

export class Poller {
  #api;
  #onState;
  /** Each is { parameter, callback, seen, started }. `seen` is the time after which points are new, if known. */
  #subscriptions = new Set();

  /** After each poll, `onState` gets the error that spoiled it, or null. */
  constructor(api, onState) {
    this.#api = api;
    this.#onState = onState;
  }

  /** Calls back with each list of new points, until the function that it returns is called. */
  subscribe(parameter, callback) {
    const subscription = { parameter, callback, seen: null };
    subscription.started = this.#start(subscription).catch(this.#onState);
    this.#subscriptions.add(subscription);
    return () => this.#subscriptions.delete(subscription);
  }

  /** Waits until each subscription knows where it starts. History that is read after that leaves no hole before it. */
  started() {
    return Promise.all([...this.#subscriptions].map((one) => one.started));
  }

  async run() {
    while (true) {
      await new Promise((resolve) => setTimeout(resolve, PAUSE));
      if (this.#subscriptions.size > 0) {
        await this.#poll([...this.#subscriptions]).then(() => this.#onState(null), this.#onState);
      }
    }
  }

  #latest(subscriptions) {
    const parameters = subscriptions.map((one) => one.parameter);
    return this.#api.latest(parameters, Date.now() + AHEAD, AbortSignal.timeout(PATIENCE));
  }

  async #start(subscription) {
    const latest = await this.#latest([subscription]);
    subscription.seen ??= latest.get(subscription.parameter.name)?.utc ?? 0;
  }

  async #poll(subscriptions) {
    const latest = await this.#latest(subscriptions);
    const news = subscriptions
      .map((subscription) => ({ subscription, last: latest.get(subscription.parameter.name) }))
      .filter(({ subscription, last }) => last && last.utc !== subscription.seen);
    // Parameters of one packet have the same times, and so share a request.
    const groups = Map.groupBy(news, ({ subscription, last }) => `${subscription.seen} ${last.utc}`);
    const faults = [];
    for (const group of groups.values()) {
      await this.#catchUp(group).catch((error) => faults.push(error));
    }
    if (faults.length > 0) {
      throw faults[0];
    }
  }

  /** Delivers what has come since the last poll. After a failure, the next poll asks for the same samples again. */
  async #catchUp(group) {
    const { seen } = group[0].subscription;
    const { utc } = group[0].last;
    if (seen === null || utc < seen) {
      group.forEach((one) => this.#deliver(one, []));
      return;
    }
    const parameters = group.map((one) => one.subscription.parameter);
    try {
      const lists = await this.#api.samples(parameters, seen, utc, AbortSignal.timeout(PATIENCE));
      group.forEach((one, place) => this.#deliver(one, lists[place]));
    } catch (error) {
      if (error instanceof TooManySamples) {
        group.forEach((one) => this.#deliver(one, []));
        throw new Error("Too many samples came at once, and some are left out. Reload the view to see them.");
      }
      throw error;
    }
  }

  /** An empty cell may be in the row of another parameter's packet, so only `last` can say that a value is invalid. */
  #deliver({ subscription, last }, samples) {
    const isNew = (point) => point.utc > subscription.seen && point.utc <= last.utc;
    const points = samples.filter((point) => isNew(point) && point.value !== NO_VALUE);
    if (points.at(-1)?.utc !== last.utc) {
      points.push({ ...last });
    }
    subscription.seen = last.utc;
    if (this.#subscriptions.has(subscription)) {
      subscription.callback(points);
    }
  }
}
