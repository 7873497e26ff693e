// The table as a CSV file.

// A spreadsheet would run text that starts like this as a formula. A plain negative number is safe.
const FORMULA = /^\s*[=+@]|^\s*-(?![\d.]+$)|^[\t\r]/;

function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${(FORMULA.test(value) ? `'${value}` : value).replaceAll('"', '""')}"`;
}

/** Each column is a heading, and a function of the area and the time. */
function csvColumns(layer, atlas) {
  const valued = (name, heading) => [heading, (area, time) => layer.value(name, area, time)];
  const withInterval = (name, heading) => SUFFIXES.map((suffix) => valued(name + suffix, heading + suffix));
  const note = (area, time) => [
    layer.timeNote(time),
    layer.rangeText(area, time) && `observed ${layer.rangeText(area, time)}`,
  ];
  return [
    ...(atlas.layers.length > 1 ? [["map", () => layer.label]] : []),
    ["code", (area) => layer.codes[area]],
    ...(layer.hasNames ? [["name", (area) => layer.names[area]]] : []),
    ...(layer.isDated ? [["time", (_, time) => layer.times[time]]] : []),
    ...withInterval("relative_risk", "relative_risk"),
    ["class", (area, time) => verdictOf(layer.value("verdict", area, time)).label.toLowerCase()],
    valued("observed", "observed"),
    valued("expected", "expected"),
    ...layer.rates.flatMap(({ name, heading }) => withInterval(name, heading)),
    ["note", (area, time) => note(area, time).filter(Boolean).join("; ")],
  ];
}

function downloadCsv(state, atlas, times) {
  const columns = csvColumns(state.layer, atlas);
  const line = (cells) => `${cells.map(csvCell).join(",")}\r\n`;
  const lines = times.flatMap((time) =>
    sortedAreas({ ...state, time }).map((area) => line(columns.map(([, cell]) => cell(area, time)))),
  );
  // The byte-order mark tells Excel that the file is UTF-8.
  const file = new Blob(["\ufeff", line(columns.map(([heading]) => heading)), lines.join("")], { type: "text/csv" });
  const parts = [
    document.title,
    atlas.layers.length > 1 && state.layer.label,
    times.length === 1 && state.layer.times[times[0]],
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
