"""What the live page draws. Unlike the exports it gets old readings too, with the reason to grey them out."""

from typing import Any

from controller.monitor.board import Board
from controller.monitor.history.events import Condition
from controller.monitor.snapshot import Snapshot
from controller.operator.advice import notes
from controller.operator.freshness import patience_s
from controller.operator.reasons import holds, why_out

LIMITS = {"cell_voltage_v", "pack_voltage_v", "current_a", "soc", "temperature_c"}
AS_THEY_ARE = (
    "time_s",
    "period_s",
    "state",
    "enabled",
    "source",
    "limited_by",
    "deadline_misses",
    "recorder",
)
RECENT_EVENTS = 6
EVENTS_SHOWN = 100


def page_state(board: Board) -> dict[str, Any]:
    config, now_s = board.config, board.wall_clock()
    cleared = [event for event in board.history.events.between(0.0, now_s) if not event.active]
    return {
        "name": config.monitor.name,
        "limits": config.limits.model_dump(include=LIMITS)
        | {"charge_temperature_c": config.limits.charge_window_c},
        "load_leads": config.load.leads,
        "starting": board.starting,
        # The socket's path, which comes first, is for the log.
        "trouble": board.trouble and board.trouble.rpartition(": ")[2],
        "now_s": now_s,
        "age_s": board.age_s,
        "energy": board.meter.counted | {"since_s": board.meter.since_s},
        "history_error": board.history.error,
        "events": [event._asdict() | {"age_s": now_s - event.seen_s} for event in cleared[:RECENT_EVENTS]],
        "step": board.last and _step(board, board.last),
    }


def _step(board: Board, last: Snapshot) -> dict[str, Any]:
    telemetry, pack, active = last.telemetry, last.telemetry["pack"], board.history.events.active
    events = [active.get(Condition(*fault[:4]).key) for fault in last.faults]
    return {key: telemetry[key] for key in AS_THEY_ARE} | {
        "contactor_closed": bool(pack and pack["contactor_closed"]),
        "doubt": last.doubt,
        "faults": [
            fault._asdict() | {"began_s": event and event.began_s, "exact": event and event.exact}
            for fault, event in zip(last.faults, events, strict=True)
        ],
        "findings": last.findings,
        "notes": [] if last.doubt else [note._asdict() for note in notes(telemetry)],
        "holds": [] if last.doubt else [h._asdict() | {"happened": h.happened} for h in holds(telemetry)],
        "values": last.pack | last.control | {"coldest_cell": telemetry["summary"]["coldest_cell"]},
        "cells": last.cells,
        "out": why_out(telemetry),
    }


def page_history(board: Board, from_s: float, until_s: float) -> dict[str, Any]:
    table, now_s = board.history.samples.table(from_s, until_s), board.wall_clock()
    events = board.history.events.between(from_s, until_s)
    return table | {
        "from_s": from_s,
        "until_s": until_s,
        "now_s": now_s,
        "age_s": [round(now_s - time_s, 2) for time_s in table["time_s"]],
        "gap_s": max(2 * table["interval_s"], patience_s(board.config.control.period_s)),
        "events": [event._asdict() for event in events[:EVENTS_SHOWN]],
        "event_count": len(events),
    }
