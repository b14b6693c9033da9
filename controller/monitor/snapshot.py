"""One step's telemetry as the monitor's quantities. A value that is not known is None."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from controller.gateway.faults import DEGRADING, LATCHING, flag_names
from controller.monitor.quantities import CELL, CONTROL, PACK
from controller.operator.advice import advise
from controller.operator.freshness import why_old
from controller.operator.wire import Message
from firmware_bridge.protocol import LATCHED, REFUSALS

Values = dict[str, float | None]
Cells = dict[str, list[float | None]]

REACTIONS = {
    **{("gateway", name): "degrade" for name in flag_names(DEGRADING)},
    **{("gateway", name): "latch" for name in flag_names(LATCHING)},
    **{("node", name): "refuse" for name in flag_names(REFUSALS)},
    **{("node", name): "latch" for name in flag_names(LATCHED)},
}
"""Every other fault stops the pack."""


class ActiveFault(NamedTuple):
    origin: str
    name: str
    reaction: str
    happened: str
    do: str


@dataclass(frozen=True)
class Snapshot:
    telemetry: Message
    faults: list[ActiveFault]
    findings: list[Message]
    control: Values
    pack: Values
    cells: Cells
    doubt: str | None
    """Why `pack` and `cells` must not be taken for the present. Only the page shows them then."""


def take_snapshot(telemetry: Message, rated_ah: Sequence[float]) -> Snapshot:
    pack, limits = telemetry["pack"], telemetry.get("limits")
    control: Values = {key: telemetry.get(key) for key in CONTROL}
    control["excluded_cells"] = len(telemetry["excluded"])
    if limits:  # the first release's service has none
        control["charge_limit_a"], control["discharge_limit_a"] = map(abs, limits["current_a"])
        control["low_limit_v"], control["high_limit_v"] = limits["voltage_v"]
    cells = _cells(pack, telemetry["excluded"], rated_ah) if pack else {key: [] for key in CELL}
    faults = [
        ActiveFault(origin, name, REACTIONS.get((origin, name), "stop"), *words)
        for origin, name, words in advise(telemetry)
    ]
    values = _pack(pack, cells) if pack else dict.fromkeys(PACK)
    return Snapshot(
        telemetry,
        faults,
        telemetry.get("findings", []),
        _known_values(control),
        _known_values(values),
        cells,
        _doubt(telemetry),
    )


def to_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _doubt(telemetry: Message) -> str | None:
    if old := why_old(telemetry):
        return f"The pack's readings are old: {old}"
    if telemetry["data_problem"]:
        return f"The pack's readings are not believed: {telemetry['data_problem']}"
    return None if telemetry["pack"] else "The pack has not been heard yet"


def _cells(pack: Message, excluded: list[int], rated_ah: Sequence[float]) -> Cells:
    count = len(pack["engaged"])
    unknown = [math.nan] * count
    # The service may run on an older configuration than the monitor.
    rated_ah = rated_ah if len(rated_ah) == count else unknown
    columns = pack | {
        "capacity_ah": [soh * rated for soh, rated in zip(pack["soh"], rated_ah, strict=True)],
        "lost": _flags(pack["lost"], count),
        "excluded": _flags(excluded, count),
    }
    return {key: list(map(_known, columns.get(key) or unknown)) for key in CELL}


def _flags(numbers: Iterable[int], count: int) -> list[int]:
    chosen = set(numbers)
    return [int(number in chosen) for number in range(1, count + 1)]


def _pack(pack: Message, cells: Cells) -> Values:
    def in_use(key: str) -> list[float | None]:
        return [value for value, lost in zip(cells[key], cells["lost"], strict=True) if not lost]

    voltage_v, soc, temperature_c = (
        [value for value in in_use(key) if value is not None] for key in ("voltage_v", "soc", "temperature_c")
    )
    sizes = in_use("capacity_ah" if any(cells["capacity_ah"]) else "soh")
    weighted = [(s, size) for s, size in zip(in_use("soc"), sizes, strict=True) if s is not None and size]
    return {
        "power_w": pack["current_a"] * pack["pack_voltage_v"] if pack["contactor_closed"] else 0.0,
        "voltage_v": pack["pack_voltage_v"],
        "current_a": pack["current_a"],
        "soc": sum(s * w for s, w in weighted) / sum(w for _, w in weighted) if weighted else None,
        "soc_spread": max(soc) - min(soc) if soc else None,
        "lowest_cell_v": min(voltage_v, default=None),
        "highest_cell_v": max(voltage_v, default=None),
        "lowest_temperature_c": min(temperature_c, default=None),
        "highest_temperature_c": max((t for t in cells["temperature_c"] if t is not None), default=None),
        "engaged_cells": sum(pack["engaged"]),
        "lost_cells": len(pack["lost"]),
    }


def _known(value: float | None) -> float | None:
    return round(value, 6) if value is not None and math.isfinite(value) else None


def _known_values(values: Values) -> Values:
    return {key: _known(value) for key, value in values.items()}
