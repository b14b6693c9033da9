"""The rig's bought parts, played by the simulated pack through cantools and not the code under test."""

import functools
from pathlib import Path

import cantools

from firmware_bridge.protocol import Frame
from hil.rig.lines import WiredLines
from tests.needs import SHARED, needs_shared

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "rig"
FOXBMS_DBC = SHARED / "foxbms" / "foxbms.dbc"
needs_foxbms = needs_shared(FOXBMS_DBC)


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


def converter_set_point(frame):
    """The discharge current that examples/rig/converter.dbc's converter draws on getting `frame`."""
    values = database(EXAMPLE / "converter.dbc").decode_message(frame.can_id, frame.data)
    return -values["BatteryCurrent"] if values["Enable"] and values["Mode"] == "Current" else 0.0


class WatchedLines(WiredLines):
    """Keeps a history of the outputs, and can fail."""

    def __init__(self, gpio, pack):
        super().__init__(gpio.pins(), pack)
        self.history = []
        self.broken = {}
        """Role: the error that using it raises."""
        self._levels = {role: [False] * len(pins) for role, pins in gpio.pins().items()}

    def write(self, role, levels):
        if role in self.broken:
            raise self.broken[role]
        if list(levels) != self._levels[role]:
            self._levels[role] = list(levels)
            self.history.append((self._pack.elapsed_s, role, list(levels)))
            super().write(role, levels)

    def read(self, role):
        if role in self.broken:
            raise self.broken[role]
        return super().read(role)
