// What the map shows, in a few sentences.

function riskFinding(layer, time) {
  const counts = layer.verdictCounts(time);
  const [higher, lower] = [1, -1].map((code) => html("b", {}, counts.get(code) ? countText(counts.get(code)) : "none"));
  const estimated = layer.areasAt(time).length - counts.get(null);
  if (!estimated) return [`There is no estimate against this reference ${layer.timePhrases[time]}.`];
  const when = layer.isDated ? `${capitalised(layer.timeText(time, layer.timePhrases))}, the` : "The";
  return [
    `${when} ${ATLAS.risk} is likely higher than the reference in `,
    higher,
    ` of ${counted(estimated, "area")}, and likely lower in `,
    lower,
    `. ${layer.falseAlarms[time] ?? ""} The reference is ${layer.reference}. ${layer.allowance}`,
  ];
}

function resultFinding(layer, time, { findings }) {
  return [`${findings[time % findings.length]} The reference for ${ATLAS.risk}s is ${layer.reference}.`];
}

function showFinding({ areas, time, result }) {
  byId("finding").replaceChildren(
    areas.label && html("b", {}, `${areas.label}: `),
    ...(result ? resultFinding(areas, time, result) : riskFinding(areas, time)),
    areas.isConverged ? "" : html("b", {}, " The model did not converge, so do not rely on these figures."),
  );
  // The sentences change with the time, and the map below them must not jump up and down.
  byId("finding").style.minHeight = `${byId("finding").offsetHeight}px`;
}
