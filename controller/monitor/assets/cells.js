// The string. A short one is drawn as it is wired, and a long one as a map that is shaded by the list's order.
import { drawDetails, showCell } from "./details.js";
import { byId, fill, fixed, fromTemplate, known, outside, write } from "./format.js";
import { drawList, order } from "./list.js";
import { classes, drawMarks, EXTREMES, extremesOf, measured, MEASURES } from "./measures.js";

const MANY = 48;
const LEVEL_WIDTH = 44;
const list = byId("cells");

// Rows of even length, or of a round number when there are many.
function columns(count) {
  if (count > MANY) return list.clientWidth < 640 ? 10 : 20;
  const most = Math.max(1, Math.floor(list.clientWidth / (list.clientWidth < 600 ? 84 : 104)));
  return Math.ceil(count / Math.ceil(count / most));
}

function drawWired(item, cells, i, limits) {
  const part = (name) => item.querySelector(`.${name}`);
  part("level").setAttribute("width", LEVEL_WIDTH * Math.min(1, Math.max(0, cells.soc[i] ?? 0)));
  write(part("soc"), measured("soc", cells.soc[i]));
  write(part("volts"), measured("voltage_v", cells.voltage_v[i]));
  write(part("capacity"), measured("capacity_ah", cells.capacity_ah[i]));
  write(part("celsius"), fixed(cells.temperature_c[i], 0, "°C"));
  part("volts").classList.toggle("outside", outside(cells.voltage_v[i], limits.cell_voltage_v));
  part("celsius").classList.toggle("outside", outside(cells.temperature_c[i], limits.temperature_c));
}

// From 0 for the best cell to 1 for the worst.
function shades(cells) {
  const key = order.key in MEASURES ? order.key : "soc";
  const values = cells[key].filter(known);
  const ends = [Math.min(...values), Math.max(...values)];
  const [best, worst] = MEASURES[key].worst > 0 ? ends : ends.reverse();
  const range = `${MEASURES[key].name} is shaded from ${measured(key, best)} to ${measured(key, worst)}, the bluest.`;
  write(byId("shading"), values.length ? `${range} Sort the list to change that. A dashed cell is bypassed.` : "");
  return cells[key].map((value) => (known(value) ? (value - best) / (worst - best || 1) : 0));
}

function drawExtremes({ cells, values }) {
  const named = EXTREMES.filter(({ key }) => known(values[key]));
  fill(byId("extremes"), named, () => fromTemplate("extreme"), (button, extreme) => {
    const number = values[extreme.key];
    button.dataset.cell = number;
    drawMarks(button.querySelector(".marks"), [extreme]);
    write(button.querySelector(".title"), extreme.title);
    write(button.querySelector("b"), `Cell ${number}`);
    write(button.querySelector(".value"), measured(extreme.measure, cells[extreme.measure][number - 1]));
  });
}

export function drawCells(step, limits) {
  const { cells, values } = step;
  const count = cells.engaged.length;
  const many = count > MANY;
  if (many !== document.body.classList.contains("many")) {
    document.body.classList.toggle("many", many);
    byId("list").open = many;
    list.replaceChildren();
  }
  list.style.setProperty("--columns", columns(count));
  list.classList.toggle("connected", step.contactor_closed);
  write(byId("count"), count ? `${values.engaged_cells} of ${count} cells engaged` : "");
  const shade = many && shades(cells);
  fill(list, cells.engaged, () => fromTemplate(many ? "square" : "cell"), (item, _, i) => {
    item.className = classes(step, i);
    item.dataset.cell = i + 1;
    write(item.querySelector(".number"), `${i + 1}`);
    drawMarks(item.querySelector(".marks"), extremesOf(step, i));
    if (many) item.style.setProperty("--shade", shade[i].toFixed(2));
    else drawWired(item, cells, i, limits);
  });
  drawExtremes(step);
  drawList(step, limits);
  drawDetails(step);
}

byId("string").addEventListener("click", ({ target }) => {
  const number = target.closest("[data-cell]")?.dataset.cell;
  if (number) showCell(Number(number));
});
