// The page: it asks for frames, shows them and sends the controls. Text only ever goes in as textContent.

const FRAME_MS = 200;
const STALE_MS = 1000;
const GIVE_UP_MS = 3000;
const ANSWER_MS = { accepted: 2500, refused: 12000 };
const PREFIXES = { "-4": "p", "-3": "n", "-2": "µ", "-1": "m", 0: "", 1: "k", 2: "M", 3: "G" };
const MODE_COLOURS = ["#0b69c7", "#b5338a", "#c99700", "#14a3b8", "#6b4fd0", "#7a8b1f", "#8a5a44", "#ef7f9a"];

const colourOf = (index) => MODE_COLOURS[index % MODE_COLOURS.length];
const $ = (id) => document.getElementById(id);
const headers = { Authorization: `Bearer ${encodeURIComponent(new URLSearchParams(location.search).get("token"))}` };
const blankPanel = $("spectra").firstElementChild.cloneNode(true);
const fields = [$("law"), $("rate"), $("offset")]; // in the order of a frame's settings

let frame = null;
let modeIndex = 0;
let valueIndex = 0;
let askedAt = performance.now(); // for the newest frame that arrived
let isReachable = true;
let shownEvents = "";
let answerTimer;
let draw = () => {};

const hasEnded = () => frame !== null && !["starting", "running"].includes(frame.status);

function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Pairs each item with a child of its own.
function withChildren(parent, tag, items) {
  if (parent.children.length !== items.length) parent.replaceChildren(...items.map(() => document.createElement(tag)));
  return items.map((item, index) => [parent.children[index], item]);
}

function quantity(value, unit, digits = 3) {
  if (value === null) return "–";
  const rounded = Number(value.toPrecision(digits));
  const power = rounded ? Math.floor(Math.log10(Math.abs(rounded)) / 3) : 0;
  if (!(power in PREFIXES)) return `${value.toExponential(digits - 1)} ${unit}`;
  return `${rounded ? (rounded / 1000 ** power).toPrecision(digits) : 0} ${PREFIXES[power]}${unit}`;
}

function stateAndMessage() {
  if (hasEnded()) return ["Ended", frame.status];
  if (frame.status === "starting") return ["Starting", frame.message];
  if (frame.starts_in_s !== null) return ["Drive off", `starts in ${Math.ceil(frame.starts_in_s)} s`];
  const names = { off: "Drive off", cooling: "Cooling", holding: "Holding", tripped: "Tripped" };
  return [names[frame.state], frame.alarm ? "" : frame.message.replace(new RegExp(`(^|: )${frame.state}(: |$)`), "$1")];
}

function staleness() {
  const silentMs = performance.now() - askedAt;
  if (!isReachable || silentMs > STALE_MS) {
    return `STALE: no answer from phasecool for ${Math.ceil(silentMs / 1000)} s. The drive's state is unknown.`;
  }
  if (frame?.age_s > STALE_MS / 1000 + 2 * frame?.interval_s) {
    return `STALE: the loop's last tick was ${Math.floor(frame.age_s)} s ago.`;
  }
  return "";
}

function banner(stale) {
  if (hasEnded()) {
    const drive = frame.drive_confirmed_off ? "The drive is off." : "THE DRIVE IS NOT CONFIRMED OFF.";
    return [frame.drive_confirmed_off ? "" : "alarm", `The run has ended. ${drive} ${frame.message}`];
  }
  if (frame?.alarm) return ["alarm", `${frame.alarm} ${stale}`];
  if (stale) return ["stale", stale];
  if (frame?.has_token === false) return ["", "Watching only. To steer, open the whole address that phasecool printed."];
  return ["", ""];
}

function showStanding() {
  const stale = hasEnded() ? "" : staleness();
  const [state, message] = stale ? ["Unknown", ""] : frame ? stateAndMessage() : ["Connecting", ""];
  const [kind, text] = banner(stale);
  say($("state"), state);
  say($("message"), message);
  say($("banner"), text);
  if (document.title !== `${state} · phasecool`) document.title = `${state} · phasecool`;
  $("banner").className = kind;
  $("banner").hidden = !text;
  document.body.dataset.state = stale ? "" : frame?.state;
  document.body.classList.toggle("is-stale", Boolean(stale) || hasEnded());

  // Stop stays live when the page is stale: it may yet get through.
  $("stop").disabled = frame?.has_token === false || hasEnded();
  const canSteer = frame !== null && !stale && !$("stop").disabled;
  $("controls").disabled = $("reset").disabled = !canSteer;
  $("start").disabled = !canSteer || !frame.is_stopped || frame.is_tripped;
  $("reset").hidden = !frame?.is_tripped;
}

function showFigures(mode) {
  say($("temperature-title"), mode.mode);
  say($("temperature"), quantity(mode.temperature_k, "K"));
  const quanta = mode.occupancy === null ? "–" : mode.occupancy.toPrecision(3).replace("e+", "e");
  const outOfLoop = mode.out_of_loop_temperature_k;
  const second = outOfLoop === null ? `${quanta} quanta` : `out of loop ${quantity(outOfLoop, "K")}`;
  say($("temperature-note"), `predicted ${quantity(mode.predicted_temperature_k, "K")}\n${second}`);

  say($("drive"), quantity(mode.drive_v, "V"));
  const total = frame.actuator_v > mode.drive_v ? `all tones ${quantity(frame.actuator_v, "V")}, ` : "";
  say($("drive-note"), total + (frame.max_v === null ? "no max_v is set" : `limit ${quantity(frame.max_v, "V")}`));
  $("meter").hidden = frame.max_v === null;
  $("meter-fill").style.width = `${(100 * frame.actuator_v) / (frame.max_v ?? Infinity)}%`;

  say($("frequency"), quantity(mode.frequency_hz, "Hz", 7));
  const detuning = `detuned ${mode.detuning_hz > 0 ? "+" : ""}${quantity(mode.detuning_hz, "Hz")}`;
  say($("frequency-note"), mode.detuning_hz === null ? "the reference, not tracked" : `tracked\n${detuning}`);

  say($("timing"), quantity(mode.tick_median_s, "s"));
  const [took, late] = [mode.tick_p99_s, mode.lateness_p99_s].map((time) => quantity(time, "s"));
  say($("timing-note"), `p99 ${took}, ${mode.missed_ticks} missed\np99 lateness ${late}`);
}

function showModes() {
  const nav = $("modes");
  nav.hidden = frame.modes.length < 2;
  withChildren(nav, "button", frame.modes).forEach(([button, mode], index) => {
    button.className = "key";
    button.style.setProperty("--key", colourOf(index));
    say(button, `${mode.mode}: ${quantity(mode.temperature_k, "K")}, ${mode.state}`);
    button.setAttribute("aria-pressed", index === frame.index);
    button.onclick = () => {
      modeIndex = index;
      for (const field of fields) field.classList.remove("edited");
    };
  });
}

function showLegends() {
  const names = frame.modes.length > MODE_COLOURS.length ? [] : frame.modes.map(({ mode }) => mode);
  withChildren($("mode-keys"), "span", names.length === 1 ? ["measured"] : names).forEach(([key, name], index) => {
    say(key, name);
    key.className = "key";
    key.style.color = colourOf(index);
  });
  $("values").hidden = !frame.values.length;
  withChildren($("values"), "button", frame.values).forEach(([button, [name, value]], index) => {
    const isPlain = value === 0 || (Math.abs(value) >= 0.01 && Math.abs(value) < 1e5);
    say(button, `${name} ${isPlain ? Number(value.toPrecision(5)) : value.toExponential(2).replace("e+", "e")}`);
    button.className = index === frame.value_index ? "key" : "";
    button.setAttribute("aria-pressed", index === frame.value_index);
    button.onclick = () => (valueIndex = index);
  });
  const panels = $("spectra").children;
  while (panels.length < frame.spectra.length) {
    const panel = $("spectra").appendChild(blankPanel.cloneNode(true));
    panel.lastElementChild.id = `spectrum-plot-${panels.length - 1}`;
  }
  [...panels].forEach((panel, place) => {
    const spectrum = frame.spectra[place];
    panel.hidden = !spectrum;
    if (!spectrum) return;
    const [title, measured, monitor, uncooled] = panel.firstElementChild.children;
    say(title, frame.modes.length > 1 ? `${frame.modes[spectrum.index].mode} spectrum` : "Spectrum");
    measured.style.color = colourOf(spectrum.index);
    say(measured, spectrum.monitor ? "loop" : "now");
    monitor.hidden = !spectrum.monitor;
    say(uncooled, spectrum.is_uncooled_measured ? "before cooling" : "uncooled model");
  });
}

function showSettings() {
  if (!$("law").length) $("law").append(...frame.laws.map((law) => new Option(law)));
  frame.settings.forEach(({ value }, index) => {
    const field = fields[index];
    for (const part of field.form.elements) part.disabled = value === null;
    if (!field.classList.contains("edited") && field.value !== String(value ?? "")) field.value = value ?? "";
  });
}

function showEvents() {
  const events = JSON.stringify(frame.events);
  if (events === shownEvents) return;
  shownEvents = events;
  const items = frame.events.map((event) => {
    const [item, time, text] = ["li", "time", "span"].map((tag) => document.createElement(tag));
    item.className = event.kind;
    time.textContent = `${event.time_s.toFixed(event.time_s < 1e4 ? 2 : 0)} s`;
    text.textContent = event.mode ? `${event.mode}: ${event.message}` : event.message;
    if (event.count > 1) text.append(" ", Object.assign(document.createElement("b"), { textContent: `×${event.count}` }));
    item.append(time, text);
    return item;
  });
  $("events").replaceChildren(...items.reverse());
}

function show() {
  $("simulated").hidden = !frame.is_simulated;
  showModes();
  showSettings();
  showEvents();
  if (frame.modes.length) {
    showFigures(frame.modes[frame.index]);
    showLegends();
    draw(frame, Number($("span").value), $("zoom").checked);
  }
}

async function keepWatching() {
  while (!hasEnded()) {
    const startedAt = performance.now();
    if (!document.hidden) {
      try {
        const address = `frame?mode=${modeIndex}&span_s=${$("span").value}&value=${valueIndex}`;
        frame = await (await fetch(address, { headers, signal: AbortSignal.timeout(GIVE_UP_MS) })).json();
        [askedAt, isReachable] = [startedAt, true];
        queueMicrotask(show); // out of this try, or an error in drawing would pass for a lost connection
      } catch {
        isReachable = false;
      }
      showStanding();
    }
    await new Promise((resolve) => setTimeout(resolve, Math.max(FRAME_MS / 4, startedAt + FRAME_MS - performance.now())));
  }
}

async function send(address, body) {
  let answer;
  try {
    const reply = await fetch(address, { method: "POST", headers, body, signal: AbortSignal.timeout(GIVE_UP_MS) });
    answer = reply.status === 403 ? { accepted: false, message: `${reply.statusText}.` } : await reply.json();
  } catch {
    answer = { accepted: false, message: "No answer from phasecool: this may not have arrived. Check the instrument." };
  }
  const outcome = answer.accepted ? "accepted" : "refused";
  Object.assign($("answer"), { textContent: answer.message, className: outcome, hidden: false });
  clearTimeout(answerTimer);
  answerTimer = setTimeout(() => ($("answer").hidden = true), ANSWER_MS[outcome]);
  return answer.accepted;
}

for (const command of ["start", "stop", "reset"]) $(command).onclick = () => send("command", command);
$("reheat").onsubmit = (event) => {
  event.preventDefault();
  send("command", `reheat ${$("length").value}`);
};
fields.forEach((field, index) => {
  field.oninput = () => field.classList.add("edited");
  field.form.onsubmit = async (event) => {
    event.preventDefault();
    const address = `set/${encodeURIComponent(frame.settings[index].path)}`;
    const isAccepted = await send(address, JSON.stringify(field.valueAsNumber ?? field.value));
    field.classList.remove("edited");
    if (!isAccepted) showSettings(); // now, or the old value would come back under the next keystrokes
  };
});
document.addEventListener("visibilitychange", showStanding);
setInterval(showStanding, FRAME_MS);
keepWatching();

// The plots come last, so that stop works before they have loaded.
draw = await (await import("./plots.js")).loadPlots(colourOf);
if (frame) show();
