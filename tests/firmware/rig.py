"""Hardware for a node under test: it follows its outputs after a lag, can be broken, and notes hazards."""

import math
from collections import deque

import numpy as np

from controller.config import load_config
from firmware_bridge.config import PackConfig
from firmware_bridge.node import Feedback, Measurements
from firmware_bridge.protocol import Command, CommandEncoder, NodeMode, StateAssembler

CELL_V = 3.3
STUDY = load_config().model_dump(include={"cell", "pack", "limits"})


def pack_config(cells=8, period_s=1.0, limits=None, leads=False, held=None, **node):
    return PackConfig.model_validate(
        STUDY
        | {
            "pack": STUDY["pack"] | {"cells": cells},
            "limits": STUDY["limits"] | {"pack_voltage_v": (3.0, 3.4 * cells)} | (limits or {}),
            "load": {"leads": leads, "cells": held},
            "control": {"period_s": period_s},
            "node": node,
        }
    )


# Each of these costs a build of the C node.
FAST = pack_config(period_s=0.05, dead_time_s=0.0, wave_interval_s=0.0, relay_time_s=0.0, arc_time_s=0.0)
SLOW = pack_config(period_s=60.0)
LEADING = pack_config(leads=True, held=4)
RATED = pack_config(
    limits={
        "pack_voltage_v": (11.0, 21.0),
        "charge_temperature_c": (18.0, 38.0),
        "charge_a_by_temperature_c": ((18.0, 0.5), (28.0, 3.0)),
        "discharge_a_by_temperature_c": ((11.0, 4.0), (25.0, 18.0), (34.0, 18.0), (44.0, 8.0)),
        "charge_a_by_soc": ((0.8, 3.0), (1.0, 1.0)),
        "discharge_a_by_soc": ((0.1, 2.0), (0.2, 18.0)),
    }
)
LARGE = pack_config(cells=70)


class Rig:
    def __init__(self, cells, switch_lag_s=0.0, relay_lag_s=0.0, converter_lag_s=0.0):
        self.cells, self.now_s, self.moved_s = cells, 0.0, 0.0
        self.lag_s = {"series": switch_lag_s, "bypass": switch_lag_s, "converter": converter_lag_s}
        self.lag_s |= {"contactor": relay_lag_s, "precharge": relay_lag_s}
        self.actual = {"series": np.zeros(cells, bool), "bypass": np.zeros(cells, bool)}
        self.actual |= {"contactor": False, "precharge": False, "converter": (0.0, 0.0)}
        self.pending = {name: deque() for name in self.actual}
        self.stuck = {}  # "contactor", "precharge", ("series", cell) or ("bypass", cell): closed or not
        self.readings = {"voltage_v": np.full(cells, CELL_V), "temperature_c": np.full(cells, 25.0)}
        self.readings |= {"soc": np.linspace(0.4, 0.6, cells).round(6), "soh": np.full(cells, 0.98)}
        self.lies = {}  # "contactor" or "precharge": what its feedback says
        self.converter = lambda asked_a: asked_a
        self.sag_v_per_a = 0.0001  # enough for a cell's reading not to look frozen
        self.emergency_stop = False
        self.calls = []
        self.hazards = set()

    def closed(self, name):
        if name in ("contactor", "precharge"):
            return self.stuck.get(name, self.actual[name])
        switches = self.actual[name].copy()
        for key, closed in self.stuck.items():
            if key[0] == name:
                switches[key[1]] = closed
        return switches

    @property
    def engaged(self):
        return set(np.flatnonzero(self.closed("series")).tolist())

    @property
    def current_a(self):
        return self.converter(self.actual["converter"][0]) if self.closed("contactor") else 0.0

    @property
    def live(self):
        return self.closed("contactor") or self.closed("precharge")

    @property
    def safe(self):
        return not self.live and self.actual["converter"] == (0, 0) and self.closed("bypass").all()

    def advance(self, now_s):
        self.now_s = now_s
        for name, queue in self.pending.items():
            while queue and queue[0][0] <= now_s + 1e-9:
                self.actual[name], self.moved_s = queue.popleft()[1], now_s
        if (self.closed("series") & self.closed("bypass")).any():
            self.hazards.add("cell shorted")
        if self.live and self.closed("bypass").all():
            self.hazards.add("link shorted")

    def _set(self, **outputs):
        for name, value in outputs.items():
            self.pending[name].append((self.now_s + self.lag_s[name], value))
        self.advance(self.now_s)

    def set_switches(self, series, bypass):
        self.calls.append((self.now_s, "switches", (tuple(series.tolist()), tuple(bypass.tolist()))))
        self._set(series=series, bypass=bypass)

    def set_contactor(self, closed):
        self.calls.append((self.now_s, "contactor", closed))
        self._set(contactor=closed)

    def set_precharge(self, closed):
        self.calls.append((self.now_s, "precharge", closed))
        self._set(precharge=closed)

    def set_converter(self, current_a, power_w):
        self.calls.append((self.now_s, "converter", (current_a, power_w)))
        self._set(converter=(current_a, power_w))

    def feedback(self):
        relays = (self.lies.get(name, self.closed(name)) for name in ("contactor", "precharge"))
        return Feedback(self.closed("series"), self.closed("bypass"), *relays, self.emergency_stop)

    def measure(self):
        """Each reading as it was set, except that a cell left at CELL_V sags with its current."""
        series, current_a, voltage_v = self.closed("series"), self.current_a, self.readings["voltage_v"]
        sagged_v = round(CELL_V - self.sag_v_per_a * current_a, 4)
        whole = {"current_a": current_a, "pack_voltage_v": round(CELL_V * np.count_nonzero(series), 4)}
        cells = {"voltage_v": np.where(series & (voltage_v == CELL_V), sagged_v, voltage_v)}
        return Measurements(**whole | self.readings | cells)

    def misread(self, name, value, cells=(0,)):
        """Change one reading, and return a function that puts it right."""
        before = dict(self.readings)
        if name in ("voltage_v", "temperature_c", "soc", "soh"):
            values = before[name].copy()
            values[list(cells)] = value
            value = values
        self.readings[name] = value
        return lambda: setattr(self, "readings", before)

    def given(self, name):
        return [value for _, called, value in self.calls if called == name]

    def when(self, name, value):
        """The last time that an output was given a value."""
        return [at for at, called, given in self.calls if (called, given) == (name, value)][-1]


class Bench:
    """A node on a rig, with the far end of its bus. It is stepped only when it asks, or when frames come."""

    def __init__(self, make_node, config, connected=None, **lags):
        self.cells, self.period_s = config.pack.cells, config.control.period_s
        self.rig = Rig(self.cells, **lags)
        self.encoder, self.assembler = CommandEncoder(), StateAssembler(self.cells)
        if connected:
            connected = self.command(connected)
            self.rig.actual |= {"series": connected.engaged, "bypass": ~connected.engaged, "contactor": True}
        self.node = make_node(config, self.rig, sender=7, connected=connected)
        self.sent, self.states = [], []
        self._stepped_s = 0.0
        self.polls_in_vain = False
        """Whether to step the node for feedback even while nothing on the rig is moving."""

    @property
    def now_s(self):
        return self.rig.now_s

    def command(self, engaged=(0, 1, 2, 3), current_a=0.0, connect=True, cells=None, **rest):
        pattern = np.array([cell in engaged for cell in range(cells or self.cells)])
        return Command(connect, pattern, current_a, **{"power_w": 10 * current_a, "sender": 1} | rest)

    def frames(self, *args, **kwargs):
        return self.encoder.encode(self.command(*args, **kwargs))

    def step(self, frames=()):
        sent = self.node.step(frames, self.now_s)
        assert self.now_s < self.node.next_step_s < math.inf
        self._stepped_s = self.now_s
        self.sent += sent
        if sent and (state := self.assembler.latest(sent)):
            self.states.append((self.now_s, state))

    def send(self, *args, **kwargs):
        self.step(self.frames(*args, **kwargs))

    def wait(self, seconds):
        until_s = round(self.now_s + seconds, 6)
        while (due_s := self._due_s()) <= until_s:
            self.rig.advance(max(due_s, self.now_s))
            self.step()
        self.rig.advance(until_s)

    def _due_s(self):
        moving = any(self.rig.pending.values()) or self.rig.moved_s > self._stepped_s
        return self.node.next_step_s if moving or self.polls_in_vain else self.node.next_timer_s

    def run(self, periods, *args, **kwargs):
        """The same command once a period."""
        for _ in range(periods):
            self.send(*args, **kwargs)
            self.wait(self.period_s)

    def connect(self, *args, **kwargs):
        self.run(math.ceil(0.8 / self.period_s), *args, **kwargs)
        assert self.node.mode is NodeMode.CONNECTED
        self.rig.calls.clear()
        return self

    def reconnect(self):
        """As a gateway does after a stop: the safe state first."""
        self.send(connect=False)
        return self.connect()

    @property
    def state(self):
        return self.states[-1][1]

    @property
    def lost(self):
        return np.flatnonzero(self.state.lost).tolist()

    @property
    def untroubled(self):
        return self.node.mode is NodeMode.CONNECTED and not self.node.faults
