// The choices above the map: the fit, what is painted, on which areas, and against what.

function viewsOf(fit) {
  const results = fit.results.filter(({ breaks }) => breaks).map(({ name, label }) => [name, label]);
  return new Map([["risk", RATIO], ["classes", "Higher or lower"], ...results]);
}

/** A row of buttons of which one is on. With only one option there is nothing to choose. */
function fillSwitch(name, options) {
  const button = ([value, text]) =>
    html("label", {}, html("input", { type: "radio", name, value }), html("span", {}, text));
  byId(name).hidden = options.length < 2;
  byId(name).replaceChildren(byId(name).firstElementChild, ...options.map(button));
}

function setSwitch(name, value) {
  for (const input of byId(name).querySelectorAll("input")) input.checked = input.value === value;
}

function connectControls(store, fits) {
  const { state } = store;
  const chooser = byId("layer");
  byId("chooser").hidden = fits.length === 1;
  chooser.append(...fits.map(({ label }) => html("option", {}, label)));
  chooser.addEventListener("change", () => {
    const fit = fits[chooser.selectedIndex];
    store.set({ fit, time: timeOf(fit, state.fit.times[state.time], state.view) });
  });
  byId("view").addEventListener("change", ({ target: { value: view } }) => {
    const isOutside = state.fit.isForecastOnly(view) && !state.fit.isForecast[state.time];
    store.set({ view, time: isOutside ? timeOf(state.fit, null, view) : state.time });
  });
  for (const name of ["level", "against"])
    byId(name).addEventListener("change", (event) => store.set({ [name]: event.target.value }));
  store.watch(["fit"], ({ fit }) => {
    chooser.selectedIndex = fits.indexOf(fit);
    fillSwitch("view", [...viewsOf(fit)]);
    fillSwitch(
      "level",
      fit.groups
        ? [
            ["groups", capitalised(fit.groups.noun)],
            ["areas", "Areas"],
          ]
        : [],
    );
    fillSwitch(
      "against",
      fit.sameTime
        ? [
            ["", fit.comparison],
            ["time", fit.sameTime.comparison],
          ]
        : [],
    );
    byId("download-all").hidden = !fit.hasTimes;
    byId("model").textContent = fit.model;
    byId("about").replaceChildren(
      ...Object.entries(fit.about).map(([term, text]) => html("div", {}, html("dt", {}, term), html("dd", {}, text))),
    );
  });
  store.watch(["fit", "view", "result", "layer", "offersGroups"], ({ view, result, layer, against, offersGroups }) => {
    setSwitch("view", result || view === "classes" ? view : "risk");
    setSwitch("level", layer.isGroups ? "groups" : "areas");
    setSwitch("against", against);
    const groups = byId("level").querySelector("[value=groups]");
    if (groups) groups.disabled = !offersGroups;
  });
}
