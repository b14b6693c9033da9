"""Each fault in an operator's words: what has happened, and what to do about it."""

from typing import NamedTuple

from controller.operator.reasons import CELLS_NAMED, cells_are, holds, why_out
from controller.operator.wire import Message


class Advice(NamedTuple):
    happened: str
    do: str


GATEWAY = {
    "link_down": Advice(
        "The CAN link is down.", "Check the adapter, the cable, both terminators and the bitrate."
    ),
    "data_stale": Advice(
        "The pack has stopped reporting.", "Check that the pack node has power, is running and is on the bus."
    ),
    "data_implausible": Advice(
        "The pack reports values that cannot be true.", "Check the sensor that is named, and the BMS mapping."
    ),
    "cell_count": Advice(
        "The pack has another number of cells than the configuration.",
        "Correct `pack.cells`, and restart the service.",
    ),
    "second_controller": Advice("Another controller is commanding this pack.", "Stop one of the two."),
    "pack_stopped": Advice(
        "The pack disconnected itself, or will not connect.", "It reconnects when its own fault has cleared."
    ),
    "connect_timeout": Advice(
        "The pack took too long to connect.",
        "Check the precharge circuit, and that `service.connect_timeout_s` allows for it.",
    ),
    "no_plan": Advice(
        "No choice of cells keeps the pack within its limits.",
        "Look for cells that are empty, hot or out of use, and compare their voltages with `[limits]`.",
    ),
    "pack_latched": Advice(
        "The pack has tripped, and stays disconnected.",
        "Remove the cause, then run `packrank reset` and `packrank enable`.",
    ),
    "repeated_trips": Advice(
        "The pack stopped too often, and stays disconnected to spare its contactor.",
        "Find the recurring fault in the log, then run `packrank reset` and `packrank enable`.",
    ),
    "fallback": Advice(
        "Gurobi gave no answer in time, so the built-in search decides. Power still flows.",
        "If it lasts, run `packrank check` to test the licence.",
    ),
    "relaxed_plan": Advice(
        "The cells' charges are further apart than the plan aims for. Every limit still holds.",
        "Usually nothing: they are evened out as the pack works. If it lasts, look for a weak cell.",
    ),
    "cells_out": Advice(
        "Some cells are lost or excluded. The rest carry the load.", "`packrank status` names them."
    ),
    "load_overrun": Advice(
        "The load ignored the limits that it was given, so the pack stays disconnected.",
        "Check that it reads them within `load.response_s`, then run `packrank reset` and `packrank enable`.",
    ),
}

NODE = {
    "command_timeout": Advice(
        "The gateway's commands stopped reaching the pack.", "Check the bus, and the service's log."
    ),
    "two_senders": Advice("The pack hears two controllers.", "Stop one of the two."),
    "measurement_stale": Advice(
        "The BMS has stopped sending readings.", "Check the BMS's power and its cable."
    ),
    "measurement_invalid": Advice(
        "The current, the pack voltage or most cells' readings are missing or absurd.",
        "Check the sensors' connectors, and the BMS mapping.",
    ),
    "measurement_frozen": Advice(
        "The cell voltages no longer follow the current.", "Restart the BMS, and check its cell monitors."
    ),
    "bms_alarm": Advice("The BMS asks for the pack to be disconnected.", "Read the cause from the BMS."),
    "shutdown": Advice("The pack node's program is ending.", "Start it again."),
    "cell_count": Advice(
        "The pack refuses commands meant for another number of cells.",
        "Give the gateway and the node the same `pack.cells`.",
    ),
    "empty_string": Advice(
        "The pack refused to connect with every cell bypassed.", "Check who else sends commands on the bus."
    ),
    "current_refused": Advice(
        "The pack refused a current beyond its limits.", "Give the gateway and the node the same `[limits]`."
    ),
    "lost_cell_engaged": Advice(
        "The pack refused to engage a lost cell.", "Nothing, if it passes: the next plan leaves the cell out."
    ),
    "cell_overvoltage": Advice(
        "A cell was charged above its voltage limit.",
        "Measure the highest cell with a meter, and check that the converter follows its set-point.",
    ),
    "cell_undervoltage": Advice(
        "A cell was discharged below its voltage limit.",
        "Measure the lowest cell with a meter. Exclude it if it is weak.",
    ),
    "overtemperature": Advice(
        "A cell is too hot.",
        "If it keeps heating, keep clear: it may catch fire. Otherwise let it cool, and check the cooling.",
    ),
    "undertemperature": Advice(
        "Current flowed through a cell that is too cold for it.",
        "Warm the pack, and check the cell's sensor.",
    ),
    "overcurrent": Advice(
        "The current passed a limit: the configured one, a derating curve or the BMS's own.",
        "Look for a short circuit, and check the converter's own limit.",
    ),
    "pack_voltage": Advice(
        "The string's voltage left its limits.", "Check the converter, and `limits.pack_voltage_v`."
    ),
    "switch_stuck": Advice(
        "A cell could not be bypassed.",
        "Treat the string as live. `packrank commission` finds the switch; replace it.",
    ),
    "contactor_welded": Advice(
        "The contactor or the precharge relay reports closed, though it was told to open.",
        "Treat the terminals as live. Isolate the pack by hand, then check the relay and its feedback wire.",
    ),
    "contactor_open": Advice(
        "The contactor reports open, though it was told to close.",
        "Check its coil supply and its feedback wire.",
    ),
    "precharge_failed": Advice(
        "The DC link did not charge.",
        "Look for a load or a short on the link, and check the precharge resistor and relay.",
    ),
    "emergency_stop": Advice(
        "The emergency stop was pressed, or its loop is broken.", "Release it once that is safe."
    ),
    "current_mismatch": Advice(
        "The measured current is not the one that was commanded.",
        "Check the converter, and the current sensor's sign and offset. Then see `node.settling_s`.",
    ),
    "converter_fault": Advice(
        "The converter reports a fault, or has gone silent.", "Check its display, its power and its cable."
    ),
}

UNKNOWN = Advice("This fault is from a newer packrank.", "Look it up in that version's manual.")


def advise(telemetry: Message) -> list[tuple[str, str, Advice]]:
    """Each active fault as (origin, name, advice). The node's come first, as they name the cause."""
    node_faults = telemetry["pack"]["faults"] if telemetry["pack"] else []
    words = GATEWAY | {"cells_out": _cells_out(telemetry)}
    return [
        *(("node", name, NODE.get(name, UNKNOWN)) for name in node_faults),
        *(("gateway", name, words.get(name, UNKNOWN)) for name in telemetry["faults"]),
    ]


def _cells_out(telemetry: Message) -> Advice:
    lost, excluded = telemetry["pack"]["lost"] if telemetry["pack"] else [], telemetry["excluded"]
    parts = []
    if lost:
        happened = f"{cells_are(lost)} lost, through a missing or absurd reading or a switch that failed."
        parts.append((happened, "Inspect each lost cell, its switch and its sensors."))
    if excluded:
        undo = " ".join(map(str, excluded)) if len(excluded) <= CELLS_NAMED else "CELL"
        do = f"Run `packrank include {undo}` to undo that."
        parts.append((f"{cells_are(excluded)} excluded by an operator.", do))
    return Advice(*map(" ".join, zip(*parts, strict=True))) if parts else GATEWAY["cells_out"]


def notes(telemetry: Message) -> list[Advice]:
    """What is no fault, yet keeps the pack or some of its cells from working."""
    found = [Advice(hold.happened, hold.do) for hold in holds(telemetry) if hold.stopped]
    if not found:  # or else the whole pack's reason covers them
        found += _out_for_temperature(telemetry)
    if telemetry["state"] == "standby" and not telemetry["enabled"]:
        found.append(Advice("The pack is not enabled.", "Run `packrank enable` to connect it."))
    if (excluded := telemetry["excluded"]) and "cells_out" not in telemetry["faults"]:
        found.append(_cells_out({"pack": None, "excluded": excluded}))
    return found


def _out_for_temperature(telemetry: Message) -> list[Advice]:
    groups: dict[str, list[int]] = {}
    named = {each["cell"] for each in telemetry.get("findings", ()) if each.get("outside_limit")}
    for number, words in why_out(telemetry).items():
        if words.startswith("too ") and number not in named:
            groups.setdefault(words, []).append(number)
    do = "A cell is bypassed while that matters, and returns by itself once its temperature allows."
    return [Advice(f"{cells_are(numbers)} {words}.", do) for words, numbers in groups.items()]
