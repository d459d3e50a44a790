// Follows the address, asks the server for its view, and says so for as long as that is not current.

import { drawCharts, dropCharts } from "./page.charts.js";
import { el, patch } from "./page.dom.js";
import { VIEWS, address, refusal } from "./page.views.js";
import { localTime, time, zone } from "./page.words.js";

const REFRESH_MS = 2000;
const LATE_MS = 4000; // then the reader is told, while the request goes on
const GIVE_UP_MS = 60000;
const ONLY_HERE = ["sort", "down", "page"]; // these need no new answer

const [main, notices, preset, custom] = ["view", "notices", "preset", "custom"].map((id) => document.getElementById(id));
const field = (id) => document.getElementById(id);
let shown = null; // the question, its answer, and when that came
let pending = null;
let timer = null;

function currentRoute() {
  const [, view, query] = location.hash.match(/^#\/([^?]*)\??(.*)$/) ?? [];
  return { view: view || "fleet", values: Object.fromEntries(new URLSearchParams(query)) };
}

function questionOf(route) {
  const values = Object.entries(route.values).filter(([name]) => !ONLY_HERE.includes(name));
  return `api/${route.view}?${new URLSearchParams([...values, ["zone", zone]])}`;
}

function showNotices(list) {
  patch(notices, list.map(({ text, since_s }) => el("p", null, text, since_s ? ` Last news: ${time(since_s)}.` : "")));
  main.classList.toggle("stale", list.some((notice) => notice.is_blind));
}

function showLate() {
  showNotices([{ text: "The server does not answer, so nothing here is current.", since_s: shown?.at_s, is_blind: true }]);
  if (shown?.question === questionOf(currentRoute())) render(currentRoute(), doubted(shown.answer));
}

// With no server, what it last said of the nodes' states may no longer hold.
function doubted(answer) {
  const later = { availability: "unknown", now_s: answer.now_s + Date.now() / 1000 - shown.at_s };
  return { ...answer, ...later, sites: answer.sites?.map((site) => ({ ...site, availability: "unknown" })) };
}

function render(route, answer) {
  const content = answer.error ? refusal(route, answer.error) : VIEWS[route.view](route, answer);
  patch(main, [...el("div", null, content).childNodes]);
  document.title = route.view === "fleet" ? "gridsniff" : `${main.querySelector("h1").textContent} – gridsniff`;
  drawCharts(main).catch(() => {}); // the next refresh tries again
}

async function refresh() {
  const route = currentRoute();
  clearTimeout(timer);
  pending?.abort();
  if (!Object.hasOwn(VIEWS, route.view)) return render(route, { error: "This address names no view." });
  const own = (pending = new AbortController());
  const [question, started] = [questionOf(route), Date.now()];
  const timers = [setTimeout(showLate, LATE_MS), setTimeout(() => own.abort(), GIVE_UP_MS)];
  let answer = null;
  try {
    answer = await (await fetch(question, { signal: own.signal })).json();
  } catch {
    if (pending === own) showLate();
  }
  timers.forEach(clearTimeout);
  if (pending !== own) return;
  timer = setTimeout(refresh, Math.max(REFRESH_MS, Math.min(15000, 10 * (Date.now() - started)) * Boolean(answer)));
  if (answer) {
    const isAnother = shown !== null && shown.question !== question;
    shown = { question, answer, at_s: Date.now() / 1000 };
    showNotices(answer.notices);
    if (isAnother) {
      dropCharts(main);
      const keepsFocus = !main.contains(document.activeElement);
      main.replaceChildren();
      if (!keepsFocus) main.focus();
      scrollTo(0, 0);
    }
    render(currentRoute(), answer);
  }
}

function showControls({ view, values }) {
  const isPreset = !values.until && [...preset.options].some((option) => option.value === (values.since ?? ""));
  preset.value = isPreset ? (values.since ?? "") : "custom";
  custom.hidden = isPreset;
  for (const name of ["since", "until"]) field(name).value = values[name] > 0 ? localTime(Number(values[name])).replace(" ", "T").slice(0, 16) : "";
  if (view === "search" && document.activeElement !== field("q")) field("q").value = values.q ?? "";
  field("home").href = address("fleet", { since: values.since, until: values.until });
}

function follow() {
  const route = currentRoute();
  showControls(route);
  if (shown?.question === questionOf(route)) render(route, shown.answer);
  refresh();
}

function setRange(since, until) {
  const route = currentRoute();
  location.hash = address(route.view, { ...route.values, since, until });
}

preset.addEventListener("change", () => (preset.value === "custom" ? (custom.hidden = false) : setRange(preset.value, null)));
field("range").addEventListener("submit", (event) => {
  event.preventDefault();
  setRange(...["since", "until"].map((name) => (field(name).value ? Date.parse(field(name).value) / 1000 : null)));
});
field("search").addEventListener("submit", (event) => {
  const { since, until } = currentRoute().values;
  event.preventDefault();
  location.hash = address("search", { q: field("q").value, since, until });
});
field("zone").textContent = `Times are in your own zone, ${zone}.`;
addEventListener("hashchange", follow);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => drawCharts(main));
follow();
