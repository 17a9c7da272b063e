// The archive page: timelines that share one view, and follow the archive as it grows.

import { Choice } from "./choice.js";
import { Lane } from "./lane.js";
import { ask, byId, inUrl, putInUrl, debounced } from "./page.js";
import { iso, SECOND, ticks } from "./times.js";
import { View } from "./view.js";

const MANY_ROWS = 30;
const POLL = 2 * SECOND;
const visible = new Set();
const opened = new Map();
let lanes = [];

const view = new View({ shortest: 4 * SECOND, moved, rested: drawLanes, all: () => view.show(...whole()) });
const choice = new Choice(view, () => lanes);
const rows = () => [...byId("rows").querySelectorAll(".row")];
const extreme = (pick, key) => pick(...rows().map((row) => Date.parse(row.dataset[key])));
const watcher = new IntersectionObserver(
  (changes) => {
    for (const { target, isIntersecting } of changes) {
      if (isIntersecting) visible.add(target);
      else visible.delete(target);
    }
    drawLanes();
  },
  { rootMargin: "400px" },
);

function whole() {
  const first = extreme(Math.min, "first");
  const last = extreme(Math.max, "last");
  const margin = Math.max((last - first) / 100, 2 * SECOND);
  return [first - margin, last + margin];
}

function moved() {
  const axis = byId("axis");
  const [first, last] = [view.since, view.before - 1].map((time) => iso(time).slice(0, 10));
  byId("view").textContent = `${first === last ? first : `${first} to ${last}`}, UTC`;
  axis.replaceChildren();
  for (const { time, label } of ticks(view.since, view.before, axis.clientWidth / 95)) {
    const mark = axis.appendChild(document.createElement("span"));
    mark.textContent = label;
    mark.style.left = `${(100 * (time - view.since)) / view.length}%`;
    if (mark.offsetLeft + mark.offsetWidth > axis.clientWidth) mark.remove();
  }
  lanes.forEach((lane) => lane.follow(view));
  choice.draw();
}

function resized() {
  if (!view.length) return;
  moved();
  drawLanes();
}

function drawLanes() {
  const shown = view.length ? lanes.filter((lane) => visible.has(lane.element)) : [];
  return Promise.all(shown.map((lane) => lane.draw(view, byId("rows").dataset.state)));
}

// A search shows what it finds, whichever groups are open.
function filterRows() {
  const words = byId("find").value.toLowerCase().split(/\s+/).filter(Boolean);
  const areFew = rows().length <= MANY_ROWS;
  for (const group of byId("rows").children) {
    const fold = group.querySelector(".fold");
    const isOpen = !fold || (opened.get(group.dataset.title) ?? areFew);
    const own = [...group.querySelectorAll(".row")];
    for (const row of own) {
      row.hidden = words.length ? !words.every((word) => row.dataset.words.toLowerCase().includes(word)) : !isOpen;
    }
    group.hidden = words.length > 0 && own.every((row) => row.hidden);
    group.classList.toggle("open", isOpen || words.length > 0);
    fold?.setAttribute("aria-expanded", group.classList.contains("open"));
  }
  byId("no-match").hidden = [...byId("rows").children].some((group) => !group.hidden);
}

function onKey(lane, event) {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (direction) {
    const goesOn = choice.has(lane) && !Number.isNaN(choice.head);
    const from = goesOn ? choice : { anchor: view.since, head: view.since };
    const head = from.head + direction * Math.max(view.length / 40, SECOND);
    choice.set([lane], event.shiftKey ? from.anchor : head, head, choice.has(lane));
    choice.keep();
    if (head < view.since || head > view.before) view.pan(direction / 4);
  } else if (["+", "=", "-"].includes(event.key) && !event.ctrlKey && !event.metaKey) {
    view.zoom(event.key === "-" ? 2 : 0.5, choice.hasSpan ? (choice.anchor + choice.head) / 2 : undefined);
  } else if (event.key === "Enter" && !byId("choice").hidden) {
    byId("choice").submit();
  } else if (event.key === "Escape") {
    choice.clear();
  } else {
    return;
  }
  event.preventDefault();
}

function showTip(lane, event) {
  const tip = byId("tip");
  tip.textContent = lane.readOut(view.timeAt(lane.element, event));
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, document.documentElement.clientWidth - tip.offsetWidth - 4))}px`;
  tip.style.top = `${event.clientY - tip.offsetHeight - 14}px`;
}

// Lists the lanes from one down or up to a height on the screen.
function reaching(lane, y) {
  const { top, bottom } = lane.element.getBoundingClientRect();
  const isPassed = ({ element }) => {
    const box = element.getBoundingClientRect();
    return box.height > 0 && box.bottom > Math.min(top, y) && box.top < Math.max(bottom, y);
  };
  return [lane, ...lanes.filter(isPassed)];
}

function attach(lane) {
  const { element } = lane;
  let anchor;
  let kept;
  element.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    element.setPointerCapture(event.pointerId);
    anchor = view.timeAt(element, event);
    kept = choice.has(lane) ? new Set(choice.sources) : new Set();
  });
  element.addEventListener("pointermove", (event) => {
    showTip(lane, event);
    if (!element.hasPointerCapture(event.pointerId)) return;
    choice.sources = new Set(kept);
    choice.set(reaching(lane, event.clientY), anchor, view.timeAt(element, event), true);
  });
  element.addEventListener("pointerup", () => choice.keep());
  element.addEventListener("pointercancel", () => choice.takeFromUrl()); // the finger was scrolling the page
  element.addEventListener("pointerleave", () => (byId("tip").hidden = true));
  element.addEventListener("keydown", (event) => onKey(lane, event));
  lane.box?.addEventListener("change", () => choice.tick(lane, lane.box.checked));
  view.takeWheel(element);
  watcher.observe(element);
}

function takeRows() {
  watcher.disconnect();
  visible.clear();
  lanes = [...byId("rows").querySelectorAll(".timeline")].map((element) => new Lane(element));
  lanes.forEach(attach);
  for (const fold of byId("rows").querySelectorAll(".fold")) {
    fold.addEventListener("click", () => {
      opened.set(fold.closest(".group").dataset.title, fold.getAttribute("aria-expanded") !== "true");
      filterRows();
    });
  }
  byId("archive").hidden = !lanes.length;
  byId("empty").hidden = lanes.length > 0;
}

function takeFromUrl() {
  byId("find").value = inUrl().get("find") ?? "";
  filterRows();
  if (lanes.length && (view.takeFromUrl() || view.move(...whole()))) drawLanes();
  choice.takeFromUrl();
}

// A view that shows the archive's end goes on showing it: it grows if it shows everything, and else it slides.
function takeNews(fresh) {
  const first = extreme(Math.min, "first");
  const last = extreme(Math.max, "last");
  const newRows = [...fresh.querySelectorAll(".row")];
  const names = (some) => some.map((row) => row.dataset.words).join();
  if (names(newRows) === names(rows())) {
    rows().forEach((row, place) => Object.assign(row.dataset, newRows[place].dataset));
    byId("rows").dataset.state = fresh.dataset.state;
  } else {
    byId("rows").replaceWith(fresh);
    takeRows();
    takeFromUrl();
  }
  const latest = extreme(Math.max, "last");
  if (view.since <= last && last <= view.before && view.before <= latest) {
    const step = latest - view.before + view.length / 10;
    view.move(view.since + (view.since <= first ? 0 : step), view.before + step);
    if (inUrl().has("since")) view.rest(false);
  }
  return drawLanes();
}

// Looks for changes in the archive, again and again. A large archive is asked less often.
async function watch() {
  const started = Date.now();
  const { state } = document.hidden ? {} : await ask("/archive/state.json", {});
  if (state && state !== byId("rows").dataset.state) {
    const text = await fetch("/archive").then(
      (reply) => reply.text(),
      () => "",
    );
    const fresh = new DOMParser().parseFromString(text, "text/html").getElementById("rows");
    if (fresh) await takeNews(fresh);
  }
  setTimeout(watch, Math.max(POLL, 10 * (Date.now() - started)));
}

byId("find").addEventListener("input", filterRows);
byId("find").addEventListener(
  "input",
  debounced(() => putInUrl({ find: byId("find").value || null }, false)),
);
byId("clear").addEventListener("click", () => choice.clear());
byId("zoom").addEventListener("click", () => {
  const [since, before] = choice.span;
  const margin = Math.max((before - since) / 10, 2 * SECOND);
  view.show(since - margin, before + margin);
});
addEventListener("popstate", takeFromUrl);
addEventListener("resize", debounced(resized));
takeRows();
takeFromUrl();
setTimeout(watch, POLL);
