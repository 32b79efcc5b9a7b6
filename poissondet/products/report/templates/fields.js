// The table of fields. Only one page of rows is ever in the document, and text is only set as text.
(() => {
  const PAGE_ROWS = 20;
  const element = (name) => document.getElementById(`field-${name}`);
  const data = JSON.parse(element("data").textContent);
  const previews = new Map(data.previews);
  const fields = data.columns.FIELD.map((_, row) => {
    const field = {};
    for (const name in data.columns) field[name] = data.columns[name][row];
    field.notes = field.MESSAGE ? [field.MESSAGE] : field.WARNINGS.map((n) => data.warnings[n]);
    field.NOTES = field.notes.join(" ");
    return field;
  });

  const fixed = (digits) => (value) => value.toFixed(digits);
  const precise = (value) => (value === 0 || value >= 0.001 ? `${+value.toPrecision(3)}` : value.toExponential(2));
  const columns = [
    ["FIELD", "Field"],
    ["STATUS", "Status"],
    ["N_DET", "Detections", String],
    ["N_FALSE", "Expected false", fixed(2)],
    ["RA", "RA", fixed(3)],
    ["DEC", "Dec", fixed(3)],
    ["AREA", "Area, deg²", precise],
    data.columns.LIMIT_FLUX.some(Boolean)
      ? ["LIMIT_FLUX", "Median flux limit", precise]
      : ["LIMIT_RATE", "Median rate limit", precise],
    ["NOTES", "Failure or warnings"],
  ];
  const filters = {
    all: () => true,
    failed: (field) => field.STATUS === "failed",
    warned: (field) => field.WARNINGS.length > 0,
  };
  let shown = [], first = 0, chosen = null, sorting = { name: "STATUS", sign: -1 };

  function make(tag, text, className = "") {
    return Object.assign(document.createElement(tag), { textContent: text, className });
  }

  function choose(field) {
    chosen = field;
    const done = field.STATUS === "done";
    element("name").textContent = field.FIELD;
    element("facts").textContent = !done ? "Failed" : [
      field.N_VISITS > 1 && `${field.N_VISITS} visits`,
      `${field.N_IMAGES} image${field.N_IMAGES > 1 ? "s" : ""}`,
      field.INSTRUMENTS,
      field.BANDS && `${field.BANDS} keV`,
      `${field.N_DET} detected at DET_ML ≥ ${precise(field.MIN_LIKELIHOOD)}`,
      !field.IN_MAP && "not in the survey's map",
    ].filter(Boolean).join(" · ");
    element("notes").replaceChildren(...field.notes.map((note) => make("p", note, "note")));
    element("figure").hidden = !done;
    if (done) {
      element("picture").src = previews.get(field.FIELD) ?? `fields/${encodeURIComponent(field.FIELD)}/preview.png`;
      const median = field.LIMIT_FLUX ?? field.LIMIT_RATE;
      element("deep").textContent = precise(median / data.depthRange);
      element("shallow").textContent = precise(median * data.depthRange);
      element("unit").textContent = `Limit, ${field.LIMIT_FLUX ? data.fluxUnit : field.RATE_UNIT}`;
    }
  }

  function drawRows() {
    const page = shown.slice(first, first + PAGE_ROWS);
    element("rows").replaceChildren(...page.map((field) => {
      const row = make("tr", "", field.STATUS);
      row.classList.toggle("chosen", field === chosen);
      for (const [name, , format] of columns) {
        const text = field[name] === null ? "" : (format ?? String)(field[name]);
        row.append(make("td", text, format ? "" : "text"));
      }
      row.tabIndex = 0;
      row.onclick = () => {
        choose(field);
        for (const other of element("rows").children) other.classList.toggle("chosen", other === row);
        document.getElementById("field").scrollIntoView({ block: "nearest" });
      };
      row.onkeydown = (event) => event.key === "Enter" && row.click();
      return row;
    }));
    element("place").textContent = page.length ? `${first + 1}–${first + page.length} of ${shown.length}` : "No field";
    element("back").disabled = first === 0;
    element("next").disabled = first + PAGE_ROWS >= shown.length;
  }

  function select() {
    const words = element("search").value.trim().toLowerCase();
    const { name, sign } = sorting;
    shown = fields
      .filter(filters[element("filter").value])
      .filter((field) => `${field.FIELD} ${field.NOTES}`.toLowerCase().includes(words))
      .sort((a, b) => (a[name] === null) - (b[name] === null) || sign * ((a[name] > b[name]) - (a[name] < b[name])));
    first = 0;
    drawRows();
  }

  for (const [name, title, format] of columns) {
    const head = make("th", "", format ? "" : "text");
    head.append(make("button", title));
    head.onclick = () => {
      sorting = { name, sign: sorting.name === name ? -sorting.sign : 1 };
      for (const other of element("heads").children) other.ariaSort = null;
      head.ariaSort = sorting.sign > 0 ? "ascending" : "descending";
      select();
    };
    element("heads").append(head);
  }
  element("search").oninput = element("filter").onchange = select;
  element("back").onclick = () => { first -= PAGE_ROWS; drawRows(); };
  element("next").onclick = () => { first += PAGE_ROWS; drawRows(); };
  element("picture").onerror = () => {
    element("figure").hidden = true;
    element("notes").append(make("p", "Its preview is in the folder fields/, which must lie beside this page.", "note"));
  };

  const opening = fields.find((field) => field.STATUS === "done") ?? fields[0];
  if (opening) choose(opening);
  select();
})();
