// Joining the parts of the page.

const LINK_DELAY = 350; // milliseconds: browsers limit how often a page may change its address

function connectChoices(store, layers) {
  const chooser = byId("layer");
  byId("chooser").hidden = layers.length === 1;
  chooser.append(...layers.map(({ label }) => html("option", {}, label)));
  chooser.addEventListener("change", () => {
    const { layer, time, area } = store.state;
    store.set(selection(layers[chooser.selectedIndex], layer.times[time], layer.codes[area]));
  });
  byId("views").addEventListener("change", (event) => store.set({ view: event.target.value }));
  store.watch(["layer", "view"], ({ layer, view }) => {
    chooser.selectedIndex = layers.indexOf(layer);
    byId("views").querySelector(`[value=${view}]`).checked = true;
    byId("download-all").hidden = !layer.hasTimes;
    byId("model").textContent = layer.model;
  });
}

function connectLink(store, map, layers) {
  let timer;
  const write = () => writeLink(store.state, map.place);
  const writeSoon = () => {
    clearTimeout(timer);
    timer = setTimeout(write, LINK_DELAY);
  };
  store.watch(Object.keys(store.state), writeSoon);
  map.leaflet.on("moveend", writeSoon);
  window.addEventListener("hashchange", (event) => {
    // A pending write may have put the old address back by now.
    const { state, place } = readLink(event.newURL, layers);
    store.set(state);
    map.follow(place, state.area);
  });
  byId("share").addEventListener("click", async () => {
    write();
    try {
      await navigator.clipboard.writeText(location.href);
      byId("share").textContent = "Link copied";
      setTimeout(() => (byId("share").textContent = "Copy link"), 2500);
    } catch {
      // Browsers keep the clipboard from pages that are served without encryption.
      prompt("Copy this link:", location.href);
    }
  });
}

async function start() {
  const atlas = JSON.parse(byId("data").textContent);
  const layers = atlas.layers.map((layer) => new Layer(layer));
  const { state, place } = readLink(location.href, layers);
  const store = new Store(state);
  const map = new AtlasMap(await Outlines.unpack(atlas.outlines), store, atlas);
  const choose = (area) => {
    store.set({ area });
    map.goTo(area);
    // On a narrow screen the details are below the map, and out of sight.
    if (byId("details").getBoundingClientRect().top > byId("map").getBoundingClientRect().bottom) map.label(area);
  };
  const timeline = new Timeline(store);
  const table = new Table(store, choose);
  new Search(store, choose);
  connectChoices(store, layers);
  store.watch(["layer", "time"], showFinding);
  store.watch(["layer", "time"], () => timeline.show(state));
  store.watch(["layer", "time", "view"], () => showLegend(store, atlas));
  store.watch(["stripes"], showStripes);
  store.watch(["layer", "time", "area"], () => showDetails(store, atlas));
  store.watch(["layer", "time", "area"], showChart);
  store.watch(["layer", "time", "sort", "descending"], () => table.show());
  store.watch(["area"], () => table.markChosen());
  map.follow(place, state.area);
  map.start();
  connectLink(store, map, layers);
  byId("download").addEventListener("click", () => downloadCsv(state, atlas, [state.time]));
  byId("download-all").addEventListener("click", () => downloadCsv(state, atlas, [...state.layer.times.keys()]));
  document.body.removeAttribute("aria-busy");
}

start().catch((error) => {
  byId("finding").textContent = "This browser cannot show the atlas. Please try a newer one.";
  throw error;
});
