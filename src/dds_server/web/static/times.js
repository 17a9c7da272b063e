// Times are milliseconds since 1970, and are shown in UTC.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
const MONTH = 30.44 * DAY;
const STEPS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[1, 2, 5, 15, 30].flatMap((n) => [n * SECOND, n * MINUTE]),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14].map((n) => n * DAY),
].sort((a, b) => a - b);
const MONTH_STEPS = [1, 3, 6, ...[1, 2, 5, 10, 20, 50, 100, 500].map((years) => 12 * years)];
const UNITS = [
  [DAY, "d"],
  [HOUR, "h"],
  [MINUTE, "min"],
  [SECOND, "s"],
];

// Writes a length of time in the largest unit of which it has two.
export function spoken(length) {
  const [unit, word] = UNITS.find(([size]) => Math.abs(length) >= 2 * size) ?? UNITS.at(-1);
  return `${Math.trunc(Math.abs(length) / unit)} ${word}`;
}

export const iso = (time) => new Date(time).toISOString().replace(".000", "");
export const readable = (time) => iso(time).replace("T", " ").replace("Z", "");

// Reads a time that a person typed, in UTC unless it says otherwise. Returns NaN if it is no time.
export function parse(text) {
  const match = /^(\d{4}-\d\d-\d\d)(?:[T ]+(\d\d:\d\d(?::\d\d(?:\.\d+)?)?))? *(Z|[+-]\d\d:\d\d)?$/i.exec(
    (text ?? "").trim(),
  );
  if (!match || !iso(Date.parse(match[1]) || 0).startsWith(match[1])) return NaN;
  return Date.parse(`${match[1]}T${match[2] ?? "00:00"}${match[3]?.toUpperCase() ?? "Z"}`);
}

// Finds where to cut an ISO time for a label: after its milliseconds, its seconds or its minutes.
function labelEnd(step) {
  if (step < SECOND) return 23;
  if (step < MINUTE) return 19;
  return 16;
}

// Lists up to `most` round times within a span, each with its label. Months and years go by the calendar.
export function ticks(since, before, most) {
  const least = (before - since) / Math.max(most, 1);
  const step = STEPS.find((one) => one >= least);
  const found = [];
  if (step) {
    const end = labelEnd(step);
    for (let time = Math.ceil(since / step) * step; time < before; time += step) {
      const text = new Date(time).toISOString();
      found.push({ time, label: time % DAY === 0 ? text.slice(0, 10) : text.slice(11, end) });
    }
    return found;
  }
  const months = MONTH_STEPS.find((one) => one * MONTH >= least) ?? MONTH_STEPS.at(-1);
  for (let month = Math.floor((new Date(since).getUTCFullYear() * 12) / months) * months; ; month += months) {
    const time = new Date(0).setUTCFullYear(0, month, 1);
    if (time >= before) return found;
    if (time >= since) found.push({ time, label: iso(time).slice(0, months < 12 ? 7 : 4) });
  }
}
