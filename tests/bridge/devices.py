"""The rig's bought parts, played by the simulated pack through cantools and not the code under test."""

import functools
from pathlib import Path

import cantools
import numpy as np
import pytest

from firmware_bridge.protocol import Frame

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "rig"
FOXBMS_DBC = ROOT.parent / "shared" / "foxbms" / "foxbms.dbc"
needs_foxbms = pytest.mark.skipif(not FOXBMS_DBC.exists(), reason=f"the foxBMS 2 DBC is not at {FOXBMS_DBC}")


@functools.cache
def database(path):
    return cantools.database.load_file(path)


def encode(path, name, values):
    message = database(path).get_message_by_name(name)
    return Frame(message.frame_id, message.encode(values, strict=False), message.is_extended_frame)


def example_bms(measured, tick):
    """What examples/rig/bms.dbc sends in the `tick`th tenth of a second, for 20 cells."""
    group = tick % 5
    cells = {"Group": group}
    for cell in range(4 * group, 4 * group + 4):
        cells |= {f"Cell{cell + 1:02}": 1000 * measured.voltage_v[cell], f"Cell{cell + 1:02}Fault": 0}
    pack = {
        "Current": measured.current_a,
        "StringVoltage": max(measured.pack_voltage_v, 0),
        "LinkVoltage": max(measured.link_voltage_v, 0),
    }
    sensors = {f"Sensor{k + 1}": measured.temperature_c[5 * k + 2] for k in range(4)}
    messages = {"Pack": pack, "Cells": cells, "Temperatures": sensors}
    return [encode(EXAMPLE / "bms.dbc", name, values) for name, values in messages.items()]


def foxbms(measured, tick):
    """What foxBMS 2 sends in the `tick`th tenth of a second, for 20 cells with a sensor on each."""
    pack = {
        "Current": measured.current_a,
        "BatteryVoltage": measured.pack_voltage_v,
        "BusVoltage": measured.link_voltage_v,
        "Power": measured.current_a * measured.pack_voltage_v / 1000,
    }
    frames = [
        encode(FOXBMS_DBC, "f_PackValuesP0", pack),
        _fox_sweep("CellVoltage", tick % 5, 4, 1000 * measured.voltage_v),
    ]
    if tick % 3:  # the DBC gives 4.5 s for 30 frames
        frames.append(_fox_sweep("CellTemperature", 2 * tick // 3 % 4, 6, measured.temperature_c))
    return frames


def _fox_sweep(signal, group, size, readings):
    values = {f"f_{signal}s_Mux": group}
    for cell in range(size * group, size * (group + 1)):
        present = cell < len(readings)
        values[f"{signal}_{cell:03}"] = round(readings[cell]) if present else 0
        values[f"{signal}_{cell:03}_invalidFlag"] = int(present)
    return encode(FOXBMS_DBC, f"f_{signal}s", values)


def converter_set_point(frame):
    """The discharge current that examples/rig/converter.dbc's converter draws on getting `frame`."""
    values = database(EXAMPLE / "converter.dbc").decode_message(frame.can_id, frame.data)
    return -values["BatteryCurrent"] if values["Enable"] and values["Mode"] == "Current" else 0.0


class WiredPack:
    """`Lines` that end at a simulated pack. With one line a cell, it is the gate driver too."""

    def __init__(self, gpio, pack, clock):
        self.levels = {role: [False] * len(pins) for role, pins in gpio.pins().items()}
        self.history = []
        self.broken = {}
        """Role: the error that using it raises."""
        self._pack = pack
        self._clock = clock
        self._drive_cells()

    def __contains__(self, role):
        return role in self.levels

    def write(self, role, levels):
        if role in self.broken:
            raise self.broken[role]
        if list(levels) == self.levels[role]:
            return
        self.levels[role] = list(levels)
        self.history.append((self._clock(), role, list(levels)))
        if role in ("contactor", "precharge"):
            getattr(self._pack, f"set_{role}")(levels[0])
        elif role != "heartbeat":
            self._drive_cells()

    def read(self, role):
        if role in self.broken:
            raise self.broken[role]
        sensed = getattr(self._pack.feedback(), role.replace("_feedback", "_closed"))
        return np.atleast_1d(sensed).tolist()

    def _drive_cells(self):
        series = np.array(self.levels["series"])
        bypass = np.array(self.levels.get("bypass", ~series))
        enabled = self.levels.get("enable", [True])[0]
        self._pack.set_switches(series & enabled, bypass & enabled)
