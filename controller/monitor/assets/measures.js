// What is shown of each cell. The drawing, the list and a cell's details all take it from here.
import { fixed, known, make, write } from "./format.js";

// `worst` is the end that sorts first: -1 for the lowest value, and 1 for the highest.
export const MEASURES = {
  soc: { name: "SOC", unit: "%", scale: 100, decimals: () => 1, worst: -1 },
  voltage_v: { name: "Voltage", unit: "V", scale: 1, decimals: () => 3, worst: -1 },
  capacity_ah: { name: "Capacity", unit: "Ah", scale: 1, decimals: (ah) => (ah < 10 ? 2 : 1), worst: -1 },
  temperature_c: { name: "Temperature", short: "Temp.", unit: "°C", scale: 1, decimals: () => 1, worst: 1 },
  resistance_ohm: { name: "Resistance", short: "Resist.", unit: "mΩ", scale: 1000, decimals: (m) => (m < 1 ? 3 : m < 10 ? 2 : 1), worst: 1 },
};

export const EXTREMES = [
  { key: "weakest_cell", title: "Weakest", measure: "capacity_ah" },
  { key: "hottest_cell", title: "Hottest", measure: "temperature_c" },
  { key: "emptiest_cell", title: "Emptiest", measure: "soc" },
];

export function measured(key, value, withUnit = true) {
  const { unit, scale, decimals } = MEASURES[key];
  return known(value) ? fixed(scale * value, decimals(scale * value), withUnit ? unit : "") : "–";
}

export const extremesOf = (step, index) => EXTREMES.filter(({ key }) => step.values[key] === index + 1);

export function drawMarks(element, extremes) {
  const letters = extremes.map(({ title }) => title[0]).join("");
  if (element.textContent === letters) return;
  element.replaceChildren(...extremes.map(({ title }) => make("i", { className: title.toLowerCase(), title })));
  [...letters].forEach((letter, index) => write(element.children[index], letter));
}

// An empty or full cell rests as any other does, so only an operator or its temperature keeps a cell out.
export function classes({ cells, out }, index) {
  if (cells.engaged[index]) return "engaged";
  if (cells.lost[index]) return "bypassed lost";
  return cells.excluded[index] || out[index + 1]?.endsWith("carry current") ? "bypassed excluded" : "bypassed";
}
