// Asks a dds-server for values. A point is { utc, value }, with its time in milliseconds since 1970.

/** Stands for an invalid sample. Open MCT would plot null as zero; at a text, it breaks the line. */
export const NO_VALUE = "(no value)";

/** In octets: about 50,000 samples of one parameter. */
const LARGEST_TABLE = 2_000_000;

export class TooManySamples extends Error {}

function toIso(utc) {
  return new Date(utc).toISOString();
}

/** Reads a time with its microseconds, which Date would drop. */
function toUtc(time) {
  const [seconds, fraction = "0"] = time.replace("Z", "").split(".");
  return Date.parse(`${seconds}Z`) + Number(`0.${fraction}`) * 1000;
}

/** Reads a cell of a table. The server puts ' before a text that a spreadsheet could take for a formula. */
function toValue(parameter, cell) {
  if (cell === "") {
    return NO_VALUE;
  }
  if (!isNumeric(parameter)) {
    return cell.replace(/^'/, "");
  }
  return toNumber(cell);
}

/** Reads a number. It stays a text if it is nan or inf, or has more digits than JavaScript can hold. */
function toNumber(text) {
  const number = Number(text);
  if (Math.abs(number) <= Number.MAX_SAFE_INTEGER) {
    return number;
  }
  return text;
}

/** For JSON.parse: reads numbers as toNumber does, if the browser gives their text. */
function exactly(key, value, context) {
  if (typeof value === "number" && context) {
    return toNumber(context.source);
  }
  return value;
}

/** Lists each name once, as a table does. Two views of one parameter may each have a subscription. */
function namesOf(parameters) {
  return [...new Set(parameters.map((parameter) => parameter.name))];
}

function faultOf(reply, text) {
  if (reply.headers.get("content-type") !== "application/json") {
    return new Error(`The server answered with status ${reply.status}.`);
  }
  const { message, detail } = JSON.parse(text).error;
  return new Error(`${message} ${detail}`.trim());
}

export function isNumeric(parameter) {
  return parameter.type === "integer" || parameter.type === "float";
}

export class Api {
  #url;
  #token;

  /** Is called with each note on what an answer lacks, such as a gap in its packets. */
  onNote = console.warn;

  constructor(url, token) {
    this.#url = url.replace(/\/$/, "");
    this.#token = token;
  }

  /** Lists the parameters that the token's account may have. */
  async parameters() {
    const { text } = await this.#get("parameters", [], {});
    return JSON.parse(text);
  }

  /** Gives a Map from each name to its last point at or before `end`. A name with no sample is left out. */
  async latest(parameters, end, signal) {
    const { text } = await this.#get("parameters/latest", parameters, { before: toIso(end) }, signal);
    const rows = JSON.parse(text, exactly).filter((row) => row.time !== null);
    return new Map(rows.map((row) => [row.name, { utc: toUtc(row.time), value: row.value ?? NO_VALUE }]));
  }

  /** Gives a list of points for each parameter, with a point for each row of their table. */
  async samples(parameters, start, end, signal) {
    const { rows, size } = await this.#table(parameters, start, end, { volume: LARGEST_TABLE }, signal);
    if (size >= LARGEST_TABLE) {
      throw new TooManySamples("There are too many samples to list. Choose a shorter span, or a plot.");
    }
    // The columns count from the right, since a column `index` may follow the time.
    const names = namesOf(parameters);
    return parameters.map((parameter) => {
      const column = names.indexOf(parameter.name) - names.length;
      return rows.map((row) => ({ utc: toUtc(row[0]), value: toValue(parameter, row.at(column)) }));
    });
  }

  /** Gives { utc, min, max, first, last } for each interval of `every` milliseconds that has samples. */
  async statistics(parameter, start, end, every, signal) {
    const { rows } = await this.#table([parameter], start, end, { every: `${every}ms` }, signal);
    return rows.map(([time, ...cells]) => {
      const [, min, max, , first, last] = cells.map((cell) => toValue(parameter, cell));
      if (min === "-inf" || max === "inf") {
        this.onNote(`${parameter.name} has infinite values. A plot shows neither them nor the extremes of their pixels.`);
      }
      return { utc: toUtc(time), min, max, first, last };
    });
  }

  /** Open MCT's spans include their end, and the server's do not. */
  async #table(parameters, start, end, options, signal) {
    const query = { since: toIso(start), before: toIso(end + 1), empty: "ok", ...options };
    const { text, size } = await this.#get("parameters/values", parameters, query, signal);
    const [, ...rows] = Papa.parse(text, { delimiter: ",", skipEmptyLines: true }).data;
    return { rows, size };
  }

  async #get(route, parameters, query, signal) {
    const search = new URLSearchParams(query);
    namesOf(parameters).forEach((name) => search.append("name", name));
    const { reply, body } = await this.#fetch(`${this.#url}/api/v1/${route}?${search}`, signal);
    const text = await body.text();
    if (!reply.ok) {
      throw faultOf(reply, text);
    }
    if (body.size < Number(reply.headers.get("x-dds-length"))) {
      throw new Error("The answer was cut short.");
    }
    const notes = JSON.parse(reply.headers.get("x-dds-notes") ?? "[]");
    for (const note of notes.filter((one) => !one.startsWith("parameter database:"))) {
      this.onNote(note);
    }
    return { text, size: body.size };
  }

  /** A browser does not tell a page whether the network failed or CORS refused it, so the error names both. */
  async #fetch(url, signal) {
    try {
      const headers = { authorization: `Bearer ${this.#token}` };
      const reply = await fetch(url, { headers, signal, credentials: "omit" });
      return { reply, body: await reply.blob() };
    } catch (error) {
      if (error.name === "AbortError") {
        throw error;
      }
      const advice = `Is it running, and is ${location.origin} in its web.allowed_origins?`;
      throw new Error(`No whole answer from ${this.#url}. ${advice}`, { cause: error });
    }
  }
}
