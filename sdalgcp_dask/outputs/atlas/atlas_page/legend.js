// What the map's colours mean, and its finding in a sentence.

function showFinding({ layer, time }) {
  const counts = layer.verdictCounts(time);
  const total = layer.areasAt(time).length;
  const [higher, lower] = [1, -1].map((code) => html("b", {}, counts.get(code) ? countText(counts.get(code)) : "none"));
  const opening = layer.isDated ? `${capitalised(layer.timeText(time, layer.timePhrases))}, the risk` : "The risk";
  byId("finding").replaceChildren(
    layer.label && html("b", {}, `${layer.label}: `),
    `${opening} is likely higher than the reference in `,
    higher,
    ` of ${countText(total)} areas, and likely lower in `,
    lower,
    `. The reference is ${layer.reference}.`,
    layer.isConverged ? "" : html("b", {}, " The model did not converge, so do not rely on these figures."),
  );
}

function riskRamp(breaks) {
  const steps = RISK_COLOURS.map((colour, place) =>
    html("span", { style: `background: ${colour}` }, html("span", {}, String(breaks[place] ?? ""))),
  );
  const ends = html(
    "div",
    { class: "ends" },
    html("span", {}, "Lower"),
    html("b", {}, "Relative risk"),
    html("span", {}, "Higher"),
  );
  return html("div", { class: "ramp" }, ends, html("div", { class: "steps" }, ...steps));
}

function stripeSwitch(store) {
  const box = html("input", { id: "stripes", type: "checkbox", change: () => store.set({ stripes: box.checked }) });
  box.checked = store.state.stripes;
  const swatch = html("span", { class: "swatch striped" });
  return html("label", { class: "key" }, box, swatch, "Stripe areas that are not clearly different from 1");
}

/** A link can change this too. The switch is not made anew, which would lose the keyboard's place. */
function showStripes({ stripes }) {
  if (byId("stripes")) byId("stripes").checked = stripes;
}

function showLegend(store, atlas) {
  const { layer, time, view } = store.state;
  const counts = layer.verdictCounts(time);
  const keyOf = (code) =>
    colourKey(verdictOf(code).colour, `${verdictOf(code).label} (${countText(counts.get(code))})`);
  const keys = view === "risk" ? [riskRamp(atlas.breaks), stripeSwitch(store)] : [...VERDICTS.keys()].map(keyOf);
  byId("legend").replaceChildren(...keys, counts.get(null) ? keyOf(null) : "");
}
