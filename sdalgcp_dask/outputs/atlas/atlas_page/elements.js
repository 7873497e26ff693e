// Making elements. Strings become text nodes, so that no name or title is ever read as markup.

const byId = (id) => document.getElementById(id);
const isTouched = () => matchMedia("(pointer: coarse)").matches;
const ATLAS = JSON.parse(byId("data").textContent);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function colourKey(colour, text) {
  return html("span", { class: "key" }, html("span", { class: "swatch", style: `background: ${colour}` }), text);
}
