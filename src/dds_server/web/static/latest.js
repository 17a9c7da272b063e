// The page of latest values. Their ages go on growing while the server does not answer.

import { ask, byId, fromTemplate, inUrl, MOST_PLOTS, staleAfter } from "./page.js";
import { SECOND, spoken } from "./times.js";

const PAUSE = 400, FOLLOWED = 300;
const names = inUrl().getAll("name").join(",");
const rows = new Map();
let seen = "", serverAhead = 0;

function plotOf(chosen) {
  const query = new URLSearchParams([...chosen.map((name) => ["name", name]), ["last", FOLLOWED]]);
  if (inUrl().has("stale")) query.set("stale", staleAfter());
  return `/parameters?${query}`;
}

function showAges() {
  for (const { element, time } of rows.values()) {
    const age = Date.now() + serverAhead - Date.parse(time), isStale = !(Math.abs(age) <= staleAfter() * SECOND);
    element.classList.toggle("stale", isStale);
    element.querySelector(".age").textContent = time ? `${spoken(age)}${age <= -SECOND ? " ahead" : ""}${isStale ? ", stale" : ""}` : "no sample";
  }
}

function newRow(name) {
  const element = fromTemplate("row");
  Object.assign(element.querySelector("a"), { textContent: name, href: plotOf([name]) });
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
  Object.assign(byId("plot"), { href: plotOf([...rows.keys()].slice(0, MOST_PLOTS)), hidden: false });
  if (rows.size > MOST_PLOTS) byId("plot").textContent = `Plot the last 5 min of the first ${MOST_PLOTS}`;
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
byId("stale").value = staleAfter();
setInterval(showAges, PAUSE);
if (names) refresh();
