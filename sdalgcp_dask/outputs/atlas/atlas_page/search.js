// The search box, and its list of matches.

const MOST_MATCHES = 8;

class Search {
  constructor(store, places, choose, frame) {
    Object.assign(this, { store, places, choose, frame, input: byId("search"), list: byId("matches"), actions: [] });
    for (const type of ["input", "focus", "click"]) this.input.addEventListener(type, () => this.open());
    this.input.addEventListener("blur", () => this.close());
    this.input.addEventListener("keydown", (event) => this.press(event));
    // Otherwise the box loses the focus, and the list closes before the click.
    this.list.addEventListener("mousedown", (event) => event.preventDefault());
    store.watch(["query"], ({ query }) => {
      if (query !== this.input.value.trim()) this.input.value = query;
    });
  }

  async open() {
    await this.places.ready();
    const query = this.input.value.trim();
    this.store.set({ query });
    if (!query || document.activeElement !== this.input) return this.close();
    const { found, areas } = this.store.state.areas.matching(this.places, query);
    const options = found.slice(0, MOST_MATCHES).map((match) => this.option(match));
    // Enter takes the first option, and only a whole name says which area is meant.
    if (areas.length > 1 && found.length > 1)
      options[found[0].rank === EXACT ? "push" : "unshift"]({
        content: [html("b", {}, `Show all ${counted(areas.length, "area")} that match`)],
        act: () => this.showAll(query),
      });
    this.actions = options.map(({ act }) => act);
    const item = ({ content }, place) =>
      html("li", { id: `match-${place}`, role: "option", click: () => this.accept(place) }, ...content);
    const none = html("li", { id: "match-0", role: "option", "aria-disabled": true }, "No area matches.");
    this.list.replaceChildren(...(options.length ? options.map(item) : [none]));
    this.list.hidden = false;
    this.input.setAttribute("aria-expanded", true);
    this.activate(0);
  }

  option({ name, layer, area, areas }) {
    const own = this.store.state.areas;
    const option = (text, note, act) => ({ content: [text, html("span", { class: "note" }, ` ${note}`)], act });
    if (areas?.length > 1) return option(name, counted(areas.length, "area"), () => this.showAll(`"${name}"`));
    if (areas) return option(name, `in ${own.names[areas[0]]}`, () => this.choose(own, areas[0]));
    const code = layer.codes[area];
    const note = layer.isGroups ? counted(own.membersOf(area).length, "area") : layer.hasNames ? code : "";
    return option(name === code ? layer.names[area] : name, note, () => this.choose(layer, area));
  }

  showAll(query) {
    this.store.set({ ...NO_CHOICE, query, level: "" });
    this.frame(this.store.state.areas.matching(this.places, query).areas);
  }

  close() {
    this.actions = [];
    this.list.hidden = true;
    this.input.setAttribute("aria-expanded", false);
    this.input.removeAttribute("aria-activedescendant");
  }

  activate(active) {
    this.active = active;
    this.actions.forEach((_, place) => this.list.children[place].setAttribute("aria-selected", place === active));
    this.input.setAttribute("aria-activedescendant", `match-${active}`);
  }

  accept(place) {
    const act = this.actions[place];
    this.close();
    act();
    if (!isTouched()) return;
    // The keyboard would cover the map.
    this.input.blur();
    byId("map").scrollIntoView({ block: "nearest" });
  }

  async press(event) {
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") this.close();
    if (!move && event.key !== "Enter") return;
    event.preventDefault();
    if (this.list.hidden) await this.open();
    const count = this.actions.length;
    if (count && move) this.activate((this.active + move + count) % count);
    else if (count) this.accept(this.active);
  }
}
