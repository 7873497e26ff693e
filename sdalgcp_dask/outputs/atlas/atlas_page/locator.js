// A small whole map, which shows where a zoomed one is.

const LOCATOR_SIDE = 92; // pixels

class Locator {
  constructor(outlines) {
    this.painter = new Painter(outlines);
    this.window = html("div");
    byId("locator").append(this.painter.canvas, this.window);
  }

  show({ fit, time }, whole, visible) {
    const { painter } = this;
    if (this.whole !== whole) {
      this.whole = whole;
      const sides = [whole.getEast() - whole.getWest(), whole.getNorth() - whole.getSouth()];
      painter.setView(whole, LOCATOR_SIDE / Math.max(...sides));
      painter.canvas.style.width = `${painter.canvas.width / painter.density}px`;
      const shapes = (fit.groups ?? fit).shapesAt(time).filter((shape) => shape >= 0);
      painter.fill(shapes.map((shape) => ({ shape, colour: "#9aa5b1" })));
    }
    const { west, north, scale } = painter.view;
    Object.assign(this.window.style, {
      left: `${((visible.west + visible.east) / 2 - west) * scale}px`,
      top: `${(north - (visible.south + visible.north) / 2) * scale}px`,
      width: `${(visible.east - visible.west) * scale}px`,
      height: `${(visible.north - visible.south) * scale}px`,
    });
  }
}
