"""The pack as one battery. Every outlet takes its figures from here, so that all of them agree."""

from dataclasses import dataclass, fields
from enum import IntEnum, IntFlag, auto
from typing import Any, Self

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config.root import PackConfig
from firmware_bridge.protocol import LATCHED, REFUSALS, LoadLimits, NodeFault, NodeMode, PackState


class Connection(IntEnum):
    """The values are published, and never change."""

    DISCONNECTED = 0
    CONNECTING = 1
    CONNECTED = 2
    DISCONNECTING = 3
    FAULT = 4
    """Held disconnected until an operator resets it."""


class Alarm(IntFlag):
    """What can be wrong with a battery, in the terms that inverters and energy managers share."""

    HIGH_VOLTAGE = auto()
    LOW_VOLTAGE = auto()
    HOT = auto()
    COLD = auto()
    TOO_HOT_TO_CHARGE = auto()
    TOO_COLD_TO_CHARGE = auto()
    DISCHARGE_CURRENT = auto()
    CHARGE_CURRENT = auto()
    CONTACTOR = auto()
    COMMUNICATION = auto()
    INTERNAL = auto()


NO_ALARM = Alarm(0)
_CONNECTIONS = {
    NodeMode.SAFE: Connection.DISCONNECTED,
    NodeMode.PRECHARGE: Connection.CONNECTING,
    NodeMode.CONNECTED: Connection.CONNECTED,
    NodeMode.STOPPING: Connection.DISCONNECTING,
}
_ALARMS = {
    NodeFault.CELL_OVERVOLTAGE: Alarm.HIGH_VOLTAGE,
    NodeFault.CELL_UNDERVOLTAGE: Alarm.LOW_VOLTAGE,
    NodeFault.OVERTEMPERATURE: Alarm.HOT,
    NodeFault.UNDERTEMPERATURE: Alarm.COLD,
    NodeFault.OVERCURRENT: Alarm.DISCHARGE_CURRENT | Alarm.CHARGE_CURRENT,  # the node does not say which
    NodeFault.CONTACTOR_WELDED: Alarm.CONTACTOR,
    NodeFault.CONTACTOR_OPEN: Alarm.CONTACTOR,
    NodeFault.PRECHARGE_FAILED: Alarm.CONTACTOR,
    NodeFault.COMMAND_TIMEOUT: Alarm.COMMUNICATION,
    NodeFault.TWO_SENDERS: Alarm.COMMUNICATION,
    NodeFault.MEASUREMENT_STALE: Alarm.COMMUNICATION,
}
"""Any other fault that stops the pack is `INTERNAL`."""


@dataclass(frozen=True)
class PackSummary:
    """A value that is not known is None, so `PackSummary()` is a pack that has not been heard.

    Lost cells count towards the highest temperature, and towards no other reading. A name that ends in
    `_cell` is that cell's index. Current and power are positive for discharge.
    """

    state: Connection = Connection.DISCONNECTED
    alarms: Alarm = Alarm.COMMUNICATION
    """What has stopped the pack."""
    warnings: Alarm = NO_ALARM
    """Which limits some cell is outside of now, whether or not the pack has stopped."""

    voltage_v: float | None = None
    current_a: float | None = None
    power_w: float | None = None
    charge_limit_a: float = 0.0
    """A magnitude, like the next."""
    discharge_limit_a: float = 0.0
    low_limit_v: float | None = None
    high_limit_v: float | None = None

    soc: float | None = None
    """The mean over the cells, by capacity."""
    usable_soc: float | None = None
    """`remaining_ah` over `capacity_ah`: 0 when the pack can give no more, and 1 when it can take no more."""
    soh: float | None = None
    """The cells' capacity over their rating."""
    rated_ah: float | None = None
    """Of a new cell, on average."""
    capacity_ah: float | None = None
    """What the string can pass within `limits.soc`, on the cells that are neither lost nor excluded."""
    remaining_ah: float | None = None
    capacity_kwh: float | None = None
    """At open-circuit voltage, like the next."""
    remaining_kwh: float | None = None

    lowest_cell_v: float | None = None
    lowest_voltage_cell: int | None = None
    highest_cell_v: float | None = None
    highest_voltage_cell: int | None = None
    lowest_temperature_c: float | None = None
    coldest_cell: int | None = None
    highest_temperature_c: float | None = None
    hottest_cell: int | None = None
    mean_temperature_c: float | None = None
    lowest_soc: float | None = None
    emptiest_cell: int | None = None
    highest_soc: float | None = None
    fullest_cell: int | None = None
    soc_spread: float | None = None
    lowest_capacity_ah: float | None = None
    weakest_cell: int | None = None
    engaged_cells: int | None = None
    lost_cells: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """As telemetry gives it: cells count from 1, and the state and the alarms have names."""
        values = {key: _renumbered(key, value, 1) for key, value in vars(self).items()}
        named = {key: [str(flag.name).lower() for flag in values[key]] for key in ("alarms", "warnings")}
        return values | named | {"state": self.state.name.lower()}

    @classmethod
    def from_dict(cls, told: dict[str, Any]) -> Self:
        """Keys that a later version adds are passed over, and its alarms are `INTERNAL`."""
        values = {f.name: _renumbered(f.name, told[f.name], -1) for f in fields(cls) if f.name in told}
        for key in ("alarms", "warnings"):
            flags = {Alarm.__members__.get(name.upper(), Alarm.INTERNAL) for name in told[key]}
            values[key] = Alarm(sum(flags))
        values["state"] = Connection[told["state"].upper()]
        return cls(**values)


def _renumbered(key: str, value: Any, by: int) -> Any:
    return value + by if key.endswith("_cell") and value is not None else value


def string_ah(cell_ah: Floats, count: int | None) -> float:
    """The charge that can pass through `count` cells at a time, if each cell can pass its `cell_ah`.

    No cell can be in the string for more than all of the time, so the largest may keep some. With no
    `count`, every cell gives all that it has, and the result is the mean.
    """
    if count is None:
        return float(cell_ah.mean()) if len(cell_ah) else 0.0
    if len(cell_ah) < count:
        return 0.0
    # With the k largest always in, all the others share the remaining count - k places.
    others_ah = np.cumsum(np.sort(cell_ah))[len(cell_ah) - count :]
    return float(np.min(others_ah / np.arange(1, count + 1)))


class Summariser:
    """With `load.cells`, charge and energy are what a string of that many cells can use."""

    def __init__(self, config: PackConfig) -> None:
        self._limits, self._count = config.limits, config.load.cells
        self._rated_ah = config.cell.per_cell(config.pack.cells)["capacity_ah"]
        # The energy in one Ah of a cell's capacity, from its floor up to each SOC.
        self._soc = np.linspace(*config.limits.soc, 201)
        ocv_v = np.interp((self._soc[1:] + self._soc[:-1]) / 2, *np.transpose(config.cell.ocv_table))
        self._wh_per_ah = np.concatenate([[0.0], np.cumsum(ocv_v * np.diff(self._soc))])

    def summarise(
        self, pack: PackState, limits: LoadLimits | None = None, excluded: frozenset[int] = frozenset()
    ) -> PackSummary:
        """`limits` are those that the gateway has published. With none, no current is allowed."""
        limits = limits or LoadLimits((0.0, 0.0), self._limits.pack_voltage_v)
        cell_ah = pack.soh * self._rated_ah
        counted = ~pack.lost & np.isfinite(pack.soc + cell_ah) & (cell_ah > 0)
        usable = counted.copy()
        usable[list(excluded)] = False
        values = _extremes(pack, cell_ah) | self._charge(pack.soc, cell_ah, counted, usable)
        return PackSummary(
            state=Connection.FAULT if pack.faults & LATCHED else _CONNECTIONS[pack.mode],
            alarms=_alarms(pack.faults),
            warnings=self._warnings(values),
            voltage_v=_known(pack.pack_voltage_v),
            current_a=_known(pack.current_a),
            power_w=_known(pack.current_a * pack.pack_voltage_v) if pack.contactor_closed else 0.0,
            charge_limit_a=abs(float(limits.current_a[0])),
            discharge_limit_a=abs(float(limits.current_a[1])),
            low_limit_v=float(limits.voltage_v[0]),
            high_limit_v=float(limits.voltage_v[1]),
            rated_ah=float(self._rated_ah.mean()),
            engaged_cells=int(np.count_nonzero(pack.engaged)),
            lost_cells=int(np.count_nonzero(pack.lost)),
            **values,
        )

    def _charge(self, soc: Floats, cell_ah: Floats, counted: Bools, usable: Bools) -> dict[str, Any]:
        if not counted.any():
            return {}
        means = {
            "soc": float(soc[counted] @ cell_ah[counted] / cell_ah[counted].sum()),
            "soh": float(cell_ah[counted].sum() / self._rated_ah[counted].sum()),
        }
        (floor, top), soc, cell_ah = self._limits.soc, soc[usable], cell_ah[usable]
        held_ah, window_ah = cell_ah * (np.clip(soc, floor, top) - floor), cell_ah * (top - floor)
        remaining_ah, capacity_ah = string_ah(held_ah, self._count), string_ah(window_ah, self._count)

        def kwh(passed_ah: float, each_ah: Floats, wh_per_ah: Floats) -> float:
            mean_v = float(cell_ah @ wh_per_ah / each_ah.sum()) if passed_ah else 0.0
            return passed_ah * (self._count or len(cell_ah)) * mean_v / 1000

        return means | {
            "usable_soc": min(remaining_ah / capacity_ah, 1.0) if capacity_ah else 0.0,
            "capacity_ah": capacity_ah,
            "remaining_ah": remaining_ah,
            "capacity_kwh": kwh(capacity_ah, window_ah, np.full_like(soc, self._wh_per_ah[-1])),
            "remaining_kwh": kwh(remaining_ah, held_ah, np.interp(soc, self._soc, self._wh_per_ah)),
        }

    def _warnings(self, values: dict[str, Any]) -> Alarm:
        limits, warnings = self._limits, NO_ALARM
        volts, celsius = (
            ("lowest_cell_v", "highest_cell_v"),
            ("lowest_temperature_c", "highest_temperature_c"),
        )
        for (lowest, highest), (low, high), under, over in (
            (volts, limits.cell_voltage_v, Alarm.LOW_VOLTAGE, Alarm.HIGH_VOLTAGE),
            (celsius, limits.temperature_c, Alarm.COLD, Alarm.HOT),
            (celsius, limits.charge_window_c, Alarm.TOO_COLD_TO_CHARGE, Alarm.TOO_HOT_TO_CHARGE),
        ):
            if values.get(lowest, low) < low:
                warnings |= under
            if values.get(highest, high) > high:
                warnings |= over
        return warnings


def _extremes(pack: PackState, cell_ah: Floats) -> dict[str, Any]:
    voltage_v, temperature_c, soc, cell_ah = (
        np.where(pack.lost, np.nan, each) for each in (pack.voltage_v, pack.temperature_c, pack.soc, cell_ah)
    )
    found: dict[str, Any] = {}
    for value_key, cell_key, values, pick in (
        ("lowest_cell_v", "lowest_voltage_cell", voltage_v, np.argmin),
        ("highest_cell_v", "highest_voltage_cell", voltage_v, np.argmax),
        ("lowest_temperature_c", "coldest_cell", temperature_c, np.argmin),
        ("highest_temperature_c", "hottest_cell", pack.temperature_c, np.argmax),
        ("lowest_soc", "emptiest_cell", soc, np.argmin),
        ("highest_soc", "fullest_cell", soc, np.argmax),
        ("lowest_capacity_ah", "weakest_cell", cell_ah, np.argmin),
    ):
        if len(read := np.flatnonzero(np.isfinite(values))):
            found[cell_key] = cell = int(read[pick(values[read])])
            found[value_key] = float(values[cell])
    if "lowest_soc" in found:
        found["soc_spread"] = found["highest_soc"] - found["lowest_soc"]
    if "coldest_cell" in found:
        found["mean_temperature_c"] = float(temperature_c[np.isfinite(temperature_c)].mean())
    return found


def _alarms(faults: NodeFault) -> Alarm:
    alarms = NO_ALARM
    for fault in faults & ~REFUSALS:
        alarms |= _ALARMS.get(fault, Alarm.INTERNAL)
    return alarms


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
