// A table that is searched, filtered, sorted and paged. Only one page of rows is in the document.

/**
 * Rows are the numbers from 0 to `size` - 1. A column has a `title`, a `value` of a row, and either
 * a `format` for numbers or a `content` to show; `falling` ones sort their highest first.
 * `search` takes the typed text and gives a test of a row, and may name a column to sort by.
 */
function makeTable(name, { size, pageRows, columns, sortBy, filters, search, choose, rowClass }) {
  const part = (role) => byId(`${name}-${role}`);
  let shown = [], first = 0, chosen = -1, sorting = { column: sortBy, sign: sortBy.falling ? -1 : 1 };
  const visible = () => columns.filter((column) => column.isShown?.() ?? true);
  const style = (column) => column.style ?? (column.format ? "" : "text");

  function drawRows() {
    const page = Array.from(shown.slice(first, first + pageRows));
    part("rows").replaceChildren(...page.map((row) => {
      const cells = visible().map((column) => {
        const value = column.value(row), text = isKnown(value) ? (column.format ?? String)(value) : "";
        const content = column.content?.(row) ?? [text];
        return make("td", { className: style(column), title: style(column) && !column.content ? text : "" }, ...content);
      });
      const line = make("tr", { className: rowClass?.(row) ?? "", tabIndex: 0, row }, ...cells);
      line.classList.toggle("chosen", row === chosen);
      line.onclick = () => choose(row);
      line.onkeydown = (event) => event.key === "Enter" && choose(row);
      return line;
    }));
    const [from, to, total] = [first + 1, first + page.length, shown.length].map((n) => n.toLocaleString("en"));
    part("place").textContent = page.length ? `${from}–${to} of ${total}` : "No match";
    part("back").disabled = first === 0;
    part("next").disabled = first + pageRows >= shown.length;
  }

  function drawHeads(sorted) {
    part("heads").replaceChildren(...visible().map((column) => {
      const head = make("th", { className: style(column), title: column.help ?? "" }, make("button", {}, column.title));
      if (column === sorted.column) head.ariaSort = sorted.sign > 0 ? "ascending" : "descending";
      head.onclick = () => {
        sorting = { column, sign: column === sorting.column ? -sorting.sign : column.falling ? -1 : 1 };
        select();
        part("heads").querySelector("[aria-sort] button").focus();
      };
      return head;
    }));
  }

  function select() {
    const { matches, nearestFirst } = search(part("search").value.trim().toLowerCase());
    const passes = filters[part("filter").value], rows = new Uint32Array(size);
    const { column, sign } = nearestFirst ? { column: nearestFirst, sign: 1 } : sorting;
    const keys = new Array(size);
    let known = 0;
    const unknown = [];
    for (let row = 0; row < size; row++) {
      if (!passes(row) || !matches(row)) continue;
      keys[row] = column.value(row);
      if (isKnown(keys[row])) rows[known++] = row;
      else unknown.push(row);
    }
    rows.subarray(0, known).sort((a, b) => sign * ((keys[a] > keys[b]) - (keys[a] < keys[b])) || a - b);
    rows.set(unknown, known);
    shown = rows.subarray(0, known + unknown.length);
    first = 0;
    drawHeads({ column, sign });
    drawRows();
  }

  part("filter").replaceChildren(...Object.keys(filters).map((title) => new Option(title)));
  part("filter").onchange = select;
  // A million rows take about a second to sort, so a long table waits for a pause in the typing.
  let waiting;
  part("search").oninput = () => {
    clearTimeout(waiting);
    if (size > 100_000) waiting = setTimeout(select, 350);
    else select();
  };
  part("back").onclick = () => { first -= pageRows; drawRows(); };
  part("next").onclick = () => { first += pageRows; drawRows(); };
  select();
  return {
    refresh: select,
    mark(row) {
      chosen = row;
      for (const line of part("rows").children) line.classList.toggle("chosen", line.row === row);
    },
  };
}
