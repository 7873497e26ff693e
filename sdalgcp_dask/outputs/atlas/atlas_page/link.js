// The page's address, which keeps the view for a link and each choice for the Back button.

const LINK_DELAY = 350; // milliseconds: browsers limit how often a page may change its address
const CHOICES = ["fit", "time", "code", "group", "view", "level", "against", "query"];

/** The state, and the map's place. A part that makes no sense takes its default. */
function readLink(address, fits) {
  const link = new URLSearchParams(new URL(address).hash.slice(1));
  const fit = fits.find(({ label }) => label === link.get("show")) ?? fits[0];
  const usual = fit.values.outbreak_probability ? "outbreak_probability" : "risk";
  const view = viewsOf(fit).has(link.get("view")) ? link.get("view") : usual;
  const state = {
    fit,
    view,
    time: timeOf(fit, link.get("time"), view),
    code: link.get("area") ?? "",
    group: link.get("group") ?? "",
    level: ["areas", "groups"].find((level) => level === link.get("level")) ?? "",
    against: link.get("against") === "time" ? "time" : "",
    query: link.get("find") ?? "",
    stripes: link.get("stripes") !== "off",
    sort: link.get("sort") ?? "",
    descending: link.get("order") !== "up",
  };
  const found = { show: fit.label, time: fit.times[state.time] };
  const unknown = Object.keys(found).filter((name) => link.get(name) && link.get(name) !== found[name]);
  return { state, place: link.get("at") ?? "", unknown: unknown.map((name) => link.get(name)) };
}

function addressOf(state, place) {
  const parts = {
    show: state.fit.label,
    time: state.fit.times[state.time],
    area: state.code,
    group: state.group,
    view: state.view,
    level: state.level,
    against: state.against,
    find: state.query,
    stripes: state.stripes ? "" : "off",
    sort: state.sort,
    order: state.descending ? "" : "up",
    at: place,
  };
  return `#${new URLSearchParams(Object.entries(parts).filter(([, value]) => value))}`;
}

/** Say what a link asked for in vain, or that the chosen area is not on this fit's map. */
function showNotice({ code, group, area }, unknown = []) {
  const missing = [...(area < 0 ? [group || code] : []), ...unknown].filter(Boolean);
  byId("notice").hidden = !missing.length;
  byId("notice").textContent = `This map has no ${missing.map((name) => `“${name}”`).join(" and no ")}.`;
}

class Link {
  constructor(store, map, fits) {
    Object.assign(this, { store, map, last: "" });
    store.watch(Object.keys(store.state), (_, changed, isQuiet) => this.record(changed, isQuiet));
    map.leaflet.on("moveend", () => this.writeSoon());
    window.addEventListener("hashchange", (event) => {
      // A pending write may have put the old address back by now.
      const { state, place, unknown } = readLink(event.newURL, fits);
      store.set(state, true);
      map.follow(place);
      showNotice(store.state, unknown);
      this.last = "";
    });
    byId("share").addEventListener("click", () => this.share());
  }

  /** A run through the times is one step back, and so is a search with the choice that ends it. */
  record(changed, isQuiet) {
    const step = changed.filter((name) => CHOICES.includes(name)).join();
    const goesOn = (this.last === "time" && step === "time") || (this.last === "query" && changed.includes("query"));
    if (step && !isQuiet && !goesOn) {
      this.write();
      history.pushState(null, "", addressOf(this.store.state, this.map.place));
    }
    if (step) this.last = step;
    this.writeSoon();
  }

  writeSoon() {
    this.address = addressOf(this.store.state, this.map.place);
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.write(), LINK_DELAY);
  }

  write() {
    history.replaceState(null, "", this.address);
  }

  async share() {
    this.write();
    try {
      await navigator.clipboard.writeText(location.href);
      byId("share").textContent = "Link copied";
      setTimeout(() => (byId("share").textContent = "Copy link"), 2500);
    } catch {
      // Browsers keep the clipboard from pages that are served without encryption.
      prompt("Copy this link:", location.href);
    }
  }
}
