// Joins the tables to the viewer. The address ends in #detection=DET_ID or #field=NAME, so that a
// view can be sent to somebody else.

const fields = readFields();
let sources = null, sourceTable = null;

const viewer = makeViewer({
  sourceOf(id) {
    const source = sources?.ofDetection[id - 1], others = [];
    if (!sources?.NAME[source - 1]) return null;
    for (let at = -1; (at = sources.ofDetection.indexOf(source, at + 1)) >= 0;) {
      if (at + 1 !== id) others.push({ id: at + 1, field: fieldOfDetection(fields, at + 1).FIELD });
    }
    return { name: sources.NAME[source - 1], others, isVariable: sources.VARIABLE[source - 1] > 0 };
  },
  onChoice(id, isTheReaders) {
    sourceTable?.mark(sources.ofDetection[id - 1] - 1);
    if (isTheReaders) history.replaceState(null, "", `#detection=${id}`);
  },
});

async function goTo(field, id) {
  fieldTable.mark(field.row);
  await viewer.open(field, id);
  byId("viewer").scrollIntoView();
}

function goToField(field) {
  history.replaceState(null, "", `#${new URLSearchParams({ field: field.FIELD })}`);
  return goTo(field, null);
}

function goToDetection(id) {
  const field = fieldOfDetection(fields, id), index = id - field?.firstDetection;
  return Number.isInteger(index) && index >= 0 && index < field.N_DET ? goTo(field, id) : null;
}

/** Gives null if the address names nothing in this survey. */
function followAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const field = fields.find((one) => one.FIELD === asked.get("field"));
  return field ? goToField(field) : goToDetection(+asked.get("detection"));
}

/** Say how far the page has loaded, for the tests and the benchmark. */
function reach(state) {
  document.body.dataset.state = state;
  performance.mark(state);
}

const fieldTable = makeFieldTable(fields, goToField);
linkSkyMap(fields, goToField);
addEventListener("hashchange", followAddress);

let opening = followAddress();
if (!opening && fields.length) {
  const ranked = [...fields].sort((a, b) => a.RANK - b.RANK);
  const first = ranked.find((field) => field.STATUS === "done") ?? ranked[0];
  fieldTable.mark(first.row);
  opening = viewer.open(first);
}
await opening;
await new Promise(requestAnimationFrame);
reach("opened");

if (byId("source-data")) {
  sources = await readSources();
  sourceTable = makeSourceTable(sources, fields, goToDetection);
  viewer.refresh();
}
reach("complete");
