// One cell's capacity and resistance over the years, against all the others.
import { chart } from "./charts.js";
import { byId, date, fill, known, make, write } from "./format.js";
import { measured, MEASURES } from "./measures.js";

const DAY_S = 86400;
const CHARTS = { capacity_ah: "capacity-chart", resistance_ohm: "resistance-chart" };
let followed = null;

export function follow(number) {
  followed = number;
}

function weakest(capacities) {
  return capacities.indexOf(Math.min(...capacities.filter(known))) + 1 || 1;
}

function change(key, curve, times) {
  const [first, last] = [curve.findIndex(known), curve.findLastIndex(known)];
  if (first < 0) return "";
  const before = first < last ? `, from ${measured(key, curve[first])} on ${date(times[first])}` : "";
  return `${MEASURES[key].name} ${measured(key, curve[last])}${before}.`;
}

export function drawAgeing(table) {
  const times = table.time_s;
  const newest = table.capacity_ah.at(-1) ?? [];
  const number = followed && followed <= newest.length ? followed : weakest(newest);
  fill(byId("followed"), newest, () => make("option"), (option, _, i) => write(Object.assign(option, { value: i + 1 }), `Cell ${i + 1}`));
  byId("followed").value = number;
  const range = [Math.min(times[0], times.at(-1) - DAY_S), times.at(-1)];
  const axis = { times, range, ticks: range, gap: Infinity, tick: date, when: date };
  const changes = Object.entries(CHARTS).map(([key, id]) => {
    const days = table[key].map((cells) => cells.filter(known).sort((a, b) => a - b));
    const curve = table[key].map((cells) => cells[number - 1]);
    chart(id, axis, {
      curve,
      dashed: days.map((cells) => cells[cells.length >> 1]),
      band: [days.map((cells) => cells[0]), days.map((cells) => cells.at(-1))],
      label: (value) => `${Number((MEASURES[key].scale * value).toPrecision(4))}\u00a0${MEASURES[key].unit}`,
      reading: (value) => measured(key, value),
      finest: 0.005 * (curve.findLast(known) || 1),
      absent: key === "resistance_ohm" ? "Known only where packrank estimates the SOC" : undefined,
    });
    return change(key, curve, times);
  });
  write(byId("change"), changes.join(" ").trim());
}

byId("followed").addEventListener("change", ({ target }) => {
  follow(Number(target.value));
  dispatchEvent(new Event("redraw-history"));
});
