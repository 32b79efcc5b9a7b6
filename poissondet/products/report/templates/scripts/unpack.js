// Reads the data that packing.py wrote, from this page or from a file beside it.

const ARRAY_TYPES = {
  u1: Uint8Array, u2: Uint16Array, u4: Uint32Array, i4: Int32Array, f4: Float32Array, f8: Float64Array,
};

async function unpackArray({ type, shape, data, logStep, logOrigin }) {
  const text = atob(data), deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const grouped = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = ARRAY_TYPES[type].BYTES_PER_ELEMENT, size = grouped.length / width;
  const bytes = new Uint8Array(grouped.length);
  for (let place = 0; place < width; place++) {
    for (let i = 0; i < size; i++) bytes[i * width + place] = grouped[place * size + i];
  }
  let values = new ARRAY_TYPES[type](bytes.buffer);
  if (logStep) {
    const steps = values;
    values = new Float32Array(size);
    for (let i = 0, code = 0; i < size; i++) {
      code = (code + steps[i]) & 0xffff;
      values[i] = code ? Math.exp(code * logStep + logOrigin) : NaN;
    }
  }
  return Object.assign(values, { shape });
}

/** The same object, with every packed array in it made a typed array that has a `shape`. */
async function unpack(value) {
  if (!value || typeof value !== "object" || Array.isArray(value)) return value;
  if ("data" in value) return unpackArray(value);
  const entries = Object.entries(value).map(async ([key, part]) => [key, await unpack(part)]);
  return Object.fromEntries(await Promise.all(entries));
}

// A data file is a script that calls this.
window.poissondet = (data) => { document.currentScript.delivered = data; };

function loadFile(path) {
  return new Promise((resolve, reject) => {
    const script = make("script", { src: path.split("/").map(encodeURIComponent).join("/") });
    script.onload = script.onerror = () => {
      script.remove();
      if (script.delivered) resolve(unpack(script.delivered));
      else reject(new Error(`${path} is missing or damaged`));
    };
    document.head.append(script);
  });
}
