"""One step's telemetry as the monitor's quantities. A value that is not known is None."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.gateway.account import CELL_READINGS
from controller.gateway.faults import DEGRADING, LATCHING, flag_names
from controller.monitor.quantities import CELL, CONTROL, PACK
from controller.operator.advice import advise
from controller.operator.freshness import why_old
from controller.operator.wire import Message
from firmware_bridge.config.root import PackConfig
from firmware_bridge.protocol import LATCHED, REFUSALS, LoadLimits, NodeFault, NodeMode, PackState
from firmware_bridge.summary import PackSummary, Summariser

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
    summary: PackSummary
    faults: list[ActiveFault]
    findings: list[Message]
    control: Values
    pack: Values
    cells: Cells
    doubt: str | None
    """Why `summary`, `pack` and `cells` must not be taken for the present. Only the page shows them then."""


def take_snapshot(telemetry: Message, config: PackConfig) -> Snapshot:
    summary = _summary(telemetry, config)
    rated_ah = config.cell.per_cell(config.pack.cells)["capacity_ah"].tolist()
    told = summary.to_dict()
    windows = {
        "temperature_c": config.limits.temperature_c,
        "charge_temperature_c": config.limits.charge_window_c,
    }
    telemetry = {"summary": told, "pack_limits": windows} | telemetry  # an earlier release sends neither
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
    values = {key: told[key] for key in PACK}
    return Snapshot(
        telemetry,
        summary,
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


def _summary(telemetry: Message, config: PackConfig) -> PackSummary:
    """A service of an earlier release sends no summary, so then it is worked out here."""
    if "summary" in telemetry:
        return PackSummary.from_dict(telemetry["summary"])
    pack, limits = telemetry["pack"], telemetry.get("limits")
    if pack is None or len(pack["engaged"]) != config.pack.cells:
        return PackSummary()
    readings = {key: pack[key] for key in ("current_a", "pack_voltage_v", "contactor_closed")}
    readings |= {key: np.array(pack[key]) for key in CELL_READINGS}
    state = PackState(
        **readings,
        engaged=np.array(pack["engaged"], bool),
        lost=np.array(_flags(pack["lost"], config.pack.cells), bool),
        mode=NodeMode[pack["mode"].upper()],
        faults=NodeFault(sum(NodeFault[name.upper()] for name in pack["faults"])),
    )
    excluded = frozenset(number - 1 for number in telemetry["excluded"])
    return Summariser(config).summarise(state, limits and LoadLimits(**limits), excluded)


def _known(value: float | None) -> float | None:
    return round(value, 6) if value is not None and math.isfinite(value) else None


def _known_values(values: Values) -> Values:
    return {key: _known(value) for key, value in values.items()}
