"""The commands as a user runs them, against a service and a plant in processes of their own."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import can
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.config import load_config
from controller.operator.client import Client
from controller.service.places import find_socket, places

PATIENCE_S = 90


def packrank(*words, code=0):
    result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert code is None or result.exit_code == code, result.output
    return result


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PACKRANK_CONFIG", raising=False)
    packrank("init", "--channel", "./bus")
    edit('engine = "gurobi"', 'engine = "search"')
    return tmp_path


def edit(old, new):
    text = Path("packrank.toml").read_text()
    assert old in text
    Path("packrank.toml").write_text(text.replace(old, new))


@contextmanager
def process(*words, **options):
    child = subprocess.Popen(
        [sys.executable, "-m", "controller", *words], stdout=subprocess.DEVNULL, **options
    )
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition):
    end_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < end_s
        time.sleep(0.05)
    return result


def status_when(condition):
    def look():
        status = json.loads(packrank("status", "--json", code=None).stdout or "{}")
        return "step" in status and condition(status) and status

    return eventually(look)


def test_init_chooses_the_settings_for_a_real_pack(folder):
    control = load_config(folder / "packrank.toml").control
    assert (control.objective, control.voltage_correction) == ("energy", True)
    assert all(margin > 0 for _, margin in control.margins)
    assert "Redistribution" in (folder / "lfp-ocv.LICENSE.txt").read_text()


def test_every_commented_key_in_the_template_is_valid(folder):
    lines = Path("packrank.toml").read_text().splitlines()
    keys = [
        line[2:] if line[2:].split(" = ")[0].isidentifier() or line.startswith("# [") else line
        for line in lines
    ]
    Path("all.toml").write_text(
        "\n".join(key if line.startswith("# ") else line for key, line in zip(keys, lines, strict=True))
    )
    assert load_config(Path("all.toml")).service.tcp.client_keys == folder / "keys" / "clients"


def test_init_overwrites_nothing(folder):
    assert "packrank.toml: exists already" in packrank("init", code=2).stderr
    assert packrank("init", "second.toml").stdout == "second.toml\n"
    Path("lfp-ocv.csv").write_text("mine")
    assert "lfp-ocv.csv: exists already" in packrank("init", "third.toml", code=2).stderr
    assert (Path("lfp-ocv.csv").read_text(), Path("third.toml").exists()) == ("mine", False)
    assert "socketcan" in packrank("init", "sub", "--interface", "socketcam", code=2).stderr


def test_clients_and_service_agree_on_the_socket(folder):
    system = Path("/etc/packrank/packrank.toml")
    assert vars(places(system)) == {
        "state_dir": Path("/var/lib/packrank"),
        "socket": Path("/run/packrank/operator.sock"),
    }
    edit("enable_at_start = false", 'state_dir = "elsewhere"\nmisspelt = 1')
    assert find_socket(Path("packrank.toml")) == folder / "elsewhere" / "operator.sock"
    edit("[service]", "[service")
    assert find_socket(Path("packrank.toml")) == folder / "packrank-state" / "operator.sock"
    assert "no service is listening" in packrank("status", code=1).stderr


def test_check_says_what_to_fix_and_sends_nothing(folder):
    with can.Bus(str(folder / "bus"), "packrank_ipc", ignore_config=True) as bus:
        result = packrank("check", "--listen", 0.2, code=1)
        assert bus.recv(0.05) is None
    assert "no whole state set in 0.2 s" in result.stdout
    assert "fix: start the pack node" in result.stdout


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_session_from_start_to_sigterm(folder):
    edit("period_s = 1.0", "period_s = 0.25")
    edit(
        '# power_file = "power.txt"',
        f'max_trips = 1000\ncpus = {sorted(os.sched_getaffinity(0))[-1:]}\npower_file = "power.txt"',
    )
    edit("# cpus = [1]", "")
    manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind("")
    manager.settimeout(PATIENCE_S)
    environment = os.environ | {"NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}
    # A log pipe that is full from the start, and never read.
    unread, log = os.pipe2(os.O_NONBLOCK)
    with pytest.raises(BlockingIOError):
        any(not os.write(log, bytes(4096)) for _ in iter(int, 1))
    os.set_blocking(log, True)

    with (
        manager,
        process("plant", "--config", "packrank.toml"),
        process("run", env=environment, stderr=log) as service,
    ):
        while manager.recv(100) != b"READY=1":
            pass
        assert len(os.sched_getaffinity(service.pid)) == 1
        status_when(lambda status: status["healthy"] and status["state"] == "standby")
        assert "another `packrank run`" in packrank("run", code=2).stderr
        packrank("enable", code=None)
        assert "-50.0 W asked by operator" in packrank("request", -50, "--expiry", 600).stdout
        status_when(lambda status: status["pack"]["current_a"] < -0.5)
        assert "excluded: 3, 4" in packrank("exclude", 3, 4).stdout
        assert "excluded: 4" in packrank("include", 3).stdout
        assert "from 1 to 20" in packrank("exclude", 21, code=2).stderr
        assert "  4 -" in packrank("watch").stdout
        assert "recorder   on" in packrank("status", code=None).stdout
        packrank("disable", code=None)
        status_when(lambda status: status["pack"]["mode"] == "safe" and status["source"] is None)
        packrank("reset")
        packrank("enable", code=None)
        Path("power.txt").write_text("time_s,power_w\n0,120\n600,120\n")
        status_when(lambda status: status["source"] == "file" and status["pack"]["current_a"] > 1)

        with Client(find_socket(Path("packrank.toml")), PATIENCE_S) as client:
            client.ask("subscribe")
            service.send_signal(signal.SIGTERM)
            while (telemetry := client.next_telemetry(PATIENCE_S))["enabled"]:
                pass
        assert not telemetry["connect"]
        assert service.wait(PATIENCE_S) == 0
    os.close(unread)
    os.close(log)
    result = json.loads(packrank("replay", "--json", "packrank-state/recording").stdout)
    assert (result["steps"] > telemetry["step"], result["mismatches"]) == (True, 0)
