// Names on the map, for as many groups and areas as have room.

const MOST_LABELS = 60;
const LABEL_STYLES = {
  groups: { font: "600 12px system-ui, sans-serif", colour: "#111a24", least: 22, overhang: 2.5 },
  areas: { font: "11px system-ui, sans-serif", colour: "#2c3742", least: 40, overhang: 1.15 },
};

/** The largest come first, and one that would touch another is left out. `visible` is the view without its margin. */
function drawLabels(painter, layers, time, visible) {
  const { outlines, view } = painter;
  const context = painter.cleared(painter.labels);
  Object.assign(context, { textAlign: "center", textBaseline: "middle", lineWidth: 3, strokeStyle: "#fffd" });
  const pixels = (x, y) => [(x - view.west) * view.scale, (view.north - y) * view.scale];
  const [left, top] = pixels(visible.west, visible.north);
  const [right, bottom] = pixels(visible.east, visible.south);
  const taken = [];
  for (const layer of layers) {
    const { font, colour, least, overhang } = LABEL_STYLES[layer.isGroups ? "groups" : "areas"];
    Object.assign(context, { font, fillStyle: colour });
    const candidates = layer
      .areasAt(time)
      .filter((area) => painter.sizeOf(layer.shape(area, time)) >= least)
      .map((area) => ({ name: layer.nameAt(area, time), ...outlines.widestIn(layer.shape(area, time), visible) }))
      .filter(({ width }) => width > 0)
      .sort((first, second) => second.width - first.width);
    for (const { name, x, y, width } of candidates) {
      const [across, middle] = pixels(x, y);
      // A group that fills the view would have its name on the chosen area.
      const down = layer.isGroups && width * view.scale > right - left - 1 ? top + 16 : middle;
      const half = context.measureText(name).width / 2;
      const isInside = across - half > left && across + half < right && down > top + 8 && down < bottom - 8;
      const fits = isInside && 2 * half <= width * view.scale * overhang;
      const touches = (other) =>
        Math.abs(other.across - across) < other.half + half + 10 && Math.abs(other.down - down) < 22;
      if (!fits || taken.length === MOST_LABELS || taken.some(touches)) continue;
      taken.push({ across, down, half, name });
      context.strokeText(name, across, down);
      context.fillText(name, across, down);
    }
  }
  painter.labels.setAttribute(
    "aria-label",
    `Named on the map: ${taken.map(({ name }) => name).join(", ") || "nothing"}`,
  );
}
