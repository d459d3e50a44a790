// Charts, by plotly.js. It is loaded when the first one is needed, so that the tables never wait for it.

import { el } from "./page.dom.js";
import { localTime } from "./page.words.js";

let library;
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function load() {
  library ??= new Promise((resolve, reject) => {
    const script = el("script", { src: "plotly.js" });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => reject((library = undefined));
    document.head.append(script);
  });
  return library;
}

function layout(view, axis) {
  const grid = { gridcolor: colour("rule"), zeroline: false };
  return {
    margin: { l: 50, r: 10, t: 26, b: 40 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: colour("ink"), family: "system-ui, sans-serif" },
    xaxis: { ...grid, type: "date", range: [localTime(view.since_s), localTime(view.until_s + 1)], fixedrange: true },
    yaxis: { ...grid, fixedrange: true, ...axis },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    barmode: "stack",
    hovermode: "x",
    shapes: view.gaps.slice(-100).map(([start, end]) => ({
      type: "rect", yref: "paper", y0: 0, y1: 1, x0: localTime(start), x1: localTime(end), fillcolor: colour("blind"), opacity: 0.3, line: { width: 0 },
    })),
  };
}

// `traces` is a function, since its colours depend on the screen's scheme when it is drawn.
function chart(view, title, axis, traces, other = () => ({})) {
  const area = el("div", { class: "chart", role: "img", "aria-label": title });
  area.draw = (Plotly, target) => Plotly.react(target, traces(), { ...layout(view, axis), ...other() }, { displayModeBar: false, responsive: true });
  return el("figure", { "data-key": title }, el("figcaption", null, title), area);
}

export async function drawCharts(root) {
  if (!root.querySelector(".chart")) return;
  const Plotly = await load();
  for (const area of root.querySelectorAll(".chart")) area.draw(Plotly, area);
}

export function dropCharts(root) {
  for (const area of root.querySelectorAll(".chart")) window.Plotly?.purge(area);
}

const line = (x, y, name, tint) => ({ x, y, name, mode: "lines+markers", marker: { size: 3 }, line: { color: colour(tint), width: 1.5 }, connectgaps: false });
const bars = (x, y, name, tint) => ({ x, y, name, type: "bar", marker: { color: colour(tint) } });
const has = (values) => values.some((value) => value !== null);

function spectrogram(view, x) {
  const last = view.series.findLast((point) => point.spectrum)?.spectrum;
  if (!last) return null;
  const y = last.levels_db.map((_, cell) => (last.first_hz + cell * last.step_hz) / 1000);
  const z = y.map((_, cell) => view.series.map((point) => (point.spectrum?.first_hz === last.first_hz ? point.spectrum.levels_db[cell] : null)));
  return chart(view, `Noise by frequency, kHz; the colour is ${view.level_unit}`, {}, () => [
    { type: "heatmap", x, y, z, colorscale: "Viridis", showlegend: false, colorbar: { thickness: 10 } },
  ]);
}

function byMainsPhase(view) {
  if (!view.pattern) return null;
  const { levels_db: rows, first_hz, step_hz, mains_hz } = view.pattern;
  const x = rows.map((_, step) => (500 * step) / mains_hz / rows.length);
  const y = rows[0].map((_, cell) => (first_hz + cell * step_hz) / 1000);
  return chart(
    view, `Noise by frequency, kHz, and mains phase, ms; the colour is ${view.level_unit}`, {},
    () => [{ type: "heatmap", x, y, z: rows, transpose: true, colorscale: "Viridis", showlegend: false, colorbar: { thickness: 10 } }],
    () => ({ xaxis: { fixedrange: true }, shapes: [] }),
  );
}

export function siteCharts(view) {
  const x = view.series.map((point) => localTime(point.time_s));
  const of = (value) => view.series.map((point) => ("frames" in point ? value(point) : null));
  const scaled = (share) => (share === null ? null : Math.round(1000 * share) / 10);
  const floor = of((point) => point.noise_floor_db);
  const noise = of((point) => (point.noise_floor_db === null ? null : point.noise_floor_db + point.interferer_loss_db));
  const covered = of((point) => scaled(point.covered));
  return [
    chart(view, "Good frames a minute", { rangemode: "tozero" }, () => [line(x, of((point) => point.per_minute), "Frames", "link")]),
    chart(view, "What the sniffer caught, %", { range: [-3, 105] }, () => [
      ...(has(covered) ? [line(x, covered, "Time with samples", "good")] : []),
      line(x, of((point) => scaled(point.failed)), "Frames that failed", "failing"),
    ]),
    has(floor) && chart(view, `Noise in the band, ${view.level_unit}`, {}, () => [line(x, noise, "With interferers", "failing"), line(x, floor, "Floor", "link")]),
    spectrogram(view, x),
    byMainsPhase(view),
  ];
}

export function meterCharts(view) {
  const series = view.series;
  if (!series) return [];
  const x = series.time_s.map(localTime);
  const answered = series.tries.map((tries, place) => tries - series.repeats[place]);
  const heard = (values, name, tint) => (has(values) ? [{ ...line(x, values, name, tint), mode: "markers", marker: { size: 5, color: colour(tint) } }] : []);
  return [
    chart(view, "Tries to reach it", { rangemode: "tozero" }, () => [bars(x, answered, "Answered", "good"), bars(x, series.repeats, "Failed", "failing")]),
    chart(view, "Reads", { rangemode: "tozero" }, () => [
      bars(x, series.answered, "Answered", "good"), bars(x, series.refused, "Refused", "poor"), bars(x, series.unanswered, "Unanswered", "failing"),
    ]),
    (has(series.snr_db) || has(series.margin_db)) && chart(view, "As the sniffer hears it, dB", {}, () => [
      ...heard(series.snr_db, "SNR", "link"), ...heard(series.margin_db, "Margin", "good"), ...heard(series.with_interferers_db, "With interferers", "failing"),
    ]),
  ];
}
