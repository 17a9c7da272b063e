// The page of latest values. Their ages go on growing while the server does not answer.

import { ask, byId, fromTemplate, inUrl } from "./page.js";
import { DAY, HOUR, MINUTE, SECOND } from "./times.js";

const PAUSE = 400;
const UNITS = [[DAY, "d"], [HOUR, "h"], [MINUTE, "min"], [SECOND, "s"]];
const names = inUrl().getAll("name").join(",");
const staleAfter = Number(inUrl().get("stale")) > 0 ? Number(inUrl().get("stale")) : 10;
const rows = new Map();
let seen = "", serverAhead = 0;

function spoken(age) {
  const [unit, word] = UNITS.find(([size]) => Math.abs(age) >= 2 * size) ?? UNITS.at(-1);
  return `${Math.trunc(Math.abs(age) / unit)} ${word}${age <= -SECOND ? " ahead" : ""}`;
}

function showAges() {
  for (const { element, time } of rows.values()) {
    const age = Date.now() + serverAhead - Date.parse(time), isStale = !(Math.abs(age) <= staleAfter * SECOND);
    element.classList.toggle("stale", isStale);
    element.querySelector(".age").textContent = time ? `${spoken(age)}${isStale ? ", stale" : ""}` : "no sample";
  }
}

function newRow(name) {
  const element = fromTemplate("row");
  Object.assign(element.querySelector("a"), { textContent: name, href: `/parameters?${new URLSearchParams({ name })}` });
  byId("values").append(element);
  return element;
}

function show(values) {
  for (const { name, time, value, raw, unit, limit } of values) {
    const element = rows.get(name)?.element ?? newRow(name), part = (selector) => element.querySelector(selector);
    rows.set(name, { element, time });
    part(".value").textContent = value !== null ? `${value} ${unit}` : time ? `invalid or unknown (raw ${raw})` : "";
    part(".time").textContent = time;
    Object.assign(part(".state"), { textContent: limit, hidden: !limit, className: `state ${limit?.split("-")[0]}` });
  }
  byId("table").hidden = false;
}

async function refresh() {
  const found = document.hidden ? null : await ask("/parameters/latest.json", { name: names, seen });
  setTimeout(refresh, found?.error ? 5 * PAUSE : PAUSE);
  if (!found) return;
  Object.assign(byId("problem"), { textContent: found.error ?? "", hidden: !found.error });
  if (found.error) return;
  [seen, serverAhead] = [found.seen, Date.parse(found.now) - Date.now()];
  byId("notes").textContent = found.notes.join(". ");
  if (found.values) show(found.values);
  showAges();
}

byId("name").value = names;
byId("stale").value = staleAfter;
setInterval(showAges, PAUSE);
if (names) refresh();
