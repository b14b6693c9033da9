"""Every single fault of the rig in every phase of the node, under discharge and under charge."""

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
from hil.faults.scenario import VERSION, Head
from hil.faults.sequences import Table, fault_of
from hil.faults.trace import Period
from hil.rig.description import unwired

STOP_PERIOD, START_PERIOD, LAST_PERIOD = 37, 39, 47
"""Of the run in which a fault begins under load. Some show only at the next stop or start."""
LOAD = [0.1, 0.25, -0.5, 0.15, 0.3, -0.2, 0.05, *[0.3] * 7, *[0.0] * 23]
"""It changes, holds and rests, and begins again at the stop."""
CHARGE_SHARE = 2.0
"""In the runs on charge, each load is turned round, and a charge is this much larger a share of its limit."""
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


class Run(NamedTuple):
    failure: Failure
    when: str
    """The node's phase as the fault begins, or the end of its charge that the pack is near."""
    charging: bool
    table: Table
    """As in a scenario file."""


class Ending(NamedTuple):
    detection: str
    reaction: str


class Outcome(NamedTuple):
    failure: str
    detection: str
    reaction: str
    on_charge: str
    """Detection and reaction, where either differs."""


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
    for how, kind, load in (
        ("stuck", "converter_stuck", 0.8),
        ("stuck charging", "converter_stuck", -0.8),
        ("creeping", "converter_creeping", -0.25),
        ("draining", "converter_creeping", 0.04),
    ):
        yield Failure("Converter", how, {"kind": kind, "load": load}, slow=True)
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


def runs(failure: Failure, config: SimConfig) -> Iterator[Run]:
    """Each phase under discharge, then each under charge, and for a slow failure both ends."""

    def run(when: str, charging: bool, fault: Table, orders: Sequence[float] = (), **head: object) -> Run:
        suffix = " on charge" if charging and "soc" not in head else ""
        name = f"{failure.part} {failure.how} {when}{suffix}".lower().replace("`", "").replace("_", "-")
        table = {
            "version": VERSION,
            "name": name.replace(" ", "-"),
            "allow_idle_faults": True,
            **head,
            "settings": {},
            "fault": [failure.fault | fault],
            "order": [{"at_period": at, "op": ("disable", "enable")[n % 2]} for n, at in enumerate(orders)],
        }
        return Run(failure, when, charging, table)

    for charging in (False, True):
        long, short = (_turned(load) if charging else list(load) for load in (LOAD, Head().load))
        restart = STOP_PERIOD, START_PERIOD
        yield run("connected", charging, {"at_period": 1.5}, restart, periods=LAST_PERIOD, load=long)
        for phase in get_args(PhaseName):
            if phase in ("unloading", "opening", "bypassing"):
                fault = {"in_phase": phase, "at_period": 1}
                yield run(phase, charging, fault, (1, 3, 8), periods=11, load=short)
            elif phase != "connected":
                yield run(phase, charging, {"in_phase": phase}, (7, 9), periods=13, load=short, start="cold")
    if failure.slow:
        (low, high), fault = config.limits.soc, {"at_period": 0.9}
        yield run("near empty", False, fault, periods=END_PERIODS, soc=low + END_SOC, load=0.5)
        yield run("near full", True, fault, periods=END_PERIODS, soc=high - END_SOC, load=-0.9)


def _turned(load: Sequence[float]) -> list[float]:
    return [0.0 - (share * CHARGE_SHARE if share > 0 else share / CHARGE_SHARE) for share in load]


def ending(run: Run, verdict: Verdict) -> Ending:
    """Of a run in which the fault began while the pack was connected."""
    return Ending(_detection(verdict.trace.periods), _reaction(run.failure, verdict.trace.periods))


def outcomes(endings: Sequence[tuple[Run, Ending]]) -> list[Outcome]:
    """One row for the failures of a part that end alike. Each comes under discharge, then on charge."""
    rows = []
    pairs = zip(endings[::2], endings[1::2], strict=False)
    for part, of_part in groupby(pairs, lambda pair: pair[0][0].failure.part):
        alike: dict[tuple[str, str, str], list[str]] = {}
        for (run, on_discharge), (_, on_charge) in of_part:
            otherwise = "the same" if on_charge == on_discharge else "; ".join(on_charge)
            alike.setdefault((*on_discharge, otherwise), []).append(run.failure.how)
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
