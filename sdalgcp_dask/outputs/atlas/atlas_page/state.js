// What the reader has chosen, and what follows from it.

const NO_CHOICE = { code: "", group: "" };

class Store {
  constructor(state) {
    this.state = { ...state, ...derived(state) };
    this.listeners = [];
  }

  /** Call the listener now, and whenever one of these parts of the state changes. */
  watch(names, listener) {
    this.listeners.push({ names, listener });
    listener(this.state, [], true);
  }

  /** A quiet change is no step for the Back button to undo. */
  set(changes, isQuiet = false) {
    const next = { ...changes, ...derived({ ...this.state, ...changes }) };
    const changed = Object.keys(next).filter((name) => next[name] !== this.state[name]);
    Object.assign(this.state, next);
    for (const { names, listener } of this.listeners) {
      if (names.some((name) => changed.includes(name))) listener(this.state, changed, isQuiet);
    }
  }
}

/**
 * Four layers of the fit: its `areas`, the `layer` that is painted, the one that is `listed` in the table, and the one
 * in which `area` is `chosen`. Any but the first may be its groups. `result` is what is painted in place of the risk.
 */
function derived({ fit, time, code, group, view, level, against, query, isClose }) {
  const areas = (against === "time" && fit.sameTime) || fit;
  const { groups } = areas;
  const chosen = groups && group ? groups : areas;
  const area = chosen.placeOf(group || code);
  const result = areas.resultsAt(time).find(({ name, breaks }) => name === view && breaks);
  const wantsGroups = level ? level === "groups" : !isClose && !(chosen === areas && area >= 0);
  const offersGroups = Boolean(groups && !fit.isForecast[time] && (!result || groups.values[view]));
  const layer = offersGroups && wantsGroups ? groups : areas;
  return { areas, offersGroups, layer, listed: query || chosen === groups ? areas : layer, chosen, area, result };
}

/** The change that chooses an area or a group, or nothing for -1. */
function choice(layer, area) {
  return { ...NO_CHOICE, [layer.isGroups ? "group" : "code"]: layer.codes[area] ?? "" };
}

/** A time by its label. An unknown one is the first at which the view has figures, or the last that has counts. */
function timeOf(fit, label, view) {
  if (fit.times.includes(label)) return fit.times.indexOf(label);
  return fit.isForecastOnly(view) ? fit.isForecast.indexOf(true) : fit.isCounted.lastIndexOf(true);
}
