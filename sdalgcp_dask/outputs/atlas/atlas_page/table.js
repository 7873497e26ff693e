// The areas of one time, sorted, a page at a time.

const PAGE_ROWS = 15;

/** A column has a key, a label, a value to sort by, and what to show. */
function tableColumns(layer, time) {
  const valued = (key, label, show) => ({ key, label, show, value: (area) => layer.value(key, area, time) });
  const named = (key, label, text) => ({ key, label, isText: true, value: text, show: text });
  const rateText = (rate) => (rate === null ? "not available" : amountText(rate));
  return [
    named("name", layer.isGroups ? "Name" : "Area", (area) => layer.nameAt(area, time)),
    ...(layer.hasNames ? [named("code", "Code", (area) => layer.codes[area])] : []),
    valued("relative_risk", RATIO, (area) => riskAndInterval(layer, area, time)[0]),
    valued("relative_risk_lower", "95% interval", (area) => riskAndInterval(layer, area, time)[1]),
    {
      ...valued("observed", "Observed", (area) => layer.countAt("observed", area, time)),
      value: (area) => layer.value("observed", area, time) ?? layer.ranges[layer.cell(area, time)]?.[0] ?? null,
    },
    valued("expected", "Expected", (area) => layer.countAt("expected", area, time)),
    ...layer.rates.map(({ name, label }) => valued(name, label, (area) => rateText(layer.value(name, area, time)))),
    ...layer
      .resultsAt(time)
      .map((result) =>
        valued(result.name, result.heading, (area) => resultText(result, layer.estimate(result.name, area, time))),
      ),
    { ...valued("verdict", "Against the reference", (area) => verdictKey(layer, area, time)), isLeft: true },
  ];
}

/** Until the reader chooses, the table is sorted by what the map shows. */
const sortKey = ({ sort, result }) => sort || (result?.name ?? "relative_risk");

/** Areas with no value come last either way, in the order of the input. */
function sortedAreas({ listed: layer, time, sort, result, descending }, areas) {
  const columns = tableColumns(layer, time);
  const column = columns.find(({ key }) => key === sortKey({ sort, result })) ?? columns[0];
  const compare = column.isText ? compareTexts : (first, second) => first - second;
  const rows = areas.map((area) => ({ area, value: column.value(area) }));
  const known = rows.filter(({ value }) => value !== null);
  known.sort((first, second) => (descending ? -1 : 1) * compare(first.value, second.value));
  return [...known, ...rows.filter(({ value }) => value === null)].map(({ area }) => area);
}

class Table {
  constructor(store, places, choose) {
    Object.assign(this, { store, places, choose });
    byId("all").addEventListener("click", () => store.set({ query: "", group: "" }));
    byId("previous").addEventListener("click", () => this.showPage(this.pageOnScreen - 1));
    byId("next").addEventListener("click", () => this.showPage(this.pageOnScreen + 1));
  }

  /** The areas that a query or a chosen group leaves, and words for them. */
  get selection() {
    const { listed, query, chosen, area } = this.store.state;
    if (query)
      return { areas: listed.matching(this.places, query).areas, words: `matching “${query.replaceAll('"', "")}”` };
    if (chosen.isGroups && area >= 0) return { areas: listed.membersOf(area), words: `of ${chosen.names[area]}` };
    return { areas: [...listed.codes.keys()] };
  }

  sortedAt(time) {
    const { state } = this.store;
    return sortedAreas(
      { ...state, time },
      this.selection.areas.filter((area) => state.listed.shape(area, time) >= 0),
    );
  }

  show() {
    const { listed: layer, time } = this.store.state;
    const { words } = this.selection;
    const focused = byId("table").tHead.querySelector(":focus")?.id;
    this.columns = tableColumns(layer, time);
    this.areas = this.sortedAt(time);
    byId("table").style.setProperty("--columns", this.columns.length);
    const which = words ? `${counted(this.areas.length, "area")} ${words}` : `All ${layer.noun}`;
    byId("table-title").textContent = layer.isDated ? `${which} ${layer.timeText(time, layer.timePhrases)}` : which;
    byId("all").hidden = !words;
    byId("table").tHead.replaceChildren(html("tr", {}, ...this.columns.map((column) => this.heading(column))));
    if (focused) byId(focused).focus();
    this.showPage(0);
  }

  heading({ key, label, isText, isLeft }) {
    const { descending } = this.store.state;
    const sort = sortKey(this.store.state);
    const click = () => this.store.set({ sort: key, descending: key === sort ? !descending : !isText });
    const heading = html(
      "th",
      { scope: "col", class: isText || isLeft ? "text" : "" },
      html("button", { id: `sort-${key}`, type: "button", click }, label),
    );
    if (key === sort) heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
    return heading;
  }

  showPage(page, rows = PAGE_ROWS) {
    const first = page * rows;
    const end = Math.min(first + rows, this.areas.length);
    if (rows === PAGE_ROWS) this.pageOnScreen = page;
    byId("table").tBodies[0].replaceChildren(...this.areas.slice(first, end).map((area) => this.row(area)));
    byId("rows").textContent =
      `${countText(Math.min(first + 1, end))} to ${countText(end)} of ${countText(this.areas.length)}`;
    byId("previous").disabled = page === 0;
    byId("next").disabled = end === this.areas.length;
    this.markChosen();
  }

  row(area) {
    const [name, ...others] = this.columns;
    const click = () => {
      this.choose(this.store.state.listed, area);
      byId("map").focus();
    };
    return html(
      "tr",
      { "data-area": area },
      html("th", { scope: "row", class: "text" }, html("button", { type: "button", click }, name.show(area))),
      ...others.map((column) => html("td", { class: column.isText || column.isLeft ? "text" : "" }, column.show(area))),
    );
  }

  markChosen() {
    const { listed, chosen, area } = this.store.state;
    for (const row of byId("table").tBodies[0].rows)
      row.setAttribute("aria-current", listed === chosen && Number(row.dataset.area) === area);
  }
}
