// The string, drawn as it is wired: the current goes through each cell, or round it.
import { fixed, fromTemplate, known, outside, percent, write } from "./format.js";

const MANY = 48;
const LEVEL_WIDTH = 44;
const list = document.getElementById("cells");
const overview = document.getElementById("overview");

function build(count) {
  document.body.classList.toggle("many", count > MANY);
  list.replaceChildren(...Array.from({ length: count }, () => fromTemplate("cell")));
  overview.replaceChildren(...Array.from({ length: count }, () => document.createElement("i")));
}

// Rows of even length, or of a round number when there are many.
function columns(count) {
  const most = Math.max(1, Math.floor(list.clientWidth / (count > MANY ? 58 : list.clientWidth < 600 ? 84 : 104)));
  return count > MANY ? Math.max(Math.min(most, 5), most - (most % 5)) : Math.ceil(count / Math.ceil(count / most));
}

export function drawCells({ cells, values, contactor_closed: closed }, limits) {
  const count = cells.engaged.length;
  if (list.children.length !== count) build(count);
  list.style.setProperty("--columns", columns(count));
  list.classList.toggle("connected", closed);
  write(document.getElementById("count"), count ? `${values.engaged_cells} of ${count} cells engaged` : "");
  [...list.children].forEach((item, i) => {
    const part = (name) => item.querySelector(`.${name}`);
    const trouble = cells.lost[i] ? "lost" : cells.excluded[i] ? "excluded" : "";
    const position = cells.engaged[i] ? "engaged" : "bypassed";
    const level = Math.min(1, Math.max(0, cells.soc[i] ?? 0));
    const sigma = known(cells.soc_sigma[i]) ? ` ± ${percent(cells.soc_sigma[i])}` : "";
    const capacity = cells.capacity_ah[i];
    const bar = overview.children[i];
    item.className = bar.className = `${position} ${trouble}`.trim();
    item.title = bar.title =
      `Cell ${i + 1}: ${position}${trouble && `, ${trouble}`}\n` +
      `SOC ${percent(cells.soc[i])}${sigma}\nSOH ${percent(cells.soh[i])}`;
    bar.style.height = `${100 * level}%`;
    part("level").setAttribute("width", LEVEL_WIDTH * level);
    write(part("number"), `${i + 1}`);
    write(part("soc"), percent(cells.soc[i]));
    write(part("volts"), fixed(cells.voltage_v[i], 3, "V"));
    write(part("capacity"), fixed(capacity, capacity < 10 ? 2 : capacity < 100 ? 1 : 0, "Ah"));
    write(part("celsius"), fixed(cells.temperature_c[i], 0, "°C"));
    part("volts").classList.toggle("outside", outside(cells.voltage_v[i], limits.cell_voltage_v));
    part("celsius").classList.toggle("outside", outside(cells.temperature_c[i], limits.temperature_c));
  });
}
