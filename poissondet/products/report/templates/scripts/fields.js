// The table of fields.

const FIELD_PAGE_ROWS = 8;

function psfText({ PSF_FIT, PSF_SOURCES, PSF_WIDTH }) {
  const sources = counted(PSF_SOURCES ?? 0, "bright source"), width = `${fixed(PSF_WIDTH, 2)} times the given width`;
  return {
    "refined": `PSF refined on ${sources} to ${width}`,
    "agrees": `PSF confirmed by ${sources}`,
    "disagrees": `PSF kept, though ${sources} show ${width}`,
    "too few sources": "too few bright sources to check the PSF",
  }[PSF_FIT];
}

/** An object for each row of fields.ecsv, with the DET_ID of its first detection and its words. */
function readFields() {
  const { columns, warnings, fluxUnit } = dataOf("field-data"), names = Object.keys(columns);
  const describing = {
    notes() {
      if (this.STATUS !== "done") return [this.MESSAGE ?? ""];
      const structure = this.STRUCTURE && `The background holds ${this.STRUCTURE}.`;
      return [structure, ...this.WARNINGS.map((n) => warnings[n])].filter(Boolean);
    },
    reasons() {
      return this.STATUS !== "done" ? `Failed: ${this.MESSAGE}` : [
        this.STRUCTURE,
        this.N_POOR_FITS && counted(this.N_POOR_FITS, "poor fit"),
        !this.IN_MAP && "not in the survey's map",
        ...this.WARNINGS.map((n) => warnings[n]),
      ].filter(Boolean).join(" · ");
    },
    facts() {
      return this.STATUS !== "done" ? "Failed" : [
        this.N_VISITS > 1 && `${this.N_VISITS} visits`,
        counted(this.N_IMAGES, "image"),
        this.INSTRUMENTS,
        this.BANDS && `${this.BANDS} keV`,
        `${number(this.N_DET)} detected at DET_ML ≥ ${number(this.MIN_LIKELIHOOD)}`,
        `${number(this.N_FALSE, 2)} expected false`,
        psfText(this),
        this.ROTATION && `moved ${fixed(this.OFFSET_EAST, 1)}″ east and ${fixed(this.OFFSET_NORTH, 1)}″ north and turned ${fixed(this.ROLL, 3)}° to match the ${this.ASTROMETRY}`,
        this.SAME_PHOTONS && `shares photons with ${this.SAME_PHOTONS}`,
        this.TROUBLED_SHARE > 0 && `${percent(this.TROUBLED_SHARE)} troubled`,
        !this.IN_MAP && "not in the survey's map",
      ].filter(Boolean).join(" · ");
    },
  };
  let nextDetection = 1;
  const fields = columns.FIELD.map((_, row) => {
    const field = Object.assign(Object.create(describing), { row, firstDetection: nextDetection });
    for (const name of names) field[name] = columns[name][row];
    nextDetection += field.N_DET;
    return field;
  });
  return Object.assign(fields, { fluxUnit });
}

/** The field that holds a DET_ID, by bisection. */
function fieldOfDetection(fields, id) {
  let [low, high] = [0, fields.length - 1];
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (fields[middle].firstDetection <= id) low = middle;
    else high = middle - 1;
  }
  return fields[low];
}

/** Let a click on the map of depth choose the nearest field. */
function linkSkyMap(fields, choose) {
  const map = byId("sky-map");
  if (!map) return;
  const { x, y } = dataOf("sky-data"), mapped = fields.filter((field) => field.IN_MAP);
  function nearest({ offsetX, offsetY }) {
    const distances = mapped.map((_, n) => Math.hypot(x[n] * map.width - offsetX, (1 - y[n]) * map.height - offsetY));
    return mapped[distances.reduce((best, distance, n) => (distance < distances[best] ? n : best), 0)];
  }
  map.onpointermove = (event) => { map.title = nearest(event).FIELD; };
  map.onclick = (event) => choose(nearest(event));
}

function makeFieldTable(fields, choose) {
  const of = (name) => (row) => (fields[row].STATUS === "done" || name === "FIELD" || name === "RANK" ? fields[row][name] : null);
  const any = (name) => fields.some((field) => field[name]);
  const reasons = [], reasonsOf = (row) => (reasons[row] ??= fields[row].reasons());
  const quantity = any("LIMIT_FLUX") ? "FLUX" : "RATE";
  const unit = quantity === "FLUX" ? fields.fluxUnit : [...new Set(fields.map((field) => field.RATE_UNIT))].filter(Boolean).join(" or ");
  const columns = [
    { title: "#", value: of("RANK"), format: String, help: "Its place by need of a look: failed fields, and then by troubled area, doubtful or poorly fitted detections, and rare warnings" },
    { title: "Field", value: of("FIELD") },
    { title: "Detections", value: of("N_DET"), format: number, falling: true },
    { title: "Doubtful", value: of("N_DOUBTFUL"), format: number, falling: true, help: "Detections of QUALITY 2 or 3" },
    "TROUBLED_SHARE" in (fields[0] ?? {}) &&
      { title: "Troubled", value: of("TROUBLED_SHARE"), format: percent, falling: true, help: "The share of its area that could not be modelled" },
    { title: "What to look at", value: (row) => reasonsOf(row) || null, style: "text wide" },
    { title: "RA", value: of("RA"), format: (value) => fixed(value, 3) },
    { title: "Dec", value: of("DEC"), format: (value) => fixed(value, 3) },
    { title: "deg²", value: of("AREA"), format: number, falling: true, help: "Its area" },
    { title: `${capitalised(quantity.toLowerCase())} limit`, value: of(`LIMIT_${quantity}`), format: number, help: `The median, in ${unit}` },
  ].filter(Boolean);
  return makeTable("field", {
    size: fields.length,
    pageRows: FIELD_PAGE_ROWS,
    columns,
    sortBy: columns[0],
    filters: {
      "All": () => true,
      "Failed": (row) => fields[row].STATUS === "failed",
      "With warnings": (row) => fields[row].WARNINGS.length > 0,
      "With structure": (row) => Boolean(fields[row].STRUCTURE) || fields[row].TROUBLED_SHARE > 0,
    },
    search: (words) => ({ matches: (row) => !words || `${fields[row].FIELD} ${reasonsOf(row)}`.toLowerCase().includes(words) }),
    choose: (row) => choose(fields[row]),
    rowClass: (row) => fields[row].STATUS,
  });
}
