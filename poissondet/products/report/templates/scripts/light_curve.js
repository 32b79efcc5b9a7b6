// A detection's light curve over the visits of its stack.

// A visit with a lower DET_ML than this, about 2σ, is drawn as its 90% upper limit.
const UPPER_LIMIT_BELOW = 3;

function lightCurvePoints(visits, index) {
  const n = visits.dates.length, dated = visits.dates.every(isKnown) && new Set(visits.dates).size > 1;
  const points = visits.dates.map((date, visit) => {
    const at = index * n + visit, isLimit = !(visits.DET_ML[at] >= UPPER_LIMIT_BELOW);
    const [value, error] = isLimit ? [visits.VALUE_UPPER[at], 0] : [visits.VALUE[at], visits.VALUE_ERR[at]];
    return { time: dated ? date : visit + 1, value, error, isLimit };
  });
  return { dated, points: points.filter(({ value, error }) => Number.isFinite(value + error)) };
}

function drawLightCurve(canvas, { dated, points }) {
  const { context, width, height } = freshContext(canvas);
  const times = points.map((point) => point.time), first = Math.min(...times), last = Math.max(...times);
  const margin = 0.08 * (last - first) || 1, [early, late] = [first - margin, last + margin];
  const top = 1.1 * Math.max(...points.map(({ value, error }) => value + error)) || 1;
  const levels = multiples(roundStep(top / 4), 0, top);
  const left = Math.max(...levels.map((level) => context.measureText(number(level)).width)) + 8;
  const [right, bottom] = [width - 4, height - 18];
  const toX = (time) => left + ((time - early) / (late - early)) * (right - left);
  const toY = (value) => bottom - (Math.max(value, 0) / top) * (bottom - 6);

  for (const level of levels) {
    strokeLines(context, RULE, 1, [[left, toY(level), right, toY(level)]]);
    writeText(context, number(level), left - 5, toY(level), "right", "middle");
  }
  const step = Math.max(roundStep((late - early) / 4), dated ? 0 : 1);
  for (const time of multiples(step, early, late)) {
    const text = fixed(time, Math.max(-Math.floor(Math.log10(step)), 0));
    strokeLines(context, GREY, 1, [[toX(time), bottom, toX(time), bottom + 3]]);
    writeText(context, text, Math.min(toX(time), width - context.measureText(text).width / 2), bottom + 5, "center", "top");
  }
  for (const { time, value, error, isLimit } of points) {
    const [x, y] = [toX(time), toY(value)];
    if (isLimit) {
      const tip = Math.min(y + 11, bottom);
      strokeLines(context, GREY, 1.2, [[x - 4, y, x + 4, y], [x, y, x, tip], [x - 3, tip - 4, x, tip], [x + 3, tip - 4, x, tip]]);
    } else {
      strokeLines(context, BLUE, 1.5, [[x, toY(value - error), x, toY(value + error)]]);
      context.beginPath();
      context.arc(x, y, 3, 0, 2 * Math.PI);
      context.fillStyle = BLUE;
      context.fill();
    }
  }
}
