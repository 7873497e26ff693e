// An area's figures, beside the map and under the pointer.

function riskAndInterval(layer, area, time) {
  const [risk, lower, upper] = layer.estimate("relative_risk", area, time);
  return risk === null ? ["–", "not available"] : [riskText(risk), intervalText(lower, upper, boundText)];
}

function verdictKey(layer, area, time) {
  const { colour, label } = verdictOf(layer.value("verdict", area, time));
  return colourKey(colour, label);
}

function tipLines(layer, area, time, atlas) {
  const [risk, interval] = riskAndInterval(layer, area, time);
  const [observed, expected] = ["observed", "expected"].map((name) => layer.countAt(name, area, time));
  return [
    html("b", {}, layer.names[area]),
    html("div", {}, `Relative risk ${risk} (${interval})`),
    html("div", {}, `${capitalised(atlas.outcome)}: observed ${observed}, expected ${expected}`),
    verdictKey(layer, area, time),
  ];
}

function factList(facts) {
  return html("dl", {}, ...facts.map(([label, text]) => html("div", {}, html("dt", {}, label), html("dd", {}, text))));
}

function areaFacts({ layer, area, time }, atlas) {
  if (layer.shape(area, time) < 0) return [html("p", {}, "This area is no part of the map at this time.")];
  const [risk, interval] = riskAndInterval(layer, area, time);
  const facts = [
    ["95% interval", interval],
    ...["observed", "expected"].map((name) => [
      `${capitalised(name)} ${atlas.outcome}`,
      layer.countAt(name, area, time),
    ]),
  ];
  for (const { name, label } of layer.rates) {
    const [rate, lower, upper] = layer.estimate(name, area, time);
    if (rate !== null) facts.push([label, `${amountText(rate)} (${intervalText(lower, upper, amountText)})`]);
  }
  return [
    html("p", { class: "risk" }, html("b", {}, risk), " times the reference"),
    html("p", { class: "verdict" }, verdictKey(layer, area, time)),
    factList(facts),
  ];
}

function wholeFacts({ layer, time }, atlas) {
  const counts = layer.verdictCounts(time);
  const facts = [...VERDICTS].map(([code, { colour, label }]) => [
    colourKey(colour, label),
    countText(counts.get(code)),
  ]);
  const observed = layer.whole.observed[time];
  if (observed !== null)
    facts.unshift([
      `Observed ${atlas.outcome}`,
      (layer.whole.isComplete[time] ? "" : "at least ") + countText(observed),
    ]);
  facts.unshift(["Areas", countText(layer.areasAt(time).length)]);
  return [
    factList(facts),
    html("p", { class: "note" }, "Choose an area on the map, or search for one, to see its figures."),
  ];
}

function showDetails(store, atlas) {
  const { layer, area, time } = store.state;
  const isChosen = area >= 0;
  const clear = () => {
    store.set({ area: -1 });
    byId("map").focus({ preventScroll: true });
  };
  const notes = [
    isChosen && layer.hasNames && layer.codes[area],
    atlas.layers.length > 1 && layer.label,
    layer.isDated && layer.timeText(time),
  ];
  byId("details").replaceChildren(
    html(
      "div",
      { class: "area-head" },
      html("h2", {}, isChosen ? layer.names[area] : "The whole map"),
      isChosen ? html("button", { type: "button", click: clear }, "Clear") : "",
    ),
    html("p", { class: "note" }, notes.filter(Boolean).join(" · ")),
    ...(isChosen ? areaFacts : wholeFacts)(store.state, atlas),
  );
}
