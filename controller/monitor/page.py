"""What the live page draws. Unlike the exports it gets old readings too, with the reason to grey them out."""

from typing import Any

from controller.monitor.board import Board
from controller.monitor.snapshot import Snapshot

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
EVENTS_SHOWN = 6


def page_state(board: Board) -> dict[str, Any]:
    config, last = board.config, board.last
    cleared = [
        fault._asdict() | {"age_s": board.clock() - active_s}
        for fault, active_s in board.last_active_s.items()
        if last and fault not in last.faults
    ]
    return {
        "name": config.monitor.name,
        "limits": config.limits.model_dump(include=LIMITS),
        "load_leads": config.load.leads,
        "trouble": board.trouble,
        "age_s": board.age_s,
        "energy": board.meter.counted,
        "events": sorted(cleared, key=lambda event: event["age_s"])[:EVENTS_SHOWN],
        "step": last and _step(last),
    }


def _step(last: Snapshot) -> dict[str, Any]:
    pack = last.telemetry["pack"]
    return {key: last.telemetry[key] for key in AS_THEY_ARE} | {
        "contactor_closed": bool(pack and pack["contactor_closed"]),
        "doubt": last.doubt,
        "faults": [fault._asdict() for fault in last.faults],
        "findings": last.findings,
        "values": last.pack | last.control,
        "cells": last.cells,
    }
