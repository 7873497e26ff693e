// The areas' outlines, which the file holds as compressed steps on a grid.

async function unpackIntegers(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let place = 0; place < bytes.length; place++) bytes[place] = binary.charCodeAt(place);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Int32Array(await new Response(stream).arrayBuffer());
}

class Outlines {
  static async unpack(packed) {
    const arrays = await Promise.all([packed.x, packed.y, packed.ringSizes, packed.ringCounts].map(unpackIntegers));
    for (const array of arrays) {
      for (let place = 1; place < array.length; place++) array[place] += array[place - 1];
    }
    return new Outlines(packed.step, ...arrays);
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
