// The evidence on one detection: its quality, cut-outs, numbers, images and light curve.

// A cut-out spans this many σ of the default smoothing, or core radii of an extended source.
const CUTOUT_SIGMAS = 22, CUTOUT_CORES = 7;
const MOST_LINKS = 8;

/** `source` has the catalogue's `name` and the `others` that detected it, once those are loaded. */
function showCard(field, index, source) {
  const detection = field.detections[index], body = byId("card-body");
  byId("card-back").disabled = index <= 0;
  byId("card-next").disabled = index >= field.detections.length - 1;
  byId("card-zoom").disabled = !detection;
  if (!detection) {
    byId("card-name").textContent = "No detection";
    return body.replaceChildren(make("p", { className: "aside" }, "Nothing in this field reached the threshold."));
  }
  const row = field.rowOf(index), wasOpen = body.querySelector("details")?.open ?? false;
  const curve = field.visits && lightCurvePoints(field.visits, index);
  const curveCanvas = curve?.points.length > 0 && make("canvas", { className: "light-curve", role: "img", ariaLabel: "Light curve" });
  const cutouts = cutoutsOf(field, index);
  byId("card-name").textContent = source?.name ?? `Detection ${index + 1}`;
  body.replaceChildren(make("div", {},
    make("div", { className: "aside" }, `${index + 1} of ${field.detections.length} · ${sexagesimal(row.RA, row.DEC)}`),
    verdictOn(row, detection.quality),
    !detection.id && make("p", {}, "Another field holds the same photons, and the catalogue has this source from there."),
    cutouts.element,
    mainFacts(row, field.units),
    eachSample(row),
    curveCanvas && make("figure", {},
      make("figcaption", {}, `Light curve, ${field.limitUnit} against ${curve.dated ? "MJD" : "visit"}`), curveCanvas),
    field.images && eachImage(field.images, index),
    source?.isVariable && make("p", {}, "The catalogue marks it as variable."),
    source?.others.length > 0 && otherDetections(source.others),
    make("details", { open: wasOpen }, make("summary", {}, "The whole row"), wholeRow(row, field.units)),
  ));
  cutouts.draw();
  if (curveCanvas) drawLightCurve(curveCanvas, curve);
}

const chanceText = (chance) => (chance > 0.999 ? "> 0.999" : fixed(chance, chance > 0.99 ? 3 : 2));

// What is said of a trusted detection, from each of these values of P_REAL upwards.
const CHANCE_WORDS = [[0.99, "Real"], [0.9, "Very likely real"], [0.5, "Probably real"], [0, "More likely noise than a source"]];

function verdictOn(row, quality) {
  const meanings = shared.flags.filter(([bit]) => row.FLAGS & bit).map(([, meaning]) => make("li", {}, meaning));
  const byChance = quality <= 1 && CHANCE_WORDS.find(([least]) => row.P_REAL >= least)?.[1];
  const chance = isKnown(row.P_REAL) ? `P_REAL ${chanceText(row.P_REAL)} · ` : "";
  return make("div", { className: "verdict", style: `border-color: ${shared.qualityColours[quality]}` },
    make("b", {}, byChance || capitalised(shared.qualityWords[quality])),
    make("div", {}, `${chance}QUALITY ${quality}${byChance ? `, ${shared.qualityWords[quality]}` : ""}`),
    meanings.length > 0 && make("ul", {}, ...meanings));
}

/** The four small pictures, and a function that draws them once they are in the page. */
function cutoutsOf(field, index) {
  const { x, y, corePx } = field.detections[index];
  const wanted = Math.max(CUTOUT_SIGMAS * field.smoothingPx, CUTOUT_CORES * corePx);
  // A binned field has its own cut-outs at full resolution, for all but its widest sources.
  const sharp = field.sharpPatch(index), useSharp = sharp && CUTOUT_CORES * corePx < 1.5 * sharp.width;
  const patch = useSharp ? cutOut(sharp, x, y, Math.min(wanted, sharp.width)) : cutOut(field.patch, x, y, Math.max(wanted, 15 * field.patch.binning));
  const maps = smoothedMaps(patch, field.chosenSmoothingPx || field.smoothingPx);
  const photons = patch.counts.map((count, i) => (patch.model[i] > 0 ? count : NaN));
  const most = Math.max(quantiles(photons, [1])[0], 1), brightness = brightnessScale(maps, Infinity);
  const sidePx = patch.width * patch.binning;
  const pictures = [
    [`Counts, 0 to ${number(most)}`, photons, { colours: COLOUR_MAPS.counts, share: (count) => Math.sqrt(count / most) }],
    ["Smoothed", maps.counts, brightness],
    ["Model", maps.model, brightness],
    [`Residual, ±${RESIDUAL_RANGE_SIGMA}σ`, maps.residual, RESIDUAL_SCALE],
  ].map(([title, values, scale]) => ({ title, values, scale, canvas: make("canvas", { role: "img", ariaLabel: title }) }));

  function draw() {
    for (const { canvas, values, scale } of pictures) {
      const { context, width } = freshContext(canvas), zoom = width / sidePx;
      Object.assign(context, { fillStyle: blankFor(scale), imageSmoothingEnabled: false });
      context.fillRect(0, 0, width, width);
      context.drawImage(painted(values, patch, scale), 0, 0, width, width);
      const [left, top] = [(x + 0.5 - patch.corner[0]) * zoom, width - (y + 0.5 - patch.corner[1]) * zoom];
      const arms = [[left + 0.2 * width, top, left + 0.3 * width, top], [left, top - 0.2 * width, left, top - 0.3 * width]];
      strokeLines(context, "#000", 3, arms);
      strokeLines(context, "#5ee0ff", 1.5, arms);
    }
  }
  const arcsec = sidePx * field.pixelArcsec;
  const size = arcsec < 120 ? `${number(arcsec, 2)}″` : arcsec < 7200 ? `${number(arcsec / 60, 2)}′` : `${number(arcsec / 3600, 2)}°`;
  pictures[2].title += ` (box of ${size})`;
  const figures = pictures.map(({ title, canvas }) => make("figure", {}, canvas, make("figcaption", {}, title)));
  return { element: make("div", { className: "cutouts" }, ...figures), draw };
}

const likelihoodText = (value) => (value < 100 ? fixed(value, 1) : number(value));
const headsOf = (...titles) => make("tr", {}, ...titles.map((title, n) => make("th", { className: n ? "" : "text" }, title)));

function factLine(name, text) {
  return make("tr", { title: shared.descriptions[name] ?? "" }, make("td", { className: "text" }, name), make("td", {}, text));
}

/** Such as (2.51 ± 0.40)×10⁻¹⁵, with the error to two digits. */
function withError(value, error) {
  if (!(error > 0 && error < Infinity)) return number(value);
  const size = Math.max(Math.abs(value), error), power = size < 1e-3 ? Math.floor(Math.log10(size)) : 0;
  const decimals = clamp(1 - Math.floor(Math.log10(error)) + power, 0, 6);
  const text = [value, error].map((part) => fixed(part / 10 ** power, decimals)).join(" ± ");
  return power ? `(${text})×${number(10 ** power)}` : text;
}

function mainFacts(row, units) {
  const names = ["DET_ML", "SCTS", "RATE", "FLUX", "RADEC_ERR", ...(row.EXT > 0 ? ["EXT", "EXT_ML"] : []), "VAR_PROB"];
  const text = (name) => `${withError(row[name], row[`${name}_ERR`])} ${units[name]}`;
  return make("table", {}, ...names.filter((name) => isKnown(row[name])).map((name) => factLine(name, text(name))));
}

function wholeRow(row, units) {
  const text = (name) => (name === "RA" || name === "DEC" ? fixed(row[name], 6) : number(row[name], 5));
  return make("table", {}, ...Object.keys(row).map((name) => factLine(name, isKnown(row[name]) ? `${text(name)} ${units[name]}` : "")));
}

function eachSample(row) {
  const of = (band, column, ending = "") => row[`${column}_${band.toUpperCase()}${ending}`];
  const bands = shared.bands.filter((band) => isKnown(of(band, "DET_ML")));
  const quantity = bands.every((band) => isKnown(of(band, "FLUX"))) ? "FLUX" : "RATE";
  const lines = bands.map((band) => make("tr", {},
    make("td", { className: "text" }, of(band, "IN") ? `in ${band}` : `not in ${band}`),
    make("td", {}, withError(of(band, quantity), of(band, quantity, "_ERR"))),
    make("td", {}, likelihoodText(of(band, "DET_ML")))));
  return lines.length > 0 && make("table", {}, headsOf("Sample", quantity, "DET_ML"), ...lines);
}

/** A real source shows in every camera that covers it, and a detector's blemish only in one. */
function eachImage(images, index) {
  const lines = images.texts.map((text, image) => {
    const at = index * images.texts.length + image;
    return isKnown(images.SCTS[at]) && make("tr", {},
      make("td", { className: "text", title: text }, text),
      make("td", {}, withError(images.SCTS[at], images.SCTS_ERR[at])),
      make("td", {}, likelihoodText(images.DET_ML[at])));
  });
  const heads = headsOf("Image", "SCTS", images.areJoined ? "Best DET_ML" : "DET_ML");
  return make("div", { className: "scroll", style: "max-height: 190px" }, make("table", {}, heads, ...lines));
}

function otherDetections(others) {
  const links = others.slice(0, MOST_LINKS).flatMap(({ id, field }, n) =>
    [n ? ", " : "", make("a", { href: `#detection=${id}` }, field)]);
  const rest = others.length > MOST_LINKS ? ` and ${others.length - MOST_LINKS} more` : "";
  return make("p", {}, "Also detected in ", ...links, `${rest}.`);
}
