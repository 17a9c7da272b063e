// The page on which parameters are found, chosen and plotted.

import { ask, byId, fromTemplate, inUrl, putInUrl, settled } from "./page.js";
import { Plot } from "./plot.js";
import { iso, parse } from "./times.js";
import { View } from "./view.js";

const MOST = 12;
const plots = new Map();
const view = new View({ shortest: 10, moved, rested: () => plots.forEach(load), all: () => showAll(true) });
const asPairs = (names) => names.map((name) => ["name", name]);
const pointed = (time) => plots.forEach((plot) => plot.point(time));

function tell(problem) {
  byId("problem").textContent = problem ?? "";
  byId("problem").hidden = !problem;
}

function moved() {
  byId("part").hidden = true;
  byId("since").value = iso(view.since);
  byId("before").value = iso(view.before);
  byId("table").href = `/parameters/table.csv?${new URLSearchParams([...asPairs([...plots.keys()]), ...Object.entries(view.query)])}`;
  plots.forEach((plot) => plot.follow());
}

async function load(plot) {
  const query = { name: plot.name, ...view.query, pixels: plot.pixels }, mine = JSON.stringify(query);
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
  const found = await ask("/parameters/span.json", [...asPairs([...plots.keys()]), ["whole", whole]]);
  tell(found.error);
  if (found.error) return;
  view.show(Date.parse(found.since), Date.parse(found.before), whole);
  byId("part").hidden = found.is_whole;
}

function choose(name, wanted) {
  const others = [...plots.keys()].filter((other) => other !== name);
  const isTooMany = wanted && others.length >= MOST;
  if (!isTooMany) putInUrl({ name: wanted ? [...others, name] : others });
  takeFromUrl();
  if (isTooMany) tell(`Up to ${MOST} parameters can be plotted at once.`);
}

function takeFromUrl() {
  const names = [...new Set(inUrl().getAll("name"))].slice(0, MOST), earlier = new Map(plots);
  plots.clear();
  for (const name of names) plots.set(name, earlier.get(name) ?? new Plot(name, view, { remove: () => choose(name, false), pointed }));
  byId("plots").replaceChildren(...[...plots.values()].map((plot) => plot.element));
  byId("nothing").hidden = names.length > 0;
  byId("chosen").hidden = !names.length;
  for (const box of byId("found").querySelectorAll("input")) box.checked = plots.has(box.value);
  tell(null);
  if (!names.length) return;
  if (view.takeFromUrl()) plots.forEach(load);
  else showAll(false);
}

async function search() {
  const words = byId("search").value, reply = await ask("/parameters/search.json", { search: words });
  if (words !== byId("search").value) return;
  const items = (reply.found ?? []).map(({ name, description, unit, apids }) => {
    const item = fromTemplate("offer"), box = item.querySelector("input");
    Object.assign(box, { value: name, checked: plots.has(name) });
    box.addEventListener("change", () => choose(name, box.checked));
    item.querySelector("b").textContent = name;
    item.querySelector("small").textContent = [description, unit, apids.length < 4 && `APID ${apids.join(", ")}`].filter(Boolean).join(" · ");
    return item;
  });
  byId("found").replaceChildren(...items);
  byId("found-note").textContent = reply.error ?? (reply.more ? "There are more; type more words." : items.length ? "" : "Nothing that you may have matches.");
}

byId("search").addEventListener("input", settled(search));
byId("span").addEventListener("submit", (event) => {
  event.preventDefault();
  const [since, before] = ["since", "before"].map((id) => parse(byId(id).value));
  tell(since < before ? null : "Write both times as 2014-11-12 08:35:00, the earlier one first.");
  view.show(since, before);
});
addEventListener("popstate", takeFromUrl);
addEventListener("resize", settled(() => view.length && plots.forEach(load)));
takeFromUrl();
search();
