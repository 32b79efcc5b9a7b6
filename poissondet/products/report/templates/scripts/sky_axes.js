// RA and Dec on a picture, in any projection: they are interpolated between nodes that astropy made.

// The lines of RA and Dec are traced through this many cells along each side of a panel.
const GRID_CELLS = 16;

const direction = (ra, dec) => [
  Math.cos(dec * RADIANS) * Math.cos(ra * RADIANS),
  Math.cos(dec * RADIANS) * Math.sin(ra * RADIANS),
  Math.sin(dec * RADIANS),
];

const anglesOf = ([a, b, c]) => [(Math.atan2(b, a) / RADIANS + 360) % 360, Math.atan2(c, Math.hypot(a, b)) / RADIANS];

/** A direction after the correction of a field's pointing, which is small: v + rotation × v. */
function corrected(v, rotation) {
  if (!rotation) return v;
  return v.map((part, n) => part + rotation[(n + 1) % 3] * v[(n + 2) % 3] - rotation[(n + 2) % 3] * v[(n + 1) % 3]);
}

/** A function from a position on the field to [RA, Dec]. It gives NaN off the sky. */
function skyOf(nodes, { width, height, binning, corner }, rotation) {
  const side = nodes.shape[1];
  const vectors = Array.from({ length: side * side }, (_, i) => corrected(direction(nodes[i], nodes[side * side + i]), rotation));
  return (x, y) => {
    const u = ((x + 0.5 - corner[0]) / (width * binning)) * (side - 1);
    const v = ((y + 0.5 - corner[1]) / (height * binning)) * (side - 1);
    const [column, row] = [u, v].map((at) => clamp(Math.floor(at), 0, side - 2));
    const [right, up, first] = [u - column, v - row, row * side + column];
    return anglesOf([0, 1, 2].map((axis) => {
      const along = (node) => (1 - right) * vectors[node][axis] + right * vectors[node + 1][axis];
      return (1 - up) * along(first) + up * along(first + side);
    }));
  };
}

/**
 * The lines of RA and Dec across a panel of this size, by marching squares, and the labels where they
 * meet its left and bottom edges. `skyAt` takes a position in the panel.
 */
function graticule(skyAt, width, height) {
  const nodes = [];
  for (let row = 0; row <= GRID_CELLS; row++) {
    for (let column = 0; column <= GRID_CELLS; column++) {
      const [x, y] = [(column * width) / GRID_CELLS, (row * height) / GRID_CELLS];
      nodes.push({ x, y, sky: skyAt(x, y) });
    }
  }
  const onSky = nodes.filter((node) => isKnown(node.sky[0])), segments = [], crossings = [[], []];
  const wrapped = (angle) => ((((angle + 180) % 360) + 360) % 360) - 180;
  for (const axis of onSky.length > 1 ? [0, 1] : []) {
    const middle = onSky[onSky.length >> 1].sky[axis];
    const values = onSky.map((node) => middle + wrapped(node.sky[axis] - middle));
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const least = (high - low) / Math.max(6, width / 90);
    const step = least > 10 ? [15, 30, 60, 90].find((wide) => wide >= least) : roundStep(least);
    const decimals = Math.max(-Math.floor(Math.log10(step)), 0);
    for (const level of multiples(step, low, high)) {
      const text = `${fixed(axis ? level : (level + 360) % 360, decimals)}°`;
      const offsets = nodes.map((node) => wrapped(node.sky[axis] - level));
      const crossing = (a, b) => {
        // Across the far side of the sky the offset also changes its sign, by a jump.
        if (offsets[a] < 0 === offsets[b] < 0 || !(Math.abs(offsets[a] - offsets[b]) < 180)) return null;
        const share = offsets[a] / (offsets[a] - offsets[b]);
        return ["x", "y"].map((key) => nodes[a][key] + share * (nodes[b][key] - nodes[a][key]));
      };
      for (let row = 0; row < GRID_CELLS; row++) {
        for (let column = 0; column < GRID_CELLS; column++) {
          const top = row * (GRID_CELLS + 1) + column, bottom = top + GRID_CELLS + 1;
          const [left, below] = [crossing(top, bottom), crossing(bottom, bottom + 1)];
          const ends = [left, below, crossing(top, top + 1), crossing(top + 1, bottom + 1)].filter(Boolean);
          if (ends.length === 2) segments.push(ends.flat());
          if (left && column === 0) crossings[axis].push({ edge: "left", at: left[1], text });
          if (below && row === GRID_CELLS - 1) crossings[axis].push({ edge: "bottom", at: below[0], text });
        }
      }
    }
  }
  // RA is labelled along the bottom, unless the field is turned so that the other way suits better.
  const labels = (raEdge) => crossings.flatMap((found, axis) => found.filter(({ edge }) => (edge === raEdge) === !axis));
  const turned = labels("left").length > labels("bottom").length;
  return { segments, labels: labels(turned ? "left" : "bottom"), names: turned ? ["Dec", "RA"] : ["RA", "Dec"] };
}

/** The origin is the top left corner of the picture. Labels that would touch another are left out. */
function drawSkyLabels(context, { labels, names }, width, height) {
  const taken = { left: [4], bottom: [-26] };
  writeText(context, names[1], -6, 0, "right", "top");
  writeText(context, names[0], -14, height + 6, "right", "top");
  for (const { edge, at, text } of labels) {
    const room = edge === "left" ? 14 : context.measureText(text).width + 6;
    if (taken[edge].some((other) => Math.abs(other - at) < room) || (edge === "bottom" && at > width - room / 3)) continue;
    taken[edge].push(at);
    strokeLines(context, GREY, 1, [edge === "left" ? [-4, at, 0, at] : [at, height, at, height + 4]]);
    if (edge === "left") writeText(context, text, -5, at, "right", "middle");
    else writeText(context, text, at, height + 6, "center", "top");
  }
}

function sexagesimal(ra, dec) {
  const parts = (value, decimals) => {
    const seconds = Math.round(Math.abs(value) * 3600 * 10 ** decimals) / 10 ** decimals;
    const whole = [seconds / 3600, (seconds / 60) % 60].map((part) => `${Math.floor(part)}`.padStart(2, "0"));
    return [...whole, (seconds % 60).toFixed(decimals).padStart(3 + decimals, "0")].join(":");
  };
  return `${parts(ra / 15, 2)} ${dec < 0 ? "−" : "+"}${parts(dec, 1)}`;
}
