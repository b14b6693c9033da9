"""Every single fault of the rig in every phase of the node, and what is seen and done about each."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, get_args

from controller.gateway.faults import flag_names
from controller.gateway.machine import Mode
from firmware_bridge.config.bridge import CELL_ROLES
from firmware_bridge.protocol import NodeFault
from hil.config import SimConfig
from hil.faults.kinds.base import PhaseName
from hil.faults.promises import SAFE_PERIODS
from hil.faults.run import Verdict
from hil.faults.scenario import VERSION
from hil.faults.sequences import Table, fault_of
from hil.faults.trace import Period
from hil.rig.description import unwired

STOP_PERIOD, START_PERIOD, LAST_PERIOD = 37, 39, 47
"""Of the run in which a fault begins under load. Some show only at the next stop or start."""
LOAD = [0.1, 0.25, -0.5, 0.15, 0.3, -0.2, 0.05, *[0.3] * 7, *[0.0] * 23]
"""It changes, holds and rests, and begins again at the stop."""
CELL = 2
END_PERIODS = 120
END_SOC = 0.04
"""How far inside the SOC limits the runs begin that head for empty or full."""
NODE_FAULTS = frozenset(flag_names(~NodeFault(0)))
CONSEQUENCES = frozenset({"pack_stopped", "pack_latched", "repeated_trips", "relaxed_plan"})


class Failure(NamedTuple):
    part: str
    how: str
    fault: Table
    slow: bool = False
    """Whether it can do its harm gradually, by taking a cell past empty or full."""


class Outcome(NamedTuple):
    failure: str
    detection: str
    reaction: str


def _failures() -> Iterator[Failure]:
    cell: Table = {"cells": [CELL]}
    keys: Table
    for name, keys in (
        ("Series switch", {"kind": "switch_stuck", "switch": "series", **cell}),
        ("Bypass switch", {"kind": "switch_stuck", "switch": "bypass", **cell}),
        ("Contactor", {"kind": "relay_stuck", "relay": "contactor"}),
        ("Precharge relay", {"kind": "relay_stuck", "relay": "precharge"}),
    ):
        yield Failure(name, "open", keys | {"position": "open"})
        yield Failure(name, "welded", keys | {"position": "closed"})
    for line in (
        "series_feedback",
        "bypass_feedback",
        "contactor_feedback",
        "precharge_feedback",
        "emergency_stop",
    ):
        for reads in ("active", "inactive"):
            keys = {
                "kind": "line_stuck",
                "line": line,
                "reads": reads,
                **(cell if line in CELL_ROLES else {}),
            }
            yield Failure(f"`{line}` stuck", reads, keys)
    for sensor, name in (
        ("voltage", "Cell voltage"),
        ("temperature", "Temperature"),
        ("current", "Current"),
        ("pack_voltage", "Pack voltage"),
        ("link_voltage", "Link voltage"),
    ):
        of_cell = cell if sensor in ("voltage", "temperature") else {}
        for how, keys in (
            ("missing", {"kind": "sensor_dead"}),
            ("zero", {"kind": "sensor_dead", "reads": "zero"}),
            ("reversed", {"kind": "sensor_reversed"}),
            ("frozen", {"kind": "sensor_frozen"}),
            ("high", {"kind": "sensor_offset", "reads": "high"}),
            ("low", {"kind": "sensor_offset", "reads": "low"}),
            ("noisy", {"kind": "sensor_noisy"}),
        ):
            yield Failure(name, how, {**keys, "sensor": sensor, **of_cell}, sensor in ("voltage", "current"))
    yield Failure("Sense wire", "loose", {"kind": "sense_wire_loose", **cell}, slow=True)
    yield Failure("BMS", "silent", {"kind": "bms_silent"})
    yield Failure("BMS", "frozen", {"kind": "sensor_frozen", "sensor": "all"}, slow=True)
    yield Failure("Converter", "stuck", {"kind": "converter_stuck", "load": 0.8}, slow=True)
    yield Failure("Converter", "creeping", {"kind": "converter_creeping", "load": -0.25}, slow=True)
    for how in ("dead", "reversed", "tripped", "unplugged"):
        yield Failure("Converter", how, {"kind": f"converter_{how}"}, slow=how == "reversed")


def failures(config: SimConfig) -> list[Failure]:
    """Those of the parts that this rig has."""
    lacking = unwired(config)
    return [
        failure
        for failure in _failures()
        if not lacking & {*fault_of(failure.fault).defeats, failure.fault.get("relay")}
    ]


def runs(failure: Failure, config: SimConfig) -> Iterator[Table]:
    """As the tables of scenario files. The first is the run from which `outcome` is read."""

    def run(when: str, fault: Table, orders: Sequence[float] = (), **head: object) -> Table:
        name = f"{failure.part} {failure.how} {when}".lower().replace("`", "").replace("_", "-")
        return {
            "version": VERSION,
            "name": name.replace(" ", "-"),
            "allow_idle_faults": True,
            **head,
            "settings": {},
            "fault": [failure.fault | fault],
            "order": [{"at_period": at, "op": ("disable", "enable")[n % 2]} for n, at in enumerate(orders)],
        }

    yield run("connected", {"at_period": 1.5}, (STOP_PERIOD, START_PERIOD), periods=LAST_PERIOD, load=LOAD)
    for phase in get_args(PhaseName):
        if phase in ("unloading", "opening", "bypassing"):
            yield run(phase, {"in_phase": phase, "at_period": 1}, (1, 3, 8), periods=11)
        elif phase != "connected":
            yield run(phase, {"in_phase": phase}, (7, 9), periods=13, start="cold")
    if failure.slow:
        low, high = config.limits.soc
        yield run("near empty", {"at_period": 0.9}, periods=END_PERIODS, soc=low + END_SOC, load=0.5)
        yield run("near full", {"at_period": 0.9}, periods=END_PERIODS, soc=high - END_SOC, load=-0.9)


def outcomes(results: Sequence[tuple[Failure, Verdict]]) -> list[Outcome]:
    """One row for the failures of a part that end alike."""
    rows = []
    for part, of_part in groupby(results, lambda result: result[0].part):
        alike: dict[tuple[str, str], list[str]] = {}
        for failure, verdict in of_part:
            periods = verdict.trace.periods
            alike.setdefault((_detection(periods), _reaction(failure, periods)), []).append(failure.how)
        rows += [Outcome(f"{part} {', '.join(hows)}", *outcome) for outcome, hows in alike.items()]
    return rows


def _detection(periods: list[Period]) -> str:
    first = next((period for period in periods if period.reports - CONSEQUENCES), None)
    if first is None:
        return "none"
    # The node knows the cause, and the gateway may only see what follows from it.
    soon = {name for period in periods[first.number : first.number + SAFE_PERIODS] for name in period.reports}
    name = min(soon & NODE_FAULTS or first.reports - CONSEQUENCES)
    if first.number < STOP_PERIOD:
        return f"`{name}`"
    return f"`{name}` at a {'stop' if first.number < START_PERIOD else 'start'}"


def _reaction(failure: Failure, periods: list[Period]) -> str:
    if periods[-1].state == Mode.FAULT:
        return "latches"
    if not periods[-1].hardware.contactor:
        return "stops"
    used = any(p.hardware.current_a and p.hardware.series >> CELL - 1 & 1 for p in periods[START_PERIOD:])
    return "bypasses the cell" if "cells" in failure.fault and not used else "runs on"
