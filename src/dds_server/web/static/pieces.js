// Asks for a reply that comes in pieces. The server sends, and charges for, only those that the last reply lacked.

import { ask } from "./page.js";

export class Pieces {
  held = new Map();

  // Returns the reply with all its `pieces` in order, or an object with `error`.
  async ask(path, query) {
    const { held } = this;
    const reply = await ask(path, { ...query, seen: [...held.keys()].join() });
    if (reply.error) return reply;
    this.held = new Map(reply.order.map((digest) => [digest, reply.fresh[digest] ?? held.get(digest)]));
    return { ...reply, pieces: [...this.held.values()] };
  }
}
