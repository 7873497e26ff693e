// The areas' outlines, which the file holds as compressed steps on a grid.

function inflated(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let place = 0; place < bytes.length; place++) bytes[place] = binary.charCodeAt(place);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

/** The running sums of packed integers. */
async function unpackSums(text) {
  const sums = new Int32Array(await inflated(text).arrayBuffer());
  for (let place = 1; place < sums.length; place++) sums[place] += sums[place - 1];
  return sums;
}

class Outlines {
  static async unpack({ step, x, y, ringSizes, ringCounts }) {
    return new Outlines(step, ...(await Promise.all([x, y, ringSizes, ringCounts].map(unpackSums))));
  }

  constructor(step, x, y, ringEnds, shapeEnds) {
    Object.assign(this, { step, x, y, ringEnds, shapeEnds });
    this.boxes = Array.from(shapeEnds, (_, shape) => this.boxOf(shape));
  }

  boxOf(shape) {
    const box = { west: Infinity, south: Infinity, east: -Infinity, north: -Infinity };
    const first = this.ringEnds[(this.shapeEnds[shape - 1] ?? 0) - 1] ?? 0;
    const end = this.ringEnds[this.shapeEnds[shape] - 1];
    for (let vertex = first; vertex < end; vertex++) {
      box.west = Math.min(box.west, this.x[vertex] * this.step);
      box.east = Math.max(box.east, this.x[vertex] * this.step);
      box.south = Math.min(box.south, this.y[vertex] * this.step);
      box.north = Math.max(box.north, this.y[vertex] * this.step);
    }
    return box;
  }

  /** Leaflet's bounds around some shapes. */
  bounds(shapes) {
    const bounds = L.latLngBounds([]);
    for (const shape of shapes) {
      const box = this.boxes[shape];
      bounds.extend(L.latLng(box.south, box.west)).extend(L.latLng(box.north, box.east));
    }
    return bounds;
  }

  /** The middle and the width of a shape's widest stretch, half way up the part of it that a window shows. */
  widestIn(shape, { west, south, east, north }) {
    const box = this.boxes[shape];
    const widest = { width: 0, y: (Math.max(box.south, south) + Math.min(box.north, north)) / 2 };
    if (box.south > north || box.north < south || box.west > east || box.east < west) return widest;
    const { x, y } = this;
    const level = widest.y / this.step;
    const crossings = [];
    for (let ring = this.shapeEnds[shape - 1] ?? 0; ring < this.shapeEnds[shape]; ring++) {
      for (let to = (this.ringEnds[ring - 1] ?? 0) + 1; to < this.ringEnds[ring]; to++) {
        if (y[to - 1] > level === y[to] > level) continue;
        const crossing = x[to] + ((x[to - 1] - x[to]) * (level - y[to])) / (y[to - 1] - y[to]);
        crossings.push(Math.min(Math.max(crossing * this.step, west), east));
      }
    }
    crossings.sort((first, second) => first - second);
    for (let start = 0; start < crossings.length; start += 2) {
      const width = crossings[start + 1] - crossings[start];
      if (width > widest.width) Object.assign(widest, { width, x: crossings[start] + width / 2 });
    }
    return widest;
  }

  /** A shape in the pixels of a view, without the vertices that are too close together to see. */
  path(shape, view) {
    const path = new Path2D();
    const scale = view.scale * this.step;
    const left = view.west * view.scale;
    const top = view.north * view.scale;
    for (let ring = this.shapeEnds[shape - 1] ?? 0; ring < this.shapeEnds[shape]; ring++) {
      let lastX = Infinity;
      let lastY = Infinity;
      const first = this.ringEnds[ring - 1] ?? 0;
      for (let vertex = first; vertex < this.ringEnds[ring]; vertex++) {
        const x = this.x[vertex] * scale - left;
        const y = top - this.y[vertex] * scale;
        if (Math.abs(x - lastX) + Math.abs(y - lastY) < 1) continue;
        if (vertex === first) path.moveTo(x, y);
        else path.lineTo(x, y);
        lastX = x;
        lastY = y;
      }
      path.closePath();
    }
    return path;
  }
}
