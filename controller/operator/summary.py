"""Telemetry in words, for `status` and `watch`."""

from typing import Any

from controller.operator.wire import Message
from firmware_bridge.logs import printable

STALE_PERIODS = 3
DEGRADING_FAULTS = frozenset({"fallback", "relaxed_plan", "cells_out"})
"""Named here too, as clients are kept from importing the controller, so that they start at once."""


def is_stale(telemetry: Message, age_s: float) -> bool:
    return bool(age_s > STALE_PERIODS * telemetry["period_s"] + 1.0)


def is_healthy(telemetry: Message | None, age_s: float | None) -> bool:
    """The loop is ticking, it hears the pack, and no fault keeps it from connecting."""
    if telemetry is None or age_s is None or is_stale(telemetry, age_s):
        return False
    return telemetry["state"] != "starting" and DEGRADING_FAULTS.issuperset(telemetry["faults"])


def summary(telemetry: Message) -> dict[str, str]:
    """A line for each subject."""
    t, pack = telemetry, telemetry["pack"]
    problem = f" ({t['data_problem']})" if t["data_problem"] else ""
    lines = {
        "state": f"{t['state']}, {'enabled' if t['enabled'] else 'disabled'}",
        "faults": (_listed(t["faults"]) or "none") + problem,
        "power": _power(t),
        "available": f"{t['available_discharge_w']:.0f} W discharge, {t['available_charge_w']:.0f} W charge",
        "plan": "none" if t["plan"] == "none" else f"{t['plan']}, by {t['engine']}",
        "pack": _pack(pack) if pack else "not heard yet",
        "cells": _cells(pack, t["excluded"]),
        "timing": (
            f"step {t['step']} took {t['timings_ms']['step']:.1f} of {1000 * t['deadline_s']:.0f} ms; "
            f"{t['deadline_misses']} deadlines and {t['missed_ticks']} ticks missed"
        ),
        "link": _link(t["link"]),
        "recorder": _recorder(t["recorder"]),
    }
    return {subject: printable(line) for subject, line in lines.items()}


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items))


def _power(t: Message) -> str:
    asked = f"{t['request_w']:.1f} W asked by {t['source']}" if t["source"] else "no request"
    short = (
        f"; {t['shortfall_w']:.1f} W short, limited by {t['limited_by']}" if t["limited_by"] != "none" else ""
    )
    return f"{t['power_w']:.1f} W at {t['current_a']:.2f} A; {asked}{short}"


def _pack(pack: Message) -> str:
    faults = f"; node faults: {_listed(pack['faults'])}" if pack["faults"] else ""
    contactor = "closed" if pack["contactor_closed"] else "open"
    readings = f"{pack['pack_voltage_v']:.2f} V, {pack['current_a']:.2f} A"
    return f"{pack['mode']}, contactor {contactor}, {readings}{faults}"


def _cells(pack: Message | None, excluded: list[int]) -> str:
    parts = []
    if pack:
        parts.append(f"{sum(pack['engaged'])} of {len(pack['engaged'])} engaged")
        soc, temperature_c = ([v for v in pack[key] if v == v] for key in ("soc", "temperature_c"))
        parts += [f"SOC {100 * min(soc):.1f} to {100 * max(soc):.1f} %"] if soc else []
        parts += [f"up to {max(temperature_c):.1f} °C"] if temperature_c else []
        parts += [f"lost: {_listed(pack['lost'])}"] if pack["lost"] else []
    parts += [f"excluded: {_listed(excluded)}"] if excluded else []
    return "; ".join(parts) or "unknown"


def _link(link: Message) -> str:
    state = "bus-off" if link["bus_off"] else "up" if link["up"] else f"down ({link['cause']})"
    return f"{state}; {link['received']} frames in, {link['sent']} out, {link['unsent']} unsent"


def _recorder(recorder: Message | None) -> str:
    if recorder is None:
        return "off"
    return f"{recorder['error'] or 'on'}; {recorder['dropped_steps']} steps dropped"
