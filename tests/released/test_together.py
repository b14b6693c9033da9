"""A release on one end of the bus or the socket, and this tree on the other."""

import json
import pickle
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from controller.operator.server import Server
from tests.firmware.c_node import STRICT, need, run
from tests.released.release import THIS
from tests.service.simulated import World
from tests.service.test_commands import packrank


@pytest.fixture
def config(release):
    return release.stored / "init" / "packrank.toml"


@contextmanager
def peer(tree, role, config, *program):
    script = Path(__file__).with_name("peer.py")
    with tree.start(script, role, config, *program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:

        def period(*arguments):
            pickle.dump(arguments, child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)

        yield period


def work_together(gateway, node):
    """Connect, discharge, charge, stop in an emergency, recover and disconnect."""
    now_s, commands = 0.2, []
    node([], 0.0, now_s, False)

    def after(periods, *orders, emergency_stop=False):
        nonlocal now_s, commands
        for _ in range(periods):
            states, violations = node(commands, now_s, now_s + 1, emergency_stop)
            now_s += 1
            commands, seen = gateway(states, now_s, orders)
            orders = ()
            assert not violations
        return seen

    def serves(power_w):
        seen = after(12, {"op": "request", "power_w": power_w, "expiry_s": 60})
        pack = seen["pack"]
        assert (seen["state"], seen["faults"], pack["faults"]) == ("running", [], [])
        assert pack["current_a"] * pack["pack_voltage_v"] == pytest.approx(power_w, rel=0.02)

    assert after(10, {"op": "enable"})["state"] == "running"
    serves(300.0)
    serves(-100.0)
    seen = after(3, emergency_stop=True)
    assert (seen["state"], seen["pack"]["mode"]) == ("fault", "safe")
    assert "emergency_stop" in seen["pack"]["faults"]
    after(1)
    assert after(5, {"op": "reset"})["state"] == "standby"
    after(10, {"op": "enable"})
    serves(150.0)
    seen = after(3, {"op": "disable"})
    assert (seen["state"], seen["faults"], seen["pack"]["contactor_closed"]) == ("standby", [], False)


def test_this_gateway_drives_a_released_node(release, config):
    with peer(THIS, "gateway", config) as gateway, peer(release, "node", config) as node:
        work_together(gateway, node)


def test_a_released_gateway_drives_this_node(release, config, tmp_path):
    """The node estimates, so it sends every optional set."""
    estimating = shutil.copytree(config.parent, tmp_path / "node") / config.name
    estimating.write_text(f"{config.read_text()}\n[plant]\nhide_state = true\n")
    with peer(release, "gateway", config) as gateway, peer(THIS, "node", estimating) as node:
        work_together(gateway, node)


def test_a_released_port_builds_and_runs_with_this_c_node(release, config, tmp_path):
    def declared(folder):
        """Each name in the headers, and the value of each mode and fault."""
        headers = "".join((folder / name).read_text() for name in ("packrank.h", "packrank_codec.h"))
        values = re.findall(r"PACKRANK_(?:MODE|FAULT)_\w+\W.*?\d.*", headers)
        return {*re.findall(r"\b(?:packrank|PACKRANK)_\w+", headers), *(v.rstrip(",") for v in values)}

    release.packrank("firmware", tmp_path / "old", "--config", config)
    packrank("firmware", tmp_path / "new", "--config", config)
    assert declared(tmp_path / "old") - declared(tmp_path / "new") == set()
    files = [*(tmp_path / "new").glob("*.c"), release.root / "tests" / "firmware" / "host_port.c"]
    run(need("cc"), *STRICT, "-Inew", *files, "-o", "node", cwd=tmp_path)
    with (
        peer(release, "gateway", config) as gateway,
        peer(release, "node", config, tmp_path / "node") as node,
    ):
        work_together(gateway, node)


SERVICE = """
import sys
from pathlib import Path
from controller.gateway import Power
from controller.operator.server import Server
from tests.service.simulated import World

world = World(Path(sys.argv[1]))
with world.service() as loop, Server(loop.desk, Path(sys.argv[1], "socket")):
    world.run(8, Power((30.0,), 60.0))
    print("ready", flush=True)
    sys.stdin.read()
"""
CLIENT = """
import sys
from pathlib import Path
from controller.cli.root import main
from controller.operator.client import Client

with Client(Path(sys.argv[1]), 60) as client:
    client.ask("subscribe")
    client.ask("request", power_w=[30.0, 25.0], expiry_s=60)
    client.ask("exclude", cells=[2, 3])
    client.ask("include", cells=[3])
for words in (["watch"], ["status"], ["status", "--json"]):
    try:
        main([*words, "--socket", sys.argv[1]])
    except SystemExit as end:
        assert not end.code
"""


def shape(value, path=""):
    """Each key, with the type of its value."""
    if isinstance(value, dict):
        return {entry for key, inner in value.items() for entry in shape(inner, f"{path}.{key}")}
    return {f"{path}: {type(value).__name__}"}


def test_each_versions_clients_work_with_the_others_service(release, tmp_path_factory):
    old, new = tmp_path_factory.mktemp("old"), tmp_path_factory.mktemp("new")
    with release.start("-c", SERVICE, old, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as service:
        while (line := service.stdout.readline()) != b"ready\n":
            assert line
        assert "30.0 W asked by operator" in packrank("watch", "--socket", old / "socket").stdout
        released = json.loads(packrank("status", "--json", "--socket", old / "socket").stdout)

    world = World(new)
    with world.service() as loop, Server(loop.desk, new / "socket"):
        world.run(8)
        loop.desk.answer(b"\x84\xa7version\x01\xa2op\xa7request\xa7power_w\x1e\xa8expiry_s\x3c")
        world.run(2)
        shown = release.python("-c", CLIENT, new / "socket")
        step = world.run(1)
    assert shown.count("30.0 W asked by operator") == 2
    assert shape(released) - shape(json.loads(shown.splitlines()[-1])) == set()
    assert (step.request_w, step.excluded) == (30.0, {1})
