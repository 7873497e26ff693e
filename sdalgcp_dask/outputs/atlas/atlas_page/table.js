// The areas of one time, sorted, a page at a time.

const PAGE_ROWS = 15;
const compareTexts = new Intl.Collator("en", { numeric: true }).compare;

/** A column has a key, a label, a value to sort by, and what to show. */
function tableColumns(layer, time) {
  const valued = (key, label, show) => ({ key, label, show, value: (area) => layer.value(key, area, time) });
  const named = (key, label, texts) => ({
    key,
    label,
    isText: true,
    value: (area) => texts[area],
    show: (area) => texts[area],
  });
  const rateText = (rate) => (rate === null ? "not available" : amountText(rate));
  return [
    named("name", "Area", layer.names),
    ...(layer.hasNames ? [named("code", "Code", layer.codes)] : []),
    valued("relative_risk", "Relative risk", (area) => riskAndInterval(layer, area, time)[0]),
    valued("relative_risk_lower", "95% interval", (area) => riskAndInterval(layer, area, time)[1]),
    {
      ...valued("observed", "Observed", (area) => layer.countAt("observed", area, time)),
      value: (area) => layer.value("observed", area, time) ?? layer.ranges[layer.cell(area, time)]?.[0] ?? null,
    },
    valued("expected", "Expected", (area) => layer.countAt("expected", area, time)),
    ...layer.rates.map(({ name, label }) => valued(name, label, (area) => rateText(layer.value(name, area, time)))),
    { ...valued("verdict", "Against the reference", (area) => verdictKey(layer, area, time)), isLeft: true },
  ];
}

/** Areas with no value come last either way, in the order of the input. */
function sortedAreas({ layer, time, sort, descending }) {
  const columns = tableColumns(layer, time);
  const column = columns.find(({ key }) => key === sort) ?? columns[0];
  const compare = column.isText ? compareTexts : (first, second) => first - second;
  const rows = layer.areasAt(time).map((area) => ({ area, value: column.value(area) }));
  const known = rows.filter(({ value }) => value !== null);
  known.sort((first, second) => (descending ? -1 : 1) * compare(first.value, second.value));
  return [...known, ...rows.filter(({ value }) => value === null)].map(({ area }) => area);
}

class Table {
  constructor(store, choose) {
    Object.assign(this, { store, choose, page: 0 });
    byId("previous").addEventListener("click", () => this.showPage(this.page - 1));
    byId("next").addEventListener("click", () => this.showPage(this.page + 1));
  }

  show() {
    const { layer, time } = this.store.state;
    const focused = byId("table").tHead.querySelector(":focus")?.id;
    this.columns = tableColumns(layer, time);
    this.areas = sortedAreas(this.store.state);
    byId("table-title").textContent = layer.isDated ? `All areas ${layer.timeText(time, layer.timePhrases)}` : "All areas";
    byId("table").tHead.replaceChildren(html("tr", {}, ...this.columns.map((column) => this.heading(column))));
    if (focused) byId(focused).focus();
    this.showPage(0);
  }

  heading({ key, label, isText, isLeft }) {
    const { sort, descending } = this.store.state;
    const click = () => this.store.set({ sort: key, descending: key === sort ? !descending : !isText });
    const heading = html(
      "th",
      { scope: "col", class: isText || isLeft ? "text" : "" },
      html("button", { id: `sort-${key}`, type: "button", click }, label),
    );
    if (key === sort) heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
    return heading;
  }

  showPage(page) {
    const first = page * PAGE_ROWS;
    const end = Math.min(first + PAGE_ROWS, this.areas.length);
    this.page = page;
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
      this.choose(area);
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
    for (const row of byId("table").tBodies[0].rows)
      row.setAttribute("aria-current", Number(row.dataset.area) === this.store.state.area);
  }
}
