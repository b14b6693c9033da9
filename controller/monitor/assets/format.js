// Numbers as operators read them. One that is not known is a dash.

export const known = (value) => value !== null && value !== undefined;

export function fixed(value, decimals, unit) {
  if (!known(value)) return "–";
  const digits = Math.abs(value).toFixed(decimals);
  return `${value < 0 && Number(digits) ? "−" : ""}${digits}${unit ? `\u00a0${unit}` : ""}`;
}

export const percent = (fraction, decimals = 1) => fixed(known(fraction) ? 100 * fraction : null, decimals, "%");

export function scaled(value, unit) {
  const size = Math.abs(value);
  if (size >= 1000) return fixed(value / 1000, size >= 100e3 ? 0 : size >= 10e3 ? 1 : 2, `k${unit}`);
  return fixed(value, size && size < 10 ? 1 : 0, unit);
}

export function duration(seconds) {
  for (const [unit, size] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return fixed(seconds / size, 0, unit);
  }
  return fixed(seconds, 0, "s");
}

// The two largest units, such as "2 h 5 min".
export function lasting(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const parts = [[whole / 86400, "d"], [(whole / 3600) % 24, "h"], [(whole / 60) % 60, "min"], [whole % 60, "s"]];
  const first = parts.findIndex(([count], index) => count >= 1 || index === 3);
  const shown = parts.slice(first, first + 2).filter(([count], index) => count >= 1 || !index);
  return shown.map(([count, unit]) => fixed(Math.floor(count), 0, unit)).join(" ");
}

// Unix times, in the browser's own zone and language.
const formatter = (options) => {
  const format = new Intl.DateTimeFormat([], options);
  return (seconds) => format.format(1000 * seconds);
};
export const minute = formatter({ hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
export const second = formatter({ hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
export const date = formatter({ dateStyle: "medium" });
export const moment = (seconds, nowS, clock = second) =>
  date(seconds) === date(nowS) ? clock(seconds) : `${date(seconds)}, ${clock(seconds)}`;

export const byId = (id) => document.getElementById(id);
export const make = (tag, properties = {}) => Object.assign(document.createElement(tag), properties);

export async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(6000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// Text only ever goes in as text. It is left alone when unchanged, so that it can be selected.
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Gives `parent` as many children as there are items, and keeps those that it has, so that a tap is not lost.
export function fill(parent, items, create, draw) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(create());
  items.forEach((item, index) => draw(parent.children[index], item, index));
}

export const fromTemplate = (id) => document.getElementById(id).content.cloneNode(true);
export const outside = (value, [low, high]) => known(value) && (value < low || value > high);
