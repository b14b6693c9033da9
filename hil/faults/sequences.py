"""Seeded random fault sequences, as the tables of scenario files."""

import json
import math
import random
from collections.abc import Collection
from typing import Any

from hil.faults.kinds import KINDS, Fault
from hil.faults.kinds.base import CellFault
from hil.faults.kinds.inverter import InverterFault
from hil.faults.scenario import VERSION

Table = dict[str, Any]

DRAWN = tuple(
    name for name, kind in KINDS.items() if not (kind.needs_gurobi or issubclass(kind, InverterFault))
)
"""A worker runs in real time, which would make a sequence unrepeatable. Most packs have no inverter."""
MOST_FAULTS = 5
SPREAD_PERIODS = 8
"""Faults begin within this, and last up to it, so that most overlap another or its recovery."""
OPERATOR_PERIODS = 7
"""Long enough for a pack that does not wait for its reset to show it."""


def draw_sequence(seed: int, number: int, cells: int, lacking: Collection[str] = ()) -> Table:
    """The same seed and number always give the same sequence, for a rig `lacking` the same parts."""
    rng = random.Random(f"{seed}-{number}")
    weak_cell = rng.randint(1, cells)  # one for all faults, so that the rest can still serve the demand
    faults: list[Table] = []
    for _ in range(rng.randint(1, MOST_FAULTS)):
        while not _survivable([*faults, fault := _draw_fault(rng, weak_cell)], set(lacking)):
            pass
        faults.append(fault)
    faults.sort(key=lambda fault: fault["at_period"])
    orders: list[Table] = []
    if any(KINDS[fault["kind"]].may_latch for fault in faults):
        if rng.random() < 0.3:
            orders += _restart(round(rng.uniform(0, SPREAD_PERIODS), 2))
        ends = (fault["at_period"] + fault["for_periods"] + fault.get("delay_periods", 0) for fault in faults)
        orders += _restart(max(math.ceil(max(ends)) + OPERATOR_PERIODS, SPREAD_PERIODS + 2))
    bms_period_s = 0.1 if rng.random() < 0.15 else 0.25
    settings: Table = {
        "control.horizon": 3,
        "control.ranking.kind": rng.choice(("weighted", "steady")),
        "plant.bms_period_s": bms_period_s,
        "plant.bms_sweep_s": 4 * bms_period_s,
        "plant.converter_delay_s": rng.choice((0.05, 0.05, 0.3)),
        "plant.relay_open_s": rng.choice((0.01, 0.03, 0.05)),
    }
    return {
        "version": VERSION,
        "name": f"random-{seed}-{number}",
        "seed": rng.randrange(1 << 31),
        "start": "cold" if rng.random() < 0.3 else "running",
        "tick_phase": round(rng.uniform(0.02, 0.98), 2),
        "allow_idle_faults": True,
        "settings": settings,
        "fault": faults,
        "order": orders,
    }


def fault_of(table: Table) -> Fault:
    return KINDS[table["kind"]].model_validate(table)


def _survivable(tables: list[Table], lacking: set[str]) -> bool:
    """No fault may take away the only thing that shows another, and one plant must be able to hold all."""
    faults = [fault_of(table) for table in tables]
    useless = lacking.union(*(fault.defeats for fault in faults))
    hardware = {fault.hardware for fault in faults} - {None}
    return len(hardware) < 2 and not any(fault.relies_on & useless for fault in faults)


def _draw_fault(rng: random.Random, weak_cell: int) -> Table:
    name = rng.choice(DRAWN)
    longest = rng.choice((2, SPREAD_PERIODS, SPREAD_PERIODS))
    return {
        "kind": name,
        "at_period": round(rng.uniform(0, SPREAD_PERIODS), 2),
        "for_periods": round(rng.uniform(0.05, longest), 2),
        **({"cells": [weak_cell]} if issubclass(KINDS[name], CellFault) else {}),
        **KINDS[name].draw(rng),
    }


def _restart(at_period: float) -> list[Table]:
    return [{"at_period": at_period, "op": "reset"}, {"at_period": round(at_period + 1, 2), "op": "enable"}]


def as_toml(table: Table) -> str:
    """A sequence as a scenario file. Its numbers, texts and lists are spelt the same in JSON and TOML."""

    def lines(keys: Table) -> str:
        return "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items())

    sections = ("settings", "fault", "order")
    parts = [lines({key: value for key, value in table.items() if key not in sections})]
    parts += ["[settings]\n" + lines(table["settings"])] if table["settings"] else []
    parts += [f"[[{name}]]\n{lines(entry)}" for name in sections[1:] for entry in table[name]]
    return "\n".join(parts)
