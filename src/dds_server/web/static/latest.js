// The page of latest values. Their ages go on growing while the server does not answer.

import { ask, byId, fromTemplate, inUrl, MOST_PLOTS, staleAfter } from "./page.js";
import { SECOND, spoken } from "./times.js";

const PAUSE = 400;
const FOLLOWED = 300;
const names = inUrl().getAll("name").join(",");
const rows = new Map();
const everShown = new Set();
let seen = "";
let serverAhead = 0;
let hasFailed = false;

function plotOf(chosen) {
  const query = new URLSearchParams([...chosen.map((name) => ["name", name]), ["last", FOLLOWED]]);
  if (inUrl().has("stale")) query.set("stale", staleAfter());
  return `/parameters?${query}`;
}

function ageInWords(age, isStale) {
  let words = spoken(age);
  if (age <= -SECOND) words += " ahead";
  if (isStale) words += ", stale";
  return words;
}

function showAges() {
  for (const { element, time } of rows.values()) {
    const age = Date.now() + serverAhead - Date.parse(time);
    const isStale = hasFailed || !(Math.abs(age) <= staleAfter() * SECOND);
    element.classList.toggle("stale", isStale);
    element.querySelector(".age").textContent = time ? ageInWords(age, isStale) : "no sample";
  }
}

function newRow(name) {
  const element = fromTemplate("row");
  Object.assign(element.querySelector("a"), { textContent: name, href: plotOf([name]) });
  return element;
}

// Gives the table a row for each of these names and no other. A pattern's names change with grants and the database.
function arrange(listed) {
  if (listed.join() === [...rows.keys()].join()) return;
  rows.clear();
  for (const name of listed) {
    rows.set(name, { element: newRow(name) });
    everShown.add(name);
  }
  byId("values").replaceChildren(...[...rows.values()].map((row) => row.element));
  const gone = [...everShown].filter((name) => !rows.has(name));
  Object.assign(byId("gone"), {
    textContent: `No longer granted, or no longer in the database: ${gone.join(", ")}.`,
    hidden: !gone.length,
  });
}

function inWords({ time, value, raw, unit }) {
  if (value !== null) return `${value} ${unit}`.trim();
  return time ? `invalid or unknown (raw ${raw})` : "";
}

function show(values) {
  arrange(values.map((value) => value.name));
  for (const latest of values) {
    const { name, time, limit, present } = latest;
    const { element } = rows.get(name);
    const part = (selector) => element.querySelector(selector);
    rows.set(name, { element, time });
    part(".value").textContent = inWords(latest);
    if (present) {
      const words = [inWords(present), present.limit, `at ${present.time}`].filter(Boolean).join(", ");
      part(".value").append(
        Object.assign(document.createElement("small"), {
          className: "fault",
          textContent: `Up to the present: ${words}`,
        }),
      );
    }
    part(".time").textContent = time;
    Object.assign(part(".state"), { textContent: limit, hidden: !limit, className: `state ${limit?.split("-")[0]}` });
  }
  byId("table").hidden = false;
  Object.assign(byId("plot"), { href: plotOf([...rows.keys()].slice(0, MOST_PLOTS)), hidden: false });
  byId("plot").textContent = `Plot the last 5 min${rows.size > MOST_PLOTS ? ` of the first ${MOST_PLOTS}` : ""}`;
}

async function refresh() {
  const found = document.hidden ? null : await ask("/parameters/latest.json", { name: names, seen });
  setTimeout(refresh, found?.error ? 5 * PAUSE : PAUSE);
  if (!found) return;
  Object.assign(byId("problem"), { textContent: found.error ?? "", hidden: !found.error });
  hasFailed = Boolean(found.error);
  if (hasFailed) return;
  seen = found.seen;
  serverAhead = Date.parse(found.now) - Date.now();
  byId("notes").textContent = found.notes.join(". ");
  if (found.values) show(found.values);
  showAges();
}

byId("name").value = names;
byId("stale").value = staleAfter();
setInterval(showAges, PAUSE);
if (names) refresh();
