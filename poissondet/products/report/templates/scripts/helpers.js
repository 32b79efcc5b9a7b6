// Small tools for the other scripts. Text only ever enters the page as text, never as markup.

const byId = (id) => document.getElementById(id);
const dataOf = (id) => JSON.parse(byId(id).textContent);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const isKnown = (value) => value !== null && value !== undefined && !Number.isNaN(value);
const counted = (n, word) => `${n.toLocaleString("en")} ${word}${n === 1 ? "" : "s"}`;
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

const RADIANS = Math.PI / 180;
const FONT = "11px system-ui, sans-serif";
const GREY = "#5b6675", RULE = "#dde2e8", BLUE = "#1f6fb5", UNLISTED = "#9db4d6";
const shared = dataOf("viewer-data");

/** A new element. Children that are strings become text, and those that are false are left out. */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

function ring(colour, style = "solid") {
  return make("i", { className: "ring", style: `color: ${colour}; border-style: ${style}` });
}

/** Such as 12,345 or 0.25 or 2.5×10⁻¹⁵, as on the axes of the plots. */
function number(value, digits = 3) {
  if (!isKnown(value)) return "";
  const size = Math.abs(value);
  if (size === Infinity) return value > 0 ? "∞" : "−∞";
  let text = `${+size.toPrecision(digits)}`;
  if (size >= 10 ** (digits - 1)) text = Math.round(size).toLocaleString("en");
  if (size && (size < 1e-3 || size >= 1e9)) {
    const [mantissa, power] = size.toExponential(digits - 1).split("e");
    const raised = `${+power}`.replace(/./g, (sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻");
    text = +mantissa === 1 ? `10${raised}` : `${+mantissa}×10${raised}`;
  }
  return value < 0 ? `−${text}` : text;
}

const fixed = (value, decimals) => (isKnown(value) ? value.toFixed(decimals).replace("-", "−") : "");
const percent = (share) => (share > 0 && share < 0.001 ? "< 0.1%" : `${number(100 * share, 2)}%`);

/** The smallest of 1, 2 and 5 times a power of ten that is at least this. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

/** Clear a canvas and give it the screen's resolution. Drawing is then in CSS pixels. */
function freshContext(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = FONT;
  return { context, width, height };
}

function writeText(context, text, x, y, align, baseline) {
  Object.assign(context, { fillStyle: GREY, textAlign: align, textBaseline: baseline });
  context.fillText(text, x, y);
}

function strokeLines(context, colour, width, segments) {
  context.beginPath();
  for (const [x0, y0, x1, y1] of segments) {
    context.moveTo(x0, y0);
    context.lineTo(x1, y1);
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.stroke();
}
