// Everything from a node reaches the page as a text node, never as markup.
"use strict";

const REFRESH_MS = 2000, MOST_ROWS = 500, DEEPEST = 64;
const FACTS = {
  role: "Role", serial: "Serial", eui48: "EUI-48", state: "State", margin_db: "Margin, dB", snr_db: "SNR, dB",
  snr_trend_db: "Trend, dB", frames: "Frames", quiet_s: "Quiet, s", retransmission_rate: "Resent",
};
const $ = (id) => document.getElementById(id);
let shown = {}, topology = null, chosen = null;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children.map((child) => (child instanceof Node ? child : String(child ?? "-"))));
  return element;
}

function link(text, place) {
  return Object.assign(make("a", "", text), { href: "#" + new URLSearchParams(place) });
}

async function ask(path, query) {
  const answer = await fetch(path + "?" + new URLSearchParams(query));
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

// Only what has changed is drawn again, so that scrolling and selections last.
function update(id, state, draw) {
  const mark = JSON.stringify(state);
  if (shown[id] !== mark) $(id).replaceChildren(...draw());
  shown[id] = mark;
}

function surface(id) {
  const canvas = $(id), pen = canvas.getContext("2d");
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.fillStyle = "#66707a";
  return [pen, canvas.clientWidth, canvas.clientHeight - 16];
}

function label(pen, text, x, y, align) {
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

const clock = (seconds) => new Date(seconds * 1000).toISOString().slice(11, 19) + " UTC";

function chart(id, points, range = [], name = clock) {
  const [pen, width, height] = surface(id), known = points.filter((point) => Number.isFinite(point[1]));
  if (!known.length) return label(pen, "Nothing yet", 0, 14, "left");
  const values = [...known.map((point) => point[1]), ...range], first = known[0][0], last = known.at(-1)[0];
  const low = Math.floor(Math.min(...values)), high = Math.max(Math.ceil(Math.max(...values)), low + 1);
  const place = ([x, y]) => [32 + ((x - first) / (last - first || 1)) * (width - 36), 5 + ((high - y) / (high - low)) * (height - 8)];
  label(pen, high, 26, 10, "right");
  label(pen, low, 26, height, "right");
  label(pen, name(first), 32, height + 13, "left");
  if (last > first) label(pen, name(last), width, height + 13, "right");
  pen.fillStyle = "#f4f6f8";
  pen.fillRect(30, 0, width, height);
  pen.strokeStyle = pen.fillStyle = "#1a5fb4";
  pen.lineWidth = 1.5;
  pen.beginPath();
  for (const [x, y] of known.map(place)) {
    pen.lineTo(x, y);
    pen.fillRect(x - 1.5, y - 1.5, 3, 3);
  }
  pen.stroke();
}

function waterfall({ intervals, spectrum }) {
  const [pen, width, height] = surface("waterfall"), rows = intervals.map((one) => one[3]).reverse();
  const levels = rows.flat().filter(Boolean).sort((a, b) => a - b), cells = rows.find((row) => row.length)?.length;
  $("scale").textContent = "";
  if (!spectrum || !levels.length) return label(pen, "Nothing yet", 0, 14, "left");
  const low = levels[levels.length >> 3] - 2, high = Math.max(levels.at(-1), low + 20), tall = height / Math.max(rows.length, 20);
  for (let cell = 0; cell < cells; cell++) {
    const khz = (spectrum.first_hz + cell * spectrum.step_hz) / 1e3;
    if (khz % 20 === 0 && cell > 1 && cell < cells - 2) label(pen, khz + " kHz", ((cell + 0.5) / cells) * width, height + 13, "center");
  }
  rows.forEach((row, age) => row.forEach((level, cell) => {
    const share = Math.max(0, (level - low) / (high - low));
    pen.fillStyle = `hsl(${250 - 195 * share} 70% ${18 + 50 * share}%)`;
    pen.fillRect((cell / cells) * width, age * tall, width / cells + 1, tall + 0.5);
  }));
  $("scale").textContent = `From ${low - 200} dB (dark) to ${high - 200} dB (yellow) in 2 kHz, since ${clock(intervals[0][0])}.`;
}

function grade({ state, margin_db: margin }) {
  if (state === "silent") return "silent";
  return margin == null ? "unknown" : margin < 0 ? "none" : margin < 3 ? "thin" : margin < 6 ? "fair" : "good";
}

function chip(subnet, meter, isParent) {
  const button = make("button", grade(meter) + (isParent ? " parent" : ""), meter.address);
  button.title = `${meter.role} ${meter.serial ?? ""}, margin ${meter.margin_db ?? "-"} dB`;
  button.classList.toggle("chosen", chosen?.subnet === subnet.subnet && chosen.address === meter.address);
  button.onclick = () => {
    chosen = { subnet: subnet.subnet, address: meter.address };
    document.querySelector(".chosen")?.classList.remove("chosen");
    button.classList.add("chosen");
    refresh().then(() => $("meter-name").scrollIntoView({ block: "nearest" }));
  };
  return button;
}

function tree(subnet, wanted) {
  const worstFirst = [...subnet.nodes].sort((a, b) => (a.margin_db ?? 99) - (b.margin_db ?? 99));
  const heading = make("p", "faint", `${subnet.sna ?? subnet.subnet}: ${subnet.nodes.length} stations`);
  if (wanted) {
    const found = worstFirst.filter((one) => [one.address, one.serial, one.eui48].join(" ").toLowerCase().includes(wanted));
    return [heading, make("div", "branch", ...found.map((one) => chip(subnet, one)))];
  }
  const addresses = new Set(subnet.nodes.map((one) => one.address)), children = new Map();
  for (const one of worstFirst) {
    const parent = addresses.has(one.parent) ? one.parent : null;
    (children.get(parent) ?? children.set(parent, []).get(parent)).push(one);
  }
  const under = (parent, depth) => {
    const own = depth < DEEPEST ? children.get(parent) ?? [] : [];
    children.delete(parent);
    const leaves = own.filter((one) => !children.has(one.address)).map((one) => chip(subnet, one));
    const parents = own.filter((one) => children.has(one.address));
    return [...leaves, ...parents.map((one) => make("div", "branch", chip(subnet, one, true), ...under(one.address, depth + 1)))];
  };
  return [heading, make("div", "branch", ...under(null, 0))];
}

async function showMeter(place) {
  const subnet = topology?.subnets.find((one) => one.subnet === chosen?.subnet);
  const meter = subnet?.nodes.find((one) => one.address === chosen.address);
  $("meter").hidden = !meter;
  $("meter-name").textContent = meter ? "Meter " + meter.address : "Choose a meter";
  if (!meter) return;
  const links = (subnet.links ?? []).filter((one) => one.from === meter.address).slice(0, 12);
  const facts = [
    ...Object.entries(FACTS).filter(([key]) => meter[key] != null).map(([key, words]) => [words, meter[key]]),
    ...links.map((one) => ["To " + one.to, `${one.frames} frames` + (one.delivery == null ? "" : `, ${Math.round(100 * one.delivery)} % delivered`)]),
  ];
  update("meter-facts", facts, () => facts.flatMap(([words, value]) => [make("dt", "", words), make("dd", "", value)]));
  chart("meter-shape", (meter.shape_db ?? []).map((level, part) => [part, level]), [-3, 3], (part) => (part ? "high" : "low"));
  chart("meter-snr", await ask("meter", { ...place, ...chosen }));
}

async function showNode(row, source) {
  const place = { node: row.name, source: source ?? row.sources[0] ?? "" }, view = await ask("source", place);
  $("name").textContent = `${row.name}: ${row.availability}`;
  update("sources", row.sources, () => row.sources.map((name) => link(name, { node: row.name, source: name })));
  update("worries", row.worries, () => row.worries.map((words) => make("li", "", words)));
  update("condition", view.condition, () => view.condition.map((words) => make("li", "", words)));
  chart("traffic", view.intervals.map((one) => [one[0], one[1]]), [0]);
  chart("cover", view.intervals.map((one) => [one[0], one[2] == null ? null : 100 * one[2]]), [0, 100]);
  waterfall(view);
  update("events", view.events, () => view.events.map((one) => make("li", "", make("span", "faint", String(one.time).slice(11, 19)), one.name + (one.words && ": " + one.words))));
  if (!document.querySelector("details[open]")) {
    const fields = (frame) => make("pre", "", JSON.stringify(frame.fields, null, 1));
    update("frames", view.frames.map((one) => one.id), () => view.frames.map((one) => make("details", "", make("summary", "", one.words), fields(one))));
  }
  if (shown.topology !== view.topology) topology = await ask("topology", place);
  shown.topology = view.topology;
  const wanted = $("find-meter").value.trim().toLowerCase();
  update("tree", [view.topology, wanted], () => (topology?.subnets ?? []).flatMap((subnet) => tree(subnet, wanted)));
  await showMeter(place);
}

function showFleet(rows) {
  const wanted = $("find-node").value.trim().toLowerCase();
  const found = rows.filter((row) => row.name.toLowerCase().includes(wanted)).slice(0, MOST_ROWS);
  const worried = rows.filter((row) => row.worries.length).length;
  $("totals").textContent = rows.length ? `${rows.length} node${rows.length > 1 ? "s" : ""}, ${worried} to look at` : "No node has been heard yet";
  update("nodes", found, () => found.map((row) => make("tr", "rank-" + row.rank,
    make("td", "", link(row.name, { node: row.name })),
    make("td", "", row.worries.join("; ")),
    make("td", "number", row.covered == null ? null : (100 * row.covered).toFixed(1) + " %"),
    ...[row.frames, row.bad, row.snr_db, row.meters, row.heard_s + " s ago"].map((value) => make("td", "number wide", value)))));
}

async function refresh() {
  try {
    const rows = await ask("fleet", {}), place = new URLSearchParams(location.hash.slice(1));
    const row = rows.find((one) => one.name === place.get("node"));
    $("fleet").hidden = Boolean(row);
    $("node").hidden = !row;
    $("place").textContent = row ? "/ " + row.name : "";
    await (row ? showNode(row, place.get("source")) : showFleet(rows));
    $("link").textContent = "";
  } catch (fault) {
    $("link").textContent = "Not up to date: " + fault.message;
  }
}

onhashchange = () => {
  shown = {}, topology = chosen = null;
  $("frames").replaceChildren();
  refresh();
};
$("find-node").oninput = $("find-meter").oninput = refresh;
(async function loop() {
  if (!document.hidden || !Object.keys(shown).length) await refresh();
  setTimeout(loop, REFRESH_MS);
})();
