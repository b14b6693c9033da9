"""The two nodes through the same random abuse: every output, frame and wake-up time must be the same."""

import math
import random
from collections import Counter, namedtuple

import numpy as np
import pytest

from firmware_bridge.node import PackNode
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol import CommandEncoder, Frame, NodeFault, NodeMode
from tests.firmware.rig import RATED, Bench, pack_config

QUICK = {
    "poll_s": 0.01,
    "precharge_s": 0.02,
    "precharge_timeout_s": 0.08,
    "contactor_timeout_s": 0.03,
    "unload_timeout_s": 0.06,
    "trip_delay_s": 0.06,
    "sweep_s": 0.1,
    "settling_s": 0.04,
}
LIMITS = RATED.limits.model_dump() | {"pack_voltage_v": (5.0, 14.0)}
CONFIGS = [
    pack_config(5, 0.05, LIMITS, relay_time_s=0.002, arc_time_s=0.001, creep_soc=0.0000031, **QUICK),
    pack_config(
        60, 0.05, leads=True, dead_time_s=0.0, wave_interval_s=0.0, relay_time_s=0.0, arc_time_s=0.0, **QUICK
    ),
]
MISREADINGS = {
    "voltage_v": [math.nan, 0.0, 1.8999, 3.7001, 3.9, 99.0],
    "temperature_c": [math.nan, -273.0, 7.98, 47.02, 90.0],
    "current_a": [math.nan, 0.36, 25.0, -4.0, 900.0],
    "pack_voltage_v": [math.nan, 1.0],
    "link_voltage_v": [0.0, 6.6, 9.9],
    "age_s": [0.003, 0.1, 0.11, math.inf],
    "alarm": [True],
    "converter_fault": [True],
    "current_limit_a": [(-0.75, 2.25), (0.0, math.inf)],
    "soc": [math.nan, 0.05, 0.99],
}
SEEDS = range(24)
Turn = namedtuple("Turn", "calls sent mode faults next_step_s")


class Abuse:
    def __init__(self, make_node, config, seed):
        self.draw = draw = random.Random(seed)
        lags = {f"{part}_lag_s": draw.choice([0.0, 0.003]) for part in ("switch", "relay", "converter")}
        self.bench = Bench(make_node, config, connected=draw.choice([None, [0, 1]]), **lags)
        self.bench.rig.sag_v_per_a = draw.choice([0.0, 0.0001, 0.01])
        self.bench.polls_in_vain = True
        self.healthy = dict(self.bench.rig.readings)
        self.pattern, self.current_a, self.sender, self.history = {0, 1}, 0.0, 1, []

    def hardware(self):
        draw, rig = self.draw, self.bench.rig
        cell = draw.choice([*sorted(self.pattern), draw.randrange(rig.cells)])
        match draw.randrange(32):
            case 0 | 1 | 2 | 3:
                name = draw.choice(list(MISREADINGS))
                value = draw.choice(MISREADINGS[name])
                rig.misread(name, value, draw.choice([[cell], range(rig.cells)]))
            case 14:
                rig.misread("voltage_v", draw.sample([3.0, 3.6], 2), [cell - 1, cell])
            case 15:
                rig.converter = draw.choice([lambda _: 0.5, lambda asked_a: -asked_a])
            case 16:
                rig.misread("voltage_v", 1.8 if self.current_a > 0 else 3.8, self.pattern)
            case 17:
                rig.misread("temperature_c", draw.choice([7.0, 14.0]), self.pattern)
            case 4:
                rig.readings["faulty"] = np.arange(rig.cells) == cell
            case 5 | 6:
                part = draw.choice(["contactor", "precharge", ("series", cell), ("bypass", cell)])
                # It stays where it is, or falls open. No node can foresee a switch closing by itself.
                closed = rig.closed(part) if isinstance(part, str) else rig.closed(part[0])[cell]
                rig.stuck[part] = bool(closed) and draw.random() < 0.7
            case 7:
                rig.emergency_stop = draw.random() < 0.3
            case 8 | 9 | 10 | 11 | 12 | 13:
                rig.readings, rig.stuck, rig.emergency_stop = dict(self.healthy), {}, False
                rig.converter = lambda asked_a: asked_a

    def frames(self):
        draw, bench = self.draw, self.bench
        self.pattern ^= set(draw.sample(range(bench.cells), draw.randrange(3)))
        if draw.random() < 0.04:
            self.sender = draw.randrange(6)
            bench.encoder = draw.choice([bench.encoder, CommandEncoder()])
        if draw.random() < 0.4 or self.current_a < -3:
            self.current_a = draw.choice([5.0, 18.0, 0.000001, 0.0, -3.0, -1.5, -3.0, -3.1])
        frames = bench.frames(
            self.pattern,
            self.current_a,
            # Like a gateway, it mostly stands down when the node has stopped.
            connect=draw.random() < (0.5 if bench.node.mode is NodeMode.SAFE and bench.node.faults else 0.97),
            cells=bench.cells + (draw.random() < 0.02),
            reset=draw.random() < 0.2,
            sender=self.sender,
        )
        self.history += frames
        match draw.randrange(25):
            case 0:
                frames.pop(draw.randrange(len(frames)))
            case 1:
                frames += draw.sample(self.history, 3)
            case 2:
                frames = self.history[-30:]
            case 3:
                frames += [Frame(draw.randint(0x110, 0x115), draw.randbytes(8)) for _ in range(9)]
            case 4:
                draw.shuffle(frames)
        return frames

    def turn(self):
        bench, rig = self.bench, self.bench.rig
        rig.calls, bench.sent = [], []
        self.hardware()
        bench.step(self.frames())
        bench.wait(self.draw.choice([0.001, 0.01, 0.05, 0.05, 0.05, 0.11, 0.14]))
        assert not rig.hazards
        return Turn(rig.calls, bench.sent, bench.node.mode, bench.node.faults, bench.node.next_step_s)

    def turns(self):
        for turn in range(100):
            if turn == 97:
                self.bench.node.shutdown()
            yield self.turn()


@pytest.fixture(scope="session")
def c_turns(c_builds):
    kept = {}

    def turns(seed):
        key = seed, Settings.from_config(CONFIGS[seed % 2])
        if key not in kept:
            kept[key] = list(Abuse(c_builds, CONFIGS[seed % 2], seed).turns())
            c_builds.close()
        return kept[key]

    return turns


@pytest.mark.parametrize("seed", SEEDS)
def test_the_nodes_agree(c_turns, seed):
    python_turns = Abuse(PackNode, CONFIGS[seed % 2], seed).turns()
    for number, (python, c) in enumerate(zip(python_turns, c_turns(seed), strict=True)):
        assert python == c, f"turn {number}"


def test_the_abuse_reaches_every_fault_and_mode(c_turns):
    turns = [turn for seed in SEEDS for turn in c_turns(seed)]
    assert {fault for turn in turns for fault in turn.faults} == set(NodeFault)
    modes = Counter(turn.mode for turn in turns)
    assert min(modes[mode] for mode in NodeMode) >= 50
