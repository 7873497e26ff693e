// One fit's results, for its areas or for their groups. Each array has a value for every area at the first time, then
// for every area at the next. One that is the same at all times has only the first.

const SUFFIXES = ["", "_lower", "_upper"];

class Layer {
  /** The groups, and the comparison with the same time, are layers too. The file holds only what differs in them. */
  static of(data) {
    const withGroups = (areas, groups) =>
      new Layer({ ...areas, groups: groups && new Layer({ ...areas, ...groups, isGroups: true, groups: null }) });
    const beside = (own) => own && { ...own, ...own.sameTime, values: { ...own.values, ...own.sameTime.values } };
    const fit = withGroups(data, data.groups);
    fit.sameTime &&= withGroups(beside(data), beside(data.groups));
    return fit;
  }

  constructor(data) {
    Object.assign(this, data);
    this.size = this.codes.length;
    this.hasNames = this.names.some((name, area) => name !== this.codes[area]);
    this.hasTimes = this.times.length > 1;
    this.isDated = this.times[0] !== "";
  }

  placeOf(code) {
    this.places ??= new Map(this.codes.map((own, area) => [own, area]));
    return this.places.get(code) ?? -1;
  }

  /** An area that was merged or divided may have kept its code, and not its name. */
  nameAt(area, time) {
    return this.formerNames[this.shape(area, time)] ?? this.names[area];
  }

  membersOf(group) {
    if (!this.members) {
      this.members = this.groups.codes.map(() => []);
      this.parents.forEach((parent, area) => this.members[parent]?.push(area));
    }
    return this.members[group];
  }

  /** Every name, code and former name, with the area that owns each. */
  get searchable() {
    if (!this.index) {
      const areas = [...this.codes.keys()];
      const former = this.boundaries.flatMap((shapes) =>
        areas.filter((area) => this.formerNames[shapes[area]]).map((area) => [area, this.formerNames[shapes[area]]]),
      );
      const names = [...this.names, ...this.codes, ...former.map(([, name]) => name)];
      this.index = { owners: [...areas, ...areas, ...former.map(([area]) => area)], names, searched: new Names(names) };
    }
    return this.index;
  }

  /** The search and the table both ask, so the last answer is kept. */
  matching(places, query) {
    const key = `${places.names.length} ${query}`;
    if (this.matched?.key !== key) this.matched = { key, ...matches(this, places, query) };
    return this.matched;
  }

  cell(area, time) {
    return time * this.size + area;
  }

  value(name, area, time) {
    const values = this.values[name];
    return values?.[this.cell(area, time) % values.length] ?? null;
  }

  /** A value with the bounds of its interval. */
  estimate(name, area, time) {
    return SUFFIXES.map((suffix) => this.value(name + suffix, area, time));
  }

  isForecastOnly(name) {
    return this.results.some((result) => result.name === name && result.isForecast);
  }

  /** The further results, such as trends, that it has at a time. */
  resultsAt(time) {
    return this.results.filter(({ name, isForecast }) => this.values[name] && (!isForecast || this.isForecast[time]));
  }

  shapesAt(time) {
    return this.boundaries[this.boundariesAt[time]];
  }

  /** The area's outline, or -1 at a time when it is no part of the map. */
  shape(area, time) {
    return this.shapesAt(time)[area] ?? -1;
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

  /** Whether the model saw a count, or a range for it. */
  hasCount(area, time) {
    return (
      this.isCounted[time] && (this.value("observed", area, time) !== null || this.cell(area, time) in this.ranges)
    );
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
