// The page on which parameters are found, chosen and plotted.

import { Follower, LONGEST } from "./follower.js";
import { Marks } from "./marks.js";
import { ask, byId, fromTemplate, inUrl, MOST_PLOTS, putInUrl, debounced } from "./page.js";
import { Plot } from "./plot.js";
import { iso, parse } from "./times.js";
import { View } from "./view.js";

const TOO_MANY = `Up to ${MOST_PLOTS} parameters can be plotted at once.`;
const HOW_TO_WRITE = "Write both times as 2014-11-12 08:35:00, the earlier one first.";
const plots = new Map();
const view = new View({ shortest: 10, moved, rested: loadAfresh, all: () => showAll(true) });
const follower = new Follower({ slide, aged: (now, failure) => plots.forEach((plot) => plot.showAge(now, failure)) });
const marks = byId("events") && new Marks(view, () => plots.forEach((plot) => plot.follow()));
const events = () => marks?.events ?? [];
const asPairs = (names) => names.map((name) => ["name", name]);
const pointed = (time) => plots.forEach((plot) => plot.point(time));

function tell(problem) {
  byId("problem").textContent = problem ?? "";
  byId("problem").hidden = !problem;
}

function showView() {
  byId("part").hidden = true;
  if (!follower.seconds || !document.activeElement.matches("#span input, #go")) {
    byId("since").value = iso(view.since);
    byId("before").value = iso(view.before);
  }
  const query = new URLSearchParams([...asPairs([...plots.keys()]), ...Object.entries(view.query)]);
  byId("table").href = `/parameters/table.csv?${query}`;
  marks?.place();
  plots.forEach((plot) => plot.follow());
}

// Whoever moves the view ends the following.
function moved() {
  follow(0);
  showView();
}

// Follows the last so many seconds; with 0, it stops.
function follow(seconds) {
  const isOffered = [...byId("follow").options].some((option) => Number(option.value) === seconds);
  Object.assign(byId("other-span"), { textContent: `Follow the last ${seconds} s`, hidden: isOffered });
  byId("follow").value = isOffered ? seconds || "" : "other";
  if (!seconds) plots.forEach((plot) => plot.hideAge());
  follower.follow(seconds);
}

// Does one round of following. Its requests go one after the other, and end once `isWanted` says no.
async function slide(span, isWanted) {
  Object.assign(view, span);
  showView();
  for (const plot of [...plots.values()]) {
    plot.asked = null;
    const found = await plot.pieces.ask("/parameters/sliding.json", {
      name: plot.name,
      ...view.query,
      pixels: plot.pixels,
    });
    if (!isWanted()) return;
    if (!found.error) byId("database").textContent = `Database: ${found.database}.`;
    plot.element.removeAttribute("aria-busy");
    plot.showPieces(found);
  }
  await marks?.load();
}

function resized() {
  if (!view.length) return;
  for (const plot of plots.values()) {
    if (plot.found) plot.show(plot.found);
  }
  marks?.place();
  if (!follower.seconds) loadAll();
}

function loadAll() {
  if (!plots.size) return;
  plots.forEach(load);
  marks?.load();
}

// Whoever asks for a span gets what the archive holds now, even if that span is shown already.
function loadAfresh() {
  for (const plot of plots.values()) plot.asked = null;
  loadAll();
}

async function load(plot) {
  const query = { name: plot.name, ...view.query, pixels: plot.pixels };
  const mine = JSON.stringify(query);
  if (plot.asked === mine) return;
  plot.asked = mine;
  plot.element.setAttribute("aria-busy", "true");
  const found = await ask("/parameters/plot.json", query);
  if (plot.asked !== mine) return;
  if (found.error) plot.asked = null;
  else byId("database").textContent = `Database: ${found.database}.`;
  plot.element.removeAttribute("aria-busy");
  plot.show(found);
}

// Unless the whole is asked for, a long archive shows its end, which is quicker.
async function showAll(whole) {
  const address = location.search;
  const found = await ask("/parameters/span.json", [...asPairs([...plots.keys()]), ["whole", whole]]);
  if (address !== location.search) return;
  if (found.error || whole) tell(found.error);
  if (found.error) return;
  view.show(Date.parse(found.since), Date.parse(found.before), whole);
  byId("part").hidden = found.is_whole;
}

function choose(name, wanted) {
  const others = [...plots.keys()].filter((other) => other !== name);
  const isTooMany = wanted && others.length >= MOST_PLOTS;
  if (!isTooMany) putInUrl({ name: wanted ? [...others, name] : others });
  takeFromUrl();
  if (isTooMany) tell(TOO_MANY);
}

function takeFromUrl() {
  const asked = [...new Set(inUrl().getAll("name"))];
  const names = asked.slice(0, MOST_PLOTS);
  const earlier = new Map(plots);
  plots.clear();
  for (const name of names) {
    plots.set(name, earlier.get(name) ?? new Plot(name, view, { remove: () => choose(name, false), pointed, events }));
  }
  byId("plots").replaceChildren(...[...plots.values()].map((plot) => plot.element));
  byId("nothing").hidden = names.length > 0;
  byId("chosen").hidden = !names.length;
  for (const box of byId("found").querySelectorAll("input")) box.checked = plots.has(box.value);
  tell(asked.length > MOST_PLOTS ? `${TOO_MANY} These are left out: ${asked.slice(MOST_PLOTS).join(", ")}.` : null);
  const last = inUrl().get("last") ?? "";
  const isUsable = /^\d+$/.test(last) && last >= 1 && last <= LONGEST;
  follow(names.length && isUsable ? Number(last) : 0);
  if (!names.length || isUsable) return;
  if (last) {
    tell(`In the address, "last" must be a number of seconds from 1 to ${LONGEST}.`);
  } else if (view.takeFromUrl()) {
    loadAll();
  } else {
    if (inUrl().has("since") || inUrl().has("before")) {
      tell(`The span in the address cannot be read, so another is shown. ${HOW_TO_WRITE}`);
    }
    showAll(false);
  }
}

function searchNote({ found, more }) {
  if (more) return "There are more; type more words.";
  return found.length ? "" : "Nothing that you may have matches.";
}

async function search() {
  const words = byId("search").value;
  const reply = await ask("/parameters/search.json", { search: words });
  if (words !== byId("search").value) return;
  const items = (reply.found ?? []).map(({ name, description, unit, apids }) => {
    const item = fromTemplate("offer");
    const box = item.querySelector("input");
    Object.assign(box, { value: name, checked: plots.has(name) });
    box.addEventListener("change", () => choose(name, box.checked));
    item.querySelector("b").textContent = name;
    item.querySelector("small").textContent = [description, unit, apids.length < 4 && `APID ${apids.join(", ")}`]
      .filter(Boolean)
      .join(" · ");
    return item;
  });
  byId("found").replaceChildren(...items);
  byId("found-note").textContent = reply.error ?? searchNote(reply);
}

byId("search").addEventListener("input", debounced(search));
byId("span").addEventListener("submit", (event) => {
  event.preventDefault();
  const [since, before] = ["since", "before"].map((id) => parse(byId(id).value));
  tell(since < before ? null : HOW_TO_WRITE);
  view.show(since, before);
});
byId("follow").addEventListener("change", ({ target }) => {
  const fixed = view.length && !target.value ? view.query : { since: null, before: null };
  putInUrl({ last: target.value || null, ...fixed });
  takeFromUrl();
});
addEventListener("popstate", takeFromUrl);
addEventListener("resize", debounced(resized));
takeFromUrl();
search();
