// Coverage timelines that share one view. Times are milliseconds since 1970, and are shown in UTC.
"use strict";

const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
const TICKS = [
  ...[1, 5, 15, 30].flatMap((n) => [n * SECOND, n * MINUTE]),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14, 30, 91, 182, 365, 1826, 7305].map((n) => n * DAY),
].sort((a, b) => a - b);

const byId = (id) => document.getElementById(id);
const iso = (time) => new Date(time).toISOString().slice(0, 19) + "Z";
const toSecond = (time, round = Math.round) => round(time / SECOND) * SECOND;
const lanes = [...document.querySelectorAll(".timeline")];
const visible = new Set();
let view, choice;

function whole() {
  const first = Math.min(...lanes.map((lane) => Date.parse(lane.dataset.first)));
  const last = Math.max(...lanes.map((lane) => Date.parse(lane.dataset.last)));
  const margin = Math.max((last - first) / 100, 2 * SECOND);
  return [first - margin, last + margin];
}

function show(since, before) {
  const [first, last] = whole(), reach = last - first + DAY;
  if (before - since < 4 * SECOND || before < first - reach || since > last + reach || before - since > 4 * reach) return;
  view = { since: toSecond(since, Math.floor), before: toSecond(before, Math.ceil) };
  view.length = view.before - view.since;
  byId("view").textContent = `${iso(view.since).slice(0, 10)}, times in UTC`;
  drawAxis();
  drawChoice();
  visible.forEach(drawLane);
}

const percent = (time) => `${(100 * (time - view.since)) / view.length}%`;

function drawAxis() {
  const axis = byId("axis"), step = TICKS.find((tick) => view.length / tick < axis.clientWidth / 85) ?? TICKS.at(-1);
  axis.replaceChildren();
  for (let time = Math.ceil(view.since / step) * step; time < view.before; time += step) {
    const label = axis.appendChild(document.createElement("span"));
    label.textContent = time % DAY === 0 ? iso(time).slice(0, 10) : iso(time).slice(11, step < MINUTE ? 19 : 16);
    label.style.left = percent(time);
    if (label.offsetLeft + label.offsetWidth > axis.clientWidth) label.remove();
  }
}

async function drawLane(lane) {
  const asked = view, bins = Math.max(20, Math.min(600, Math.round(lane.clientWidth / 3)));
  if (lane.drawn === asked) return;
  lane.drawn = asked;
  const query = new URLSearchParams({ source: lane.dataset.source, since: iso(asked.since), before: iso(asked.before), bins });
  const reply = await fetch(`/archive/coverage.json?${query}`);
  if (reply.redirected) return location.reload();
  const found = await reply.json(), remark = lane.parentElement.querySelector(".remark");
  if (view !== asked) return;
  remark.textContent = found.error ? ` · ${found.error.detail}` : found.doubt ? ` · ${found.doubt}` : found.judged ? "" : " · zoom in to see gaps";
  if (found.error) return;
  const most = Math.max(...found.counts), svg = lane.querySelector("svg");
  const bars = (values, bar) => values.map((value, bin) => (value ? bar(bin, value) : "")).join("");
  svg.setAttribute("viewBox", `0 0 ${bins} 100`);
  svg.querySelector(".data").setAttribute("d", bars(found.counts, (bin, count) => `M${bin} 82h1v${-20 - 57 * Math.sqrt(count / most)}h-1z`));
  svg.querySelector(".gap").setAttribute("d", bars(found.missing, (bin) => `M${bin} 88h1v12h-1z`));
}

function drawChoice() {
  for (const lane of lanes) {
    const mark = lane.querySelector(".chosen");
    mark.hidden = lane !== choice?.lane;
    if (mark.hidden) continue;
    mark.style.left = percent(Math.min(choice.anchor, choice.head));
    mark.style.width = percent(view.since + Math.abs(choice.head - choice.anchor));
  }
}

function choose(lane, anchor, head) {
  choice = { lane, anchor: toSecond(anchor), head: toSecond(head) };
  byId("source").value = lane.dataset.source;
  byId("since").value = iso(Math.min(choice.anchor, choice.head));
  byId("before").value = iso(Math.max(choice.anchor, choice.head));
  drawChoice();
}

function reveal() {
  byId("choice").hidden = !choice || choice.anchor === choice.head;
}

function zoom(factor) {
  const middle = choice ? (choice.anchor + choice.head) / 2 : view.since + view.length / 2;
  show(middle - (view.length * factor) / 2, middle + (view.length * factor) / 2);
}

const pan = (part) => show(view.since + part * view.length, view.before + part * view.length);

function onKey(lane, event) {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (direction) {
    const from = choice?.lane === lane ? choice : { anchor: view.since, head: view.since };
    const head = from.head + direction * Math.max(view.length / 40, SECOND);
    choose(lane, event.shiftKey ? from.anchor : head, head);
    reveal();
    if (head < view.since || head > view.before) pan(direction / 4);
  } else if (["+", "=", "-"].includes(event.key) && !event.ctrlKey && !event.metaKey) {
    zoom(event.key === "-" ? 2 : 0.5);
  } else if (event.key === "Enter" && !byId("choice").hidden) {
    byId("choice").submit();
  } else {
    return;
  }
  event.preventDefault();
}

function attach(lane) {
  const timeAt = (event) => {
    const box = lane.getBoundingClientRect();
    return view.since + view.length * Math.min(1, Math.max(0, (event.clientX - box.left) / box.width));
  };
  lane.addEventListener("pointerdown", (event) => {
    lane.setPointerCapture(event.pointerId);
    choose(lane, timeAt(event), timeAt(event));
  });
  lane.addEventListener("pointermove", (event) => lane.hasPointerCapture(event.pointerId) && choose(lane, choice.anchor, timeAt(event)));
  lane.addEventListener("pointerup", reveal);
  lane.addEventListener("keydown", (event) => onKey(lane, event));
}

if (lanes.length) {
  const watcher = new IntersectionObserver((changes) => {
    for (const { target, isIntersecting } of changes) visible[isIntersecting ? "add" : "delete"](target);
    visible.forEach(drawLane);
  }, { rootMargin: "800px" });
  const actions = {
    in: () => zoom(0.5),
    out: () => zoom(2),
    earlier: () => pan(-0.5),
    later: () => pan(0.5),
    all: () => show(...whole()),
    zoom: () => {
      const margin = Math.max(Math.abs(choice.head - choice.anchor) / 10, 2 * SECOND);
      show(Math.min(choice.anchor, choice.head) - margin, Math.max(choice.anchor, choice.head) + margin);
    },
  };
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
  addEventListener("resize", drawAxis);
  show(...whole());
  lanes.forEach((lane) => (attach(lane), watcher.observe(lane)));
}
