"""A service in simulated time on a real socket, a real monitor beside it, and a real broker."""

import asyncio
import json
import os
import shutil
import subprocess
import threading
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from controller.config.monitor import MonitorConfig
from controller.gateway import Power
from controller.monitor.assembly import monitor
from controller.monitor.board import Board
from controller.monitor.energy import Meter
from controller.monitor.history import History
from controller.monitor.web import serving
from controller.operator.client import Heard
from controller.operator.server import Server
from controller.service.loop import Attachments
from firmware_bridge.config.loader import validate
from firmware_bridge.runtime.stop import Stop
from tests.service.simulated import World
from tests.service.test_commands import PATIENCE_S, eventually, free_port

NOON_S = 1_781_524_800.0
"""15 June 2026, 12:00 UTC."""
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def need(tool):
    found = shutil.which(tool) or shutil.which(tool, path="/usr/sbin")
    missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    return found or missing(f"{tool} is missing: `make test` installs it")


def fetch(address):
    with DIRECT.open(address, timeout=PATIENCE_S) as response:
        return response.read().decode()


class Site(World):
    """The service ticks only when the test says so, and the monitor's clock is the service's."""

    def __init__(self, folder, changes=None, **settings):
        super().__init__(folder, {"service.recorder.enabled": False} | (changes or {}))
        self.socket = folder / "socket"
        table = self.config.model_dump(mode="json") | {"monitor": {"listen": "127.0.0.1:0", **settings}}
        config = validate(table, MonitorConfig, "test", folder=folder)
        self.board = Board(config, Meter(folder / "energy.json"), lambda: self.bench.now_s, self.wall_clock)

    def wall_clock(self):
        return NOON_S + self.bench.now_s

    def restart_monitor(self):
        """From its files. Whatever the last one had not saved is gone."""
        meter, history = Meter(self.state_dir / "energy.json"), History(self.state_dir / "history.sqlite")
        self.board = Board(self.board.config, meter, self.board.clock, self.wall_clock, history)
        return history

    @contextmanager
    def wired(self):
        """Running at 30 W, with telemetry going straight to the board."""
        with self.service(attachments=Attachments(publish=lambda t: self.board.hear(Heard(t)))):
            self.run(9, Power((30.0,), 3600.0))
            yield self

    @contextmanager
    def serving(self):
        """Running at 30 W, behind its socket."""
        publish = [lambda _: None]
        with (
            self.service(attachments=Attachments(publish=lambda t: publish[0](t))) as loop,
            Server(loop.desk, self.socket) as server,
        ):
            self.run(9, Power((30.0,), 3600.0))
            publish[0] = server.publish
            yield

    @contextmanager
    def monitoring(self):
        self.monitor_stop = stop = Stop()
        addresses = SimpleQueue()
        thread = threading.Thread(
            target=asyncio.run, args=[monitor(self.board, self.socket, stop, addresses.put)]
        )
        thread.start()
        try:
            yield addresses.get(timeout=PATIENCE_S)
        finally:
            stop.request()
            thread.join()

    @contextmanager
    def showing(self):
        """Only the web server, for a board that is `wired`."""
        addresses, done = SimpleQueue(), threading.Event()

        async def show():
            async with serving(self.board) as address:
                addresses.put(address)
                await asyncio.to_thread(done.wait)

        thread = threading.Thread(target=asyncio.run, args=[show()])
        thread.start()
        try:
            yield addresses.get(timeout=PATIENCE_S)
        finally:
            done.set()
            thread.join()

    def run_until(self, condition):
        return eventually(lambda: self.run(1) and condition())


class Broker:
    def __init__(self, folder, *lines):
        self.port, self._file = free_port(), Path(folder, "mosquitto.conf")
        self.address = f"127.0.0.1:{self.port}"
        own_user = ["user root"] if os.geteuid() == 0 else []
        self._file.write_text("\n".join([*own_user, f"listener {self.port} 127.0.0.1", *lines, ""]))

    @contextmanager
    def running(self):
        command = [need("mosquitto"), "-c", self._file]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as self.process:
            try:
                yield self
            finally:
                self.process.kill()


class Listener:
    """Another client of the broker. `heard` has every payload of each topic."""

    def __init__(self, broker, prepare=lambda client: None):
        self.heard, self.client = {}, Client(CallbackAPIVersion.VERSION2)
        self.client.on_message = lambda _c, _u, m: self.heard.setdefault(m.topic, []).append(
            m.payload.decode()
        )
        prepare(self.client)
        end_s = time.monotonic() + PATIENCE_S
        while True:
            try:
                self.client.connect("127.0.0.1", broker.port)
                break
            except ConnectionRefusedError:
                assert time.monotonic() < end_s
                time.sleep(0.02)

    def __enter__(self):
        subscribed = threading.Event()
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.subscribe("#")
        self.client.loop_start()
        assert subscribed.wait(PATIENCE_S)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def last(self, name):
        payload = self.heard.get(f"packrank/pack/{name}", ["{}"])[-1]
        return json.loads(payload) if payload.startswith("{") else payload

    def send(self, topic, payload, retain=False):
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE_S)
