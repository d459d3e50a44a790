// The fleet, a site, a meter and a search. They only lay out what the server says: no rule about health stands here.

import { meterCharts, siteCharts } from "./page.charts.js";
import { el } from "./page.dom.js";
import { ago, counted, figure, partOf, percent, time, when, zone } from "./page.words.js";

const ROWS_A_PAGE = 200;
const VERDICTS = ["failing", "marginal", "unknown", "good"];
const TIMELINE_KEY = { alive: "on the network", poor: "repeats or failed reads", lost: "lost", blind: "sniffer blind" };

export function address(view, values) {
  const query = new URLSearchParams(Object.entries(values).filter(([, value]) => value !== null && value !== undefined && value !== "")).toString();
  return `#/${view === "fleet" ? "" : view}${query && "?"}${query}`;
}

// A link to another view keeps the time range. One within a view keeps everything else too.
const goTo = (route, view, values) => address(view, { ...values, since: route.values.since, until: route.values.until });
const change = (route, values) => address(route.view, { ...route.values, ...values });
const link = (href, text) => el("a", { href }, text);
const siteLink = (route, { node, source }) => link(goTo(route, "site", { node, source }), source ? `${node} / ${source}` : node);

// An address may later be another meter's, so a link by address also says when it was this one's.
function meterLink(route, { node, source }, { name, label, serial, alive_s }) {
  return link(goTo(route, "meter", { node, source, meter: name, from: name.includes("/") ? alive_s : null }), label ?? serial ?? name);
}

const verdict = (name) => name && el("span", { class: VERDICTS.includes(name) ? name : "unknown" }, name);
const section = (title, ...content) => el("section", { "data-key": title }, el("h2", null, title), content);
const sentences = (list) => el("ul", null, list.map((words) => el("li", null, words)));

// Each column is {title, cell, order, words}. Those with an `order` can be sorted by; the choice is in the address.
function table(route, columns, rows, { key, paged = false, stacked = false }) {
  const sort = paged ? columns.find((column) => column.order && column.title === route.values.sort) : null;
  const sign = route.values.down ? -1 : 1;
  if (sort) {
    rows = rows.map((row) => [sort.order(row), row]).sort(([a], [b]) => (a === null) - (b === null) || sign * (a < b ? -1 : a > b ? 1 : 0)).map(([, row]) => row);
  }
  const pages = paged ? Math.ceil(rows.length / ROWS_A_PAGE) : 1;
  const page = Math.max(1, Math.min(pages, Number.parseInt(route.values.page) || 1));
  const heading = (column) => el(
    "th",
    { scope: "col", "aria-sort": column === sort && (sign > 0 ? "ascending" : "descending") },
    paged && column.order ? link(change(route, { sort: column.title, down: column === sort && sign > 0 ? 1 : null, page: null }), column.title) : column.title,
    column === sort && (sign > 0 ? " ▲" : " ▼"),
  );
  const shown = paged ? rows.slice((page - 1) * ROWS_A_PAGE, page * ROWS_A_PAGE) : rows;
  const row = (one) => el("tr", { "data-key": key(one) }, columns.map(({ title, cell, words }) => el("td", { class: words && "words", "data-label": title }, cell(one))));
  const pageLink = (number) => (number === page ? el("b", null, `${number} `) : link(change(route, { page: number }), String(number)));
  return [
    el("div", { class: "scroll" }, el("table", { class: stacked && "stacked" }, el("thead", null, el("tr", null, columns.map(heading))), el("tbody", null, shown.map(row)))),
    pages > 1 && el("nav", { class: "links", "aria-label": "Pages" }, `${rows.length.toLocaleString("en")} rows, on pages: `, Array.from({ length: pages }, (_, number) => pageLink(number + 1))),
  ];
}

function timeline(view, spans) {
  const x = (seconds) => (1000 * (seconds - view.since_s)) / Math.max(1e-3, view.until_s - view.since_s);
  const bar = ([start, end, state]) => el("rect", { class: state, x: x(start).toFixed(0), width: Math.max(2, x(end) - x(start)).toFixed(0), height: 1 });
  return el("svg", { class: "timeline", viewBox: "0 0 1000 1", preserveAspectRatio: "none", "aria-hidden": "true" }, [...spans, ...view.blind.slice(-50).map((span) => [...span, "blind"])].map(bar));
}

const timelineKey = () => el("span", { class: "key" }, Object.entries(TIMELINE_KEY).map(([state, words]) => [timeline({ since_s: 0, until_s: 1, blind: [] }, [[0, 1, state]]), words]));

function findings(route, view) {
  if (!view.findings.length) return el("p", null, "No fault was found in this range.");
  return view.findings.map((one) => el(
    "article",
    { class: one.until_s !== null && "over", "data-key": `${one.cause} ${one.meters[0]?.name}` },
    el("h3", null, `${one.title} `, el("span", { class: "quiet" }, when(one))),
    el("p", null, one.text, " ", el("b", null, one.advice)),
    one.meters.length > 0 && el("p", { class: "links" }, one.meters.map((meter) => meterLink(route, view, meter))),
    el("details", null, el("summary", null, "Evidence"), sentences(one.evidence)),
  ));
}

function sniffer(view) {
  return [
    el("p", { class: "quiet" }, `${view.signal}. The sniffer is `, el("span", { class: view.availability }, view.availability === "unknown" ? "of unknown state" : view.availability),
      `, and was last heard ${ago(view.heard_s, view.now_s)}. Shown from ${time(view.since_s)} to ${time(view.until_s)}.`),
    view.concerns.map((words) => el("p", { class: "marginal" }, words)),
  ];
}

function fleet(route, view) {
  const count = (site, name) => site.verdicts?.[name] ?? null;
  const meters = (site) => site.verdicts && VERDICTS.reduce((sum, name) => sum + site.verdicts[name], 0);
  const total = (name) => view.sites.reduce((sum, site) => sum + (count(site, name) ?? 0), 0);
  const flagged = (name) => ({ title: name[0].toUpperCase() + name.slice(1), order: (site) => count(site, name), cell: (site) => (count(site, name) ? el("span", { class: name }, String(count(site, name))) : "–") });
  const wrong = (site) => [
    site.concerns.map((words) => el("p", { class: "marginal" }, words)),
    site.findings.map((one) => el("p", { class: one.until_s !== null && "quiet" }, el("b", null, `${one.title}: `), `${one.text} `, el("span", { class: "quiet" }, when(one)))),
    site.more > 0 && el("p", { class: "quiet" }, `And ${counted(site.more, "more finding")}.`),
    !site.concerns.length && !site.findings.length && el("span", { class: "quiet" }, site.verdicts ? "No fault was found." : "Not assessed yet."),
  ];
  const columns = [
    { title: "Site", order: (site) => `${site.node} ${site.source}`, cell: (site) => siteLink(route, site) },
    { title: "What is wrong", words: true, order: (site) => -site.harm, cell: wrong },
    flagged("failing"),
    flagged("marginal"),
    { title: "Meters", order: meters, cell: (site) => meters(site)?.toLocaleString("en") ?? "–" },
    { title: "Sniffer", order: (site) => site.availability, cell: (site) => el("span", { class: site.availability }, site.availability) },
    { title: "Last heard", order: (site) => site.heard_s, cell: (site) => el("span", { title: time(site.heard_s) }, ago(site.heard_s, view.now_s)) },
  ];
  return [
    el("h1", null, "Fleet"),
    view.sites.length
      ? [
        el("p", null, `${counted(view.sites.length, "site")}, worst first. Their meters now: ${VERDICTS.map((name) => `${total(name).toLocaleString("en")} ${name}`).join(", ")}.`),
        table(route, columns, view.sites, { key: (site) => `${site.node}/${site.source}`, paged: true, stacked: true }),
      ]
      : el("p", null, "No sniffer has been heard yet."),
  ];
}

const margin = (meter) => meter.margin_with_interferers_db ?? meter.margin_db;

function site(route, view) {
  const { node, source } = view;
  const download = (kind) => `report.${kind}?${new URLSearchParams({ ...route.values, node, source, zone })}`;
  const columns = [
    { title: "Meter", order: (meter) => meter.serial ?? meter.name, cell: (meter) => meterLink(route, view, meter) },
    { title: "Verdict", order: (meter) => VERDICTS.indexOf(meter.verdict), cell: (meter) => [verdict(meter.verdict), meter.causes.length > 0 && ` ${meter.causes.join(", ")}`] },
    { title: "Available", order: (meter) => meter.availability, cell: (meter) => percent(meter.availability) },
    { title: "Reads answered", order: ({ reads }) => (reads.asked ? reads.answered / reads.asked : null), cell: ({ reads }) => partOf(reads.answered, reads.asked) },
    { title: "Tries failed", order: ({ link }) => (link.tries ? -link.failed / link.tries : null), cell: ({ link }) => percent(link.tries ? link.failed / link.tries : null) },
    { title: "Margin", order: margin, cell: (meter) => figure(margin(meter), "dB") },
    { title: "SNR", order: (meter) => meter.snr_db, cell: (meter) => figure(meter.snr_db, "dB") },
    { title: "Address", order: (meter) => meter.address, cell: (meter) => `${meter.address ?? "–"}${meter.is_switch ? " (switch)" : ""}` },
    { title: "Timeline", words: true, cell: (meter) => timeline(view, meter.timeline) },
  ];
  const events = [{ title: "Time", cell: (event) => time(event.time_s) }, { title: "What happened", words: true, cell: (event) => event.text }];
  return [
    el("h1", null, `${node} / ${source}`),
    sniffer(view),
    el("p", null, view.summary, view.phases && ` ${view.phases}`),
    el("p", { class: "links" }, link(download("html"), "Download the report"), link(download("csv"), "Download the meters as CSV"),
      view.sources.filter((other) => other !== source).map((other) => siteLink(route, { node, source: other }))),
    section("Findings", findings(route, view)),
    view.series.length > 0 && section("The line", el("div", { class: "charts" }, siteCharts(view)), el("p", { class: "quiet" }, "Grey is time of which there is no record."), sentences(view.noise)),
    view.meters.length > 0 && section(
      "Meters",
      el("p", { class: "quiet" }, "The worst come first; choose a heading to sort. More margin is better: at 0 dB, a textbook receiver only just decodes. A sound link has few failed tries.", timelineKey()),
      table(route, columns, view.meters, { key: (meter) => meter.name, paged: true }),
    ),
    section("Events, newest first", view.events.length ? table(route, events, view.events, { key: (event) => event.time_s, stacked: true }) : el("p", null, "None in this range."),
      view.more_events > 0 && el("p", { class: "quiet" }, `Narrow the range to see the ${counted(view.more_events, "earlier event")}.`)),
    view.security.length > 0 && section("Security", sentences(view.security)),
    view.limits.length > 0 && section("What the sniffer could not see", sentences(view.limits)),
  ];
}

function meter(route, view) {
  const own = view.meter;
  const station = (one) => (one.verdict ? [meterLink(route, view, one), " (", verdict(one.verdict), ")"] : `${one.label}, which is known only by its SID`);
  const facts = {
    Name: own.name,
    "Subnet and address": own.address && `${own.subnet}, ${own.address}`,
    Route: own.address && ["This meter → ", view.route.map((one) => [station(one), " → "]), view.route.at(-1)?.verdict === null ? "… → " : "", "the base node"],
    "Behind it": view.behind.length > 0 && view.behind.map((one) => [station(one), " "]),
    "Mains phase": own.phase_deg !== null && `${own.phase_deg}° after the coordinator's`,
    "Last sign of life": time(own.alive_s),
    Available: percent(own.availability),
    "Reads answered": `${partOf(own.reads.answered, own.reads.asked)}${own.read_s ? `, last at ${time(own.read_s)}` : ""}`,
    "Tries failed": partOf(own.link.failed, own.link.tries),
    "At the sniffer": own.frames ? `${counted(own.frames, "frame")}, level ${figure(own.level_db, own.level_unit)}, margin ${figure(margin(own), "dB")}` : "never heard directly",
  };
  const registrations = [
    { title: "From", cell: (one) => `${time(one.since_s)}${one.was_heard_joining ? "" : " (first heard)"}` },
    { title: "Last sign of life", cell: (one) => time(one.alive_s) },
    { title: "Subnet", cell: (one) => one.subnet },
    { title: "Address", cell: (one) => one.address },
  ];
  const frames = [
    { title: "Time", cell: (one) => time(one.time_s) },
    { title: "Direction", cell: (one) => (one.is_from_it ? "from it" : "to it") },
    { title: "Frame", words: true, cell: (one) => one.text },
    { title: "SNR", cell: (one) => figure(one.snr_db, "dB") },
    { title: "Level", cell: (one) => figure(one.level_db, view.level_unit) },
  ];
  return [
    el("h1", null, `${own.serial ?? own.name} `, verdict(own.verdict)),
    el("p", null, "At ", siteLink(route, view), `. ${own.reason}`),
    sniffer(view),
    el("dl", null, [...Object.entries(facts), ...Object.entries(own.cells)].filter(([, value]) => value).map(([name, value]) => [el("dt", null, name), el("dd", null, value)])),
    section("Findings", findings(route, view)),
    section("Its past", timeline(view, own.timeline), el("p", { class: "quiet" }, timelineKey()), el("div", { class: "charts" }, meterCharts(view))),
    view.registrations.length > 0 && section("Registrations", table(route, registrations, view.registrations, { key: (one) => one.since_s })),
    section("Its latest frames", view.frames.length ? table(route, frames, view.frames, { key: (one) => one.time_s }) : el("p", null, "None is on record.")),
  ];
}

function search(route, view) {
  const columns = [
    { title: "Meter", cell: (one) => (one.node === undefined ? (one.serial ?? one.name) : meterLink(route, one, one)) },
    { title: "Verdict", cell: (one) => verdict(one.verdict) },
    { title: "Site", cell: (one) => (one.node === undefined ? "–" : siteLink(route, one)) },
    { title: "Address", cell: (one) => one.address ?? "–" },
    { title: "Also known as", words: true, cell: (one) => [one.name, ...Object.values(one.cells)].filter(Boolean).join("; ") },
  ];
  return [
    el("h1", null, `Search for “${route.values.q ?? ""}”`),
    !view.meters.length && !view.sites.length && el("p", null, "No meter or site matches. Try part of a serial or an EUI, or a whole address like 0:1234."),
    view.is_cut && el("p", null, "Only the first matches are shown. Type more to narrow them."),
    view.sites.length > 0 && section("Sites", el("p", { class: "links" }, view.sites.map((one) => siteLink(route, one)))),
    view.meters.length > 0 && section("Meters", table(route, columns, view.meters, { key: (one) => `${one.node}/${one.source}/${one.name}`, stacked: true })),
  ];
}

export const VIEWS = { fleet, site, meter, search };
export const refusal = (route, words) => [el("h1", null, "Nothing to show"), el("p", null, words), el("p", null, link(goTo(route, "fleet", {}), "Back to the fleet"))];
