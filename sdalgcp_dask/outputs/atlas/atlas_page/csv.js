// The table as a CSV file.

// A spreadsheet would run text that starts like this as a formula. A plain negative number is safe.
const FORMULA = /^\s*[=+@]|^\s*-(?![\d.]+$)|^[\t\r]/;

function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${(FORMULA.test(value) ? `'${value}` : value).replaceAll('"', '""')}"`;
}

/** Each column is a heading, and a function of the area and the time. */
function csvColumns(layer) {
  const valued = (name, heading) => [heading, (area, time) => layer.value(name, area, time)];
  const withInterval = (name, heading) => SUFFIXES.map((suffix) => valued(name + suffix, heading + suffix));
  const note = (area, time) => [
    layer.timeNote(time),
    layer.isSameTime && "against the whole map at the same time",
    layer.rangeText(area, time) && `observed ${layer.rangeText(area, time)}`,
  ];
  return [
    ...(ATLAS.layers.length > 1 ? [["map", () => layer.label]] : []),
    ["code", (area) => layer.codes[area]],
    ...(layer.hasNames ? [["name", (area, time) => layer.nameAt(area, time)]] : []),
    ...(layer.groups ? [["group", (area) => layer.groups.names[layer.parents[area]]]] : []),
    ...(layer.isDated ? [["time", (_, time) => layer.times[time]]] : []),
    ...withInterval("relative_risk", `relative_${ATLAS.risk}`),
    ["class", (area, time) => verdictOf(layer.value("verdict", area, time)).label.toLowerCase()],
    valued("observed", "observed"),
    valued("expected", "expected"),
    ...layer.rates.flatMap(({ name, heading }) => withInterval(name, heading)),
    ...layer.results.flatMap(({ name, column }) =>
      SUFFIXES.filter((suffix) => layer.values[name + suffix]).map((suffix) => valued(name + suffix, column + suffix)),
    ),
    ["note", (area, time) => note(area, time).filter(Boolean).join("; ")],
  ];
}

function downloadCsv(state, table, times) {
  const columns = csvColumns(state.listed);
  const line = (cells) => `${cells.map(csvCell).join(",")}\r\n`;
  const lines = times.flatMap((time) =>
    table.sortedAt(time).map((area) => line(columns.map(([, cell]) => cell(area, time)))),
  );
  // The byte-order mark tells Excel that the file is UTF-8.
  const file = new Blob(["\ufeff", line(columns.map(([heading]) => heading)), lines.join("")], { type: "text/csv" });
  const parts = [
    document.title,
    ATLAS.layers.length > 1 && state.fit.label,
    times.length === 1 && state.fit.times[times[0]],
  ];
  const name =
    parts
      .filter(Boolean)
      .join(" ")
      .toLowerCase()
      .match(/[\p{L}\p{N}]+/gu)
      ?.join("-")
      .slice(-120) ?? "atlas";
  const link = html("a", { href: URL.createObjectURL(file), download: `${name}.csv` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
