// Keeps the page in step with its address and with the API.

import { download, get, poll, setToken } from "./api.js";
import { nearest, points, timeAt } from "./chart.js";
import { byId, empty, h, show } from "./dom.js";
import { alertList, letterList } from "./feeds.js";
import { breakdowns, chart, isNumeric, loadFigures, loadStoredEnd, tiles } from "./figures.js";
import { clock, label, period, valueLabel } from "./format.js";
import { graph } from "./graph.js";
import { whyNotLive } from "./liveness.js";
import { DEFAULT_RANGE, current, filters, link, rangeLink, rangePairs, toggleLink } from "./state.js";

const RANGES = ["15m", "1h", "3h", "24h", "7d"];
const PAUSE_MS = { figures: 600, lists: 2000, progress: 2000, storedEnd: 2000, pipeline: 30_000 };
// An answer that is older than this no longer shows that anything is live.
const ANSWER_LIFE_MS = 20_000;
const ALERTS_FETCHED = 500;

const feeds = {};
// The time under the pointer or the arrow keys.
let cursor = null;

const pipeline = () => feeds.pipeline.data;
const pick = (choices, setting) => choices.find(({ name }) => name === current().get(setting));
const dataset = () => pick(pipeline().datasets, "view") ?? pipeline().datasets[0];
const metric = ({ metrics }) => pick(metrics, "metric") ?? metrics.find(isNumeric) ?? metrics[0];

function room(id) {
  const style = getComputedStyle(byId(id));
  return byId("figures").clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight) - 2;
}

function drawControls() {
  const state = current();
  const isCustom = state.has("from") || state.has("to");
  const range = (last) => {
    const isCurrent = !isCustom && last === (state.get("last") ?? DEFAULT_RANGE);
    return h("a", { href: link({ last, from: null, to: null }), "aria-current": isCurrent && "true" }, last);
  };
  const custom = { id: "pick", "aria-current": isCustom && "true", "aria-expanded": String(!byId("custom").hidden) };
  show("ranges", RANGES.map(range), h("button", custom, "Custom"));

  const isDark = (state.get("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "")) === "dark";
  document.documentElement.dataset.theme = isDark ? "dark" : "light";
  const other = isDark ? "light" : "dark";
  show("theme", h("a", { class: "theme", href: link({ theme: other }), "aria-label": `Switch to the ${other} theme` }));

  const chip = (href, name, value) =>
    h("a", { class: "chip", href, "aria-label": `Remove ${name} ${value}` }, h("small", {}, name), h("span", {}, value));
  const { from, to } = feeds.figures?.data?.series ?? {};
  show(
    "filters",
    isCustom && from && chip(link({ from: null, to: null }), "Range", period(from, to)),
    filters().map(([dimension, value]) => chip(toggleLink(dimension, value), label(dimension), valueLabel(value))),
  );
}

const isOverdue = (feed) => Date.now() - feed.at > ANSWER_LIFE_MS;

// Why the page is not live, though ClickHouse answers. Null if it is live, or if that is not known yet.
function trouble() {
  const { data, error } = feeds.progress ?? {};
  if (error) return { status: "Not live", isDown: true, text: `It is not known whether the jobs run: ${error.message}.` };
  const stored = feeds.storedEnd?.data;
  const found = data && pipeline() && whyNotLive(data, pipeline().jobs, dataset(), stored?.dataset === dataset()?.name ? stored?.end : null);
  const overdue = data && [feeds.figures, feeds.progress].find((feed) => feed?.data && isOverdue(feed));
  return found ?? (overdue ? { status: "Waiting", text: `The last answer came at ${clock(overdue.at)}.` } : null);
}

// Asked only while it is needed, since it reads the whole table.
async function loadStoredEndIfStale() {
  const asked = dataset();
  return { dataset: asked.name, end: trouble()?.asOf < Infinity || trouble()?.isHeldUp ? await loadStoredEnd(asked) : null };
}

function drawStatus() {
  const feed = feeds.figures ?? feeds.pipeline;
  const needsToken = Object.values(feeds).some(({ error }) => error?.status === 401);
  byId("login").hidden = !needsToken;
  const end = Date.parse(current().get("to"));
  const isPast = end < Date.now();
  const found = trouble();
  // What has gone wrong since then does not concern a past range.
  const shown = isPast && !(found?.asOf < end) ? null : found;
  const [kind, text] = feed.error
    ? ["down", "Not live"]
    : shown
      ? [shown.isDown ? "down" : "late", shown.status]
      : !feed.data || !(isPast || feeds.progress?.data)
        ? ["", "Loading"]
        : isPast ? ["", "Past range"] : ["live", "Live"];
  byId("status").className = kind;
  show("status", text);
  const age = feed.at ? ` The figures below are from ${clock(feed.at)}.` : "";
  show("problem", feed.error && !needsToken && h("p", {}, h("b", {}, "No fresh figures: "), `${feed.error.message}.${age}`));
  show("freshness", shown && !feed.error && !needsToken && h("p", { class: shown.isDown ? "down" : "late" }, shown.text));
  byId("figures").classList.toggle("stale", Boolean(feed.error || feed.outdated || shown?.isHeldUp));
}

function drawChart() {
  const figures = feeds.figures?.data;
  const nothing = "This pipeline stores no aggregate. Add a [store.NAME] section with one as its `from` to see its figures here.";
  show("chart", figures ? chart(figures, feeds.alerts?.data?.rows ?? [], room("chart"), cursor) : !dataset() && empty(nothing));
}

function draw() {
  drawControls();
  drawStatus();
  if (!pipeline()) return;
  const { name, datasets, jobs } = pipeline();
  document.title = `${name} · Tidemark`;
  show("name", name);
  const tab = (view) => {
    const kept = filters().filter(([dimension]) => view.dimensions.some((known) => known.name === dimension));
    return h("a", { href: link({ view: view.name, metric: null }, kept), "aria-current": view === dataset() && "true" }, label(view.name));
  };
  show("views", datasets.map(tab));
  const figures = feeds.figures?.data;
  show("tiles", figures && tiles(figures));
  drawChart();
  show("breakdowns", figures && breakdowns(figures));
  show("alerts", feeds.alerts && alertList(feeds.alerts, datasets));
  show("letters", feeds.letters && letterList(feeds.letters));
  show("pipeline", graph(jobs, feeds.progress, room("pipeline")));
}

function pipelineLoaded() {
  if (pipeline()) {
    const { datasets, stores_alerts, stores_dead_letters } = pipeline();
    feeds.progress ??= poll(PAUSE_MS.progress, () => get("progress"), draw);
    if (datasets.length) feeds.figures ??= poll(PAUSE_MS.figures, async () => loadFigures(dataset(), metric(dataset())), draw);
    if (datasets.length) feeds.storedEnd ??= poll(PAUSE_MS.storedEnd, loadStoredEndIfStale, drawStatus);
    if (stores_alerts) feeds.alerts ??= poll(PAUSE_MS.lists, () => get("alerts", [...rangePairs(), ["limit", ALERTS_FETCHED]]), draw);
    if (stores_dead_letters) feeds.letters ??= poll(PAUSE_MS.lists, () => get("dead-letters", [["limit", 20]]), draw);
  }
  draw();
}

function addressChanged() {
  cursor = null;
  feeds.figures?.restart();
  feeds.alerts?.restart();
  draw();
}

function go(href) {
  history.pushState(null, "", href);
  addressChanged();
}

function toggleCustomRange() {
  const form = byId("custom");
  const { from = Date.now() - 3_600_000, to = Date.now() } = feeds.figures?.data?.series ?? {};
  const local = (time) => new Date(new Date(time) - new Date(time).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
  [form.from.value, form.to.value, form.hidden] = [local(from), local(to), !form.hidden];
  if (!form.hidden) form.from.focus();
  drawControls();
}

function clicked(event) {
  const target = event.target.closest("a[href^='?'], button");
  if (target?.id === "pick") toggleCustomRange();
  else if (target?.dataset.download) download(target.dataset.download).catch((error) => alert(error.message));
  else if (target?.href && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    if (target.dataset.top) scrollTo({ top: 0 });
    go(target.href);
  }
}

function submitted(event) {
  event.preventDefault();
  const form = event.target;
  form.hidden = true;
  if (form.id === "custom") {
    go(rangeLink(form.from.value, form.to.value));
    byId("pick").focus();
  } else {
    setToken(form.token.value.trim());
    Object.values(feeds).forEach((feed) => feed.restart());
  }
}

function moveCursor(time) {
  cursor = time;
  drawChart();
}

function pointed(event) {
  const box = event.target.closest("#plot")?.getBoundingClientRect();
  moveCursor(box ? timeAt(feeds.figures.data.series, box.width, event.clientX - box.left) : null);
}

function keyed(event) {
  if (event.target.id !== "plot") return;
  const { series, metric } = feeds.figures.data;
  const all = points(series, metric.name);
  const at = cursor === null ? all.length : all.indexOf(nearest(all, cursor));
  const next = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: all.length }[event.key];
  if (event.key === "Escape") moveCursor(null);
  if (next === undefined) return;
  event.preventDefault();
  moveCursor(all[Math.max(0, Math.min(all.length - 1, next))].middle);
}

addEventListener("click", clicked);
addEventListener("submit", submitted);
addEventListener("popstate", addressChanged);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => document.hidden || Object.values(feeds).forEach((feed) => feed.refresh()));
byId("chart").addEventListener("pointermove", pointed);
byId("chart").addEventListener("pointerdown", pointed);
byId("chart").addEventListener("pointerleave", (event) => event.pointerType === "mouse" && moveCursor(null));
byId("chart").addEventListener("focusout", () => pipeline() && queueMicrotask(() => moveCursor(null)));
byId("chart").addEventListener("keydown", keyed);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);

feeds.pipeline = poll(PAUSE_MS.pipeline, () => get("pipeline"), pipelineLoaded);
draw();
// An answer that does not come changes the status too.
setInterval(drawStatus, 1000);
