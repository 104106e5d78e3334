// Whether the page may say "Live": every job runs and keeps up, and events are still arriving.

import { duration, moment } from "./format.js";

const QUIET_MS = 60_000;
const JOBS_NAMED = 4;

// The jobs through which a dataset's rows pass. A stream that a job makes has that job's name.
function jobsBehind(dataset, jobs) {
  const names = new Set(dataset ? dataset.tables.map((table) => `store.${table}`) : jobs.map(({ name }) => name));
  // A Set's loop also visits what is added meanwhile.
  for (const name of names) jobs.find((job) => job.name === name)?.inputs.forEach((input) => names.add(input));
  return names;
}

function named(rows, one, many) {
  const names = rows.map(({ job }) => job);
  const shown = names.length > JOBS_NAMED ? [...names.slice(0, JOBS_NAMED - 1), `${names.length - JOBS_NAMED + 1} more jobs`] : names;
  return rows.length > 0 && `${new Intl.ListFormat("en-GB").format(shown)} ${rows.length > 1 ? many : one}.`;
}

const times = (rows, column) => rows.filter((row) => row[column]).map((row) => Date.parse(row[column]));

// Gives null if all is live. `storedEnd` is when the dataset's last stored window ends, if that is known.
// Ages go by the server's clock, since the browser's may be wrong.
export function whyNotLive(progress, jobs, dataset, storedEnd) {
  const now = Date.parse(progress.time);
  const feeding = jobsBehind(dataset, jobs);
  const own = progress.rows.filter(({ job }) => feeding.has(job));
  const stopped = progress.rows.filter((row) => row.copies === 0);
  const behind = progress.rows.filter((row) => row.copies > 0 && row.waiting_since);
  const isHeldUp = [...stopped, ...behind].some((row) => own.includes(row));

  const read = times(own, "newest_event");
  const newest = read.length ? Math.max(...read) : Infinity;
  const hasReadNothing = own.length > 0 && own.every((row) => row.rows_in === 0);
  const isQuiet = !isHeldUp && (hasReadNothing || now - newest > QUIET_MS);
  if (!isQuiet && !stopped.length && !behind.length) return null;

  const isReading = own.some((row) => row.newest_event && row.rows_per_second > 0);
  const silence = hasReadNothing ? "No event has arrived yet." : isReading ? "Records are arriving, but no new event is among them." : "No new events are arriving.";
  const reasons = [named(stopped, "is not running", "are not running"), named(behind, "is behind", "are behind"), isQuiet && silence];

  const isStale = isHeldUp || isQuiet;
  const asOf = isStale ? Math.min(newest, storedEnd ?? Infinity, ...times(own, "waiting_since")) : Infinity;
  const age = Math.max(0, now - asOf) / 1000;
  const rounded = age < 60 ? Math.round(age) : Math.floor(age / 60) * 60;
  const figures = !isStale ? "The figures below are not affected." : asOf < Infinity && `The figures are ${duration(rounded)} old: they end at ${moment(asOf - (asOf % 1000))}.`;
  const status = stopped.length ? "Not live" : behind.length || isReading ? "Behind" : "No new events";
  return { status, isDown: stopped.length > 0, isHeldUp, asOf, text: [...reasons, dataset && figures].filter(Boolean).join(" ") };
}
