// The cells as a table. A tap on a heading sorts it with the worst cell first, and a second tap turns it round.
import { byId, fill, known, make, outside, write } from "./format.js";
import { classes, drawMarks, EXTREMES, extremesOf, measured, MEASURES } from "./measures.js";

const FIRST_ROWS = 10;
const FEW = 24;
const COLUMNS = { number: { name: "Cell", unit: "", worst: -1 }, ...MEASURES };

export const order = { key: "capacity_ah", sign: -1 };
let all = false;

const changed = () => dispatchEvent(new Event("redraw"));

// By the values as they are written, so that rows do not swap for a difference that nobody can see.
// Among equals, the cell that is named as the weakest, hottest or emptiest counts as the worst.
function sorted({ cells, values: pack }) {
  const named = pack[EXTREMES.find(({ measure }) => measure === order.key)?.key] - 1;
  const worse = (a, b) => order.sign * COLUMNS[order.key].worst * ((b === named) - (a === named));
  const shown = (value) => (known(value) ? Number(measured(order.key, value, false).replace("−", "-")) : null);
  const values = order.key in MEASURES ? cells[order.key].map(shown) : cells.engaged.map((_, index) => index);
  return [...values.keys()].sort(
    (a, b) => known(values[b]) - known(values[a]) || order.sign * (values[b] - values[a]) || worse(a, b) || a - b,
  );
}

function heading() {
  const cell = make("th");
  cell.append(make("button"));
  cell.firstChild.append(make("span"), make("small"));
  return cell;
}

function row() {
  const line = make("tr");
  line.append(make("th"), ...Object.keys(MEASURES).map(() => make("td")));
  line.firstChild.append(make("button"), make("span", { className: "marks" }));
  return line;
}

export function drawList(step, limits) {
  if (!byId("list").open) return;
  const { cells } = step;
  const unknown = (key) => key in MEASURES && !cells[key].some(known);
  fill(document.querySelector("#list thead tr"), Object.entries(COLUMNS), heading, (cell, [key, column]) => {
    const arrow = key !== order.key ? "" : order.sign < 0 ? "▲" : "▼";
    cell.dataset.key = key;
    cell.hidden = unknown(key);
    cell.ariaSort = arrow ? (order.sign < 0 ? "ascending" : "descending") : null;
    write(cell.querySelector("span"), column.short ?? column.name);
    write(cell.querySelector("small"), `${column.unit} ${arrow}`);
  });
  const indices = sorted(step);
  const short = indices.length > FEW && !all;
  const windows = { voltage_v: limits.cell_voltage_v, temperature_c: limits.temperature_c };
  fill(document.querySelector("#list tbody"), short ? indices.slice(0, FIRST_ROWS) : indices, row, (line, i) => {
    line.className = classes(step, i);
    line.dataset.cell = i + 1;
    write(line.querySelector("button"), `${i + 1}`);
    drawMarks(line.querySelector(".marks"), extremesOf(step, i));
    Object.keys(MEASURES).forEach((key, column) => {
      const cell = line.children[column + 1];
      cell.hidden = unknown(key);
      cell.classList.toggle("outside", key in windows && outside(cells[key][i], windows[key]));
      write(cell, measured(key, cells[key][i], false));
    });
  });
  byId("all").hidden = indices.length <= FEW;
  write(byId("all"), all ? `Show the first ${FIRST_ROWS}` : `Show all ${indices.length} cells`);
}

document.querySelector("#list thead").addEventListener("click", ({ target }) => {
  const key = target.closest("th")?.dataset.key;
  if (!key) return;
  Object.assign(order, { key, sign: key === order.key ? -order.sign : COLUMNS[key].worst });
  changed();
});
byId("all").addEventListener("click", () => {
  all = !all;
  changed();
});
byId("list").addEventListener("toggle", changed);
