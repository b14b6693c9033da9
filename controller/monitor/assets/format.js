// Numbers as operators read them. One that is not known is a dash.

export const known = (value) => value !== null && value !== undefined;

export function fixed(value, decimals, unit) {
  if (!known(value)) return "–";
  const digits = Math.abs(value).toFixed(decimals);
  return `${value < 0 && Number(digits) ? "−" : ""}${digits}\u00a0${unit}`;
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

// Text only ever goes in as text. It is left alone when unchanged, so that it can be selected.
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export const fromTemplate = (id) => document.getElementById(id).content.cloneNode(true);
export const outside = (value, [low, high]) => known(value) && (value < low || value > high);
