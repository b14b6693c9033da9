"""Telemetry in words, for `status` and `watch`."""

from typing import Any

from controller.operator.advice import advise, notes
from controller.operator.freshness import is_stale, why_old
from controller.operator.wire import Message
from firmware_bridge.logs import printable

DEGRADING_FAULTS = frozenset({"fallback", "relaxed_plan", "cells_out"})
"""Named here too, as clients are kept from importing the controller, so that they start at once."""
FINDINGS_SPELT_OUT = 3
"""Of each kind. Further cells are only listed."""
SAVED = {
    "disabled": "whether the pack is disabled",
    "latched": "which faults are latched",
    "excluded": "which cells are excluded",
}
NEXT_LINE = "\n" + 11 * " "


def is_healthy(telemetry: Message | None, age_s: float | None) -> bool:
    """The loop ticks, the pack is heard and not stopped, no cell is outside a limit, and all is saved."""
    if telemetry is None or age_s is None or is_stale(telemetry, age_s):
        return False
    if outside_a_limit(telemetry) or why_unsaved(telemetry):
        return False
    return telemetry["state"] != "starting" and DEGRADING_FAULTS.issuperset(telemetry["faults"])


def outside_a_limit(telemetry: Message) -> list[int]:
    """The numbers of the cells that are."""
    return sorted(
        {each["cell"] for each in telemetry.get("findings", ()) if each.get("outside_limit")} - {None}
    )


def why_unsaved(telemetry: Message) -> str | None:
    """What the disk has refused to keep, in sentences."""
    report = telemetry.get("state_file")
    if not report or not report["error"]:
        return None
    what = " and ".join(SAVED.get(key, key) for key in report["unsaved"])
    return (
        f"The state is not saved ({report['error']}). A restart would forget {what}. "
        "Make room on the disk, or repair it; the service keeps trying."
    )


def summary(telemetry: Message) -> dict[str, str]:
    """The text for each subject. `findings` and `advice` have several lines, and are absent when empty."""
    t, pack = telemetry, telemetry["pack"]
    problem = f" ({t['data_problem']})" if t["data_problem"] else ""
    old = f"OLD ({why}): " if (why := why_old(t)) else ""
    lines = {
        "state": f"{t['state']}, {'enabled' if t['enabled'] else 'disabled'}" + _warning(outside_a_limit(t)),
        "faults": (_listed(t["faults"]) or "none") + problem,
        "power": _power(t),
        "available": _available(t),
        "plan": "none" if t["plan"] == "none" else f"{t['plan']}, by {t['engine']}",
        "pack": old + _pack(pack) if pack else "not heard yet",
        "charge": old + _charge(t.get("summary")),
        "cells": old + _cells(pack, t["excluded"]),
        "extremes": old + _extremes(t.get("summary")),
        "timing": (
            f"step {t['step']} took {t['timings_ms']['step']:.1f} of {1000 * t['deadline_s']:.0f} ms; "
            f"{t['deadline_misses']} deadlines and {t['missed_ticks']} ticks missed"
        ),
        "link": _link(t["link"]),
        "recorder": _recorder(t["recorder"]),
    }
    texts = {subject: printable(line) for subject, line in lines.items()}
    findings = _findings(t.get("findings", []))
    if (unsaved := why_unsaved(t)) and unsaved not in findings:  # the disk refused after the last step
        findings.append(unsaved)
    if findings:
        texts["findings"] = NEXT_LINE.join(map(printable, findings))
    if advice := [*(words for *_, words in advise(t)), *([] if why else notes(t))]:
        texts["advice"] = NEXT_LINE.join(printable(" ".join(words)) for words in advice)
    return texts


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items))


def _warning(cells: list[int]) -> str:
    which = f"cell {cells[0]} is" if len(cells) == 1 else f"{len(cells)} cells are"
    return f"; WARNING: {which} outside a limit" if cells else ""


def _findings(findings: list[Message]) -> list[str]:
    lines = []
    for kind in dict.fromkeys(each["kind"] for each in findings):
        alike = [each for each in findings if each["kind"] == kind]
        lines += [each["text"] for each in alike[:FINDINGS_SPELT_OUT]]
        if others := sorted(each["cell"] for each in alike[FINDINGS_SPELT_OUT:] if each["cell"]):
            lines.append(f"Also found for {kind}: cell{'s' * (len(others) > 1)} {_listed(others)}.")
    return lines


def _power(t: Message) -> str:
    request = f"{t['request_w']:.1f} W" if t.get("request_a") is None else f"{t['request_a']:.2f} A"
    asked = f"{request} asked by {t['source']}" if t["source"] else "no request"
    short = (
        f"; {t['shortfall_w']:.1f} W short, limited by {t['limited_by']}" if t["limited_by"] != "none" else ""
    )
    return f"{t['power_w']:.1f} W at {t['current_a']:.2f} A; {asked}{short}"


def _available(t: Message) -> str:
    line = f"{t['available_discharge_w']:.0f} W discharge, {t['available_charge_w']:.0f} W charge"
    if (limits := t.get("limits")) and any(limits["current_a"]):
        line += "; within {:.2f} to {:.2f} A, {:.1f} to {:.1f} V".format(
            *limits["current_a"], *limits["voltage_v"]
        )
    return line


def _pack(pack: Message) -> str:
    faults = f"; node faults: {_listed(pack['faults'])}" if pack["faults"] else ""
    contactor = "closed" if pack["contactor_closed"] else "open"
    readings = f"{pack['pack_voltage_v']:.2f} V, {pack['current_a']:.2f} A"
    return f"{pack['mode']}, contactor {contactor}, {readings}{faults}"


def _charge(whole: Message | None) -> str:
    if not whole or whole["soc"] is None:
        return "unknown"
    line = "SOC {soc:.1%}, SOH {soh:.1%}; usable: {remaining_ah:.1f} of {capacity_ah:.1f} Ah "
    line += "({usable_soc:.1%}), {remaining_kwh:.2f} of {capacity_kwh:.2f} kWh"
    return line.format(**whole).replace("%", " %")


def _extremes(whole: Message | None) -> str:
    wordings = {
        "weakest_cell": "weakest cell {weakest_cell} ({lowest_capacity_ah:.2f} Ah)",
        "hottest_cell": "hottest cell {hottest_cell} ({highest_temperature_c:.1f} °C)",
        "emptiest_cell": "emptiest cell {emptiest_cell} ({lowest_soc:.1%})",
    }
    named = [wording.format(**whole) for key, wording in wordings.items() if whole and whole[key]]
    return ", ".join(named).replace("%", " %") or "unknown"


def _cells(pack: Message | None, excluded: list[int]) -> str:
    parts = []
    if pack:
        parts.append(f"{sum(pack['engaged'])} of {len(pack['engaged'])} engaged")
        soc, sigma, temperature_c = (
            [v for v in pack.get(key) or () if v == v] for key in ("soc", "soc_sigma", "temperature_c")
        )
        doubt = f" (± {100 * max(sigma):.1f})" if sigma else ""
        parts += [f"SOC {100 * min(soc):.1f} to {100 * max(soc):.1f} %{doubt}"] if soc else []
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
