// A chart against the clock. A time with no readings stays empty, and a tap reads a value off.
import { byId, known } from "./format.js";

const MARGIN = { left: 58, right: 6, top: 18, bottom: 20 };
const STEPS_S = [60, 120, 300, 600, 1200, 1800, 3600, 7200, 10800, 21600, 43200];
const LABEL_WIDTH = 56;
let pointedS = null;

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

// Round times on the local clock.
function clockTicks([from, until], width) {
  const step = STEPS_S.find((each) => (until - from) / each <= width / LABEL_WIDTH);
  const offset = 60 * new Date(1000 * until).getTimezoneOffset();
  const first = Math.ceil((from - offset) / step) * step + offset;
  return Array.from({ length: Math.floor((until - first) / step) + 1 }, (_, i) => first + i * step);
}

// The indices of each unbroken stretch of `values`.
function stretches(values, times, longestGap) {
  const found = [];
  values.forEach((value, i) => {
    if (!known(value)) return;
    if (!known(values[i - 1]) || times[i] - times[i - 1] > longestGap) found.push([]);
    found.at(-1).push(i);
  });
  return found;
}

// `axis` has the `times`, their `range`, the longest `gap` that a line crosses, and how to write a time.
export function chart(id, axis, series) {
  const { curve, dashed = [], band = [[], []], label, reading = label, finest } = series;
  const { times, range, gap } = axis;
  const svg = byId(id);
  const { width, height } = svg.getBoundingClientRect();
  svg.replaceChildren();
  if (!curve.some(known)) {
    add(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, series.absent ?? "No readings");
    return;
  }
  const levels = ticks([curve, dashed, ...band].flat().filter(known), finest);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => MARGIN.left + ((right - MARGIN.left) * (time - range[0])) / (range[1] - range[0]);
  const y = (value) => bottom - ((bottom - MARGIN.top) * (value - levels[0])) / (levels.at(-1) - levels[0]);
  const points = (values, indices) => indices.map((i) => `${x(times[i]).toFixed(1)} ${y(values[i]).toFixed(1)}`);
  const paths = (values, outline) => stretches(values, times, gap).map(outline).join("");
  for (const level of levels) {
    add(svg, "path", { class: "grid", d: `M${MARGIN.left} ${y(level)}H${right}` });
    add(svg, "text", { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" }, label(level));
  }
  for (const time of axis.ticks ?? clockTicks(range, right - MARGIN.left)) {
    const anchor = axis.ticks ? (time === range[0] ? "start" : "end") : "middle";
    if (axis.ticks || x(time) < width - 18) add(svg, "text", { x: x(time), y: height - 4, "text-anchor": anchor }, axis.tick(time));
    add(svg, "path", { class: "grid", d: `M${x(time)} ${MARGIN.top}V${bottom}` });
  }
  const area = (run) => `M${[...points(band[1], run), ...points(band[0], run).reverse()].join("L")}Z`;
  add(svg, "path", { class: "band", d: paths(band[1], area) });
  for (const [name, values] of [["dashed", dashed], ["curve", curve]]) {
    add(svg, "path", { class: name, d: paths(values, (run) => `M${points(values, run).join("L")}h0`) });
  }
  if (known(pointedS) && range[0] <= pointedS && pointedS <= range[1]) {
    const i = times.reduce((best, time, each) => (Math.abs(time - pointedS) < Math.abs(times[best] - pointedS) ? each : best), 0);
    add(svg, "path", { class: "cursor", d: `M${x(times[i])} ${MARGIN.top}V${bottom}` });
    const words = `${axis.when(times[i])}: ${known(curve[i]) ? reading(curve[i]) : "no reading"}`;
    add(svg, "text", { class: "readout", x: right, y: 12, "text-anchor": "end" }, words);
  }
  svg.onclick = ({ clientX }) => {
    const share = (clientX - svg.getBoundingClientRect().left - MARGIN.left) / (right - MARGIN.left);
    pointedS = range[0] + share * (range[1] - range[0]);
    dispatchEvent(new Event("redraw-history"));
  };
}
