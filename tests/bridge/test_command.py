"""`packrank bridge` as its own process, in real time."""

import os
import select
import signal
import socket
import subprocess
import sys
from itertools import count

import numpy as np

from firmware_bridge.bus import open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.protocol import Command, CommandEncoder
from firmware_bridge.runtime.ticker import Ticker
from tests.bridge.bench import Bench, rig_config
from tests.bridge.devices import EXAMPLE, example_bms


def test_a_dry_run_reports_to_systemd_and_ends_safe_on_sigterm(tmp_path):
    channel = str(tmp_path / "bus")
    text = (
        (EXAMPLE / "rig.toml").read_text().replace('"socketcan"', '"packrank_ipc"').replace("can0", channel)
    )
    text = text.replace('dbc = "', f'dbc = "{EXAMPLE}/').replace('"../..', f'"{EXAMPLE}/../..')
    (tmp_path / "rig.toml").write_text(text.replace("frame_period_s = 0.1", "max_age_s = 30.0"))
    resting, commands, shown = Bench(rig_config()).pack.measure(), CommandEncoder(), tmp_path / "shown"
    command = [sys.executable, "-m", "controller", "bridge", "--config", tmp_path / "rig.toml", "--dry-run"]
    environment = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}

    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        open_link(Bus(channel=channel)) as link,
        shown.open("w") as output,
    ):
        manager.bind(environment["NOTIFY_SOCKET"])
        heard, ticker = set(), Ticker(0.1)
        with subprocess.Popen(command, env=environment, stdout=output) as bridge:
            try:
                for tick in count():
                    assert ticker.wait().index < 900, shown.read_text()
                    link.send(example_bms(resting, tick))
                    link.send(commands.encode(Command(True, np.arange(20) < 16, 5.0, 0.0, sender=1)))
                    while select.select([manager], [], [], 0)[0]:
                        heard.add(manager.recv(200))
                    if "5.000 A" in shown.read_text() and b"STATUS=connected" in heard:
                        break
            finally:
                bridge.send_signal(signal.SIGTERM)

    assert bridge.returncode == 0
    assert {b"READY=1", b"WATCHDOG=1"} <= heard
    ending = [line.split() for line in shown.read_text().rpartition("5.000 A")[2].splitlines()[1:]]
    assert ending[0][:3] == ["converter", "on", "0.000"]
    moved = [words[0] for words in ending if words[0] != "converter"]
    assert moved == ["contactor"] + ["series"] * 16 + ["bypass"] * 16
