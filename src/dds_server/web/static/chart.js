// Draws a parameter's values or states on a canvas. For each pixel it has the first, last, lowest and highest value.

import { Scale } from "./scale.js";
import { readable, ticks } from "./times.js";

export const LEFT = 84;
export const RIGHT = 40;
const TOP = 18;
const BOTTOM = 26;
const STATE_HEIGHT = 22;
const LINE_HEIGHT = 160;
const SHORT_LINE = 9;
const STATE_COLOURS = ["#4a8bd6", "#e08a1e", "#3d9c62", "#c2569b", "#8a6fd1", "#2aa5ad", "#a8883a"];
const LIMIT_COLOURS = { soft: "#f5b83d38", hard: "#e2574c38" };
const FEW = 0.1; // samples to a pixel, up to which each has a dot

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
export const clipped = (text) => (text.length > 11 ? `${text.slice(0, 10)}…` : text);

export class Chart {
  constructor(canvas, view, found, width) {
    Object.assign(this, { canvas, view, found, width: width - LEFT - RIGHT });
    this.height = found.states ? STATE_HEIGHT * Math.max(found.states.length, 1) : LINE_HEIGHT;
    this.scale = found.min?.length ? new Scale(Math.min(...found.min), Math.max(...found.max)) : null;
    const height = TOP + this.height + BOTTOM;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    this.pen = canvas.getContext("2d");
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, LEFT * devicePixelRatio, TOP * devicePixelRatio);
  }

  x(time) {
    return ((time - this.view.since) / this.view.length) * this.width;
  }

  y(value) {
    return this.found.states ? (value + 0.5) * STATE_HEIGHT : (1 - this.scale.part(value)) * this.height;
  }

  // `events` each have a time and a severity.
  draw(events) {
    const { pen } = this;
    pen.clearRect(-LEFT, -TOP, this.canvas.width, this.canvas.height);
    Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
    this.drawAxes();
    pen.save();
    pen.beginPath();
    pen.rect(0, 0, this.width, this.height);
    pen.clip();
    if (this.found.states) {
      this.drawStates();
    } else if (this.scale) {
      this.drawLimits();
      this.drawLine();
    }
    this.drawEvents(events);
    pen.restore();
  }

  // Normal events are common, so their lines are short.
  drawEvents(events) {
    const { pen } = this;
    pen.setLineDash([3, 3]);
    pen.lineWidth = 1;
    for (const { time, severity } of events) {
      const x = Math.round(this.x(time)) + 0.5;
      pen.strokeStyle = colour(`--severity${severity}`);
      pen.stroke(new Path2D(`M ${x} 0 v ${severity > 1 ? this.height : SHORT_LINE}`));
    }
  }

  valueMarks() {
    const { states, is_time } = this.found;
    if (states) return { base: "", values: [...states.keys()], labels: states.map(clipped) };
    if (!this.scale) return { base: "", values: [], labels: [] };
    if (!is_time) return this.scale.marks(6);
    const marks = ticks(this.scale.low * 1000, this.scale.high * 1000, 5);
    const base = readable(this.scale.low * 1000).slice(0, 10);
    return { base, values: marks.map((mark) => mark.time / 1000), labels: marks.map((mark) => mark.label) };
  }

  drawAxes() {
    const { pen, view } = this;
    const { base, values, labels } = this.valueMarks();
    const write = (text, x, y, textAlign, room) =>
      Object.assign(pen, { fillStyle: colour("--quiet"), textAlign }).fillText(text, x, y, room);
    const rule = (...box) => Object.assign(pen, { fillStyle: colour("--line") }).fillRect(...box.map(Math.round));
    for (const { time, label } of ticks(view.since, view.before, this.width / 80)) {
      rule(this.x(time), 0, 1, this.height);
      write(label, this.x(time), this.height + BOTTOM / 2, "center");
    }
    values.forEach((value, number) => {
      if (!this.found.states) rule(0, this.y(value), this.width, 1);
      write(labels[number], -6, this.y(value), "right", LEFT - 8);
    });
    write(base, 6 - LEFT, -TOP / 2, "left");
  }

  // What is outside a limit is shaded.
  drawLimits() {
    const { pen, height, width } = this;
    const edge = (value) => Math.max(0, Math.min(height, this.y(value)));
    for (const { level, low, high } of this.found.bands) {
      pen.fillStyle = LIMIT_COLOURS[level];
      if (high !== null) pen.fillRect(0, 0, width, edge(high));
      if (low !== null) pen.fillRect(0, edge(low), width, height);
    }
  }

  drawLine() {
    const { pen, found } = this;
    const line = new Path2D();
    const dots = new Path2D();
    found.first.forEach((first, pixel) => {
      const left = this.x(first);
      const right = this.x(found.last[pixel]);
      const top = this.y(found.opening[pixel]);
      const starts = pixel === 0 || found.break[pixel];
      if (starts) line.moveTo(left, top);
      else line.lineTo(left, top);
      for (const value of [found.min[pixel], found.max[pixel]]) line.lineTo((left + right) / 2, this.y(value));
      line.lineTo(right, this.y(found.closing[pixel]));
      const isAlone = starts && found.break[pixel + 1] !== 0;
      if (isAlone || found.samples < FEW * this.width) {
        dots.moveTo(left, top);
        dots.arc(left, top, 2.5, 0, 2 * Math.PI);
      }
    });
    Object.assign(pen, { strokeStyle: colour("--data"), fillStyle: colour("--data"), lineWidth: 1.5 });
    pen.stroke(line);
    pen.fill(dots);
  }

  // A state holds until the next sample, unless a gap comes first.
  drawStates() {
    const { pen, found } = this;
    const height = Math.round(0.7 * STATE_HEIGHT);
    const band = (state, from, to) => {
      const left = this.x(from);
      const right = this.x(to);
      pen.fillStyle = STATE_COLOURS[state % STATE_COLOURS.length];
      pen.fillRect(
        Math.floor(left),
        Math.round(this.y(state) - height / 2),
        Math.max(Math.ceil(right - left) + 1, 2),
        height,
      );
    };
    found.seen.forEach((states, pixel) => {
      for (const state of states) band(state, found.first[pixel], found.last[pixel]);
      if (found.break[pixel + 1] === 0) band(found.closing[pixel], found.last[pixel], found.first[pixel + 1]);
    });
  }
}
