// The map: Leaflet pans and zooms, and the painter draws.

const MARGIN = 0.2; // of the view, painted on each side so that a drag shows no blank
const FURTHEST_ZOOM = -50;
const NEIGHBOURHOOD = 2.5; // times an area's size, shown on each side when the map goes to it

class AtlasMap {
  constructor(outlines, store, atlas) {
    Object.assign(this, { outlines, store, atlas, pointed: -1 });
    this.painter = new Painter(outlines);
    const isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;
    this.leaflet = L.map("map", {
      crs: L.CRS.Simple,
      minZoom: FURTHEST_ZOOM,
      maxZoom: Math.log2(4 / outlines.step),
      zoomSnap: 0,
      wheelPxPerZoomLevel: 40,
      zoomAnimation: !isCalm,
      attributionControl: false,
    });
    this.leaflet.on("movestart", () => (this.isWhole = false));
    this.leaflet.on("resize", () => this.isWhole && this.showWhole());
    this.frameLayer();
    // This kind of overlay places and stretches any element, while a zoom is under way too.
    this.overlays = [this.painter.canvas, this.painter.marks].map((canvas) =>
      L.svgOverlay(canvas, this.whole).addTo(this.leaflet),
    );
    if (atlas.isInMetres) L.control.scale({ imperial: false }).addTo(this.leaflet);
  }

  start() {
    this.leaflet.on("moveend", () => {
      this.setView();
      this.paint();
      this.mark();
    });
    this.leaflet.on("movestart mouseout", () => this.point(-1));
    this.leaflet.on("mousemove", (event) => this.point(this.areaAt(event.latlng), event.containerPoint));
    this.leaflet.on("click", (event) => this.store.set({ area: this.areaAt(event.latlng) }));
    byId("map").addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.store.set({ area: -1 });
      if (event.key === "Enter" && event.target === byId("map"))
        this.store.set({ area: this.areaAt(this.leaflet.getCenter()) });
    });
    byId("whole").addEventListener("click", () => this.showWhole());
    this.setView();
    this.store.watch(["layer"], () => this.frameLayer());
    this.store.watch(["layer", "time", "view", "stripes"], () => {
      this.point(-1);
      this.paint();
    });
    this.store.watch(["layer", "time", "area"], () => this.mark());
  }

  /** The whole map is that of the chosen layer. One with other limits than the last is shown in full. */
  frameLayer() {
    const whole = this.outlines.bounds(this.store.state.layer.boundaries.flat().filter((shape) => shape >= 0));
    if (this.whole?.equals(whole)) return;
    this.whole = whole;
    this.leaflet.setMaxBounds(null).setMinZoom(FURTHEST_ZOOM);
    this.showWhole();
    this.leaflet.setMaxBounds(whole.pad(2)).setMinZoom(this.leaflet.getZoom() - 1);
  }

  showWhole() {
    this.leaflet.fitBounds(this.whole, { padding: [10, 10], animate: false });
    this.isWhole = true;
  }

  goTo(area) {
    const { layer, time } = this.store.state;
    const shapes = [layer.shape(area, time), ...layer.boundaries.map((shapes) => shapes[area])];
    const bounds = this.outlines.bounds(shapes.filter((shape) => shape >= 0).slice(0, 1));
    if (!bounds.isValid()) return;
    if (this.leaflet.getBoundsZoom(bounds.pad(NEIGHBOURHOOD)) <= this.leaflet.getBoundsZoom(this.whole))
      this.showWhole();
    else this.leaflet.fitBounds(bounds.pad(NEIGHBOURHOOD), { animate: false });
  }

  /** "whole", or the centre and the shorter side in map units, so that a link shows the same place on any screen. */
  get place() {
    if (this.isWhole) return "whole";
    const centre = this.leaflet.getCenter();
    const numbers = [centre.lng, centre.lat, this.shorterSide / 2 ** this.leaflet.getZoom()];
    return numbers.map((value) => Number(value.toPrecision(7))).join("_");
  }

  /** Go to a link's place. If it has none that makes sense, go to its area. */
  follow(place, area) {
    const [x, y, side] = place.split("_").map(Number);
    if (Number.isFinite(x + y + side) && side > 0) {
      this.leaflet.setView([y, x], Math.log2(this.shorterSide / side), { animate: false });
      this.isWhole = false;
    } else if (place !== "whole" && area >= 0) this.goTo(area);
    else this.showWhole();
  }

  get shorterSide() {
    const size = this.leaflet.getSize();
    return Math.min(size.x, size.y);
  }

  areaAt(place) {
    const { layer, time } = this.store.state;
    return layer.boundaries[layer.boundariesAt[time]].findLastIndex(
      (shape) => shape >= 0 && this.painter.covers(shape, place),
    );
  }

  setView() {
    const size = this.leaflet.getSize();
    const margin = size.multiplyBy(MARGIN).round();
    const corners = [margin.multiplyBy(-1), size.add(margin)].map((corner) =>
      this.leaflet.containerPointToLatLng(corner),
    );
    const bounds = L.latLngBounds(corners);
    this.painter.setView(bounds, 2 ** this.leaflet.getZoom());
    for (const overlay of this.overlays) overlay.setBounds(bounds);
  }

  colourOf(risk, verdict) {
    if (this.store.state.view === "classes" || risk === null) return verdictOf(verdict).colour;
    return RISK_COLOURS[this.atlas.breaks.filter((limit) => risk >= limit).length];
  }

  paint() {
    const { layer, time, view, stripes } = this.store.state;
    const areas = layer.areasAt(time).map((area) => {
      const verdict = layer.value("verdict", area, time);
      const colour = this.colourOf(layer.value("relative_risk", area, time), verdict);
      return { shape: layer.shape(area, time), colour, isStriped: view === "risk" && stripes && verdict === 0 };
    });
    this.painter.paint(areas);
  }

  mark() {
    const { layer, time, area } = this.store.state;
    this.painter.mark(layer.shape(this.pointed, time) ?? -1, layer.shape(area, time) ?? -1);
  }

  /** Show an area's figures beside it, as if it were pointed at. */
  label(area) {
    const { layer, time } = this.store.state;
    const shape = layer.shape(area, time);
    if (shape >= 0) this.point(area, this.leaflet.latLngToContainerPoint(this.outlines.bounds([shape]).getCenter()));
  }

  point(area, position) {
    const tip = byId("tip");
    const { layer, time } = this.store.state;
    tip.hidden = area < 0;
    if (area !== this.pointed) {
      this.pointed = area;
      this.mark();
      if (area >= 0) tip.replaceChildren(...tipLines(layer, area, time, this.atlas));
    }
    if (area < 0) return;
    const size = this.leaflet.getSize();
    const above = position.y - tip.offsetHeight - 14;
    tip.style.left = `${Math.max(0, Math.min(position.x + 14, size.x - tip.offsetWidth))}px`;
    tip.style.top = `${above < 0 ? position.y + 20 : above}px`;
  }
}
