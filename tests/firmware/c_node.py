"""The C node behind the Python node's interface: built with sanitizers, and run as a process."""

import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.c import sources
from firmware_bridge.node.settings import Settings, microseconds
from firmware_bridge.protocol import Frame, NodeFault, NodeMode
from firmware_bridge.protocol.bits import to_bits, to_bools

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Wundef", "-Werror"]
SANITIZE = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
START, START_CONNECTED, STEP, SHUTDOWN = range(4)
NOT_MEASURED = -(2**31)


def need(tool):
    if shutil.which(tool):
        return tool
    missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    return missing(f"{tool} is missing: run tests/firmware/install-tools")


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_sources(settings, folder):
    for name, text in sources(settings).items():
        (folder / name).write_text(text)
    return sorted(folder.glob("*.c"))


def in_units(values, per_unit):
    steps = np.clip(np.rint(np.multiply(values, per_unit)), NOT_MEASURED + 1, 2**31 - 1)
    return np.where(np.isnan(steps), NOT_MEASURED, steps).astype(int).ravel().tolist()


class CNodes:
    """Makes C nodes, building once for each set of settings."""

    def __init__(self, new_folder):
        self._new_folder = new_folder
        self._programs = {}
        self._running = []

    def __call__(self, config, drivers, *, sender=None, connected=None):
        settings = Settings.from_config(config)
        if settings not in self._programs:
            folder = self._new_folder("c_node")
            files = [*write_sources(settings, folder), Path(__file__).with_name("host_port.c")]
            run(need("cc"), *STRICT, *SANITIZE, "-I.", *files, "-o", "node", cwd=folder)
            self._programs[settings] = folder / "node"
        self._running.append(CNode(self._programs[settings], settings, drivers, sender or 0, connected))
        return self._running[-1]

    def close(self):
        codes = [self._running.pop().close() for _ in range(len(self._running))]
        assert not any(codes)


class CNode:
    # Half a second short of wrapping, so that every test crosses the wrap.
    CLOCK_AT_ZERO_US = 2**32 - 500_000

    def __init__(self, program, settings, drivers, sender, connected):
        # The node has no heap, and the leak checker needs ptrace, which containers often forbid.
        environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([program], text=True, env=environment, **pipes)
        self.settings, self._cells, self._drivers, self._now_us = settings, settings.cells, drivers, 0
        self.next_step_s, self.faults = -math.inf, NodeFault(0)
        self.mode = NodeMode.CONNECTED if connected else NodeMode.STOPPING
        self.room = -1
        """How many frames the port takes in one step; -1 for all."""
        self.clock = lambda now_us: (now_us + self.CLOCK_AT_ZERO_US) % 2**32
        """What the port's counter shows at a true time."""
        self._say(*([START_CONNECTED, *self._words(connected.engaged)] if connected else [START]), sender)

    @property
    def next_timer_s(self):
        return self.next_step_s

    def close(self):
        self._process.communicate(timeout=60)
        return self._process.returncode

    def shutdown(self):
        self._say(SHUTDOWN)
        self.next_step_s = min(self.next_step_s, (self._now_us + 1) / 1e6)

    def step(self, frames, now_s):
        self._now_us = microseconds(now_s)
        inbox = [n for f in frames for n in (f.can_id, f.extended, len(f.data), *f.data.ljust(8, b"\0")[:8])]
        self._say(STEP, self.clock(self._now_us), self.room, len(frames), *inbox)
        sent = []
        for line in self._process.stdout:
            name, *fields = line.split()
            numbers = [int(field, 0) for field in fields]
            if name == "done":
                self.next_step_s = (self._now_us + numbers[0]) / 1e6
                self.mode, self.faults = NodeMode(numbers[1]), NodeFault(numbers[2])
                return sent
            if name == "send":
                sent.append(Frame(numbers[0], numbers[1].to_bytes(8)))
            else:
                getattr(self, f"_{name}")(*numbers)
        raise AssertionError(f"the C node ended with {self._process.wait()}")

    def _say(self, *numbers):
        print(" ".join(["%d"] * len(numbers)) % numbers, file=self._process.stdin, flush=True)

    def _words(self, cells):
        bits = 0 if cells is None else to_bits(cells)
        return [bits >> first & 0xFFFFFFFF for first in range(0, self._cells, 32)]

    def _switches(self, series, bypass):
        assert not (series | bypass) >> self._cells
        self._drivers.set_switches(to_bools(series, self._cells), to_bools(bypass, self._cells))

    def _contactor(self, closed):
        self._drivers.set_contactor(bool(closed))

    def _precharge(self, closed):
        self._drivers.set_precharge(bool(closed))

    def _converter(self, current_ua, power_uw):
        self._drivers.set_converter(current_ua / 1e6, power_uw / 1e6)

    def _feedback(self):
        now = self._drivers.feedback()
        switches = self._words(now.series_closed) + self._words(now.bypass_closed)
        self._say(*switches, now.contactor_closed, now.precharge_closed, now.emergency_stop)

    def _measure(self):
        now = self._drivers.measure()
        cells = np.array([now.voltage_v, now.soc, now.soh, now.temperature_c]).T
        charge_a, discharge_a = now.current_limit_a or (-math.inf, math.inf)
        self._say(
            *in_units([now.current_a, now.pack_voltage_v, now.link_voltage_v], [1e6, 1e4, 1e4]),
            round(min(now.age_s * 1e6, 2**32 - 1)),
            *self._words(now.faulty),
            now.alarm,
            *(round(min(1e6 * max(0.0, most_a), 2**32 - 1)) for most_a in (-charge_a, discharge_a)),
            now.converter_fault,
            *in_units(cells, [1e4, 1e6, 1e6, 1e3]),
        )
