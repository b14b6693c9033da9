import json
import signal
import subprocess
import sys
import time

import numpy as np

from firmware_bridge.bus import open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.protocol import Command, CommandEncoder, NodeMode, StateAssembler


def test_the_plant_serves_commands_and_goes_safe_on_sigterm(tmp_path):
    channel = str(tmp_path / "bus")
    command = Command(True, np.arange(20) < 16, 5.0, 250.0, sender=7)
    commands, states, state = CommandEncoder(), StateAssembler(cells=20), None
    arguments = [sys.executable, "-m", "controller", "plant", "--channel", channel, "--json"]
    with (
        open_link(Bus(channel=channel)) as link,
        subprocess.Popen(arguments, stdout=subprocess.PIPE) as plant,
    ):
        try:
            give_up_s = time.monotonic() + 60
            while not (state and state.mode is NodeMode.CONNECTED and state.current_a == 5.0):
                assert time.monotonic() < give_up_s
                link.send(commands.encode(command))
                state = states.latest(frame for _, frame in link.receive(0.2)) or state
        finally:
            plant.send_signal(signal.SIGTERM)
        final = json.loads(plant.communicate(timeout=60)[0])
    assert (plant.returncode, final["mode"], final["violations"]) == (0, "safe", {})
    assert final["soc"][0] < 0.800126
    assert final["soc"][19] == 0.801043
