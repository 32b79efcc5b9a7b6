// The table of sources. A row's number is its SRC_ID less 1.

const SOURCE_PAGE_ROWS = 15;
const QUALITY_TAGS = ["good", "affected", "suspect", "troubled"];

/** The catalogue's columns, from this page and from the files that hold the rest of a large one. */
async function readSources() {
  const { first, others } = dataOf("source-data"), pieces = [await unpack(first)];
  try {
    for (const path of others) {
      byId("source-place").textContent = `Loading, ${percent(pieces.length / (others.length + 1))}`;
      pieces.push(await loadFile(path));
    }
  } catch (error) {
    const textContent = `Only a part of the catalogue is listed, because ${error.message}. Keep this page in its output folder.`;
    Object.assign(byId("source-note"), { textContent, hidden: false });
  }
  const joined = (partOf) => {
    const parts = pieces.map(partOf), all = new parts[0].constructor(parts.reduce((sum, part) => sum + part.length, 0));
    parts.reduce((start, part) => (all.set(part, start), start + part.length), 0);
    return all;
  };
  return {
    ...Object.fromEntries(Object.keys(first.columns).map((name) => [name, joined((piece) => piece.columns[name])])),
    NAME: pieces.flatMap((piece) => new TextDecoder().decode(piece.names).split("\n")),
    ofDetection: joined((piece) => piece.sourceOfDetection),
  };
}

/** [RA, Dec] from two numbers in degrees, or from hours and degrees with minutes and seconds. */
function typedPosition(text) {
  // Where a space parts the numbers and none has a point, a comma between digits is a decimal one.
  const pointed = /\s/.test(text) && !text.includes(".") ? text.replace(/(\d),(\d)/g, "$1.$2") : text;
  const plain = pointed.replaceAll("−", "-").replace(/(?<=\d)([+-])/, " $1");
  if (!/^[\d\s.,;:+\-hmsd°'"′″]+$/.test(plain)) return null;
  const parts = plain.match(/[+-]?\d+\.?\d*/g) ?? [], n = parts.length / 2;
  // Without a space or comma it is the end of a name, such as 095821.9-110350, or a field's.
  if (![1, 2, 3].includes(n) || (n === 1 && !/[\s,;]/.test(text))) return null;
  const angle = (some) => (some[0].startsWith("-") ? -1 : 1) * some.reduce((sum, part, k) => sum + Math.abs(part) / 60 ** k, 0);
  const [ra, dec] = [angle(parts.slice(0, n)) * (n > 1 ? 15 : 1), angle(parts.slice(n))];
  return ra >= 0 && ra <= 360 && Math.abs(dec) <= 90 ? [ra, dec] : null;
}

function makeSourceTable(sources, fields, choose) {
  const of = (name) => (row) => sources[name][row];
  const fieldOf = (row) => fieldOfDetection(fields, sources.DET_ID[row]);
  const quantity = sources.FLUX.some((flux) => flux > 0) ? "FLUX" : "RATE";
  const rateUnits = [...new Set(fields.map((field) => field.RATE_UNIT))].filter(Boolean);
  const rateText = (row) => [`${number(sources.RATE[row])} ${fieldOf(row).RATE_UNIT}`];
  let position = null;

  /** The haversine formula, in arcseconds. */
  function distance(row) {
    const [ra, dec] = position, halfSine = (angle) => Math.sin((angle * RADIANS) / 2) ** 2;
    const across = Math.cos(dec * RADIANS) * Math.cos(sources.DEC[row] * RADIANS) * halfSine(sources.RA[row] - ra);
    return (2 * Math.asin(Math.sqrt(Math.min(halfSine(sources.DEC[row] - dec) + across, 1))) / RADIANS) * 3600;
  }
  const byDistance = { title: "Distance, ″", value: distance, format: number, isShown: () => position !== null };
  const byLikelihood = { title: "DET_ML", value: of("DET_ML"), format: number, falling: true, help: shared.descriptions.DET_ML };
  const quality = (row) => sources.QUALITY[row];
  const columns = [
    { title: "Name", value: of("NAME") },
    byDistance,
    { title: "QUALITY", value: quality, falling: true, content: (row) => [ring(shared.qualityColours[quality(row)]), `${quality(row)} ${QUALITY_TAGS[quality(row)]}`], help: shared.descriptions.QUALITY },
    byLikelihood,
    sources.P_REAL && { title: "P_REAL", value: of("P_REAL"), format: chanceText, help: shared.descriptions.P_REAL },
    {
      title: quantity, value: of(quantity), format: number, falling: true,
      help: `In ${quantity === "FLUX" ? fields.fluxUnit : rateUnits.join(" or ")}`,
      content: quantity === "RATE" && rateUnits.length > 1 ? rateText : null,
    },
    { title: "EXT, ″", value: (row) => sources.EXT[row] || null, format: number, falling: true, help: shared.descriptions.EXT },
    { title: "RA", value: of("RA"), format: (value) => fixed(value, 5) },
    { title: "Dec", value: of("DEC"), format: (value) => fixed(value, 5) },
    { title: "N_DET", value: of("N_DET"), format: number, falling: true, help: "The number of fields that detected it" },
    { title: "Best field", value: (row) => fieldOf(row).FIELD },
  ].filter(Boolean);

  function search(words) {
    const named = words ? fields.filter((one) => one.FIELD.toLowerCase().includes(words)) : [];
    position = named.length ? null : typedPosition(words);
    if (position || !words) return { matches: () => true, nearestFirst: position && byDistance };
    // A field's name finds every source that it detected, also where another field saw it better.
    const inField = new Uint8Array(sources.NAME.length), name = words.replaceAll("−", "-");
    for (const field of named) {
      const first = field.firstDetection - 1;
      for (const id of sources.ofDetection.subarray(first, first + field.N_DET)) inField[id - 1] = 1;
    }
    return { matches: (row) => inField[row] || sources.NAME[row].toLowerCase().includes(name) };
  }

  return makeTable("source", {
    size: sources.NAME.length,
    pageRows: SOURCE_PAGE_ROWS,
    columns,
    sortBy: byLikelihood,
    filters: {
      "All": () => true,
      "Trusted": (row) => quality(row) <= 1,
      "Doubtful": (row) => quality(row) > 1,
      "Extended": (row) => sources.EXT[row] > 0,
      "Variable": (row) => sources.VARIABLE[row],
      ...Object.fromEntries(shared.bands.map((band) =>
        [`In the ${band} sample`, (row) => sources[`IN_${band.toUpperCase()}`]?.[row]])),
    },
    search,
    choose: (row) => choose(sources.DET_ID[row]),
  });
}
