"""What the estimator's findings and a user's score add to the gateway's step, and to the node's frames."""

import time
from dataclasses import replace

import numpy as np
import pytest

from controller.config import load_config
from controller.control.step import Controller
from controller.gateway import Gateway, Inputs, Power, Start
from controller.service.trial import trial_request_w, trial_state
from firmware_bridge.config.loader import override
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.protocol import Learned, NodeMode, StateEncoder

TURNS, STEPS = 20, 32


def by_soc(pack):
    return pack.soc


class Run:
    def __init__(self, cells, learned=None, **changes):
        pack = {"pack.cells": cells, "limits.pack_voltage_v": [2.2 * cells, 3.6 * cells]}
        config = override(load_config(), pack | {"control.engine": "search"} | changes)
        self.state = replace(
            trial_state(config),
            engaged=np.ones(cells, bool),
            mode=NodeMode.CONNECTED,
            contactor_closed=True,
            soc_sigma=np.full(cells, 0.01),
            learned=learned,
        )
        self.state = replace(self.state, pack_voltage_v=self.state.voltage_v.sum())
        self.gateway = Gateway(config, Controller(config), start=Start(enabled=True, connected=True))
        self.orders = [Power(tuple(trial_request_w(config)), 60.0)]
        self.encoder, self.frames, self.turns_s = StateEncoder(), 0, []

    def turn(self):
        spent_s = 0.0
        for _ in range(STEPS):
            now_s = float(self.gateway.steps)
            frames = [(now_s, frame) for frame in self.encoder.encode(self.state)]
            started_s = time.perf_counter()  # a score's worker takes no time of this process
            step = self.gateway.step(Inputs(now_s, frames, self.orders))
            spent_s += time.perf_counter() - started_s
            self.frames += len(frames)
        self.turns_s.append(spent_s)
        return step


@pytest.mark.parametrize("cells", [16, 200])
def test_what_they_add(cells, show):
    learned = Learned(np.ones(cells), np.full(cells, 0.05), np.zeros(cells), (Flaw(3, "capacity", 0.7),))
    plain, learning = Run(cells), Run(cells, learned)
    scoring = Run(cells, **{"control.ranking.score": f"{__name__}:by_soc"})
    for _ in range(TURNS):
        steps = [run.turn() for run in (plain, learning, scoring)]
    assert [(step.mode, len(step.findings)) for step in steps] == [("running", count) for count in (0, 1, 0)]
    show(
        f"{cells} cells: the learned sets make {learning.frames / plain.frames:.3f} times the frames, and "
        f"{min(learning.turns_s) / min(plain.turns_s):.2f} times the step",
        f"a configured score makes {min(scoring.turns_s) / min(plain.turns_s):.2f} times the step, "
        f"which is {1e6 * min(plain.turns_s) / STEPS:.0f} µs",
    )
