// Finding an area by its name or code, whatever the case and the accents.

const MOST_MATCHES = 8;

const plainText = (text) =>
  text
    .normalize("NFD")
    .replace(/\p{Diacritic}/gu, "")
    .toLowerCase()
    .trim();

/** Whole matches come first, then those at the start, then any. */
function matchingAreas(layer, query) {
  layer.searched ??= layer.codes.map((code, area) => [plainText(layer.names[area]), plainText(code)]);
  const tests = [(text) => text === query, (text) => text.startsWith(query), (text) => text.includes(query)];
  const found = tests.flatMap((test) => [...layer.searched.keys()].filter((area) => layer.searched[area].some(test)));
  return [...new Set(found)].slice(0, MOST_MATCHES);
}

class Search {
  constructor(store, choose) {
    Object.assign(this, { store, choose, input: byId("search"), list: byId("matches"), areas: [], active: 0 });
    this.input.addEventListener("input", () => this.open());
    this.input.addEventListener("blur", () => this.close());
    this.input.addEventListener("keydown", (event) => this.press(event));
    // Otherwise the box loses the focus, and the list closes before the click.
    this.list.addEventListener("mousedown", (event) => event.preventDefault());
  }

  open() {
    const { layer } = this.store.state;
    const query = plainText(this.input.value);
    if (!query) return this.close();
    this.areas = matchingAreas(layer, query);
    const options = this.areas.map((area, place) => {
      const code = layer.hasNames ? html("span", { class: "note" }, ` ${layer.codes[area]}`) : "";
      return html(
        "li",
        { id: `match-${place}`, role: "option", click: () => this.accept(area) },
        layer.names[area],
        code,
      );
    });
    this.list.replaceChildren(
      ...(options.length
        ? options
        : [html("li", { id: "match-0", role: "option", "aria-disabled": true }, "No area matches.")]),
    );
    this.list.hidden = false;
    this.input.setAttribute("aria-expanded", true);
    this.activate(0);
  }

  close() {
    this.areas = [];
    this.list.hidden = true;
    this.input.setAttribute("aria-expanded", false);
    this.input.removeAttribute("aria-activedescendant");
  }

  activate(active) {
    this.active = active;
    this.areas.forEach((_, place) => this.list.children[place].setAttribute("aria-selected", place === active));
    this.input.setAttribute("aria-activedescendant", `match-${active}`);
  }

  accept(area) {
    this.input.value = "";
    this.close();
    this.choose(area);
  }

  press(event) {
    const count = this.areas.length;
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") this.close();
    if (!count) return;
    if (event.key === "Enter") this.accept(this.areas[this.active]);
    if (move) {
      event.preventDefault();
      this.activate((this.active + move + count) % count);
    }
  }
}
