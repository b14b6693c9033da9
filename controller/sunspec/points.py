"""The pack's summary under SunSpec's names. It is one string of one module, and discharge is positive."""

import math
from statistics import fmean

import numpy as np

from controller.config.monitor import MonitorConfig
from controller.monitor.snapshot import Snapshot
from controller.sunspec.layout import Value
from firmware_bridge.summary import Alarm, Connection, PackSummary, string_ah
from firmware_bridge.version import __version__

UNIT = 1
CONNECT, DISCONNECT = 1, 2
_LITHIUM_ION, _REMOTE, _LOCAL = 4, 0, 1
_OFF, _EMPTY, _DISCHARGING, _CHARGING, _FULL, _HOLDING = range(1, 7)
_STATES = {
    Connection.DISCONNECTED: 1,
    Connection.CONNECTING: 2,
    Connection.CONNECTED: 3,
    Connection.DISCONNECTING: 6,
    Connection.FAULT: 99,
}
_EVENTS = {
    # The bits of Evt1 for an alarm, and for a warning.
    Alarm.COMMUNICATION: (0, 0),
    Alarm.HOT: (1, 2),
    Alarm.TOO_HOT_TO_CHARGE: (1, 2),
    Alarm.COLD: (3, 4),
    Alarm.TOO_COLD_TO_CHARGE: (3, 4),
    Alarm.CHARGE_CURRENT: (5, 6),
    Alarm.DISCHARGE_CURRENT: (7, 8),
    Alarm.HIGH_VOLTAGE: (9, 10),
    Alarm.LOW_VOLTAGE: (11, 12),
    Alarm.CONTACTOR: (20, 20),
    Alarm.INTERNAL: (25, 26),
}
_SYNONYMS = {
    "SoC": "ModSoC",
    "SoH": "ModSoH",
    "CellVMax": "ModCellVMax",
    "CellVMaxCell": "ModCellVMaxCell",
    "CellVMin": "ModCellVMin",
    "CellVMinCell": "ModCellVMinCell",
    "CellVAvg": "ModCellVAvg",
    "CellTmpMax": "ModCellTmpMax ModTmpMax",
    "CellTmpMaxCell": "ModCellTmpMaxCell",
    "CellTmpMin": "ModCellTmpMin ModTmpMin",
    "CellTmpMinCell": "ModCellTmpMinCell",
    "CellTmpAvg": "ModCellTmpAvg ModTmpAvg",
    "SetOp": "SetCon",
}
_ALWAYS_ONE = (
    "Idx NMod StrIdx ModIdx CellVMaxStr CellVMinStr CellVMaxMod CellVMinMod ModTmpMaxMod ModTmpMinMod"
)
OVERLOAD = 2.0
"""A reading can be this many times its limit, and still fit in its register."""


def nameplate(config: MonitorConfig) -> dict[str, Value]:
    """What never changes. That includes the scale factors, which many managers read only once."""
    assert config.monitor.modbus
    limits, cells, held = config.limits, config.pack.cells, config.load.cells
    rated_ah = string_ah(config.cell.per_cell(cells)["capacity_ah"], held)
    if held:  # SoC is then a share of what the string can use
        rated_ah *= limits.soc[1] - limits.soc[0]
    cell_v = float(np.interp(np.linspace(0, 1, 101), *np.transpose(config.cell.ocv_table)).mean())
    string_v = (held or cells) * cell_v
    working_v, top_v = min(string_v, limits.pack_voltage_v[1]), cells * limits.cell_voltage_v[1]
    largest_a = max(map(abs, limits.current_a))
    low_soc, high_soc = (0.0, 1.0) if held else limits.soc
    return {
        "Mn": "packrank",
        "Md": f"{held} of {cells} cells" if held else f"{cells} cells",
        "Vr": __version__,
        "SN": config.monitor.modbus.serial,
        "DA": UNIT,
        "Typ": _LITHIUM_ION,
        "LocRemCtl": _REMOTE if config.monitor.modbus.allow_writes else _LOCAL,
        "AHRtg": rated_ah,
        "WHRtg": rated_ah * string_v,
        "WChaRteMax": -limits.current_a[0] * working_v,
        "WDisChaRteMax": limits.current_a[1] * working_v,
        "SoCMin": 100 * low_soc,
        "SoCMax": 100 * high_soc,
        **dict.fromkeys(("NCell", "ModNCell"), cells),
        **dict.fromkeys(_ALWAYS_ONE.split(), 1),
        **dict.fromkeys(("AlmRst", "Evt2", "EvtVnd1", "EvtVnd2"), 0),
        "AHRtg_SF": _scale(rated_ah),
        "WHRtg_SF": _scale(rated_ah * string_v),
        "WChaDisChaMax_SF": _scale(largest_a * working_v),
        "V_SF": _scale(top_v),
        "CellV_SF": _scale(OVERLOAD * limits.cell_voltage_v[1]),
        "AMax_SF": _scale(largest_a),
        "A_SF": _scale(OVERLOAD * largest_a, signed=True),
        "W_SF": _scale(OVERLOAD * largest_a * min(top_v, limits.pack_voltage_v[1]), signed=True),
        **dict.fromkeys(("SoC_SF", "SoH_SF", "DoD_SF"), -2),
        **dict.fromkeys(("Tmp_SF", "ModTmp_SF"), -1),
    }


def readings(config: MonitorConfig, live: Snapshot | None) -> tuple[dict[str, Value], list[dict[str, Value]]]:
    """The pack's points and each cell's. Old or doubtful readings are left out, and allow nothing."""
    cells: list[dict[str, Value]] = [{}] * config.pack.cells
    summary = live.summary if live else PackSummary()
    values: dict[str, Value] = {"AChaMax": 0.0, "ADisChaMax": 0.0}
    if live:
        values["SetOp"] = CONNECT if live.telemetry["enabled"] else DISCONNECT
    if live and not live.doubt:
        values |= _present(config, live)
        if len(live.cells["voltage_v"]) == len(cells):  # the service may run on an older configuration
            pairs = zip(live.cells["voltage_v"], live.cells["temperature_c"], strict=True)
            cells = [{"CellV": volts, "CellTmp": celsius} for volts, celsius in pairs]
    else:
        values["Evt1"] = _events(summary.alarms | Alarm.COMMUNICATION, Alarm(0))
        values["State"] = _STATES[summary.state] if summary.state is Connection.FAULT else None
    others = {other: values.get(name) for name, names in _SYNONYMS.items() for other in names.split()}
    return values | others, cells


def _present(config: MonitorConfig, live: Snapshot) -> dict[str, Value]:
    summary, closed = live.summary, live.telemetry["pack"]["contactor_closed"]
    soc = summary.usable_soc if config.load.cells else summary.soc
    pairs = zip(live.cells["voltage_v"], live.cells["lost"], strict=True)
    cell_v = [volts for volts, lost in pairs if volts is not None and not lost]
    numbers = {
        "CellVMaxCell": summary.highest_voltage_cell,
        "CellVMinCell": summary.lowest_voltage_cell,
        "CellTmpMaxCell": summary.hottest_cell,
        "CellTmpMinCell": summary.coldest_cell,
    }
    shares = {"SoC": soc, "DoD": None if soc is None else 1 - soc, "SoH": summary.soh}
    return {
        "State": _STATES[summary.state],
        "ChaSt": _charge_state(summary, config.load_tolerance_a),
        "St": live.telemetry["enabled"] | closed << 1,
        "ConSt": closed,
        "Evt1": _events(summary.alarms, summary.warnings),
        "V": summary.voltage_v,
        "VMax": summary.high_limit_v,
        "VMin": summary.low_limit_v,
        "A": summary.current_a,
        "W": summary.power_w,
        "AChaMax": summary.charge_limit_a,
        "ADisChaMax": summary.discharge_limit_a,
        "CellVMax": summary.highest_cell_v,
        "CellVMin": summary.lowest_cell_v,
        "CellVAvg": fmean(cell_v) if cell_v else None,
        "CellTmpMax": summary.highest_temperature_c,
        "CellTmpMin": summary.lowest_temperature_c,
        "CellTmpAvg": summary.mean_temperature_c,
        **{name: cell + 1 for name, cell in numbers.items() if cell is not None},
        **{name: 100 * share for name, share in shares.items() if share is not None},
    }


def _charge_state(summary: PackSummary, idle_a: float) -> int:
    if summary.state is not Connection.CONNECTED:
        return _OFF
    if abs(current_a := summary.current_a or 0.0) > idle_a:
        return _DISCHARGING if current_a > 0 else _CHARGING
    if (summary.usable_soc or 0.0) > 0.5:
        return _HOLDING if summary.charge_limit_a or summary.warnings else _FULL
    return _HOLDING if summary.discharge_limit_a or summary.warnings else _EMPTY


def _events(alarms: Alarm, warnings: Alarm) -> int:
    bits = {_EVENTS[alarm][0] for alarm in alarms} | {_EVENTS[warning][1] for warning in warnings}
    return sum(1 << bit for bit in bits)


def _scale(largest: float, signed: bool = False) -> int:
    """The finest power of ten at which `largest` fits in a register."""
    return math.ceil(math.log10(largest / (0x7FFF if signed else 0xFFFE)))
