"""A second controller and SIGKILL once more, with real processes on the ipc bus, in real time."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack

from controller.config import STUDY_PACK, load_config
from controller.gateway import Fault
from firmware_bridge.bus import open_link
from firmware_bridge.protocol import CommandAssembler, NodeFault, NodeMode, StateAssembler, can_ids
from tests.service.test_commands import PATIENCE_S, packrank


def configuration(folder, name):
    path = folder / f"{name}.toml"
    pack = STUDY_PACK.read_text().replace("lfp-ocv.csv", str(STUDY_PACK.with_name("lfp-ocv.csv")))
    path.write_text(f'{pack}\n[bus]\nchannel = "{folder / "bus"}"\n')
    return path


class Listener:
    def __init__(self, link):
        self._link, self._commands, self._states = link, CommandAssembler(), StateAssembler()
        self.senders, self.since_command = set(), []

    def until(self, condition):
        end_s = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < end_s
            for _, frame in self._link.receive(0.2):
                if command := self._commands.feed(frame):
                    self.senders.add(command.sender)
                    self.since_command = []
                if state := self._states.feed(frame):
                    self.since_command.append(state)

    def hears(self, mode):
        return bool(self.since_command) and self.since_command[-1].mode is mode


def test_a_second_service_stays_silent_and_a_killed_one_leaves_the_pack_safe(tmp_path):
    first, second = configuration(tmp_path, "a"), configuration(tmp_path, "b")
    with ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "controller", *map(str, words)]
            child = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(child.kill)
            return child

        def second_gives_way():
            status = json.loads(packrank("status", "--json", "--config", second, code=None).stdout or "{}")
            return status.get("step", 0) > 3 and Fault.SECOND_CONTROLLER.name.lower() in status["faults"]

        bus = Listener(stack.enter_context(open_link(load_config(first).bus, can_ids())))
        plant = start("plant", "--config", first, "--json")
        service = start("run", "--config", first, "--engine", "search", "--enable")
        bus.until(lambda: bus.hears(NodeMode.CONNECTED))

        intruder = start("run", "--config", second, "--engine", "search", "--enable")
        bus.until(second_gives_way)
        intruder.terminate()
        assert intruder.wait(PATIENCE_S) == 0
        bus.since_command = []
        bus.until(lambda: bus.hears(NodeMode.CONNECTED))
        assert len(bus.senders) == 1

        service.kill()
        bus.until(lambda: bus.hears(NodeMode.SAFE))
        # Counted in the pack's own periods, so that a busy machine does not matter.
        assert sum(state.contactor_closed for state in bus.since_command) <= 3
        last = bus.since_command[-1]
        assert (last.faults, last.engaged.any()) == (NodeFault.COMMAND_TIMEOUT, False)

        plant.terminate()
        assert json.loads(plant.communicate(timeout=PATIENCE_S)[0])["violations"] == {}
