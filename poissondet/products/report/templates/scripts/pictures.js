// From counts and model to coloured pictures. A patch is a part of a field: `counts` and `model` of
// `width` by `height` pixels, each `binning` of the field's wide, from the field's pixel `corner`.

// Noise alone stays within this over the 10⁵ independent places of a field.
const RESIDUAL_RANGE_SIGMA = 5;
// A field's greys end here, so that a source at the threshold is not lost beside a bright one.
const WHITE_SIGMA = 40;
// Pixels without exposure. Among counts a light colour would pass for a bright streak.
const blankFor = (scale) => (scale.colours === COLOUR_MAPS.counts ? "#1b2a41" : "#e4e8ee");

const COLOUR_MAPS = Object.fromEntries(Object.entries(shared.colours).map(([role, hex]) => {
  const bytes = Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));
  return [role, new Uint32Array(bytes.buffer)];
}));

/** Convolve with a Gaussian: along the rows into a transposed array, and then the same again. */
function smoothed(values, width, height, sigma) {
  if (!sigma) return values;
  const reach = Math.ceil(3 * sigma);
  const bell = Float32Array.from({ length: 2 * reach + 1 }, (_, n) => Math.exp(-0.5 * ((n - reach) / sigma) ** 2));
  const total = bell.reduce((a, b) => a + b);
  const pass = (from, columns, rows) => {
    const to = new Float32Array(from.length);
    for (let y = 0; y < rows; y++) {
      for (let x = 0; x < columns; x++) {
        let sum = 0;
        const last = Math.min(x + reach, columns - 1);
        for (let n = Math.max(x - reach, 0); n <= last; n++) sum += bell[n - x + reach] * from[y * columns + n];
        to[x * rows + y] = sum / total;
      }
    }
    return to;
  };
  return pass(pass(values, width, height), height, width);
}

/** Smoothed counts and model in each of the field's pixels, and the residual as in field_plot.py. */
function smoothedMaps({ counts, model, width, height, binning }, smoothingPx) {
  const sigma = smoothingPx / binning < 0.5 ? 0 : smoothingPx / binning, size = width * height;
  const inputs = [0, 1, 2].map(() => new Float32Array(size));
  for (let i = 0; i < size; i++) {
    if (model[i] > 0) [inputs[0][i], inputs[1][i], inputs[2][i]] = [counts[i], model[i], binning ** 2];
  }
  const [c, m, weight] = inputs.map((values) => smoothed(values, width, height, sigma));
  const area = Math.max(4 * Math.PI * sigma ** 2, 1), blank = () => new Float32Array(size).fill(NaN);
  const maps = { counts: blank(), model: blank(), residual: blank(), area: area * binning ** 2 };
  for (let i = 0; i < size; i++) {
    if (!(model[i] > 0)) continue;
    const deviance = 2 * area * ((c[i] > 0 ? c[i] * Math.log(c[i] / m[i]) : 0) - c[i] + m[i]);
    maps.residual[i] = Math.sign(c[i] - m[i]) * Math.sqrt(Math.max(deviance, 0));
    maps.counts[i] = c[i] / weight[i];
    maps.model[i] = m[i] / weight[i];
  }
  return maps;
}

/** Of the known values in a sample. Its step is odd, so that it does not follow a few columns. */
function quantiles(values, shares) {
  const step = Math.floor(values.length / 60_000) | 1, sample = [];
  for (let i = 0; i < values.length; i += step) if (!Number.isNaN(values[i])) sample.push(values[i]);
  const sorted = Float32Array.from(sample).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))] ?? 1);
}

/** A scale has colours, the `share` of the way along them for a value, and values for ticks. */
function logScale(role, low, high) {
  const span = Math.log(high / low), decades = span / Math.LN10;
  const factors = decades < 1.7 ? [1, 2, 5] : decades < 3 ? [1, 3] : [1];
  const powers = multiples(1, Math.log10(low) - 1, Math.log10(high));
  const ticks = decades < 0.7
    ? multiples(roundStep((high - low) / 4), low, high)
    : powers.flatMap((power) => factors.map((factor) => factor * 10 ** power));
  const share = (value) => Math.log(value / low) / span;
  return { colours: COLOUR_MAPS[role], share, ticks: ticks.filter((tick) => tick >= low && tick <= high) };
}

const RESIDUAL_SCALE = {
  colours: COLOUR_MAPS.residual,
  share: (value) => 0.5 + value / (2 * RESIDUAL_RANGE_SIGMA),
  ticks: [-4, -2, 0, 2, 4],
};

/** One scale for counts and model. It ends this many σ above the sky, if few pixels are brighter. */
function brightnessScale(maps, mostSigma) {
  const [level] = quantiles(maps.model, [0.3]), [crowded, brightest] = quantiles(maps.counts, [0.997, 1]);
  const noise = Math.sqrt(Math.max(level * maps.area, 1)) / maps.area;
  const top = Math.max(Math.min(brightest, level + mostSigma * noise), crowded, 2 * level);
  // Where photons are few, a single one should be grey and not white.
  return logScale("counts", Math.max(level / 2, 0.1 / maps.area), Math.max(top, 2 / maps.area));
}

/** A canvas of one pixel for each value, with the first row at the bottom. NaN is transparent. */
function painted(values, { width, height }, scale) {
  const image = new ImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const share = scale.share(values[y * width + x]);
      if (!Number.isNaN(share)) pixels[(height - 1 - y) * width + x] = scale.colours[clamp(share * 256, 0, 255) | 0];
    }
  }
  const canvas = make("canvas", { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** The square of a patch about a position on the field. It is blank beyond the patch. */
function cutOut(patch, x, y, sidePx) {
  const { binning } = patch, side = Math.ceil(sidePx / binning) | 1;
  const [left, bottom] = [x, y].map((at, axis) => Math.floor((at + 0.5 - patch.corner[axis]) / binning) - (side >> 1));
  const counts = new Float32Array(side * side), model = new Float32Array(side * side);
  for (let row = Math.max(-bottom, 0); row < Math.min(side, patch.height - bottom); row++) {
    for (let column = Math.max(-left, 0); column < Math.min(side, patch.width - left); column++) {
      const from = (bottom + row) * patch.width + left + column;
      counts[row * side + column] = patch.counts[from];
      model[row * side + column] = patch.model[from];
    }
  }
  const corner = [patch.corner[0] + left * binning, patch.corner[1] + bottom * binning];
  return { counts, model, width: side, height: side, binning, corner };
}

/** The edges of the pixels that are set, as line segments between positions on the field. */
function outlineOf(mask, { width, height, binning, corner }) {
  const isSet = (x, y) => x >= 0 && y >= 0 && x < width && y < height && mask[y * width + x] > 0;
  const place = (x, y) => [corner[0] + x * binning - 0.5, corner[1] + y * binning - 0.5];
  const segments = [];
  for (let y = 0; y <= height; y++) {
    for (let x = 0; x <= width; x++) {
      if (isSet(x, y) !== isSet(x - 1, y)) segments.push([place(x, y), place(x, y + 1)]);
      if (isSet(x, y) !== isSet(x, y - 1)) segments.push([place(x, y), place(x + 1, y)]);
    }
  }
  return segments;
}
