// The axis of values. It works for any finite numbers, however small, large or close together.

const LONGEST_LABEL = 10;
const MARGIN = 0.05;

// Writes a number with enough digits to tell it from one that is `step` away.
export function written(value, step, leastDigits = 1) {
  const needed = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 1;
  const rounded = Number(value.toPrecision(Math.min(17, Math.max(leastDigits, Number.isFinite(needed) ? needed : 0))));
  const size = Math.abs(rounded);
  return size >= 1e15 || (size > 0 && size < 1e-5) ? rounded.toExponential() : String(rounded);
}

export class Scale {
  constructor(lowest, highest) {
    const margin = highest * MARGIN - lowest * MARGIN || Math.abs(highest) * MARGIN || 1;
    this.low = Math.max(lowest - margin, -Number.MAX_VALUE);
    this.high = Math.min(highest + margin, Number.MAX_VALUE);
  }

  // Half of its length, since the whole may be too large for a number.
  get half() {
    return this.high / 2 - this.low / 2;
  }

  // Where a value lies, from 0 at the bottom to 1 at the top.
  part(value) {
    return (value / 2 - this.low / 2) / this.half;
  }

  // Up to about `most` round values, and the step between them. If there are too few, the ends stand in.
  round(most) {
    const least = (this.half / most) * 2;
    const power = 10 ** Math.floor(Math.log10(least));
    const step = [1, 2, 5, 10].map((factor) => factor * power).find((one) => one >= least) ?? least;
    const first = Math.ceil(this.low / step);
    const values = Array.from({ length: most + 1 }, (_, number) => (first + number) * step);
    const within = [...new Set(values)].filter((value) => value >= this.low && value <= this.high);
    return within.length > 1 ? { step, values: within } : { step: this.half / 50, values: [this.low, this.high] };
  }

  // Round values with their labels. Labels that would be too long count from `base`, which is then not empty.
  marks(most) {
    const { step, values } = this.round(most);
    const whole = values.map((value) => written(value, step));
    if (whole.every((label) => label.length <= LONGEST_LABEL)) return { base: "", values, labels: whole };
    if (Math.abs(values[0]) < 100 * step) {
      return { base: "", values, labels: values.map((value) => Number(written(value, step)).toExponential()) };
    }
    return { base: whole[0], values, labels: values.map((value) => `+${written(value - values[0], step)}`) };
  }
}
