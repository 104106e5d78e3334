// A dataset's totals, its chart and its breakdowns.

import { address, get } from "./api.js";
import { plot, points, sparkline } from "./chart.js";
import { empty, h, heading } from "./dom.js";
import { duration, figure, label, period, valueLabel } from "./format.js";
import { filterPairs, filters, isChosen, link, rangeLink, rangePairs, toggleLink } from "./state.js";

const GROUPS_SHOWN = 8;
const NO_ROLLUP = "It cannot be added up over windows or groups.";

export const isNumeric = ({ type }) => /^(int|float|decimal)/.test(type);

const route = (dataset, shape) => `datasets/${encodeURIComponent(dataset.name)}/${shape}`;

const question = (dataset, except) => [...(dataset.windowed ? rangePairs() : []), ...filterPairs(except)];

// A breakdown leaves out its own filter, so that its other rows stay there to be chosen.
function breakdownQuestion(dataset, dimension, metric) {
  const sort = metric.rollup === "none" ? [] : [["sort", metric.name]];
  return [...question(dataset, dimension), ["by", dimension], ...sort];
}

export async function loadFigures(dataset, metric) {
  const breakdown = ({ name }) =>
    get(route(dataset, "breakdown"), [...breakdownQuestion(dataset, name, metric), ["limit", GROUPS_SHOWN]]).catch((error) => {
      if (error.status !== 400) throw error;
      return { rows: [], error };
    });
  const [totals, series, ...breakdowns] = await Promise.all([
    get(route(dataset, "totals"), question(dataset)),
    dataset.windowed ? get(route(dataset, "series"), question(dataset)) : null,
    ...dataset.dimensions.map(breakdown),
  ]);
  const extent = totals.rows.length ? null : (await get(route(dataset, "extent"))).rows[0];
  return { dataset, metric, total: totals.rows[0], series, breakdowns, extent };
}

// When the dataset's last stored window ends, if it has windows.
export async function loadStoredEnd(dataset) {
  const extent = dataset.windowed && (await get(route(dataset, "extent"))).rows[0];
  return extent ? Date.parse(extent.to) : null;
}

export function tiles({ dataset, metric: chosen, total, series }) {
  return dataset.metrics.map((metric) => {
    const { name } = metric;
    const value = total?.[name] ?? null;
    const isLink = isNumeric(metric);
    const cannot = total && value === null && metric.rollup === "none";
    return h(
      isLink ? "a" : "div",
      { class: "tile card", href: isLink && link({ metric: name }), "aria-current": name === chosen.name && "true", "data-key": name },
      h("span", {}, label(name)),
      h("strong", { "data-metric": name, title: value }, figure(name, value)),
      cannot ? h("small", { title: NO_ROLLUP }, "Cannot be added up") : series && isLink && sparkline(points(series, name)),
    );
  });
}

const csvButton = (url, what) =>
  h("button", { class: "quiet", "data-download": url, "aria-label": `Download ${what} as CSV` }, "CSV");

// The alerts in the chart's range that can concern what is on show.
function alertsOn({ dataset, metric, series }, alerts) {
  const chosen = filters();
  const [from, to] = [Date.parse(series.from), Date.parse(series.to)];
  const marked = alerts.map((alert) => {
    const key = Object.entries(alert.filters);
    const matches = ([dimension, value]) => isChosen(dimension, value);
    const isExcluded = key.some((part) => chosen.some(([dimension]) => dimension === part[0]) && !matches(part));
    const isThisCurve = alert.dataset === dataset.name && alert.metric === metric.name && key.length === chosen.length;
    const isDrawn = isThisCurve && key.every(matches) && series.step_seconds === dataset.step_seconds;
    const start = Date.parse(alert.window_start);
    return { ...alert, start, end: start + series.step_seconds * 1000, isExcluded, isDrawn };
  });
  const isOfDataset = (alert) => dataset.tables.includes(alert.dataset);
  return marked.filter((alert) => isOfDataset(alert) && !alert.isExcluded && alert.start >= from && alert.start < to);
}

function nothingToChart({ metric, total, series, extent }) {
  if (total) return empty(metric.rollup === "none" ? `${NO_ROLLUP} Choose one row in each list below, and a shorter range.` : "It has no value in this range.");
  if (!extent) return empty("Nothing is stored yet. Figures appear here as soon as events arrive.");
  const [first, last] = [Date.parse(extent.from), Date.parse(extent.to)];
  const isOutside = last <= Date.parse(series.from) || first >= Date.parse(series.to);
  if (!isOutside && filters().length) return empty("No rows match these filters. ", h("a", { href: link({}, []) }, "Clear them"));
  const latest = rangeLink(Math.max(first, last - 7 * 86_400_000), last);
  return empty(`No rows in this range. What is stored covers ${period(first, last)}. `, h("a", { href: latest }, "Show the latest"));
}

export function chart(figures, allAlerts, width, cursor) {
  const { dataset, metric, series, total } = figures;
  if (!series) return !total && empty(filters().length ? "No rows match these filters." : "Nothing is stored yet.");
  const alerts = alertsOn(figures, allAlerts);
  const hasValues = isNumeric(metric) && series.rows.some((row) => row[metric.name] !== null);
  const key = (kind, text) => h("li", { class: `key-${kind}` }, text);
  return [
    heading(
      label(metric.name),
      h("small", {}, `per ${duration(series.step_seconds)} · ${series.table}`),
      h(
        "ul",
        { class: "legend" },
        series.rows.some((row) => !row.is_final) && key("unfinished", "Unfinished"),
        alerts.length > 0 && key("alert", "Alert"),
        alerts.some((alert) => alert.isDrawn) && key("expected", "Expected range"),
      ),
      csvButton(address(route(dataset, "series"), [...question(dataset), ["format", "csv"]]), "the series"),
    ),
    hasValues ? plot({ series, metric: metric.name, alerts, width, cursor }) : nothingToChart(figures),
  ];
}

// The chosen metric, then formulas before the rest, since a ratio says what a sum does not.
function columnsOf({ dataset, metric }) {
  const others = dataset.metrics.filter((other) => other.name !== metric.name && other.rollup !== "none");
  const isFormula = (other) => other.rollup === "formula";
  return [metric, ...others.sort((left, right) => isFormula(right) - isFormula(left))].slice(0, 3).map(({ name }) => name);
}

function breakdownTable(dimension, rows, columns) {
  const greatest = Math.max(...rows.map((row) => Math.abs(row[columns[0]]) || 0));
  const line = (row) => {
    const value = row[dimension];
    const share = (100 * (Math.abs(row[columns[0]]) || 0)) / (greatest || 1);
    const attributes = {
      href: toggleLink(dimension, value),
      title: valueLabel(value),
      "aria-current": isChosen(dimension, value) && "true",
      "data-key": JSON.stringify([dimension, value]),
      style: `--share:${share.toFixed(1)}%`,
    };
    const cell = (name) => h("td", { title: row[name] }, figure(name, row[name]));
    return h("tr", {}, h("th", { scope: "row" }, h("a", attributes, valueLabel(value))), columns.map(cell));
  };
  const titles = [dimension, ...columns].map((name) => h("th", { scope: "col" }, label(name)));
  return h("table", {}, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, rows.map(line)));
}

export function breakdowns(figures) {
  const { dataset, metric } = figures;
  return dataset.dimensions.map(({ name }, index) => {
    const { rows, truncated, error } = figures.breakdowns[index];
    const csv = address(route(dataset, "breakdown"), [...breakdownQuestion(dataset, name, metric), ["format", "csv"]]);
    return h(
      "section",
      { class: "card breakdown", "data-dimension": name },
      heading(`By ${label(name).toLowerCase()}`, truncated && h("small", {}, `top ${GROUPS_SHOWN}`), csvButton(csv, `the figures by ${name}`)),
      rows.length ? breakdownTable(name, rows, columnsOf(figures)) : empty(error?.message ?? "No rows."),
    );
  });
}
