// One cell, in a sheet that stays live while it is open.
import { byId, fill, known, make, percent, write } from "./format.js";
import { showAgeing } from "./history.js";
import { extremesOf, measured, MEASURES } from "./measures.js";

const sheet = byId("cell-details");
let number = null;
let last = null;

function words(step, index) {
  const reason = step.out[number];
  const place = step.cells.engaged[index] ? "In the string" : "Bypassed";
  const titles = extremesOf(step, index).map(({ title }) => `the ${title.toLowerCase()}`);
  return [
    reason ? `${place}: it is ${reason}.` : `${place}.`,
    titles.length ? `It is ${new Intl.ListFormat("en-GB").format(titles)} cell.` : "",
    ...step.findings.filter(({ cell }) => cell === number).map(({ text }) => text),
  ].filter(Boolean).join(" ");
}

export function drawDetails(step) {
  last = step;
  if (!sheet.open) return;
  const { cells } = step;
  const index = number - 1;
  const extras = {
    soc: known(cells.soc_sigma[index]) ? ` ± ${percent(cells.soc_sigma[index])}` : "",
    capacity_ah: known(cells.soh[index]) ? `, ${percent(cells.soh[index])} of its rating` : "",
  };
  const texts = Object.entries(MEASURES)
    .filter(([key]) => cells[key].some(known))
    .map(([key, { name }]) => [name, measured(key, cells[key][index]) + (extras[key] ?? "")]);
  const pair = () => {
    const group = make("div");
    group.append(make("dt"), make("dd"));
    return group;
  };
  write(byId("cell-title"), `Cell ${number}`);
  write(byId("cell-words"), words(step, index));
  fill(sheet.querySelector("dl"), texts, pair, (group, both) => both.forEach((text, i) => write(group.children[i], text)));
}

export function showCell(chosen) {
  number = chosen;
  if (!sheet.open) sheet.show();
  drawDetails(last);
}

byId("close").addEventListener("click", () => sheet.close());
addEventListener("keydown", ({ key }) => key === "Escape" && sheet.close());
byId("cell-ageing").addEventListener("click", () => {
  sheet.close();
  showAgeing(number);
});
