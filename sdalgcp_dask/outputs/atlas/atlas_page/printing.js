// On paper the map is a picture, which fits any width, and the table is longer than on the screen.

const PRINTED_ROWS = 400;

function connectPrinting(map, table) {
  const prepare = (isPrinting) => {
    if (isPrinting) map.copyTo(byId("printed"));
    else requestAnimationFrame(() => map.leaflet.invalidateSize());
    table.showPage(isPrinting ? 0 : table.pageOnScreen, isPrinting ? PRINTED_ROWS : PAGE_ROWS);
  };
  window.addEventListener("beforeprint", () => prepare(true));
  window.addEventListener("afterprint", () => prepare(false));
  // Safari on phones has only this.
  matchMedia("print").addEventListener("change", (event) => prepare(event.matches));
  byId("print").addEventListener("click", () => window.print());
}
