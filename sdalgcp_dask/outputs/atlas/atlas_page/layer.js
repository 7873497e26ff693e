// One fit's results. Each array has a value for every area at the first time, then for every area at the next.

const SUFFIXES = ["", "_lower", "_upper"];

class Layer {
  constructor(data) {
    Object.assign(this, data);
    this.size = this.codes.length;
    this.hasNames = this.names.some((name, area) => name !== this.codes[area]);
    this.hasTimes = this.times.length > 1;
    this.isDated = this.times[0] !== "";
  }

  cell(area, time) {
    return time * this.size + area;
  }

  value(name, area, time) {
    return this.values[name][this.cell(area, time)];
  }

  /** A value with the bounds of its interval. */
  estimate(name, area, time) {
    return SUFFIXES.map((suffix) => this.value(name + suffix, area, time));
  }

  /** The area's outline, or -1 at a time when it is no part of the map. */
  shape(area, time) {
    return this.boundaries[this.boundariesAt[time]][area];
  }

  areasAt(time) {
    return [...this.codes.keys()].filter((area) => this.shape(area, time) >= 0);
  }

  verdictCounts(time) {
    const counts = new Map([...VERDICTS.keys(), null].map((code) => [code, 0]));
    for (const area of this.areasAt(time)) {
      const code = this.value("verdict", area, time);
      counts.set(code, counts.get(code) + 1);
    }
    return counts;
  }

  /** What is known of a count that is hidden, or lacks a stratum. */
  rangeText(area, time) {
    const [low, high] = this.ranges[this.cell(area, time)] ?? [];
    if (low === undefined) return "";
    return high === null ? `at least ${countText(low)}` : intervalText(low, high, countText);
  }

  /** An observed or expected count in words. */
  countAt(name, area, time) {
    if (name === "observed" && this.rangeText(area, time)) return this.rangeText(area, time);
    const count = this.value(name, area, time);
    if (count === null) return "not available";
    if (name === "observed") return countText(count);
    return count < 1 ? twoDigits(count) : oneDecimal(count);
  }

  /** What sets a time apart from those whose counts were fitted. */
  timeNote(time) {
    if (this.isCounted[time]) return "";
    return this.isForecast[time] ? "forecast" : "predicted";
  }

  /** From the times' names, or from their phrases, such as "in 2020". */
  timeText(time, texts = this.timeNames) {
    return texts[time] + (this.timeNote(time) && ` (${this.timeNote(time)})`);
  }
}
