// The history section: a period's charts, energy and faults, or how the cells have aged.
import { drawAgeing, follow } from "./ageing.js";
import { chart } from "./charts.js";
import { byId, fill, fixed, get, lasting, make, minute, moment, percent, scaled, second, write } from "./format.js";

const SPANS_S = { "10min": 600, hour: 3600, day: 86400 };
const REFRESH_S = { "10min": 2, hour: 6, today: 20, day: 20, years: 600 };
const SHORTEST_S = 120;

let span = "10min";
let untilS = null; // null follows the present
let presentS = Date.now() / 1000; // on the monitor's clock, once it has answered
let shown = null;
let asked = { path: null, ms: 0 };

function path() {
  if (span === "years") return "history/cells";
  if (span === "today") return `history/day?from_s=${new Date(1000 * presentS).setHours(0, 0, 0, 0) / 1000}`;
  return `history/${span}${untilS ? `?until_s=${Math.round(untilS)}` : ""}`;
}

function drawCharts(history) {
  // A history that is younger than its span fills the chart.
  const from = Math.max(history.from_s, Math.min(history.oldest_s ?? 0, history.until_s - SHORTEST_S));
  const axis = { times: history.time_s, range: [from, history.until_s], gap: history.gap_s, tick: minute, when: second };
  chart("power-chart", axis, {
    curve: history.power_w,
    dashed: history.request_w,
    band: [history.power_w.map(() => 0), history.power_w],
    label: (watts) => (Math.abs(watts) < 1000 ? fixed(watts, 0, "W") : fixed(watts / 1000, watts % 1000 ? 1 : 0, "kW")),
    reading: (watts) => scaled(watts, "W"),
    finest: 1,
  });
  chart("soc-chart", axis, {
    curve: history.soc,
    band: [history.lowest_soc, history.highest_soc],
    label: (soc) => percent(soc, 0),
    reading: percent,
    finest: 0.01,
  });
  const inUnit = (unit) => ({ label: (value) => fixed(value, 0, unit), reading: (value) => fixed(value, 1, unit), finest: 1 });
  chart("voltage-chart", axis, { curve: history.voltage_v, ...inUnit("V") });
  chart("temperature-chart", axis, {
    curve: history.highest_temperature_c,
    band: [history.lowest_temperature_c, history.highest_temperature_c],
    ...inUnit("°C"),
  });
}

// The times are those of the first and last readings, which an outage may have kept from the period's ends.
function energy({ energy: passed, now_s: nowS, gap_s: gap }) {
  if (!passed) return "No readings in this period.";
  const [from, until] = [passed.from_s, passed.until_s].map((time) => moment(time, nowS, minute));
  const period = !untilS && nowS - passed.until_s <= gap ? `since ${from}` : `from ${from} to ${until}`;
  return `Charged ${scaled(1000 * passed.charged_kwh, "Wh")} and discharged ${scaled(1000 * passed.discharged_kwh, "Wh")} ${period}`;
}

function drawEvents({ events, event_count: count, now_s: nowS }) {
  const line = () => {
    const item = make("li");
    item.append(make("b"), " ", make("span"));
    return item;
  };
  fill(byId("events"), events, line, (item, event) => {
    const lasted = `${event.exact ? "" : "at least "}${lasting(event.seen_s - event.began_s)}${event.active ? " so far" : ""}`;
    item.className = event.reaction;
    write(item.firstChild, `${moment(event.began_s, nowS)}, ${event.times > 1 ? `${event.times} times in` : "for"} ${lasted}:`);
    write(item.lastChild, event.happened);
  });
  write(byId("more-events"), count > events.length ? `And ${count - events.length} earlier ones.` : count ? "" : "No faults in this period.");
}

function draw() {
  if (!shown) return;
  byId("recent").hidden = span === "years";
  byId("ageing").hidden = span !== "years";
  write(byId("period"), untilS ? `up to ${moment(untilS, shown.now_s, minute)}` : "");
  if (span === "years") return drawAgeing(shown);
  byId("earlier").disabled = !(span in SPANS_S && shown.oldest_s && shown.oldest_s < shown.from_s);
  byId("later").disabled = !untilS;
  write(byId("energy"), energy(shown));
  drawCharts(shown);
  drawEvents(shown);
}

export async function refreshHistory() {
  const wanted = path();
  if (wanted === asked.path && Math.abs(Date.now() - asked.ms) < 1000 * REFRESH_S[span]) return;
  const answer = await get(wanted);
  if (wanted !== path()) return;
  [shown, asked, presentS] = [answer, { path: wanted, ms: Date.now() }, answer.now_s ?? presentS];
  draw();
}

function choose(chosen, until = null) {
  [span, untilS, shown, asked] = [chosen, until, null, { path: null }];
  for (const button of byId("spans").children) button.setAttribute("aria-pressed", button.value === span);
  return refreshHistory().catch((error) => console.warn(error));
}

export async function showAgeing(number) {
  follow(number);
  await choose("years");
  byId("history").scrollIntoView();
}

function move(spans) {
  if (!shown) return;
  const until = shown.until_s + spans * SPANS_S[span];
  choose(span, until < shown.now_s - SPANS_S[span] / 2 ? until : null);
}

for (const button of byId("spans").children) button.addEventListener("click", () => choose(button.value));
byId("earlier").addEventListener("click", () => move(-1));
byId("later").addEventListener("click", () => move(1));
for (const name of ["resize", "redraw-history"]) addEventListener(name, draw);
