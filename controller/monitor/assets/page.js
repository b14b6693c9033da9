// Asks the monitor for the present state, draws it, and says so whenever it is not the present.
import { drawCells } from "./cells.js";
import { byId, date, duration, get, scaled, write } from "./format.js";
import { refreshHistory } from "./history.js";
import { drawNotices } from "./notices.js";
import { drawTiles } from "./tiles.js";

const POLL_MS = 500;
const SILENCE_MS = 3000;
const STATES = {
  starting: "Starting",
  standby: "Standby",
  precharge: "Connecting",
  running: "Running",
  degraded: "Running, degraded",
  fault: "Stopped by a fault",
};

let state = null;
let heardMs = Date.now(); // the wall clock, as the page's own stands still while a phone sleeps
let unreachable = false;

function totals({ energy, step, history_error: unsaved }) {
  const [charged, discharged] = [energy.charged_kwh, energy.discharged_kwh].map((kwh) => scaled(1000 * kwh, "Wh"));
  const parts = [`${energy.since_s ? `Since ${date(energy.since_s)}` : "In all"}: charged ${charged}, discharged ${discharged}`];
  if (step?.deadline_misses) parts.push(`deadlines missed: ${step.deadline_misses}`);
  if (step?.recorder?.error) parts.push(`not recording: ${step.recorder.error}`);
  if (unsaved) parts.push(`the history is not being saved: ${unsaved}`);
  return parts.join(" · ");
}

// The words of the pill, and its colour. It is green only while nothing holds the pack back.
function headline({ starting, step }) {
  if (starting) return ["Starting", "starting"];
  if (!step) return ["No service", "standby"];
  const name = STATES[step.state] ?? step.state;
  if (step.state === "standby" && !step.enabled) return [`${name}, not enabled`, "standby"];
  if (!["running", "degraded"].includes(step.state)) return [name, step.state in STATES ? step.state : ""];
  const hold = step.holds.find(({ stopped }) => stopped);
  const urgent = step.findings.some((finding) => finding.outside_limit);
  if (hold) return [hold.title, urgent ? "stop" : hold.title === "Full" ? "charging" : "warn"];
  return urgent ? ["Running, outside a limit", "stop"] : [name, step.state];
}

function draw() {
  const { step, limits } = state;
  const [words, tone] = headline(state);
  write(byId("name"), state.name);
  write(byId("totals"), totals(state));
  write(byId("state"), words);
  byId("state").className = `pill ${tone}`;
  drawNotices(state);
  byId("present").hidden = !step?.cells.engaged.length;
  if (byId("present").hidden) return;
  drawTiles(step, limits, state.load_leads);
  drawCells(step, limits);
}

// It runs on a timer of its own, so it needs no answer from anyone to raise the alarm.
function judgeAge() {
  const silentMs = Date.now() - heardMs;
  const silent = unreachable || silentMs > SILENCE_MS;
  const starting = !silent && state?.starting;
  const dead = silent ? "The monitor does not answer" : state?.trouble && `No word from the service (${state.trouble.replaceAll("`", "")})`;
  const age = state?.step ? ` Shown is the state of ${duration(state.age_s + silentMs / 1000)} ago.` : "";
  const warning = starting ? "" : dead ? `Not live. ${dead}.${age}` : state?.step?.doubt ? `${state.step.doubt}.` : "";
  write(byId("old"), warning);
  byId("old").hidden = !warning;
  document.body.classList.toggle("old", Boolean(warning || starting));
  document.body.classList.toggle("dead", Boolean(dead && !starting));
  write(byId("pulse"), warning ? "not live" : state?.step && !starting ? "live" : "");
  document.title = [warning ? "Not live" : byId("state").textContent, state?.name ?? "packrank"].join(" · ");
}

async function refresh() {
  try {
    const before = state;
    state = await get("state");
    if (!before?.step || state.step?.time_s !== before.step.time_s || state.starting !== before.starting) draw();
    [heardMs, unreachable] = [Date.now(), false];
  } catch (error) {
    unreachable = true;
    throw error;
  } finally {
    judgeAge();
  }
}

async function repeat(action) {
  for (;;) {
    await action().catch((error) => console.warn(error));
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

for (const name of ["resize", "redraw"]) addEventListener(name, () => state && draw());
document.addEventListener("visibilitychange", judgeAge);
setInterval(judgeAge, POLL_MS);
repeat(refresh);
repeat(refreshHistory);
