// Painting areas on one canvas. A Leaflet polygon for each would be too slow for tens of thousands.

const SPECK = 2.5; // pixels: a smaller area is painted as its box
const SMALLEST_OUTLINED = 9; // pixels
const STRIPE_GAP = 6; // pixels between stripes
const RING = 14; // pixels: the radius of the ring around a chosen area that is smaller than this

function edgesOf(bounds) {
  return { west: bounds.getWest(), south: bounds.getSouth(), east: bounds.getEast(), north: bounds.getNorth() };
}

class Painter {
  constructor(outlines) {
    this.outlines = outlines;
    this.canvas = html("canvas");
    this.marks = html("canvas");
    this.labels = html("canvas", { id: "labels", role: "img" });
    this.canvases = [this.canvas, this.labels, this.marks];
    this.context = this.canvas.getContext("2d");
  }

  /** Paths are kept while the view stays, so that a step in time only fills them again. */
  setView(bounds, scale) {
    this.view = { ...edgesOf(bounds), scale };
    this.paths = new Map();
    this.density = Math.min(Math.ceil(window.devicePixelRatio), 2);
    for (const canvas of this.canvases) {
      canvas.width = Math.round((this.view.east - this.view.west) * scale) * this.density;
      canvas.height = Math.round((this.view.north - this.view.south) * scale) * this.density;
      canvas.getContext("2d").scale(this.density, this.density);
      canvas.getContext("2d").lineJoin = "round";
    }
  }

  path(shape) {
    if (!this.paths.has(shape)) this.paths.set(shape, this.outlines.path(shape, this.view));
    return this.paths.get(shape);
  }

  cleared(canvas) {
    const context = canvas.getContext("2d");
    context.clearRect(0, 0, canvas.width, canvas.height);
    return context;
  }

  isInView(shape) {
    const box = this.outlines.boxes[shape];
    const { view } = this;
    return box.east >= view.west && box.west <= view.east && box.north >= view.south && box.south <= view.north;
  }

  /** Each area is {shape, colour, isStriped}. Stripes go over all that is painted, so those areas come first. */
  paint(areas) {
    const striped = areas.filter(({ isStriped }) => isStriped);
    this.cleared(this.canvas);
    this.fill(striped);
    if (striped.length) this.stripe();
    this.fill(areas.filter(({ isStriped }) => !isStriped));
    this.border(areas);
  }

  /** Many heavy lines would bury the colours. */
  outlineGroups(shapes) {
    Object.assign(this.context, { lineWidth: shapes.length > 80 ? 0.5 : 1.4, strokeStyle: "#111a24b0" });
    for (const shape of shapes) this.context.stroke(this.path(shape));
  }

  /** The longer side of a shape's box, in pixels. */
  sizeOf(shape) {
    const box = this.outlines.boxes[shape];
    return Math.max(box.east - box.west, box.north - box.south) * this.view.scale;
  }

  fill(areas) {
    const { context, view } = this;
    for (const colour of new Set(areas.map((area) => area.colour))) {
      context.fillStyle = colour;
      for (const { shape } of areas.filter((area) => area.colour === colour)) {
        const box = this.outlines.boxes[shape];
        const width = (box.east - box.west) * view.scale;
        const height = (box.north - box.south) * view.scale;
        if (this.sizeOf(shape) >= SPECK) context.fill(this.path(shape), "evenodd");
        else
          context.fillRect(
            (box.west - view.west) * view.scale,
            (view.north - box.north) * view.scale,
            width + 0.3,
            height + 0.3,
          );
      }
    }
  }

  stripe() {
    const side = STRIPE_GAP * this.density;
    const tile = html("canvas", { width: side, height: side }).getContext("2d");
    // Thin and dark, so that the colour shows through and nothing looks like the sea.
    tile.strokeStyle = "#111a2448";
    tile.lineWidth = 0.8 * this.density;
    for (const shift of [-side, 0, side]) {
      tile.moveTo(shift - side, 2 * side);
      tile.lineTo(shift + 2 * side, -side);
    }
    tile.stroke();
    const { context } = this;
    context.save();
    context.resetTransform();
    context.globalCompositeOperation = "source-atop";
    context.fillStyle = context.createPattern(tile.canvas, "repeat");
    context.fillRect(0, 0, this.canvas.width, this.canvas.height);
    context.restore();
  }

  /** Borders fade in as areas grow, since they would bury small ones. */
  border(areas) {
    const { context } = this;
    context.lineWidth = 1;
    context.strokeStyle = "#111a24";
    for (const { shape } of areas.filter(({ shape }) => this.sizeOf(shape) >= SMALLEST_OUTLINED)) {
      context.globalAlpha = Math.min(0.04 + this.sizeOf(shape) / 300, 0.35);
      context.stroke(this.path(shape));
    }
    context.globalAlpha = 1;
  }

  /** Outline the area that is pointed at, and the chosen one. Either may be -1. */
  mark(pointed, chosen) {
    const context = this.cleared(this.marks);
    const outline = (path, width) => {
      Object.assign(context, { strokeStyle: "#fff", lineWidth: width + 3 }).stroke(path);
      Object.assign(context, { strokeStyle: "#111", lineWidth: width }).stroke(path);
    };
    if (pointed >= 0) outline(this.path(pointed), 1.5);
    if (chosen >= 0) outline(this.sizeOf(chosen) < RING ? this.ringAround(chosen) : this.path(chosen), 2.5);
  }

  ringAround(shape) {
    const { west, south, east, north } = this.outlines.boxes[shape];
    const { view } = this;
    const ring = new Path2D();
    ring.arc(((west + east) / 2 - view.west) * view.scale, (view.north - (south + north) / 2) * view.scale, RING, 0, 7);
    return ring;
  }

  covers(shape, place) {
    const box = this.outlines.boxes[shape];
    if (place.lng < box.west || place.lng > box.east || place.lat < box.south || place.lat > box.north) return false;
    const scale = this.view.scale * this.density;
    const x = (place.lng - this.view.west) * scale;
    const y = (this.view.north - place.lat) * scale;
    return this.sizeOf(shape) < SPECK || this.context.isPointInPath(this.path(shape), x, y, "evenodd");
  }
}
