"""A gateway wired to the real pack node, in simulated time, with hooks to spoil what passes between them."""

from dataclasses import replace

import numpy as np

from controller.config import load_config
from controller.control.step import Controller
from controller.gateway import Gateway, Inputs, Mode, Power, Start
from firmware_bridge.config.loader import override
from firmware_bridge.node import PackNode
from firmware_bridge.protocol import StateAssembler, StateEncoder
from tests.firmware.rig import Bench

CELLS = 6
SMALL_PACK = {
    "pack.cells": CELLS,
    "limits.pack_voltage_v": [11.0, 21.6],
    "control.engine": "search",
    "control.horizon": 3,
}


def small_config(changes=None):
    return override(load_config(), SMALL_PACK | (changes or {}))


def node_bench(config, connected=False):
    bench = Bench(PackNode, config, connected=range(4) if connected else None)
    bench.rig.readings["soc"] = np.linspace(0.5, 0.505, config.pack.cells).round(6)
    bench.step()
    return bench


class Wired:
    def __init__(self, config=None, start=None, solver=None):
        self.config = config or small_config()
        start = start or Start(enabled=True)
        self.gateway = Gateway(self.config, Controller(self.config, solver), 1, start)
        self.bench = node_bench(self.config, start.connected)
        self.rig = self.bench.rig
        self.steps = []
        self.after_step = lambda step: None
        self._forger, self._reader = StateEncoder(sender=99), StateAssembler()

    def step(self, *orders, inbound=None, outbound=None, link_up=True):
        """One period. `inbound` and `outbound` map the frames on their way."""
        frames, self.bench.sent = self.bench.sent, []
        now_s = self.bench.now_s
        frames = inbound(frames) if inbound else frames
        step = self.gateway.step(Inputs(now_s, [(now_s, frame) for frame in frames], orders, link_up))
        self.after_step(step)
        self.bench.step(outbound(step.frames) if outbound else step.frames)
        self.bench.wait(self.config.control.period_s)
        assert not self.rig.hazards
        self.steps.append(step)
        return step

    def run(self, count, *orders, **how):
        return [self.step(*orders, **how) for _ in range(count)]

    def until(self, mode, within=12):
        for _ in range(within):
            if (step := self.step()).mode is mode:
                return step
        raise AssertionError(f"still {step.mode} with {step.faults!r}")

    def forged(self, **changes):
        """An `inbound` that gives the state set other values, under a valid checksum."""
        return lambda frames: self._forger.encode(replace(self._reader.latest(frames), **changes))


def running(config=None, solver=None, power_w=30.0):
    wired = Wired(config, solver=solver)
    wired.until(Mode.RUNNING if solver is None else Mode.DEGRADED)
    wired.step(Power((power_w,), 3600.0))
    return wired


def lose(frames):
    return []
