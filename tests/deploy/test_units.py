"""What can be told of the units without running them. tests/system runs them."""

import re
import shlex
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest

from controller.cli.root import main
from controller.engines.supervisor import MAX_FAILED_STARTS, START_TIMEOUT_S
from controller.service import places
from controller.service.loop import LONGEST_STOP_WAIT_S
from firmware_bridge.bridge.config import load_rig

CHECKOUT = Path(__file__).parents[2]
UNITS = CHECKOUT / "deploy/systemd"
DAEMONS = ("packrank", "packrank-bridge", "packrank-plant", "packrank-monitor")

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")


def settings(unit):
    found = defaultdict(list)
    text = (UNITS / f"{unit}.service").read_text().replace("\\\n", "")
    for key, value in re.findall(r"(?m)^(\w+)=(.*)$", text):
        found[key].append(value)
    return found


@pytest.mark.parametrize("unit", DAEMONS)
def test_each_daemon_is_watched_and_confined(unit):
    found = settings(unit)
    assert found["Type"] == ["notify"]
    assert found["MemoryDenyWriteExecute"] == ["yes"]
    assert int(*found["WatchdogSec"]) > 0
    assert int(*found["TimeoutStopSec"]) > 2 * LONGEST_STOP_WAIT_S
    users = re.findall(r"(?m)^u (\S+)", (CHECKOUT / "deploy/system/sysusers.conf").read_text())
    assert found["User"][0] in users


@pytest.mark.parametrize("unit", DAEMONS)
def test_each_daemons_command_line_is_one_that_packrank_takes(unit):
    program, name, *arguments = shlex.split(*settings(unit)["ExecStart"])
    assert Path(program).name == "packrank"
    command = main.get_command(None, name)
    given = dict(zip(arguments[::2], arguments[1::2], strict=True))
    assert given.keys() <= {option for parameter in command.params for option in parameter.opts}
    assert given["--config"] == str(places.SYSTEM_CONFIG)


def test_the_sandbox_lets_each_daemon_write_where_it_will():
    gateway = settings("packrank")
    assert Path("/var/lib", *gateway["StateDirectory"]) == places.SYSTEM_STATE
    assert Path("/run", *gateway["RuntimeDirectory"]) == places.SYSTEM_RUNTIME
    state_file = load_rig(CHECKOUT / "examples/rig/rig.toml").bridge.estimator.state_file
    assert Path("/var/lib", *settings("packrank-bridge")["StateDirectory"]) == state_file.parent


def test_the_units_weights_rank_them_as_their_nice_values_do():
    """One CPUWeight turns the controller on for every unit, and Nice then counts only within each."""
    found = [settings(unit) for unit in ("packrank-bridge", "packrank", "packrank-monitor")]
    for key, default, sign in (("Nice", 0, -1), ("CPUWeight", 100, 1)):
        bridge, gateway, monitor = (sign * int(*unit[key] or [default]) for unit in found)
        assert bridge > gateway > monitor


def test_the_start_may_last_until_gurobi_is_given_up():
    assert int(*settings("packrank")["TimeoutStartSec"]) > MAX_FAILED_STARTS * START_TIMEOUT_S


@needs_systemd
@pytest.mark.parametrize("unit", [*DAEMONS, "packrank-can@"])
def test_systemd_knows_every_setting_and_scores_the_exposure_at_most_2_5(unit):
    command = "systemd-analyze", "security", "--offline=true", UNITS / f"{unit}.service"
    result = subprocess.run(command, capture_output=True, text=True)
    if "unrecognized option" in result.stderr:
        pytest.skip("needs systemd 250 or newer")
    assert float(re.search(r"exposure level .*: (\d+\.\d)", result.stdout)[1]) <= 2.5
    assert str(UNITS) not in result.stderr
