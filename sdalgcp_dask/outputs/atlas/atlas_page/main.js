// Joining the parts of the page.

async function start() {
  const fits = ATLAS.layers.map((data) => Layer.of(data));
  const { state: first, place, unknown } = readLink(location.href, fits);
  const store = new Store(first);
  const { state } = store;
  const [outlines, places] = await Promise.all([
    Outlines.unpack(ATLAS.outlines),
    new Places(ATLAS.places).ready(state.query),
  ]);
  const map = new AtlasMap(outlines, store);
  const choose = (layer, area) => {
    store.set({ ...choice(layer, area), level: "", query: "" });
    map.goTo();
  };
  const timeline = new Timeline(store);
  const table = new Table(store, places, choose);
  new Search(store, places, choose, (areas) => map.frame(state.areas, areas, 0.1));
  connectControls(store, fits);
  map.follow(place);
  map.start();
  store.watch(["areas", "time", "result"], showFinding);
  store.watch(["fit", "time"], () => timeline.show(state));
  store.watch(["layer", "time", "view"], () => showLegend(store));
  store.watch(["stripes"], showStripes);
  store.watch(["chosen", "time", "area", "result"], () => showDetails(store, choose));
  store.watch(["chosen", "time", "area"], showChart);
  store.watch(["listed", "time", "result", "group", "query", "sort", "descending"], () => table.show());
  store.watch(["area", "chosen"], () => table.markChosen());
  store.watch(CHOICES, () => showNotice(state));
  showNotice(state, unknown);
  map.leaflet.on("resize", () => byId("finding").style.removeProperty("min-height"));
  new Link(store, map, fits);
  connectPrinting(map, table);
  byId("download").addEventListener("click", () => downloadCsv(state, table, [state.time]));
  byId("download-all").addEventListener("click", () => downloadCsv(state, table, [...state.fit.times.keys()]));
  document.body.removeAttribute("aria-busy");
}

start().catch((error) => {
  byId("finding").textContent = "This browser cannot show the atlas. Please try a newer one.";
  throw error;
});
