// What the reader has chosen, and how a link keeps it.

class Store {
  constructor(state) {
    this.state = state;
    this.listeners = [];
  }

  /** Call the listener now, and whenever one of these parts of the state changes. */
  watch(names, listener) {
    this.listeners.push({ names, listener });
    listener(this.state);
  }

  set(changes) {
    const changed = Object.keys(changes).filter((name) => changes[name] !== this.state[name]);
    Object.assign(this.state, changes);
    for (const { names, listener } of this.listeners) {
      if (names.some((name) => changed.includes(name))) listener(this.state);
    }
  }
}

/** A layer with its time and area, found by their labels. An unknown time is the last whose counts were fitted. */
function selection(layer, timeLabel, code) {
  const time = layer.times.indexOf(timeLabel);
  return { layer, time: time >= 0 ? time : layer.isCounted.lastIndexOf(true), area: layer.codes.indexOf(code) };
}

/** The state, and the map's place. A part that makes no sense takes its default. */
function readLink(address, layers) {
  const link = new URLSearchParams(new URL(address).hash.slice(1));
  const layer = layers.find(({ label }) => label === link.get("show")) ?? layers[0];
  const state = {
    ...selection(layer, link.get("time"), link.get("area")),
    view: link.get("view") === "classes" ? "classes" : "risk",
    stripes: link.get("stripes") !== "off",
    sort: link.get("sort") ?? "relative_risk",
    descending: link.get("order") !== "up",
  };
  return { state, place: link.get("at") ?? "" };
}

function writeLink({ layer, time, area, view, stripes, sort, descending }, place) {
  const parts = {
    show: layer.label,
    time: layer.times[time],
    area: layer.codes[area],
    view,
    stripes: stripes ? "" : "off",
    sort,
    order: descending ? "" : "up",
    at: place,
  };
  history.replaceState(null, "", `#${new URLSearchParams(Object.entries(parts).filter(([, value]) => value))}`);
}
