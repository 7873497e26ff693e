// The figures of an area, a group or the whole map: beside the map, under the pointer, and at the foot of a phone.

function riskAndInterval(layer, area, time) {
  const [risk, lower, upper] = layer.estimate("relative_risk", area, time);
  return risk === null ? ["–", "not available"] : [riskText(risk), intervalText(lower, upper, boundText)];
}

function verdictKey(layer, area, time) {
  const { colour, label } = verdictOf(layer.value("verdict", area, time));
  return colourKey(colour, label);
}

/** What the map paints, in one line. */
function paintedLine(layer, area, time, result) {
  if (layer.shape(area, time) < 0) return "No part of the map at this time";
  if (result) return `${result.heading}: ${resultText(result, layer.estimate(result.name, area, time))}`;
  const [risk, interval] = riskAndInterval(layer, area, time);
  return `${RATIO} ${risk} (${interval})`;
}

function tipLines({ layer, time, result }, area) {
  const [observed, expected] = ["observed", "expected"].map((name) => layer.countAt(name, area, time));
  const median = layer.value("count_median", area, time);
  const count = median === null ? `observed ${observed}` : `median forecast ${countText(median)}`;
  return [
    html("b", {}, layer.nameAt(area, time)),
    html("div", {}, paintedLine(layer, area, time, result)),
    html("div", {}, `${capitalised(ATLAS.outcome)}: ${count}, expected ${expected}`),
    result ? "" : verdictKey(layer, area, time),
  ];
}

function factList(facts) {
  return html("dl", {}, ...facts.map(([label, text]) => html("div", {}, html("dt", {}, label), html("dd", {}, text))));
}

/** Why a count is not a plain number, and what has become of the area. */
function areaNotes(layer, area, time) {
  const range = layer.ranges[layer.cell(area, time)];
  const notes = [];
  if (range?.[1] === null) notes.push("Only the least that this count can be is known.");
  else if (range)
    notes.push("The count is a range because small numbers are hidden, so that no one can be identified.");
  else if (!layer.isForecast[time] && !layer.hasCount(area, time))
    notes.push("There is no count here, so the figures are predicted by the model.");
  const shapes = layer.times.map((_, each) => layer.shape(area, each));
  const changes = [...shapes.keys()].filter((each) => each && shapes[each] !== shapes[each - 1]);
  for (const each of changes) {
    const [before, after] = [each - 1, each].map((when) => layer.nameAt(area, when));
    let change = before === after ? "Its boundary changed" : `${before} became ${after}, with another boundary,`;
    if (shapes[each] < 0 || shapes[each - 1] < 0)
      change = shapes[each] < 0 ? "It left the map" : "It came onto the map";
    notes.push(`${change} ${layer.timePhrases[each]}.`);
  }
  return notes.map((note) => html("p", { class: "note" }, note));
}

function areaFacts({ chosen: layer, area, time }) {
  if (layer.shape(area, time) < 0)
    return [html("p", {}, "This area is no part of the map at this time."), ...areaNotes(layer, area, time).slice(-1)];
  if (layer.isGroups && layer.isForecast[time]) return [html("p", {}, "Forecasts are given only for its areas.")];
  const [risk, interval] = riskAndInterval(layer, area, time);
  const observed = layer.countAt("observed", area, time);
  const facts = [["95% interval", interval]];
  if (layer.hasTimes && !layer.isSameTime) facts.push(["The whole map then", wholeRisk(layer, time)]);
  if (!layer.isForecast[time] || observed !== "not available") facts.push([`Observed ${ATLAS.outcome}`, observed]);
  facts.push([`Expected ${ATLAS.outcome}`, layer.countAt("expected", area, time)]);
  for (const { name, label } of layer.rates) {
    const [rate, lower, upper] = layer.estimate(name, area, time);
    if (rate !== null) facts.push([label, `${amountText(rate)} (${intervalText(lower, upper, amountText)})`]);
  }
  for (const result of layer.resultsAt(time)) {
    facts.push([result.heading, resultText(result, layer.estimate(result.name, area, time))]);
    const verdict = result.verdicts?.[layer.value(`${result.name}_verdict`, area, time)];
    if (verdict) facts.push(["Trend against the whole map", verdict]);
  }
  return [
    html("p", { class: "risk" }, html("b", {}, risk), timesWords(layer, time)),
    html("p", { class: "verdict" }, verdictKey(layer, area, time)),
    factList(facts),
    ...areaNotes(layer, area, time),
  ];
}

const timesWords = (layer, time) => ` times the reference${layer.isForecast[time] ? " (median)" : ""}`;

function wholeRisk({ whole }, time) {
  return whole.risk[time] === null ? "–" : riskText(whole.risk[time]);
}

function wholeFacts({ areas: layer, time }) {
  const { whole } = layer;
  const counts = layer.verdictCounts(time);
  const rate = layer.rates.find(({ name }) => name === "rate");
  const observed = whole.observed[time];
  const facts = [
    rate && whole.rate[time] !== null && [rate.label, amountText(whole.rate[time])],
    observed !== null && [
      `Observed ${ATLAS.outcome}`,
      (whole.isComplete[time] ? "" : "at least ") + countText(observed),
    ],
    ["Areas", countText(layer.areasAt(time).length)],
    ...[...VERDICTS].map(([code, { colour, label }]) => [colourKey(colour, label), countText(counts.get(code))]),
  ];
  const hasRisk = layer.hasTimes && !layer.isSameTime;
  return [
    hasRisk ? html("p", { class: "risk" }, html("b", {}, wholeRisk(layer, time)), timesWords(layer, time)) : "",
    factList(facts.filter(Boolean)),
    html("p", { class: "note hint" }, "Choose an area on the map, or search for one, to see its figures."),
  ];
}

/** The way up from an area to its group, and down from a group to its areas. */
function groupLink({ areas, chosen, area }, choose) {
  const { groups } = areas;
  const group = chosen === groups ? area : areas.parents?.[area];
  if (!(group >= 0)) return "";
  const text =
    chosen === groups ? `Zoom to its ${counted(areas.membersOf(group).length, "area")}` : `In ${groups.names[group]}`;
  return html("button", { type: "button", class: "link", click: () => choose(groups, group) }, text);
}

function showDetails(store, choose) {
  const { chosen: layer, area, time, result } = store.state;
  const isChosen = area >= 0;
  const clear = () => {
    store.set(NO_CHOICE);
    byId("map").focus({ preventScroll: true });
  };
  const name = isChosen ? layer.nameAt(area, time) : "The whole map";
  const context = [ATLAS.layers.length > 1 && layer.label, layer.isDated && layer.timeText(time)];
  const note = (parts) => html("p", { class: "note" }, parts.filter(Boolean).join(" · "));
  byId("details").replaceChildren(
    html(
      "div",
      { class: "area-head" },
      html("h2", {}, name),
      isChosen ? html("button", { type: "button", click: clear }, "Clear") : "",
    ),
    note([isChosen && layer.hasNames && layer.codes[area], ...context]),
    groupLink(store.state, choose),
    // Beside a map of life expectancy, "likely lower" would be taken to be of that.
    result ? html("p", { class: "label" }, RATIO) : "",
    ...(isChosen ? areaFacts : wholeFacts)(store.state),
  );
  document.body.classList.toggle("has-choice", isChosen);
  const more = html("button", { type: "button", click: () => byId("details").scrollIntoView() }, "More");
  const pinned = () => [
    html("div", { class: "area-head" }, html("div", {}, html("b", {}, name), note(context)), more),
    html(
      "div",
      {},
      `${paintedLine(layer, area, time, result)} `,
      result || layer.shape(area, time) < 0 ? "" : verdictKey(layer, area, time),
    ),
  ];
  byId("pinned").replaceChildren(...(isChosen ? pinned() : []));
}
