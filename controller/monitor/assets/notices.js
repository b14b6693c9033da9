// What needs the owner's attention, in words: faults, then findings, then whatever else holds the pack back.
import { byId, fill, fromTemplate, known, lasting, make, moment, write } from "./format.js";

const FINDINGS_SPELT_OUT = 2;

function ofFindings(findings) {
  const sort = ({ kind, outside_limit: urgent }) => `${kind} ${urgent}`;
  return [...new Set(findings.map(sort))].flatMap((each) => {
    const alike = findings.filter((finding) => sort(finding) === each);
    const others = alike.slice(FINDINGS_SPELT_OUT).map(({ cell }) => cell).filter(known).sort((a, b) => a - b);
    const listed = others.length > 12 ? `${others.length} more cells` : `cell${others.length > 1 ? "s" : ""} ${others.join(", ")}`;
    return alike.slice(0, FINDINGS_SPELT_OUT).map(({ text, outside_limit: urgent }, index) => {
      const [, happened, rest] = text.match(/^(.*?\.)\s(.*)$/s) ?? [, text, ""];
      const also = others.length && index === FINDINGS_SPELT_OUT - 1 ? ` The same goes for ${listed}.` : "";
      return { tone: urgent ? "stop" : "warn", happened, do: rest + also };
    });
  });
}

function ofFault(fault, nowS) {
  const began = known(fault.began_s) && moment(fault.began_s, nowS);
  const since = began ? `, since ${began}${fault.exact ? "" : " or before"} (${lasting(nowS - fault.began_s)})` : "";
  return { ...fault, tone: fault.reaction, since: fault.name + since };
}

function all({ starting, step, now_s: nowS, age_s: age }) {
  if (starting) return [{ tone: "starting", happened: "Starting.", do: "Waiting for the first readings from the pack." }];
  if (!step) return [];
  return [
    ...step.faults.map((fault) => ofFault(fault, nowS - age)),
    ...ofFindings(step.findings),
    ...step.notes.map((note) => ({ ...note, tone: note.happened.startsWith("Full") ? "charging" : "warn" })),
  ];
}

export function drawNotices(state) {
  fill(byId("notices"), all(state), () => fromTemplate("notice"), (item, notice) => {
    item.className = notice.tone;
    write(item.querySelector("b"), notice.happened.replace(/(\d) (?=°C|%|V\b)/g, "$1\u00a0"));
    write(item.querySelector(".since"), notice.since ?? "");
    const advice = item.querySelector(".do");
    if (advice.dataset.text === notice.do) return;
    advice.dataset.text = notice.do;
    advice.replaceChildren(...notice.do.split("`").map((text, place) => (place % 2 ? make("code", { textContent: text }) : text)));
  });
}
