// What is on show, all of it kept in the address. Ranges and filters are spelled as the API spells them.

export const DEFAULT_RANGE = "1h";

export const current = () => new URLSearchParams(location.search);

const isFilter = ([name]) => name.startsWith("where.") || name === "null";

const asPair = (dimension, value) => (value === null ? ["null", dimension] : [`where.${dimension}`, String(value)]);

// Each as [dimension, value].
export const filters = () =>
  [...current()].filter(isFilter).map(([name, value]) => (name === "null" ? [value, null] : [name.slice(6), value]));

export const isChosen = (dimension, value) => current().has(...asPair(dimension, value));

export const filterPairs = (except) =>
  filters().filter(([dimension]) => dimension !== except).map(([dimension, value]) => asPair(dimension, value));

export const rangePairs = () => [...current()].filter(([name]) => ["from", "to", "last"].includes(name));

// The address with these settings changed, null removing one, and with `only` in place of the filters.
export function link(changes, only = filters()) {
  const next = new URLSearchParams([...current()].filter((pair) => !isFilter(pair)));
  for (const [name, value] of Object.entries(changes)) {
    if (value === null) next.delete(name);
    else next.set(name, value);
  }
  for (const [dimension, value] of only) next.append(...asPair(dimension, value));
  return `?${next}`;
}

export function toggleLink(dimension, value) {
  const text = value === null ? null : String(value);
  const others = filters().filter((filter) => filter[0] !== dimension || filter[1] !== text);
  return link({}, isChosen(dimension, value) ? others : [...others, [dimension, text]]);
}

export const rangeLink = (from, to, changes = {}, only = filters()) =>
  link({ last: null, from: new Date(from).toISOString(), to: new Date(to).toISOString(), ...changes }, only);
