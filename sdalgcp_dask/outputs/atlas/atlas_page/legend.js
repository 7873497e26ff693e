// The map's colours, and what they mean.

/** The limits between the colours, and the words around them, for the risk or a further result. */
function scaleOf(result) {
  if (!result) return { breaks: ATLAS.breaks, colours: RISK_COLOURS, heading: RATIO, ends: ["Lower", "Higher"] };
  return { ...result, colours: RESULT_COLOURS[result.palette] };
}

/** What a stripe says in this view, if anything. */
function stripeMeaning({ view, result }) {
  if (result) return result.unclear;
  return view === "classes" ? "" : "not clearly different from the reference";
}

/** A function from an area to how it is painted. */
function shading(state) {
  const { layer, time, view, result, stripes } = state;
  const { breaks, colours } = scaleOf(result);
  const hasStripes = stripes && stripeMeaning(state);
  return (area) => {
    const verdict = layer.value(result ? `${result.name}_verdict` : "verdict", area, time);
    const value = layer.value(result?.name ?? "relative_risk", area, time);
    const step = breaks.filter((limit) => value >= limit).length;
    const colour = view === "classes" || value === null ? verdictOf(verdict).colour : colours[step];
    return { shape: layer.shape(area, time), colour, isStriped: hasStripes && verdict === 0 };
  };
}

function ramp({ breaks, colours, heading, ends, format }) {
  const ticks = breaks.map(format === "chance" ? RESULT_FORMATS.chance : String);
  const step = (colour, place) =>
    html("span", { style: `background: ${colour}` }, html("span", {}, ticks[place] ?? ""));
  return html(
    "div",
    { class: "ramp" },
    html("div", { class: "ends" }, html("span", {}, ends[0]), html("b", {}, heading), html("span", {}, ends[1])),
    html("div", { class: "steps" }, ...colours.map(step)),
  );
}

function stripeSwitch(store) {
  const box = html("input", { id: "stripes", type: "checkbox", change: () => store.set({ stripes: box.checked }) });
  box.checked = store.state.stripes;
  const swatch = html("span", { class: "swatch striped" });
  return html("label", { class: "key" }, box, swatch, `Stripes: ${stripeMeaning(store.state)}`);
}

/** A link can change this too. The switch is not made anew, which would lose the keyboard's place. */
function showStripes({ stripes }) {
  if (byId("stripes")) byId("stripes").checked = stripes;
}

function showLegend(store) {
  const { layer, time, view, result } = store.state;
  const counts = layer.verdictCounts(time);
  const keyOf = (code) =>
    colourKey(verdictOf(code).colour, `${verdictOf(code).label} (${countText(counts.get(code))})`);
  const name = result?.name ?? "relative_risk";
  const lacksSome = layer.areasAt(time).some((area) => layer.value(name, area, time) === null);
  byId("legend").replaceChildren(
    ...(view === "classes" ? [...VERDICTS.keys()].map(keyOf) : [ramp(scaleOf(result))]),
    stripeMeaning(store.state) ? stripeSwitch(store) : "",
    lacksSome ? colourKey(NO_ESTIMATE.colour, NO_ESTIMATE.label) : "",
  );
}
