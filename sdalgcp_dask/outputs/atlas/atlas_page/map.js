// The map: Leaflet pans and zooms, and the painter draws.

const MARGIN = 0.2; // of the view, painted on each side so that a drag shows no blank
const FURTHEST_ZOOM = -50;
const NEIGHBOURHOOD = 2.5; // times an area's size, shown on each side when the map goes to it

class AtlasMap {
  constructor(outlines, store) {
    Object.assign(this, {
      outlines,
      store,
      pointed: -1,
      painter: new Painter(outlines),
      locator: new Locator(outlines),
    });
    const isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;
    this.leaflet = L.map("map", {
      crs: L.CRS.Simple,
      minZoom: FURTHEST_ZOOM,
      maxZoom: Math.log2(4 / outlines.step),
      zoomSnap: 0,
      wheelPxPerZoomLevel: 40,
      zoomAnimation: !isCalm,
      attributionControl: false,
      // One finger, or the wheel beside no margin, must scroll the page. Two fingers move the map.
      dragging: !isTouched(),
      scrollWheelZoom: !matchMedia("(max-width: 56rem)").matches,
    });
    this.leaflet.on("movestart", () => (this.isWhole = false));
    this.leaflet.on("resize", () => this.isWhole && this.showWhole());
    this.frameFit();
    // This kind of overlay places and stretches any element, while a zoom is under way too.
    this.overlays = this.painter.canvases.map((canvas) => L.svgOverlay(canvas, this.whole).addTo(this.leaflet));
    if (ATLAS.isInMetres) L.control.scale({ imperial: false }).addTo(this.leaflet);
  }

  start() {
    const { store, leaflet } = this;
    const chooseAt = (place) => store.set(choice(store.state.layer, this.areaAt(place)));
    leaflet.on("moveend", () => this.settle());
    leaflet.on("movestart mouseout", () => this.point(-1));
    leaflet.on("mousemove", (event) => this.point(this.areaAt(event.latlng), event.containerPoint));
    leaflet.on("click", (event) => {
      if (event.originalEvent.detail > 1) return;
      this.beforeClick = { code: store.state.code, group: store.state.group };
      chooseAt(event.latlng);
    });
    // A double click only zooms, so what its first click chose is taken back.
    leaflet.on("dblclick", () => store.set({ ...this.beforeClick }, true));
    byId("map").addEventListener("keydown", (event) => {
      if (event.key === "Escape") store.set(NO_CHOICE);
      if (event.key === "Enter" && event.target === byId("map")) chooseAt(leaflet.getCenter());
    });
    byId("whole").addEventListener("click", () => this.showWhole());
    this.settle();
    store.watch(["fit"], () => this.frameFit());
    store.watch(["layer", "time", "view", "stripes"], () => this.drawSoon());
    store.watch(["chosen", "area"], () => this.mark());
  }

  /** After a move. Areas take the place of their groups from about the zoom at which they can be told apart. */
  settle() {
    const { state } = this.store;
    const closeness = this.leaflet.getZoom() - this.wholeZoom;
    const needed = Math.min(Math.max(Math.log2(state.fit.groups?.size ?? 1) / 2 - 1, 0.5), 1.9);
    this.setView();
    this.store.set({ isClose: !this.isWhole && closeness > needed });
    this.isZoomed = !this.isWhole && closeness > 0.3;
    byId("locator").hidden = !this.isZoomed;
    if (this.isZoomed) this.locator.show(state, this.whole, edgesOf(this.leaflet.getBounds()));
    this.drawSoon();
  }

  /** One choice may change the layer and then move the map, which is painted once for both. */
  drawSoon() {
    if (this.isStale) return;
    this.isStale = true;
    queueMicrotask(() => {
      this.isStale = false;
      this.point(-1);
      this.paint();
      this.mark();
    });
  }

  /** The whole map is that of the chosen fit. One with other limits than the last is shown in full. */
  frameFit() {
    const whole = this.outlines.bounds(this.store.state.fit.boundaries.flat().filter((shape) => shape >= 0));
    if (this.whole?.equals(whole)) return;
    this.whole = whole;
    this.leaflet.setMaxBounds(null).setMinZoom(FURTHEST_ZOOM);
    this.showWhole();
    this.leaflet.setMaxBounds(whole.pad(2)).setMinZoom(this.leaflet.getZoom() - 1);
  }

  showWhole() {
    this.leaflet.fitBounds(this.whole, { padding: [10, 10], animate: false });
    this.isWhole = true;
    this.wholeZoom = this.leaflet.getZoom();
    // Only now is the move known to have ended on the whole map.
    this.leaflet.fire("moveend");
  }

  goTo() {
    const { chosen, area } = this.store.state;
    this.frame(chosen, [area], chosen.isGroups ? 0.1 : NEIGHBOURHOOD);
  }

  /** Show some areas, with a margin in times their size. One that is not on the map now is shown where it once was. */
  frame(layer, areas, margin) {
    const shapeOf = (area) =>
      [layer.shapesAt(this.store.state.time), ...layer.boundaries]
        .map((shapes) => shapes[area])
        .find((shape) => shape >= 0);
    const bounds = this.outlines.bounds(areas.map(shapeOf).filter((shape) => shape >= 0));
    if (!bounds.isValid()) return;
    if (this.leaflet.getBoundsZoom(bounds.pad(margin)) <= this.leaflet.getBoundsZoom(this.whole)) this.showWhole();
    else this.leaflet.fitBounds(bounds.pad(margin), { animate: false });
  }

  /** "whole", or the centre and the shorter side in map units, so that a link shows the same place on any screen. */
  get place() {
    if (this.isWhole) return "whole";
    const centre = this.leaflet.getCenter();
    const numbers = [centre.lng, centre.lat, this.shorterSide / 2 ** this.leaflet.getZoom()];
    return numbers.map((value) => Number(value.toPrecision(7))).join("_");
  }

  /** Go to a link's place. If it has none that makes sense, go to its area. */
  follow(place) {
    const [x, y, side] = place.split("_").map(Number);
    if (Number.isFinite(x + y + side) && side > 0) {
      this.isWhole = false;
      this.leaflet.setView([y, x], Math.log2(this.shorterSide / side), { animate: false });
    } else if (place !== "whole" && this.store.state.area >= 0) this.goTo();
    else this.showWhole();
  }

  get shorterSide() {
    const size = this.leaflet.getSize();
    return Math.min(size.x, size.y);
  }

  areaAt(place) {
    const { layer, time } = this.store.state;
    return layer.shapesAt(time).findLastIndex((shape) => shape >= 0 && this.painter.covers(shape, place));
  }

  setView() {
    const size = (this.size = this.leaflet.getSize());
    const margin = size.multiplyBy(MARGIN).round();
    const corners = [margin.multiplyBy(-1), size.add(margin)].map((corner) =>
      this.leaflet.containerPointToLatLng(corner),
    );
    const bounds = L.latLngBounds(corners);
    this.painter.setView(bounds, 2 ** this.leaflet.getZoom());
    for (const overlay of this.overlays) overlay.setBounds(bounds);
  }

  paint() {
    const { painter } = this;
    const { state } = this.store;
    const { layer, areas, time } = state;
    const inView = (own) => own.areasAt(time).filter((area) => painter.isInView(own.shape(area, time)));
    const { groups } = areas;
    painter.paint(inView(layer).map(shading(state)));
    if (groups) painter.outlineGroups(inView(groups).map((group) => groups.shape(group, time)));
    const named = [groups, this.isZoomed && layer === areas && areas].filter(Boolean);
    drawLabels(painter, named, time, edgesOf(this.leaflet.getBounds()));
  }

  mark() {
    const { layer, chosen, time, area } = this.store.state;
    this.painter.mark(layer.shape(this.pointed, time), chosen.shape(area, time));
  }

  /** What is in view, as one picture. */
  copyTo(picture) {
    const { canvases, canvas, density } = this.painter;
    const size = this.size.multiplyBy(density);
    Object.assign(picture, { width: size.x, height: size.y });
    for (const each of canvases)
      picture.getContext("2d").drawImage(each, (size.x - canvas.width) / 2, (size.y - canvas.height) / 2);
  }

  point(area, position) {
    const tip = byId("tip");
    tip.hidden = area < 0;
    if (area !== this.pointed) {
      this.pointed = area;
      this.mark();
      if (area >= 0) tip.replaceChildren(...tipLines(this.store.state, area));
    }
    if (area < 0) return;
    const size = this.leaflet.getSize();
    const above = position.y - tip.offsetHeight - 14;
    tip.style.left = `${Math.max(0, Math.min(position.x + 14, size.x - tip.offsetWidth))}px`;
    tip.style.top = `${above < 0 ? position.y + 20 : above}px`;
  }
}
