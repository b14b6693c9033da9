// Recent history. A time with no readings stays empty.
import { duration, fixed, known, percent, scaled } from "./format.js";

const MARGIN = { left: 52, right: 4, top: 10, bottom: 20 };
const SPANS_S = [60, 120, 240, 360, 600, 1800, 3600, 14400, 43200, 86400];

function add(svg, tag, attributes, text = "") {
  const element = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  svg.append(element);
}

// Round values that enclose `values`, at least `finest` apart.
function ticks(values, finest) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const rough = Math.max((high - low) / 4, finest);
  const step = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((s) => s >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.max(Math.ceil(high / step) - first, 1) + 1 }, (_, i) => (first + i) * step);
}

// The indices of each unbroken stretch of `values`.
function stretches(values, ages, longestGap) {
  const found = [];
  values.forEach((value, i) => {
    if (!known(value)) return;
    if (!known(values[i - 1]) || ages[i - 1] - ages[i] > longestGap) found.push([]);
    found.at(-1).push(i);
  });
  return found;
}

function chart(id, ages, longestGap, { curve, asked = [], band = [[], []], label, finest }) {
  const svg = document.getElementById(id);
  const { width, height } = svg.getBoundingClientRect();
  svg.replaceChildren();
  if (!curve.some(known)) return;
  const levels = ticks([curve, asked, ...band].flat().filter(known), finest);
  const span = SPANS_S.find((each) => each >= ages[0]) ?? ages[0];
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (age) => right - ((right - MARGIN.left) * age) / span;
  const y = (value) => bottom - ((bottom - MARGIN.top) * (value - levels[0])) / (levels.at(-1) - levels[0]);
  const points = (values, indices) => indices.map((i) => `${x(ages[i]).toFixed(1)} ${y(values[i]).toFixed(1)}`);
  const paths = (values, outline) => stretches(values, ages, longestGap).map(outline).join("");
  for (const level of levels) {
    add(svg, "path", { class: "grid", d: `M${MARGIN.left} ${y(level)}H${right}` });
    add(svg, "text", { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" }, label(level));
  }
  add(svg, "text", { x: MARGIN.left, y: height - 4 }, `${duration(span)} ago`);
  add(svg, "text", { x: right, y: height - 4, "text-anchor": "end" }, "now");
  const area = (run) => `M${[...points(band[1], run), ...points(band[0], run).reverse()].join("L")}Z`;
  add(svg, "path", { class: "band", d: paths(band[1], area) });
  for (const [name, values] of [["curve", curve], ["asked", asked]]) {
    add(svg, "path", { class: name, d: paths(values, (run) => `M${points(values, run).join("L")}h0`) });
  }
}

export function drawHistory(history, period) {
  const draw = (id, series) => chart(id, history.age_s, 2.5 * Math.max(history.interval_s, period), series);
  draw("power-chart", {
    curve: history.power_w,
    asked: history.request_w,
    band: [history.power_w.map(() => 0), history.power_w],
    label: (watts) => scaled(watts, "W").replace(/\.0+(?=\s)/, ""),
    finest: 1,
  });
  draw("soc-chart", {
    curve: history.soc,
    band: [history.lowest_soc, history.highest_soc],
    label: (soc) => percent(soc, 0),
    finest: 0.01,
  });
  draw("voltage-chart", { curve: history.voltage_v, label: (volts) => fixed(volts, 0, "V"), finest: 1 });
}
