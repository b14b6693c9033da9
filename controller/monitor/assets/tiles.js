// The row of headline readings, each against its limits.
import { fixed, fromTemplate, known, outside, percent, scaled, write } from "./format.js";

const SOURCES = { operator: "an operator", can: "the CAN bus", file: "the power file" };

// The gauge spans `range`, is filled over `filled`, and has a tick at `mark`. Outside `allowed` it is hatched.
function tile(id, { reading, word = "", range, ends, filled, mark, allowed = [-Infinity, Infinity], note, tone = "" }) {
  const section = document.getElementById(id);
  if (!section.querySelector(".gauge")) section.append(fromTemplate("tile"));
  const part = (selector) => section.querySelector(selector);
  const place = (value) => 100 * Math.min(1, Math.max(0, (value - range[0]) / (range[1] - range[0] || 1)));
  write(part(".reading b"), reading);
  write(part(".reading span"), word);
  write(part(".note"), note);
  ends.forEach((text, index) => write(part(".ends").children[index], text));
  const [from, to] = filled.map(place).sort((a, b) => a - b);
  Object.assign(part(".fill").style, { left: `${from}%`, width: `${to - from}%` });
  part(".fill").hidden = !filled.every(known);
  part(".mark").hidden = !known(mark);
  part(".mark").style.left = `${place(mark)}%`;
  part(".below").style.width = `${place(allowed[0])}%`;
  part(".above").style.width = `${100 - place(allowed[1])}%`;
  for (const name of ["charging", "held", "outside"]) section.classList.toggle(name, tone === name);
}

function request({ values, source, limited_by: limit }) {
  const asked = known(values.request_a) ? fixed(values.request_a, 2, "A") : scaled(values.request_w, "W");
  if (!source) return "No request.";
  const short = limit === "none" ? "" : `, ${scaled(values.shortfall_w, "W")} short`;
  return `${asked} asked by ${SOURCES[source] ?? source}${short}.`;
}

function between(low, high, decimals, unit) {
  return known(low) && known(high) ? `${fixed(low, decimals)} to ${fixed(high, decimals, unit)}` : "–";
}

export function drawTiles(step, limits, loadLeads) {
  const { values: v, contactor_closed: closed } = step;
  const idle = !closed || Math.abs(v.current_a) < 0.002 * Math.max(...limits.current_a.map(Math.abs));
  const charging = !idle && v.current_a < 0 ? "charging" : "";
  const serving = ["running", "degraded"].includes(step.state) && known(v.discharge_limit_a);
  const slowed = step.holds.filter((hold) => !hold.stopped).map((hold) => hold.happened);
  tile("power", {
    reading: scaled(known(v.power_w) ? Math.abs(v.power_w) : null, "W"),
    word: closed ? (idle ? "idle" : charging || "discharging") : "disconnected",
    range: [-v.available_charge_w, v.available_discharge_w],
    ends: [`can take ${scaled(v.available_charge_w, "W")}`, `can give ${scaled(v.available_discharge_w, "W")}`],
    filled: [0, v.power_w],
    mark: step.source && closed ? v.request_w : null,
    note: [loadLeads ? "The load sets the current." : request(step), ...slowed].join(" "),
    tone: step.source && step.limited_by !== "none" ? "held" : charging,
  });
  const sigmas = step.cells.soc_sigma.filter((sigma, index) => known(sigma) && !step.cells.lost[index]);
  tile("soc", {
    reading: percent(v.soc),
    word: sigmas.length ? `±\u00a0${(100 * Math.max(...sigmas)).toFixed(1)}` : "",
    range: limits.soc,
    ends: limits.soc.map((limit) => percent(limit, 0)),
    filled: [0, v.soc],
    note: known(v.soc_spread) ? `Cells within ${fixed(100 * v.soc_spread, 1, "points")}` : "",
  });
  const volts = serving && loadLeads ? [v.low_limit_v, v.high_limit_v] : limits.pack_voltage_v;
  tile("voltage", {
    reading: fixed(v.voltage_v, 1, "V"),
    range: volts,
    ends: volts.map((limit) => fixed(limit, 1, "V")),
    filled: [0, v.voltage_v],
    note: `Cells ${between(v.lowest_cell_v, v.highest_cell_v, 3, "V")}`,
    tone: closed && outside(v.voltage_v, limits.pack_voltage_v) ? "outside" : "",
  });
  const amperes = serving ? [-v.charge_limit_a, v.discharge_limit_a] : limits.current_a;
  tile("current", {
    reading: fixed(v.current_a, Math.abs(v.current_a) < 100 ? 2 : 0, "A"),
    range: amperes,
    ends: amperes.map((limit) => fixed(limit, 1, "A")),
    filled: [0, v.current_a],
    note: `Contactor ${closed ? "closed" : "open"}`,
    tone: outside(v.current_a, limits.current_a) ? "outside" : charging,
  });
  const celsius = [v.lowest_temperature_c, v.highest_temperature_c];
  const charge = limits.charge_temperature_c;
  const narrower = charge.some((limit, index) => limit !== limits.temperature_c[index]);
  const cold = known(celsius[0]) && celsius[0] - charge[0] < Math.min(5, charge[1] - celsius[1]);
  const passes = (window) => celsius.some((value) => outside(value, window));
  write(document.querySelector("#temperature h2"), cold ? "Coldest cell" : "Hottest cell");
  tile("temperature", {
    reading: fixed(celsius[cold ? 0 : 1], 1, "°C"),
    range: limits.temperature_c,
    ends: limits.temperature_c.map((limit) => fixed(limit, 0, "°C")),
    filled: celsius,
    allowed: charge,
    note:
      `${cold ? "Hottest" : "Coldest"} ${fixed(celsius[cold ? 1 : 0], 1, "°C")}` +
      (narrower ? `. Charges from ${between(...charge, 0, "°C")}` : ""),
    tone: passes(limits.temperature_c) ? "outside" : passes(charge) ? "held" : "",
  });
}
