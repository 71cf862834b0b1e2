"use strict";
const KEPT = 600, TRAIL = 60, LEVEL_SPAN_DB = 30, POLL_MS = 100, DEADLINE_MS = 5000, RAD = Math.PI / 180;
const COLOURS = ["#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#0072B2"];
const token = new URLSearchParams(location.search).get("token") ?? "";
const byId = (id) => document.getElementById(id);
const users = new Map();  // by pilot: its colour, newest result, and newest with a bearing
let results = [], state = null, dragged = null;

async function ask(path, query = {}, order = null) {
  const options = order && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(order) };
  const reply = await fetch(`${path}?${new URLSearchParams({ ...query, token })}`, { ...options, signal: AbortSignal.timeout(DEADLINE_MS) });
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}
const command = (order) => ask("control", {}, order).catch((error) => { byId("status").textContent = error.message; });
const hasBearing = (result) => !result.flags.includes("no_pilot");

function pen(id) {
  const canvas = byId(id), width = canvas.clientWidth, height = canvas.clientHeight;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const ink = canvas.getContext("2d");
  ink.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(ink, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  const line = (points, colour, lineWidth = 1) => {
    Object.assign(ink, { strokeStyle: colour, lineWidth }).beginPath();
    for (const point of points) ink.lineTo(...point);
    ink.stroke();
  };
  const circle = ([x, y], radius, colour, filled = false) => {
    Object.assign(ink, { strokeStyle: colour, fillStyle: colour, lineWidth: 1.5 }).beginPath();
    ink.arc(x, y, radius, 0, 2 * Math.PI);
    filled ? ink.fill() : ink.stroke();
  };
  const text = (words, [x, y], colour = "#555") => Object.assign(ink, { fillStyle: colour }).fillText(words, x, y);
  return { ink, width, height, line, circle, text };
}

function axes({ width, height, line, text }, xs, ys) {
  const share = (ticks, value) => (value - ticks[0]) / (ticks.at(-1) - ticks[0]);
  const at = (x, y) => [34 + share(xs, x) * (width - 54), height - 20 - share(ys, y) * (height - 30)];
  for (const y of ys) {
    line([at(xs[0], y), at(xs.at(-1), y)], "#e4e4e4");
    text(Math.round(y), [15, at(0, y)[1]]);
  }
  for (const x of xs) text(Math.round(x), [at(x, 0)[0], height - 7]);
  return at;
}

const cosines = ({ azimuth_deg, polar_deg }) => [Math.cos, Math.sin].map((part) => part(azimuth_deg * RAD) * Math.sin(polar_deg * RAD));

// The directions at the 95% radius from a bearing, as the sky's projection shows them.
function rim({ azimuth_deg, polar_deg, radius95_deg, polar_known }) {
  if (polar_known) return Array.from({ length: 41 }, (_, step) => cosines({ azimuth_deg: azimuth_deg + radius95_deg * (step / 20 - 1), polar_deg }));
  const [a, p, r] = [azimuth_deg * RAD, polar_deg * RAD, radius95_deg * RAD];
  return Array.from({ length: 41 }, (_, step) => {
    const turn = step * Math.PI / 20, across = Math.sin(r) * Math.sin(turn);
    const out = Math.cos(r) * Math.sin(p) + Math.sin(r) * Math.cos(turn) * Math.cos(p);
    return [out * Math.cos(a) - across * Math.sin(a), out * Math.sin(a) + across * Math.cos(a)];
  });
}

const skyRadius = (width) => width / 2 - 30;

function drawSky(picture) {
  const sky = picture.sky ?? [[0, 0], [0, 0]];
  const { ink, width, line, circle, text } = pen("sky"), radius = skyRadius(width);
  const at = ([u, v]) => [width / 2 + radius * u, width / 2 - radius * v];
  const image = new ImageData(sky.length, sky.length), tile = new OffscreenCanvas(sky.length, sky.length);
  sky.flat().forEach((percent, index) => {
    const level = (percent / 100) ** 2;
    image.data.set([10 + 240 * level, 34 + 200 * level, 78 + 30 * level, 255], 4 * index);
  });
  tile.getContext("2d").putImageData(image, 0, 0);
  ink.save();
  circle(at([0, 0]), radius, "#0a224e");
  ink.clip();
  const reach = sky.length / (sky.length - 1);
  ink.drawImage(tile, ...at([-reach, reach]), 2 * radius * reach, 2 * radius * reach);
  ink.restore();
  for (const polar of [30, 60]) circle(at([0, 0]), radius * Math.sin(polar * RAD), "#ffffff50");
  for (const azimuth of [0, 90, 180, 270]) text(`${azimuth}°`, at([Math.cos, Math.sin].map((part) => part(azimuth * RAD) * (1 + 16 / radius))));
  for (const [name, { colour, newest, heard }] of users) {
    if (heard?.azimuth_deg == null) continue;
    const shade = hasBearing(newest) ? colour : "#999", place = at(cosines(heard));
    line(results.filter((own) => own.pilot === name && own.azimuth_deg != null).slice(-TRAIL).map((own) => at(cosines(own))), shade, 1.5);
    line(rim(heard).map(at), shade, 2);
    circle(place, 3.5, shade, true);
    for (const rival of heard.rivals) text("×", at(cosines(rival)), "#fff");
    if (name) text(name, [place[0], place[1] - 22], "#fff");
  }
  const truth = dragged ?? [...users.values()][0]?.heard?.source;
  if (truth) circle(at(cosines(truth)), 13, "#fff");
}

function layOut(array, { width, height }) {
  const [[left, right], [low, high]] = [0, 1].map((axis) => [Math.min, Math.max].map((end) => end(...array.map((place) => place[axis]))));
  const scale = Math.min((width - 30) / (right - left), (height - 30) / (high - low));
  const size = Math.min(8, 55 / Math.sqrt(array.length));
  const at = ([x, y]) => [width / 2 + (x - (left + right) / 2) * scale, height / 2 - (y - (low + high) / 2) * scale];
  return { at, size };
}

function drawElements({ array, elements }) {
  const tools = pen("elements"), { at, size } = layOut(array, tools), levels = elements.map((own) => own.level_dbfs);
  const [least, most] = [Math.min(...levels), Math.max(...levels)];
  for (const place of array) tools.circle(at(place), size / 3, "#bbb", true);
  for (const { position_m, level_dbfs, phase_deg } of elements) {
    const [x, y] = at(position_m), radius = 1.5 * size * Math.max(0.15, 1 + (level_dbfs - most) / LEVEL_SPAN_DB);
    tools.circle([x, y], radius, "#56B4E9", true);
    if (phase_deg !== null) tools.line([[x, y], [x + 1.5 * size * Math.cos(phase_deg * RAD), y - 1.5 * size * Math.sin(phase_deg * RAD)]], "#1c1c1c", 1.5);
  }
  byId("levels").textContent = `${elements.length} elements, from ${least.toFixed(1)} to ${most.toFixed(1)} dBFS.`;
}

function drawArray({ array, main, others }) {
  const tools = pen("array"), { circle } = tools, { at, size } = layOut(array, tools);
  for (const place of array) circle(at(place), size / 3, "#bbb", true);
  for (const place of main) circle(at(place), size, "#0072B2", true);
  for (const place of others) circle(at(place), 1.5 * size, "#D55E00");
}

function drawBand({ band, pilot, strangers }) {
  const tools = pen("band");
  if (!band) return tools.text("no sample rate is known", [tools.width / 2, tools.height / 2]);
  const edge = -band.offset_hz[0] / 1e3, top = 10 * Math.ceil(Math.max(...band.level_dbfs) / 10 + 0.6);
  const at = axes(tools, [-edge, 0, edge], [top - 60, top - 40, top - 20, top]);
  tools.line(band.offset_hz.map((hz, bin) => at(hz / 1e3, Math.max(top - 60, band.level_dbfs[bin]))), "#0072B2", 1.5);
  const mark = (tone, name, colour) => tools.text(name, at(tone.offset_hz / 1e3, Math.max(top - 60, 10 * Math.log10(tone.power)) + 4), colour);
  if (pilot) mark(pilot, "pilot", "#00724f");
  for (const tone of strangers) mark(tone, "interferer", "#a33c00");
}

function drawHistory() {
  const tools = pen("history"), now = results.at(-1).time_s, span = Math.max(10, 10 * Math.ceil((now - results[0].time_s) / 10));
  const at = axes(tools, [-span, -span / 2, 0], results.some((own) => "line_angle_deg" in own) ? [-90, 0, 90] : [0, 90, 180, 270, 360]);
  for (const result of results.filter(hasBearing)) {
    const place = at(result.time_s - now, result.line_angle_deg ?? result.azimuth_deg), { colour } = users.get(result.pilot);
    if (result.polar_deg != null && !result.polar_known) tools.circle(at(result.time_s - now, result.polar_deg), 1.2, "#999", true);
    result.flags.length ? tools.text("×", place, colour) : tools.circle(place, 1.8, colour, true);
  }
}

function writeBearings() {
  const part = (className, textContent = "") => Object.assign(document.createElement("div"), { className, textContent });
  const angles = ["line_angle", "azimuth", "polar", "compass", "elevation"];
  byId("bearings").replaceChildren(...[...users].map(([name, { newest, heard }]) => {
    const known = angles.filter((angle) => heard?.[`${angle}_deg`] != null && !(heard.polar_known && ["polar", "elevation"].includes(angle)));
    const words = known.map((angle) => `${angle.replace("_", " ")} ${heard[`${angle}_deg`].toFixed(1)}°`);
    if (heard) words.push(`95% within ${heard.radius95_deg.toFixed(2)}°`);
    const row = part(hasBearing(newest) && !state.fault ? "user" : "user lost");
    const doubts = heard ? newest.flags.map((flag) => state.words[flag] ?? flag).join(" ") : "The pilot has not been heard yet.";
    row.append(part("angles", (name ? `${name}: ` : "") + words.join(" · ")), part(doubts ? "flags" : "", doubts || `No doubts. SNR ${Math.round(heard.snr_db)} dB.`));
    return row;
  }));
}

function show() {
  for (const result of state.results) {
    if (!users.has(result.pilot)) users.set(result.pilot, { colour: COLOURS[users.size % COLOURS.length] });
    Object.assign(users.get(result.pilot), { newest: result }, hasBearing(result) && { heard: result });
  }
  results = results.concat(state.results).slice(-KEPT);
  const states = [...users].map(([name, { newest }]) => (users.size > 1 ? `${name} ` : "") + newest.state).join(", ");
  Object.assign(byId("fault"), { hidden: !state.fault, textContent: `${state.fault} Reconnecting…` });
  document.body.classList.toggle("dead", Boolean(state.fault));
  byId("title").textContent = state.title;
  byId("status").textContent = state.message || (state.paused ? "paused" : [state.fault ? "device fault" : states || "acquiring", state.recording && "recording"].filter(Boolean).join(", "));
  byId("pause").textContent = state.paused ? "Resume" : "Pause";
  Object.assign(byId("record"), { hidden: state.recording === null, textContent: state.recording ? "Stop recording" : "Record" });
  if (state.movable && !byId("sky").classList.contains("movable")) {
    byId("sky").classList.add("movable");
    byId("sky-help").prepend("Drag the white ring to move the simulated source. ");
  }
  if (!results.length) return;
  document.body.classList.toggle("stale", ![...users.values()].some((user) => hasBearing(user.newest)));
  writeBearings();
  drawHistory();
  if (state.picture) for (const draw of [drawSky, drawArray, drawBand, drawElements]) draw(state.picture);
}

async function poll() {
  try {
    state = await ask("state", { after: results.at(-1)?.number ?? 0 });
    show();
  } catch (error) {
    byId("status").textContent = `not connected: ${error.message}`;
    document.body.classList.add("dead");
    for (const row of byId("bearings").children) row.classList.add("lost");
    results = [];  // a server that starts again numbers its results from 1
  }
  setTimeout(poll, POLL_MS);
}

function drag(event) {
  if (!state?.movable || !event.buttons) return;
  const width = byId("sky").clientWidth, u = event.offsetX - width / 2, v = width / 2 - event.offsetY;
  const stated = results.findLast((own) => own.polar_known)?.polar_deg;
  dragged = { azimuth_deg: (Math.atan2(v, u) / RAD + 360) % 360, polar_deg: stated ?? Math.asin(Math.min(1, Math.hypot(u, v) / skyRadius(width))) / RAD };
  command({ source: [dragged.azimuth_deg, dragged.polar_deg] });
}

byId("sky").onpointerdown = byId("sky").onpointermove = drag;
byId("pause").onclick = () => command({ paused: !state.paused });
byId("record").onclick = () => command({ recording: !state.recording });
poll();
