"""Telling operators about a step: its telemetry, and a log line for whatever changed."""

from dataclasses import replace
from typing import Any

import numpy as np
import structlog

from controller.config import Config
from controller.control.step import Decision
from controller.gateway import Fault, Mode, Request, Step
from controller.gateway.account import CELL_READINGS, outcome, pack_summary
from controller.gateway.faults import DEGRADING, RULES, Reaction, flag_names
from controller.gateway.orders import order_to_dict
from controller.gateway.replacing import Result
from controller.mpc.plan import LIMITS
from firmware_bridge.findings import Finding
from firmware_bridge.summary import Alarm, Connection, PackSummary, Summariser

log = structlog.get_logger()

ALARMS = {
    Fault.LINK_DOWN: Alarm.COMMUNICATION,
    Fault.DATA_STALE: Alarm.COMMUNICATION,
    Fault.SECOND_CONTROLLER: Alarm.COMMUNICATION,
    Fault.CONNECT_TIMEOUT: Alarm.CONTACTOR,
    Fault.LOAD_OVERRUN: Alarm.DISCHARGE_CURRENT | Alarm.CHARGE_CURRENT,
}
"""Any other fault that stops the pack is `INTERNAL`, unless the node has given a cause."""
LIMIT_NAMES = np.array([limit.value for limit in LIMITS], object)
ENDS = {1: "full", -1: "empty"}


class Teller:
    """Adds to a step's telemetry all that rests on the configuration."""

    def __init__(self, config: Config) -> None:
        limits = config.limits
        self._summariser = Summariser(config)
        self._described_ohm = config.cell.per_cell(config.pack.cells)["r0_ohm"]
        self._constant: dict[str, Any] = {
            "load_leads": config.load.leads,
            "period_s": config.control.period_s,
            "deadline_s": config.control.deadline_s,
            "pack_limits": {
                "temperature_c": list(limits.temperature_c),
                "charge_temperature_c": list(limits.charge_window_c),
                "cell_voltage_v": list(limits.cell_voltage_v),
                "soc": list(limits.soc),
            },
        }

    def telemetry(self, step: Step) -> dict[str, Any]:
        telemetry = step_telemetry(step) | self._constant
        telemetry["summary"] = step_summary(step, self._summariser).to_dict()
        if learned := step.pack and step.pack.learned:
            telemetry["pack"] |= {
                "resistance_ohm": (learned.resistance * self._described_ohm).tolist(),
                "soh_sigma": learned.soh_sigma.tolist(),
                "wanted_end": [ENDS.get(end) for end in learned.wanted_end.tolist()],
            }
        return telemetry


def step_telemetry(step: Step) -> dict[str, Any]:
    pack = step.pack and pack_summary(step.pack) | {
        key: values.tolist()
        for key in (*CELL_READINGS, "soc_sigma")
        if (values := getattr(step.pack, key)) is not None
    }
    return {
        "step": step.number,
        "time_s": step.inputs.time_s,
        **outcome(step),
        **_why_limited(step.decision),
        "pack": pack,
        "findings": [finding.to_dict() for finding in step.findings],
        "replacements": [progress.to_dict() for progress in step.replacements],
        "data_age_s": step.data_age_s,
        "data_problem": step.data_problem,
    }


def _why_limited(decision: Decision | None) -> dict[str, Any]:
    if decision is None:
        return {"limiting_cell": None, "barred": None}
    cell = decision.limiting_cell
    discharge, charge = LIMIT_NAMES[decision.barred].tolist()
    return {
        "limiting_cell": None if cell is None else cell + 1,
        "barred": {"discharge": discharge, "charge": charge},
    }


def step_summary(step: Step, summariser: Summariser) -> PackSummary:
    """The pack's summary, with what only the gateway knows."""
    summary = summariser.summarise(step.pack, step.limits, step.excluded) if step.pack else PackSummary()
    alarms = summary.alarms
    for fault in step.faults & ~DEGRADING:
        alarms |= ALARMS.get(fault, summary.alarms or Alarm.INTERNAL)
    return replace(
        summary, alarms=alarms, state=Connection.FAULT if step.mode is Mode.FAULT else summary.state
    )


def log_changes(before: Step | None, step: Step) -> None:
    for order in step.inputs.orders:
        if not isinstance(order, Request):
            log.info("order", step=step.number, **order_to_dict(order))
    old_faults = before.faults if before else Fault.NONE
    for fault in step.faults ^ old_faults:
        (name,), rule = flag_names(fault), RULES[fault]
        if fault in old_faults:
            log.info("fault cleared", step=step.number, fault=name)
        else:
            write = log.error if rule.reaction is Reaction.LATCH else log.warning
            write(
                "fault", step=step.number, fault=name, reaction=rule.reaction.value, cause=_cause(fault, step)
            )
    if step.findings or (before and before.findings):
        _log_findings(before.findings if before else (), step)
    for progress in step.replacements:
        if progress.result is not Result.WAITING and not (before and progress in before.replacements):
            write = log.info if progress.result is Result.DONE else log.warning
            write("replacement", step=step.number, cell=progress.cell + 1, result=progress.result.value)
    if before is None or step.mode is not before.mode:
        log.info("state", step=step.number, state=step.mode.value)
    if step.source is not (before.source if before else None):
        log.info("power source", step=step.number, source=step.source.value if step.source else "none")


def _log_findings(before: tuple[Finding, ...], step: Step) -> None:
    """One line for each kind that has changed, however many cells it is about."""
    for kind in dict.fromkeys(finding.kind for finding in (*step.findings, *before)):
        old = {(finding.cell, finding.outside_limit) for finding in before if finding.kind == kind}
        now = [finding for finding in step.findings if finding.kind == kind]
        if new := [finding for finding in now if (finding.cell, finding.outside_limit) not in old]:
            log.warning("finding", step=step.number, kind=kind, cells=len(now), text=new[0].text)
        elif not now:
            log.info("finding cleared", step=step.number, kind=kind)


def _cause(fault: Fault, step: Step) -> str:
    if fault in Fault.DATA_IMPLAUSIBLE | Fault.CELL_COUNT and step.data_problem:
        return step.data_problem
    if fault in Fault.PACK_STOPPED | Fault.PACK_LATCHED and step.pack and step.pack.faults:
        return ", ".join(flag_names(step.pack.faults))
    return RULES[fault].meaning.replace("`", "")
