// The lists of alerts and dead letters.

import { empty, h, heading } from "./dom.js";
import { expectation, figure, label, moment } from "./format.js";
import { current, link, rangeLink } from "./state.js";

const ALERTS_LISTED = 50;
const WINDOWS_AROUND = 45;

export const failure = (feed) => feed.error && h("p", { class: "failure" }, `Not up to date: ${feed.error.message}`);

const list = (name, items) => h("ul", { class: "feed", tabindex: 0, "aria-label": name }, items);

// Leads to the alert's own curve, over a range short enough to show it window by window.
function alertLink(alert, datasets) {
  const dataset = datasets.find(({ name }) => name === alert.dataset);
  if (!dataset) return null;
  const changes = { view: dataset.name, metric: alert.metric };
  const only = Object.entries(alert.filters).filter(([name]) => dataset.dimensions.some((known) => known.name === name));
  const [start, margin] = [Date.parse(alert.window_start), WINDOWS_AROUND * (dataset.step_seconds ?? 60) * 1000];
  const isUsual = !current().has("from") && !current().has("last") && dataset.step_seconds >= 10;
  return isUsual ? link(changes, only) : rangeLink(start - margin, Math.min(start + margin, Date.now() + margin / 20), changes, only);
}

export function alertList(feed, datasets) {
  const { rows = [], truncated } = feed.data ?? {};
  const item = (alert) => {
    const href = alertLink(alert, datasets);
    const isHigh = alert.anomaly_type === "HIGH_VALUE";
    return h(
      "li",
      {},
      h(
        href ? "a" : "div",
        { href, class: "entry", "data-top": "true", "data-key": JSON.stringify([alert.window_start, alert.key, alert.metric]) },
        h("span", { class: "arrow", role: "img", "aria-label": isHigh ? "High" : "Low" }, isHigh ? "↑" : "↓"),
        h("p", {}, h("b", {}, `${label(alert.metric)} ${figure(alert.metric, alert.value)}`), `, expected ${expectation(alert)}`, h("small", {}, alert.key)),
        h("time", {}, moment(alert.window_start)),
      ),
    );
  };
  const count = `${rows.length}${truncated ? "+" : ""} in this range`;
  return [
    heading("Alerts", rows.length > 0 && h("small", {}, count)),
    failure(feed),
    rows.length ? list("Alerts", rows.slice(0, ALERTS_LISTED).map(item)) : feed.data && !feed.error && empty("No alerts in this range."),
  ];
}

export function letterList(feed) {
  const rows = feed.data?.rows ?? [];
  const item = (letter) => {
    const place = letter.topic ? ` · ${letter.topic}/${letter.partition} at ${letter.offset}` : "";
    const words = h("p", {}, h("b", {}, letter.reason), h("small", {}, letter.job, place), h("code", { title: letter.payload }, letter.payload));
    return h("li", { class: "entry" }, words, h("time", {}, moment(letter.time)));
  };
  return [
    heading("Dead letters", rows.length > 0 && h("small", {}, `the newest ${rows.length}`)),
    failure(feed),
    rows.length ? list("Dead letters", rows.map(item)) : feed.data && !feed.error && empty("No record has been rejected."),
  ];
}
