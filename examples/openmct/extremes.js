// Gives a plot the lowest and highest value of each pixel, so that no spike is lost.
// Statistics do not say when in an interval these were, so a point has `from` and `to`, between which its sample lies.

/** Makes an interval's points, in the order of its trend. */
function pointsOf(interval, from, to) {
  const values = [...new Set([interval.min, interval.max])];
  if (interval.first > interval.last) {
    values.reverse();
  }
  return values.map((value, place) => ({ utc: from + (place * (to - from)) / 2, value, from, to }));
}

/** Moves a coarse point onto the finer one of the same sample. If there is none, its sample is outside the span. */
function sharpen(point, finerByValue, start) {
  const candidates = finerByValue.get(point.value) ?? [];
  const same = candidates.find((finer) => finer.from < point.to && finer.to > point.from);
  if (same) {
    Object.assign(point, same);
  } else if (point.from < start) {
    point.utc = point.from;
  } else {
    point.utc = point.to;
  }
}

export class Extremes {
  #api;
  #parameter;
  /** Weak references to the points that plots may still hold. */
  #given = [];

  constructor(api, parameter) {
    this.#api = api;
    this.#parameter = parameter;
  }

  async request({ start, end, size, signal }) {
    // With powers of two, each interval lies wholly within one interval of any coarser request.
    const perPixel = Math.max((end - start) / size, 1);
    const every = 2 ** Math.floor(Math.log2(perPixel));
    const intervals = await this.#api.statistics(this.#parameter, start, end, every, signal);
    const points = intervals.flatMap((interval) =>
      pointsOf(interval, Math.max(interval.utc, start), Math.min(interval.utc + every, end + 1)),
    );
    this.#sharpenEarlier(points, start, end, every);
    this.#given = this.#given.concat(points.map((point) => new WeakRef(point)));
    return points;
  }

  /** A plot that zooms in keeps its old points. Left as they are, they would show a spike twice, once too early. */
  #sharpenEarlier(points, start, end, every) {
    const finerByValue = Map.groupBy(points, (point) => point.value);
    this.#given = this.#given.filter((reference) => reference.deref());
    for (const reference of this.#given) {
      const point = reference.deref();
      const isInSpan = point.to > start && point.from <= end;
      if (isInSpan && point.to - point.from > every) {
        sharpen(point, finerByValue, start);
      }
    }
  }
}
