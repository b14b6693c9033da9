// Asks the monitor for the present state, draws it, and says so whenever it is not the present.
import { drawCells } from "./cells.js";
import { drawHistory } from "./charts.js";
import { duration, fromTemplate, scaled, write } from "./format.js";
import { drawTiles } from "./tiles.js";

const POLL_MS = 500;
const HISTORY_MS = 2000;
const SILENCE_MS = 3000;
const STATES = {
  starting: "Starting",
  standby: "Standby",
  precharge: "Connecting",
  running: "Running",
  degraded: "Running, degraded",
  fault: "Stopped by a fault",
};

const byId = (id) => document.getElementById(id);
let state = null;
let heardMs = Date.now(); // the wall clock, as the page's own stands still while a phone sleeps
let unreachable = false;
let span = "10min";

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(2 * SILENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function drawFaults(faults) {
  const list = byId("faults");
  const names = faults.map((fault) => `${fault.origin}/${fault.name}`).join();
  if (list.dataset.names === names) return;
  list.dataset.names = names;
  list.replaceChildren(...faults.map(() => fromTemplate("fault")));
  faults.forEach((fault, index) => {
    const item = list.children[index];
    item.className = fault.reaction;
    write(item.querySelector("b"), fault.happened);
    write(item.querySelector("code"), fault.name);
    const words = fault.do.split("`").map((text, place) =>
      place % 2 ? Object.assign(document.createElement("code"), { textContent: text }) : text,
    );
    item.querySelector(".do").append(...words);
  });
}

function drawEvents(events) {
  const items = events.map(({ age_s: age, reaction, happened }) =>
    Object.assign(document.createElement("li"), { className: reaction, textContent: `${duration(age)} ago: ${happened}` }),
  );
  byId("events").replaceChildren(...items);
}

function totals({ energy, step }) {
  const parts = [
    `Charged ${scaled(1000 * energy.charged_kwh, "Wh")}`,
    `discharged ${scaled(1000 * energy.discharged_kwh, "Wh")}`,
  ];
  if (step?.deadline_misses) parts.push(`deadlines missed: ${step.deadline_misses}`);
  if (step?.recorder?.error) parts.push(`not recording: ${step.recorder.error}`);
  return parts.join(" · ");
}

function draw() {
  const { step, limits } = state;
  write(byId("name"), state.name);
  write(byId("totals"), totals(state));
  document.querySelector("main").hidden = !step?.cells.engaged.length;
  if (!step) return;
  const disabled = step.state === "standby" && !step.enabled;
  write(byId("state"), (STATES[step.state] ?? step.state) + (disabled ? ", not enabled" : ""));
  byId("state").className = `pill ${step.state in STATES ? step.state : ""}`;
  drawFaults(step.faults);
  const found = step.findings.slice(0, 5).map(({ text }) => Object.assign(document.createElement("li"), { textContent: text }));
  byId("findings").replaceChildren(...found);
  drawEvents(state.events);
  drawTiles(step, limits, state.load_leads);
  drawCells(step, limits);
}

// It runs on a timer of its own, so it needs no answer from anyone to raise the alarm.
function judgeAge() {
  const silentMs = Date.now() - heardMs;
  const silent = unreachable || silentMs > SILENCE_MS;
  const dead = silent ? "The monitor does not answer" : state?.trouble && `No word from the service (${state.trouble})`;
  const age = state?.step ? ` Shown is the state of ${duration(state.age_s + silentMs / 1000)} ago.` : "";
  const warning = dead ? `Not live. ${dead}.${age}` : state?.step?.doubt ? `${state.step.doubt}.` : "";
  write(byId("old"), warning);
  byId("old").hidden = !warning;
  document.body.classList.toggle("old", Boolean(warning));
  document.body.classList.toggle("dead", Boolean(dead));
  write(byId("pulse"), warning ? "not live" : state?.step ? "live" : "");
  document.title = [warning ? "Not live" : byId("state").textContent, state?.name ?? "packrank"].join(" · ");
}

async function refresh() {
  try {
    const before = state?.step?.time_s;
    state = await get("state");
    if (before === undefined || state.step?.time_s !== before) draw();
    [heardMs, unreachable] = [Date.now(), false];
  } catch (error) {
    unreachable = true;
    throw error;
  } finally {
    judgeAge();
  }
}

async function refreshHistory() {
  drawHistory(await get(`history/${span}`), state?.step?.period_s ?? 1);
}

async function repeat(action, everyMs) {
  for (;;) {
    await action().catch((error) => console.warn(error));
    await new Promise((resolve) => setTimeout(resolve, everyMs));
  }
}

for (const button of byId("spans").children) {
  button.addEventListener("click", () => {
    span = button.value;
    for (const each of byId("spans").children) each.setAttribute("aria-pressed", each === button);
    refreshHistory();
  });
}
addEventListener("resize", () => state && draw());
document.addEventListener("visibilitychange", judgeAge);
setInterval(judgeAge, POLL_MS);
repeat(refresh, POLL_MS);
repeat(refreshHistory, HISTORY_MS);
