// Fills the plots that plots.py lays out.

const TRACE_MS = 300; // a trace moves slowly, and is the dearer to draw
const SPECTRUM_MS = 550; // for all of them, which take turns
const SPECTRUM_DECADES = 12;
const NEWER_POINTS = 80;
const BATH_REACH = 2.2; // in thermal RMS
const RING = Array.from({ length: 65 }, (_, step) => (2 * Math.PI * step) / 64);

const fixedData = new Map();

function unpack(text, Kind = Float32Array) {
  const bytes = atob(text);
  const array = new Uint8Array(bytes.length);
  for (let index = 0; index < bytes.length; index++) array[index] = bytes.charCodeAt(index);
  return new Kind(array.buffer);
}

const positive = (text) => unpack(text).map((value) => (value > 0 ? value : NaN));

// The least and the greatest. Spreading thousands of values into Math.min would overflow the stack.
function extent(...arrays) {
  let [least, most] = [Infinity, -Infinity];
  for (const array of arrays) {
    for (const value of array) if (Number.isFinite(value)) [least, most] = [Math.min(least, value), Math.max(most, value)];
  }
  return [least, most];
}

// Whole decades, since a change of range costs a new layout. With no points, the range stays.
function setDecades(range, least, most) {
  if (0 < least && least <= most) setRange(range, 10 ** Math.floor(Math.log10(least)), 10 ** Math.ceil(Math.log10(most) + 0.1));
}

// The next of 1, 1.25, 1.6, 2 and so on.
const roundedUp = (value) => Number((10 ** (Math.ceil(10 * Math.log10(value)) / 10)).toPrecision(2));

function colour(glyphOwner, key, value) {
  if (glyphOwner.glyph[key].value !== value) glyphOwner.glyph[key] = { value };
}

function setRange(range, start, end) {
  if (range.start !== start || range.end !== end) range.setv({ start, end });
}

// New data repaints a plot, even if it is the same.
function setFixed(source, data) {
  const text = JSON.stringify(data);
  if (fixedData.get(source) !== text) source.data = data;
  fixedData.set(source, text);
}

// The circle on which a mode at this share of the bath's temperature has its mean energy.
function ring(share) {
  const radius = share === null ? NaN : Math.sqrt(2 * share);
  return { q: RING.map((angle) => radius * Math.cos(angle)), p: RING.map((angle) => radius * Math.sin(angle)) };
}

function drawTemperature(find, frame, chosenS, colourOf) {
  const agoS = unpack(frame.time_s);
  const spanS = chosenS || Math.max(10, roundedUp(-agoS[0] || 1));
  const [unit, unitS] = spanS > 3 * 86400 ? ["days", 86400] : spanS > 7200 ? ["h", 3600] : spanS > 180 ? ["min", 60] : ["s", 1];
  const [time, measured, predicted] = [agoS.map((ago) => ago / unitS), frame.measured_k.map(positive), positive(frame.predicted_k)];
  const plot = find("temperature");
  const [least, most] = extent(...measured, predicted, [frame.bath_k]);
  setDecades(plot.y_range, Math.min(least, (frame.modes[frame.index].predicted_temperature_k || Infinity) / 3), most);
  setRange(plot.x_range, -spanS / unitS, 0);
  plot.below[0].axis_label = `time from now (${unit})`;
  setFixed(find("bath"), { time: [-spanS / unitS, 0], kelvin: [frame.bath_k, frame.bath_k] });
  const order = [...measured.keys()].sort((one, other) => (one === frame.index) - (other === frame.index)); // chosen on top
  find("traces").data = { time: order.map(() => time), measured: order.map((each) => measured[each]), colour: order.map(colourOf) };
  find("predicted").data = { time, kelvin: predicted };
  drawLogged(find, frame, time);
}

// A value that spans more than a decade, as a pressure does, gets the logarithmic axis.
function drawLogged(find, frame, time) {
  const value = unpack(frame.logged, Float64Array);
  const [least, most] = extent(value);
  const used = least > most ? "" : least > 0 && most > 10 * least ? "log" : "linear";
  const ranges = find("temperature").extra_y_ranges;
  const range = ranges.get?.(used) ?? ranges[used];
  if (used === "log") setDecades(range, least, most);
  if (used === "linear") {
    const step = 10 ** Math.floor(Math.log10(most - least || Math.abs(most) || 1));
    setRange(range, step * (Math.ceil(least / step) - 1), step * (Math.floor(most / step) + 1));
  }
  for (const name of ["linear", "log"]) {
    find(`${name} axis`).visible = name === used;
    if (name !== used) setFixed(find(`${name} value`), { time: [], value: [] });
  }
  if (!used) return;
  // Bokeh would typeset what stands between $$ or \\[, so an invisible character breaks those up.
  find(`${used} axis`).axis_label = frame.values[frame.value_index][0].replace(/[$\\]/g, "$&\u200b");
  fixedData.delete(find(`${used} value`));
  find(`${used} value`).data = { time, value };
}

function drawSpectrum(find, name, spectrum, lineColour) {
  const plot = find(name);
  const curves = Object.fromEntries(
    ["uncooled", "monitor", "measured"].map((curve) => {
      const { offset_hz = "", density = "" } = spectrum[curve] ?? {};
      return [curve, { offset: unpack(offset_hz), density: positive(density) }];
    }),
  );
  const [left, right] = extent(curves.measured.offset);
  const [unit, unitHz] = right - left > 6000 ? ["kHz", 1000] : right - left < 0.1 ? ["mHz", 0.001] : ["Hz", 1];
  const range = plot.x_range;
  // The scale stays while the curve nearly fills it, or it would twitch with every retuning.
  const strayed = Math.abs(range.start - left / unitHz) + Math.abs(range.end - right / unitHz);
  if (left < right && strayed > (0.1 * (right - left)) / unitHz) setRange(range, left / unitHz, right / unitHz);
  const most = extent(...Object.values(curves).map(({ density }) => density))[1];
  const least = extent(curves.measured.density, curves.monitor.density)[0];
  setDecades(plot.y_range, Math.max(Math.min(least, most / 100), most / 10 ** SPECTRUM_DECADES), most);
  const centre = spectrum.frequency_hz;
  const [size, prefix] = centre >= 1e6 ? [1e6, "M"] : centre >= 1e3 ? [1e3, "k"] : [1, ""];
  plot.below[0].axis_label = `from ${Number((centre / size).toPrecision(7))} ${prefix}Hz (${unit})`;
  colour(find(`${name} line`), "line_color", lineColour);
  for (const [curve, { offset, density }] of Object.entries(curves)) {
    const floor = density.map(() => plot.y_range.start / 10);
    const drawn = density.map((value, index) => (value > floor[index] ? value : floor[index]));
    find(`${name} ${curve}`).data = { offset: offset.map((hz) => hz / unitHz), density: drawn, floor };
  }
}

function drawPhaseSpace(find, frame, isZoomed, cloudColour) {
  for (const name of ["cloud", "older cloud"]) colour(find(name), "fill_color", cloudColour);
  const [q, p] = [unpack(frame.q), unpack(frame.p)];
  const plot = find("phase");
  const farthest = Math.max(0, ...[...q, ...p].filter(Number.isFinite).map(Math.abs));
  const fitting = 2 ** Math.ceil(Math.log2(1.1 * farthest));
  // Zoomed, the scale stays until the cloud leaves it or fills under a quarter.
  const held = plot.x_range.end;
  const fits = fitting <= held && held <= 2 * fitting;
  const reach = isZoomed && farthest ? (fits ? held : fitting) : farthest > BATH_REACH ? fitting : BATH_REACH;
  setRange(plot.x_range, -reach, reach);
  setRange(plot.y_range, -reach, reach);
  const predictedK = frame.modes[frame.index].predicted_temperature_k;
  setFixed(find("bath ring"), ring(reach > 1 ? 1 : null)); // dashes far out of view are slow to draw
  setFixed(find("predicted ring"), ring(predictedK > 0 ? predictedK / frame.bath_k : null));
  find("older").data = { q: q.slice(0, -NEWER_POINTS), p: p.slice(0, -NEWER_POINTS) };
  find("newer").data = { q: q.slice(-NEWER_POINTS), p: p.slice(-NEWER_POINTS) };
}

export async function loadPlots(colourOf) {
  await new Promise((onload) => document.head.append(Object.assign(document.createElement("script"), { src: "bokeh.js", onload })));
  const items = new Map((await (await fetch("plots.json")).json()).map((item) => [item.target_id, item]));
  const embedded = new Set();
  // Each takes a while, so a spectrum's is left until a run has that many modes.
  const embed = async (target) => {
    const item = items.get(target);
    if (!items.delete(target)) return;
    await Bokeh.embed.embed_item(item);
    embedded.add(target);
  };
  for (const target of ["temperature-plot", "phase-plot"]) await embed(target);
  const models = new Map();
  const find = (name) => {
    if (!models.has(name)) models.set(name, Bokeh.documents.map((each) => each.get_model_by_name(name)).find(Boolean));
    return models.get(name);
  };
  let [tracedAt, spectrumAt, place] = [-Infinity, -Infinity, -1];
  return (frame, spanS, isZoomed) => {
    if (performance.now() - tracedAt > TRACE_MS) {
      tracedAt = performance.now();
      drawTemperature(find, frame, spanS, colourOf);
    }
    if (performance.now() - spectrumAt > SPECTRUM_MS / frame.spectra.length) {
      [spectrumAt, place] = [performance.now(), (place + 1) % frame.spectra.length];
      const [spectrum, target] = [frame.spectra[place], `spectrum-plot-${place}`];
      if (embedded.has(target)) drawSpectrum(find, `spectrum ${place}`, spectrum, colourOf(spectrum.index));
      else embed(target);
    }
    drawPhaseSpace(find, frame, isZoomed, colourOf(frame.index));
  };
}
