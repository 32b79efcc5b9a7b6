// The section that shows one field. It loads the field's view.js, and joins its pictures to the card.

// The choices of smoothing, as multiples of that which suits the field's PSF.
const SMOOTHINGS = { "none": 0, "as the PSF": 1, "2 × PSF": 2, "4 × PSF": 4 };
const MOST_OPEN_NOTES = 3;

/** Add to the data of view.js what the pictures and the card need, given the field's row. */
function prepareField(view, entry) {
  const [height, width] = view.counts.shape, { counts, model, binning, corner, cutouts } = view;
  const patch = { counts, model, width, height, binning, corner };
  const { names, units, values, positions } = view.detections, size = values.shape[1];
  function rowOf(index) {
    const [RA, DEC] = anglesOf(corrected(direction(positions[index], positions[size + index]), entry.ROTATION));
    return { ...Object.fromEntries(names.map((name, column) => [name, values[column * size + index]])), RA, DEC };
  }
  // A detection that is listed by another field with the same photons has no DET_ID here.
  const leftOut = new Set(entry.LEFT_OUT);
  let nextId = entry.firstDetection;
  const detections = Array.from({ length: size }, (_, index) => {
    const row = rowOf(index), quality = isKnown(row.QUALITY) ? row.QUALITY : +(row.FLAGS > 0);
    const id = leftOut.has(index) ? null : nextId++;
    return { id, x: row.X_IMA - 1, y: row.Y_IMA - 1, corePx: row.EXT / view.pixelArcsec || 0, quality };
  });
  function sharpPatch(index) {
    if (!(index < cutouts?.counts.shape[0])) return null;
    const side = cutouts.counts.shape[1], part = (all) => all.subarray(index * side ** 2, (index + 1) * side ** 2);
    const place = cutouts.corners.subarray(2 * index, 2 * index + 2);
    return { counts: part(cutouts.counts), model: part(cutouts.model), width: side, height: side, binning: 1, corner: place };
  }
  return {
    ...view, patch, detections, rowOf, sharpPatch,
    units: Object.fromEntries(names.map((name, column) => [name, units[column]])),
    skyAt: skyOf(view.sky, patch, entry.ROTATION),
    troubledOutline: view.troubled ? outlineOf(view.troubled, patch) : [],
  };
}

function smoothField(field, factor) {
  field.chosenSmoothingPx = factor * field.smoothingPx;
  // In a binned field the PSF may be smaller than a bin, and the choices then follow the bins.
  const maps = smoothedMaps(field.patch, factor * Math.max(field.smoothingPx, 0.7 * field.binning));
  const [deep, shallow] = quantiles(field.limit, [0.005, 0.97]), brightness = brightnessScale(maps, WHITE_SIGMA);
  field.maps = { ...maps, limit: field.limit };
  field.scales = { counts: brightness, model: brightness, residual: RESIDUAL_SCALE, limit: logScale("limit", deep / 1.1, shallow * 1.1) };
}

function readoutAt(field, [x, y]) {
  const { patch, maps } = field, [ra, dec] = field.skyAt(x, y);
  const [column, row] = [x, y].map((at, axis) => Math.floor((at + 0.5 - patch.corner[axis]) / patch.binning));
  const i = column >= 0 && column < patch.width && row >= 0 && row < patch.height ? row * patch.width + column : -1;
  return [
    isKnown(ra) && `RA ${fixed(ra, 4)}°, Dec ${fixed(dec, 4)}°`,
    `pixel ${Math.round(x + 1)}, ${Math.round(y + 1)}`,
    isKnown(maps.model[i]) && `counts ${number(maps.counts[i])}, model ${number(maps.model[i])}, residual ${fixed(maps.residual[i], 1)}σ`,
    isKnown(maps.limit[i]) && `limit ${number(maps.limit[i])}`,
    field.troubled?.[i] && "troubled",
  ].filter(Boolean).join(" · ");
}

function drawLegend(field) {
  const count = (test) => field.detections.filter(test).length;
  const keys = shared.qualityWords.map((words, quality) =>
    [count((one) => one.id && one.quality === quality), ring(shared.qualityColours[quality]), words]);
  keys.push([count((one) => one.corePx), ring(GREY, "dotted"), "extended"]);
  keys.push([count((one) => !one.id), ring(UNLISTED), "listed by another field"]);
  const items = keys.filter(([n]) => n).map(([n, mark, words]) => make("span", {}, mark, `${words} (${number(n)})`));
  if (field.troubledOutline.length) {
    const mark = make("i", { className: "ring", style: `color: ${shared.troubledColour}; border-radius: 0` });
    items.push(make("span", {}, mark, "troubled region"));
  }
  if (field.binning > 1) items.push(make("span", {}, `The pictures are binned by ${field.binning}.`));
  byId("legend").replaceChildren(...items);
}

/** `sourceOf` gives what the catalogue says of a DET_ID, and `onChoice` hears of each one chosen. */
function makeViewer({ sourceOf, onChoice }) {
  const HINT = "Point at a ring or click it to see its source; ← and → step through them. Double-click, or click and scroll, to zoom.";
  let entry = null, field = null, chosen = -1, shown = -1;
  const panels = makePanels({
    onPoint(index, place) {
      byId("readout").textContent = place ? readoutAt(field, place) : HINT;
      if ((index < 0 ? chosen : index) !== shown) showDetection(index < 0 ? chosen : index);
    },
    onPick: (index) => index >= 0 && choose(index),
  });

  function showDetection(index) {
    shown = index;
    panels.highlight(index);
    showCard(field, index, sourceOf(field.detections[index]?.id));
  }

  function choose(index, isTheReaders = true) {
    chosen = Math.min(Math.max(index, 0), field.detections.length - 1);
    showDetection(chosen);
    if (field.detections[chosen]?.id) onChoice(field.detections[chosen].id, isTheReaders);
  }

  function step(by) {
    choose(chosen + by);
    if (chosen >= 0) panels.follow(field.detections[chosen]);
  }

  function showNotes(texts) {
    const notes = texts.map((text) => make("p", { className: "note" }, text));
    const rest = notes.length > MOST_OPEN_NOTES ? notes.splice(MOST_OPEN_NOTES - 1) : [];
    if (rest.length) notes.push(make("details", {}, make("summary", {}, `${rest.length} more warnings`), ...rest));
    byId("field-notes").replaceChildren(...notes);
  }

  function showPreview(wanted) {
    const cure = (text) => wanted === entry && byId("field-notes").append(make("p", { className: "note" }, text));
    Object.assign(byId("field-preview"), {
      onload() {
        this.hidden = wanted !== entry;
        cure("This field has only a preview of its counts and its limit. Repeat the run's command to get its model and residual here.");
      },
      onerror: () => cure("Its images are in the folder fields/, which must lie beside this page."),
      src: `fields/${encodeURIComponent(wanted.FIELD)}/preview.png`,
    });
  }

  /** Show a row of the table of fields, and zoom to one of its detections if a DET_ID is given. */
  async function open(wanted, id = null) {
    if (wanted !== entry || !field) {
      [entry, field] = [wanted, null];
      byId("field-name").textContent = wanted.FIELD;
      byId("field-facts").textContent = wanted.facts();
      showNotes(wanted.notes());
      byId("field-preview").hidden = true;
      byId("view").classList.add("loading");
      const embedded = shared.embedded.indexOf(wanted.FIELD), isDone = wanted.STATUS === "done";
      const loading = isDone && (embedded < 0 ? loadFile(`fields/${wanted.FIELD}/view.js`) : unpack(dataOf(`embedded-${embedded}`)));
      const view = await Promise.resolve(loading).catch(() => null);
      if (wanted !== entry) return;  // The reader has gone on to another.
      byId("view").hidden = !view;
      if (!view) return isDone && showPreview(wanted);
      field = prepareField(view, wanted);
      smoothField(field, SMOOTHINGS[byId("view-smoothing").value]);
      panels.show(field);
      drawLegend(field);
      byId("readout").textContent = HINT;
      byId("view").classList.remove("loading");
    }
    choose(field.detections.findIndex((one) => one.id === (id ?? entry.firstDetection)), id !== null);
    if (id !== null) panels.zoomTo(field.detections[chosen]);
  }

  byId("view-smoothing").append(...Object.entries(SMOOTHINGS).map(([title, factor]) => new Option(title, title, false, factor === 1)));
  byId("view-smoothing").onchange = ({ target }) => {
    smoothField(field, SMOOTHINGS[target.value]);
    panels.show(field);
    showDetection(chosen);
  };
  byId("card-back").onclick = () => step(-1);
  byId("card-next").onclick = () => step(1);
  byId("card-zoom").onclick = () => panels.zoomTo(field.detections[chosen]);
  byId("view").onkeydown = (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!by || !field || event.altKey || event.target.tagName === "SELECT") return;
    event.preventDefault();
    step(by);
  };
  addEventListener("resize", () => field && showDetection(chosen));
  return { open, refresh: () => field && choose(chosen, false) };
}
