// The four pictures of a field. They share one view, which the reader zooms and drags.

const PANEL_NAMES = ["counts", "model", "residual", "limit"];
// In CSS pixels: the room for the labels of the sky, and below them for the colour bar.
const MARGIN = { left: 52, right: 6, top: 2, bottom: 52 };
const MOST_ZOOM = 40, PICK_RADIUS = 14, CLICK_TRAVEL = 4;

/** `onPoint` and `onPick` get the detection under the pointer, or -1, and its place on the field. */
function makePanels({ onPoint, onPick }) {
  const panels = PANEL_NAMES.map((name) => {
    const canvas = make("canvas", { tabIndex: 0, role: "img", ariaLabel: `${capitalised(name)} of the field` });
    const unit = make("span", {});
    const figure = make("figure", {}, make("figcaption", {}, make("b", {}, capitalised(name)), unit), canvas);
    return { name, canvas, unit, figure };
  });
  byId("panels").append(...panels.map((panel) => panel.figure));
  let field = null, pictures = {}, highlighted = -1, isQueued = false;
  // The position at the middle of a panel, and the size of the picture over that which just fits.
  const view = { x: 0, y: 0, zoom: 1 };

  /** The picture's size in a panel, and the conversions between places in it and on the field. */
  function frame() {
    const { canvas } = panels.find((panel) => !panel.figure.hidden), { patch } = field;
    const width = canvas.clientWidth - MARGIN.left - MARGIN.right;
    const height = canvas.clientHeight - MARGIN.top - MARGIN.bottom;
    const fitting = Math.min(width / patch.width, height / patch.height) / patch.binning, scale = fitting * view.zoom;
    return {
      width, height, fitting, scale,
      toPanel: (x, y) => [width / 2 + (x - view.x) * scale, height / 2 - (y - view.y) * scale],
      toField: (x, y) => [view.x + (x - width / 2) / scale, view.y - (y - height / 2) / scale],
    };
  }

  /** Change the view, but keep the field in the frame. */
  function move(x, y, zoom) {
    const { patch } = field;
    view.zoom = clamp(zoom, 1, Math.max(MOST_ZOOM / frame().fitting, 1));
    const { width, height, scale } = frame();
    [view.x, view.y] = [[x, patch.width, width], [y, patch.height, height]].map(([at, pixels, shown], axis) => {
      const half = (pixels * patch.binning) / 2, middle = patch.corner[axis] + half - 0.5;
      const slack = Math.max(half - shown / scale / 2, half * (1 - 1 / view.zoom ** 2) - shown / scale / 8, 0);
      return clamp(at, middle - slack, middle + slack);
    });
    byId("panels").classList.toggle("zoomed", view.zoom > 1);
    redraw();
  }

  /** Zoom so that what is at this place in a panel stays there. */
  function zoomAbout(factor, [left, top] = [frame().width / 2, frame().height / 2]) {
    const [x, y] = frame().toField(left, top);
    move(view.x, view.y, view.zoom * factor);
    const [movedX, movedY] = frame().toField(left, top);
    move(view.x + x - movedX, view.y + y - movedY, view.zoom);
  }

  function redraw() {
    if (isQueued || !field) return;
    isQueued = true;
    requestAnimationFrame(() => {
      isQueued = false;
      const place = frame();
      if (!(place.width > 0)) return;
      const grid = graticule((x, y) => field.skyAt(...place.toField(x, y)), place.width, place.height);
      for (const panel of panels) if (!panel.figure.hidden) drawPanel(panel, place, grid);
    });
  }

  function drawPanel({ name, canvas }, place, grid) {
    const { context } = freshContext(canvas), { width, height, scale, toPanel } = place, { patch } = field;
    context.translate(MARGIN.left, MARGIN.top);
    drawSkyLabels(context, grid, width, height);
    drawColourBar(context, field.scales[name], width, height + 24);
    context.beginPath();
    context.rect(0, 0, width, height);
    context.clip();
    context.fillStyle = blankFor(field.scales[name]);
    context.fill();

    pictures[name] ??= painted(field.maps[name], patch, field.scales[name]);
    const [across, up] = [patch.width * patch.binning, patch.height * patch.binning];
    context.imageSmoothingEnabled = scale * patch.binning * devicePixelRatio < 2;
    context.imageSmoothingQuality = "high";
    context.drawImage(pictures[name], ...toPanel(patch.corner[0] - 0.5, patch.corner[1] + up - 0.5), across * scale, up * scale);
    strokeLines(context, "#8a94a340", 1, grid.segments);
    if (!byId("view-marks").checked) return;
    strokeLines(context, shared.troubledColour, 1.5, field.troubledOutline.map((ends) => ends.flatMap((end) => toPanel(...end))));
    // Rings would hide what the other pictures are there to show, until there is room between them.
    const ringed = name === "counts" || view.zoom > 2 ? field.detections : [];
    for (const detection of ringed) drawRing(context, detection, place, name !== "counts" && name !== "model");
    if (highlighted >= 0) drawPointer(context, field.detections[highlighted], place);
  }

  function ringRadius(detection, scale) {
    // Hundreds of larger rings would hide the counts.
    return Math.max(field.detections.length > 200 ? 2.5 : 4, 2.5 * field.smoothingPx * scale, detection.corePx * scale);
  }

  function drawRing(context, detection, { width, height, scale, toPanel }, isOnColour) {
    const [x, y] = toPanel(detection.x, detection.y), radius = ringRadius(detection, scale);
    if (x < -radius || y < -radius || x > width + radius || y > height + radius) return;
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.setLineDash(detection.corePx ? [4, 3] : []);
    // A dark line beneath keeps a coloured ring visible on a white source.
    const thick = radius > 6 ? 1.5 : 1;
    Object.assign(context, { strokeStyle: "#000000a0", lineWidth: isOnColour ? 1 : thick + 1.2 });
    context.stroke();
    Object.assign(context, { strokeStyle: detection.id ? shared.qualityColours[detection.quality] : UNLISTED, lineWidth: thick });
    if (!isOnColour) context.stroke();
    context.setLineDash([]);
  }

  function drawPointer(context, detection, { scale, toPanel }) {
    const [x, y] = toPanel(detection.x, detection.y), near = ringRadius(detection, scale) + 3, far = near + 8;
    const arms = [[1, 0], [-1, 0], [0, 1], [0, -1]].map(([a, b]) => [x + a * near, y + b * near, x + a * far, y + b * far]);
    strokeLines(context, "#000", 4, arms);
    strokeLines(context, "#5ee0ff", 2, arms);
  }

  function drawColourBar(context, scale, width, top) {
    const ramp = { colours: scale.colours, share: (value) => value / 256 };
    context.drawImage(painted([...Array(256).keys()], { width: 256, height: 1 }, ramp), 0, top, width, 8);
    Object.assign(context, { strokeStyle: RULE, lineWidth: 1 });
    context.strokeRect(0, top, width, 8);
    let free = -Infinity;
    for (const tick of scale.ticks) {
      const x = scale.share(tick) * width, half = context.measureText(number(tick)).width / 2;
      if (x - half < free || x + half > width + MARGIN.right) continue;
      strokeLines(context, GREY, 1, [[x, top + 8, x, top + 11]]);
      writeText(context, number(tick), x, top + 13, "center", "top");
      free = x + half + 6;
    }
  }

  function pointedAt([left, top]) {
    const { scale, toField, width, height } = frame(), [x, y] = toField(left, top);
    if (left < 0 || top < 0 || left > width || top > height) return [-1, null];
    let nearest = -1, least = Math.max(PICK_RADIUS / scale, 2.5 * field.smoothingPx);
    field.detections.forEach((detection, index) => {
      const distance = Math.hypot(detection.x - x, detection.y - y);
      if (distance < least) [nearest, least] = [index, distance];
    });
    return [nearest, [x, y]];
  }

  function listen(canvas) {
    const placeOf = (event) => [event.offsetX - MARGIN.left, event.offsetY - MARGIN.top];
    const fingers = new Map();
    let travel = 0;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      fingers.set(event.pointerId, placeOf(event));
      if (fingers.size === 1) travel = 0;
    };
    canvas.onpointermove = (event) => {
      const now = placeOf(event), before = fingers.get(event.pointerId);
      if (!before) return onPoint(...pointedAt(now));
      fingers.set(event.pointerId, now);
      const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]), { scale } = frame();
      const other = [...fingers.values()].find((place) => place !== now);
      travel += apart(now, before);
      if (other) zoomAbout(apart(now, other) / (apart(before, other) || 1), other);
      else move(view.x - (now[0] - before[0]) / scale, view.y + (now[1] - before[1]) / scale, view.zoom);
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
    canvas.onpointerleave = () => onPoint(-1, null);
    canvas.onclick = (event) => travel < CLICK_TRAVEL && onPick(...pointedAt(placeOf(event)));
    canvas.ondblclick = (event) => zoomAbout(2.5, placeOf(event));
    // The wheel goes on scrolling the page until a picture is clicked. A pinch sets ctrlKey.
    canvas.onwheel = (event) => {
      if (!event.ctrlKey && !byId("panels").contains(document.activeElement)) return;
      if (view.zoom === 1 && event.deltaY > 0 && !event.ctrlKey) return;
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
      zoomAbout(Math.exp(-clamp(pixels, -150, 150) / 300), placeOf(event));
    };
  }

  function arrange(layout) {
    for (const panel of panels) panel.figure.hidden = layout !== "all" && layout !== panel.name;
    for (const button of byId("view-layout").children) button.ariaPressed = button.value === layout;
    byId("panels").classList.toggle("single", layout !== "all");
    redraw();
  }

  byId("view-layout").append(...["all", ...PANEL_NAMES].map((value) =>
    make("button", { value, onclick: () => arrange(value) }, capitalised(value))));
  byId("zoom-in").onclick = () => zoomAbout(2);
  byId("zoom-out").onclick = () => zoomAbout(0.5);
  byId("zoom-fit").onclick = () => move(0, 0, 1);
  byId("view-marks").onchange = redraw;
  panels.forEach((panel) => listen(panel.canvas));
  new ResizeObserver(redraw).observe(byId("panels"));
  arrange(innerWidth > 640 ? "all" : "counts");

  return {
    /** Show a field, or the same one after its maps have changed. */
    show(shown) {
      const zoom = shown === field ? view.zoom : 1;
      [field, pictures] = [shown, {}];
      if (highlighted >= field.detections.length) highlighted = -1;
      const units = ["per pixel", "counts per pixel", "counts less model, in σ", field.limitUnit];
      // A wide field gets lower panels. The axes and the colour bar take an eighth of the width.
      const aspectRatio = 1 / Math.min((0.87 * field.patch.height) / field.patch.width + 0.12, 0.86);
      panels.forEach((panel, n) => {
        panel.unit.textContent = units[n];
        panel.canvas.style.aspectRatio = aspectRatio;
      });
      move(view.x, view.y, zoom);
    },
    highlight(index) {
      highlighted = index;
      redraw();
    },
    zoomTo({ x, y, corePx }) {
      const { width, fitting } = frame();
      move(x, y, width / Math.max(60 * field.smoothingPx, 10 * corePx) / fitting);
    },
    /** Bring a detection into a zoomed view if it lies outside. */
    follow({ x, y }) {
      const { width, height, toPanel } = frame(), [left, top] = toPanel(x, y);
      if (Math.abs(left / width - 0.5) > 0.4 || Math.abs(top / height - 0.5) > 0.4) move(x, y, view.zoom);
    },
  };
}
