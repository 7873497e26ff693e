// The chosen area beside the whole map: over time, or among all areas if there is only one time.

const CHART = { width: 336, height: 190, left: 38, right: 328, top: 16, bottom: 168 };
const LOWEST_DRAWN = 0.001;
const TICK_LADDERS = [
  [0.9, 0.95, 1, 1.05, 1.1],
  [0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5],
  [0.25, 0.33, 0.5, 0.7, 1, 1.5, 2, 3, 4],
  [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100],
  [0.001, 0.01, 0.1, 1, 10, 100, 1000, 10000],
];

/** A log scale from risks to pixels that takes in 1, with round ticks. */
function riskScale(risks, start, end) {
  const known = risks.filter((risk) => risk !== null);
  const low = Math.max(known.reduce((a, b) => Math.min(a, b), 0.96) / 1.02, LOWEST_DRAWN);
  const high = known.reduce((a, b) => Math.max(a, b), 1.04) * 1.02;
  const at = (risk) => start + ((end - start) * Math.log(Math.max(risk, low) / low)) / Math.log(high / low);
  const spans = [1.25, 2, 8, 200, Infinity];
  const ladder = TICK_LADDERS[spans.findIndex((span) => high / low <= span)];
  return { at, ticks: ladder.filter((tick) => tick >= low && tick <= high) };
}

/** The stretches of consecutive times that pass a test. A new one starts where a time does not join the one before. */
function stretches(count, passes, joins = () => true) {
  const found = [];
  for (let time = 0; time < count; time++) {
    if (!passes(time)) continue;
    if (found.at(-1)?.at(-1) === time - 1 && joins(time)) found.at(-1).push(time);
    else found.push([time]);
  }
  return found;
}

function chartKeys(keys) {
  return html("div", {}, ...keys.filter(Boolean).map(([colour, text]) => colourKey(colour, text)));
}

function chartFrame(description, marks) {
  return svg(
    "svg",
    { viewBox: `0 0 ${CHART.width} ${CHART.height}`, role: "img", "aria-label": description },
    ...marks,
  );
}

function seriesChart({ chosen: layer, area, time: now }) {
  const count = layer.times.length;
  const series = (name) => layer.times.map((_, time) => (area < 0 ? null : layer.value(name, area, time)));
  const [own, lower, upper] = SUFFIXES.map((suffix) => series(`relative_risk${suffix}`));
  const scale = riskScale([...lower, ...upper, ...layer.whole.risk], CHART.bottom, CHART.top);
  const x = (time) => CHART.left + (CHART.right - CHART.left) * layer.positions[Math.max(0, Math.min(time, count - 1))];
  const points = (times, risks) => times.map((time) => `${x(time).toFixed(1)},${scale.at(risks[time]).toFixed(1)}`);
  const isUnbroken = (time) => !layer.followsGap[time];
  const isSameArea = (time) => isUnbroken(time) && layer.shape(area, time) === layer.shape(area, time - 1);
  // Solid between times that have counts, and dotted to and from the others.
  const curve = (risks, kind, hasCount, joins) => {
    const path = (style, passes, alsoJoins) => {
      const runs = stretches(
        count,
        (time) => risks[time] !== null && passes(time),
        (time) => joins(time) && alsoJoins(time),
      );
      const drawn = runs.filter((times) => style === kind || times.some((time) => !hasCount(time)));
      const steps = drawn.map((times) => `M${points(times, risks).join("L")}${times.length > 1 ? "" : "m-2,0h4"}`);
      return steps.length ? svg("path", { class: style, d: steps.join("") }) : "";
    };
    return [
      path(kind, hasCount, () => true),
      path(
        `${kind} ahead`,
        () => true,
        (time) => !hasCount(time) || !hasCount(time - 1),
      ),
    ];
  };
  const shade = (note) =>
    stretches(count, (time) => layer.timeNote(time) === note).map((times) => {
      const start = (x(times[0] - 1) + x(times[0])) / 2;
      const end = (x(times.at(-1)) + x(times.at(-1) + 1)) / 2;
      return svg("rect", { class: note, x: start, y: CHART.top, width: end - start, height: CHART.bottom - CHART.top });
    });
  const [forecasts, predicted] = ["forecast", "predicted"].map(shade);
  const grid = scale.ticks.flatMap((tick) => [
    svg("line", {
      class: tick === 1 ? "reference" : "grid",
      x1: CHART.left,
      x2: CHART.right,
      y1: scale.at(tick),
      y2: scale.at(tick),
    }),
    svg("text", { x: CHART.left - 5, y: scale.at(tick) + 4, "text-anchor": "end" }, tickText(tick)),
  ]);
  const bands = stretches(count, (time) => own[time] !== null, isSameArea).map((times) =>
    svg("polygon", { class: "band", points: [...points(times, lower), ...points(times, upper).reverse()].join(" ") }),
  );
  const middle = count >> 1;
  const labelled = [
    [0, "start"],
    [count - 1, "end"],
    ...(Math.abs(layer.positions[middle] - 0.5) < 0.11 && layer.timeNames[middle].length < 13
      ? [[middle, "middle"]]
      : []),
  ];
  const labels = labelled.map(([time, anchor]) =>
    svg("text", { x: x(time), y: CHART.height - 5, "text-anchor": anchor }, layer.timeNames[time]),
  );
  const cursor = svg("line", { class: "now", x1: x(now), x2: x(now), y1: CHART.top, y2: CHART.bottom });
  const marks = [
    ...forecasts,
    ...predicted,
    ...grid,
    ...bands,
    ...curve(layer.whole.risk, "whole", (time) => layer.isCounted[time], isUnbroken),
    ...curve(own, "own", (time) => layer.hasCount(area, time), isSameArea),
    cursor,
    ...labels,
  ];
  return [
    html("figcaption", {}, `${RATIO} over time`),
    chartFrame(`${RATIO} over time. The table gives the figures of each time.`, marks),
    chartKeys([
      area >= 0 && ["#0072b2", "This area, with its interval"],
      ["#1b2530", "Whole map"],
      predicted.length && ["#c9cfd6", "No counts (dotted)"],
      forecasts.length && ["#f5cf8c", "Forecast (dotted)"],
    ]),
  ];
}

function spreadChart({ chosen: layer, area }) {
  const bins = 36;
  const left = CHART.width - CHART.right;
  const risks = layer.values.relative_risk.filter((risk) => risk !== null);
  const [own, lower, upper] = area < 0 ? [null, null, null] : layer.estimate("relative_risk", area, 0);
  const scale = riskScale([...risks, lower, upper], left, CHART.right);
  const width = (CHART.right - left) / bins;
  const heights = new Array(bins).fill(0);
  for (const risk of risks) heights[Math.min(Math.floor((scale.at(risk) - left) / width), bins - 1)]++;
  const unit = (CHART.bottom - CHART.top) / Math.max(...heights, 1);
  const upright = (kind, risk) =>
    svg("line", { class: kind, x1: scale.at(risk), x2: scale.at(risk), y1: CHART.top, y2: CHART.bottom });
  const marks = [
    ...heights.map((height, bin) =>
      svg("rect", {
        class: "bar",
        x: left + bin * width,
        y: CHART.bottom - height * unit,
        width: width - 1,
        height: height * unit,
      }),
    ),
    ...scale.ticks.map((tick) =>
      svg("text", { x: scale.at(tick), y: CHART.height - 5, "text-anchor": "middle" }, tickText(tick)),
    ),
    upright("whole", 1),
  ];
  if (own !== null) {
    const band = {
      x: scale.at(lower),
      y: CHART.top,
      width: scale.at(upper) - scale.at(lower),
      height: CHART.bottom - CHART.top,
    };
    marks.push(svg("rect", { class: "band", ...band }), upright("own", own));
  }
  return [
    html("figcaption", {}, `${RATIO}s of all ${layer.noun}`),
    chartFrame(`A histogram of the relative ${ATLAS.risk}s.`, marks),
    chartKeys([own !== null && ["#0072b2", "This area, with its interval"], ["#1b2530", "Reference"]]),
  ];
}

function showChart(state) {
  byId("chart").replaceChildren(...(state.fit.hasTimes ? seriesChart : spreadChart)(state));
}
