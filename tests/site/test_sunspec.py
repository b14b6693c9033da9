"""The SunSpec Alliance's own client against a running service and monitor, on loopback."""

import asyncio
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from controller.config.monitor import MonitorConfig
from controller.gateway import Enable
from controller.monitor.board import Board
from controller.monitor.energy import Meter
from controller.operator.client import Client
from controller.sunspec import layout, points, server
from firmware_bridge.config.loader import validate
from firmware_bridge.errors import InputError
from firmware_bridge.summary import Summariser
from tests.monitor.site import Site
from tests.service.simulated import World
from tests.service.test_commands import PATIENCE_S, eventually, free_port
from tests.site.packs import pack_state, site_config

ADDRESS = {name: address for address, name in reversed(layout.names_by_address().items())}


class Managed(Site):
    def __init__(self, folder, changes=(), **modbus):
        World.__init__(self, folder, {"service.recorder.enabled": False, **dict(changes)})
        self.socket, self.port = folder / "socket", free_port()
        settings = {"listen": "127.0.0.1:0", "modbus": {"listen": f"127.0.0.1:{self.port}", **modbus}}
        config = validate(self.config.model_dump(mode="json") | {"monitor": settings}, MonitorConfig, "test")
        self.board = Board(config, Meter(folder / "energy.json"), lambda: self.bench.now_s)

    def settle(self, periods=1):
        """Run, and return what `packrank status` is told once the monitor has heard the same step."""
        self.run(periods)
        return self.heard()

    def heard(self):
        def in_step():
            with Client(self.socket) as client:
                status = client.ask("status")["telemetry"]
            time.sleep(0.02)
            if self.board.live and self.board.live.telemetry["step"] == status["step"]:
                return status
            return self.run(1) and None

        return eventually(in_step)

    @contextmanager
    def scanned(self):
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", self.port, timeout=PATIENCE_S)
        with self.serving(), self.monitoring():
            self.status = self.heard()
            device.scan()
            with closing(device):
                yield device

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=PATIENCE_S)


def write(model, name, value):
    model.points[name].value = value
    try:
        model.write()
    finally:
        model.points[name].dirty = False


def framed(request, unit=1):
    return struct.pack(">HHHB", 7, 0, len(request) + 1, unit) + request


def ask(client, request, unit=1):
    client.sendall(framed(request, unit))
    return client.recv(300)[7:]


def hung_up(client):
    try:
        return client.recv(300) == b""
    except ConnectionResetError:
        return True


@pytest.mark.parametrize("cells", [16, 200])
def test_a_scan_agrees_with_status(tmp_path, cells):
    site = Managed(tmp_path, {"pack.cells": cells, "limits.pack_voltage_v": [2.0 * cells, 3.6 * cells]})
    site.rig.readings["temperature_c"] = np.linspace(31.0, 19.0, cells).round(1)
    site.rig.readings["voltage_v"][[2, cells - 2]] = 3.31, 3.29
    with site.scanned() as device:
        pack, whole = site.status["pack"], site.status["summary"]
    assert [model.model_id for model in device.model_list] == [1, 802, 804, 805]
    assert not any(model.error_info for model in device.model_list)
    common, battery, string, module = device.model_list
    assert (common.Mn.value, common.SN.value, common.DA.value) == ("packrank", "pack", 1)
    assert (battery.State.value, battery.Evt1.value, battery.SetOp.value) == (3, 0, 1)
    assert (string.St.value, string.NMod.value, module.NCell.value) == (3, 1, cells)
    assert whole["current_a"] > 0.02
    (in_string,) = string.groups["lithium_ion_string_module"]
    expected = [
        (100 * whole["soc"], battery.SoC, string.SoC, module.SoC, in_string.ModSoC),
        (100 * whole["soh"], battery.SoH, string.SoH, module.SoH, in_string.ModSoH),
        (whole["rated_ah"], battery.AHRtg),
        (whole["voltage_v"], battery.V, string.V, module.V),
        (whole["current_a"], battery.A, string.A),
        (whole["power_w"], battery.W),
        (whole["charge_limit_a"], battery.AChaMax),
        (whole["discharge_limit_a"], battery.ADisChaMax),
        (whole["high_limit_v"], battery.VMax),
        (whole["low_limit_v"], battery.VMin),
        (3.31, battery.CellVMax, string.CellVMax, module.CellVMax, in_string.ModCellVMax),
        (3.29, battery.CellVMin, string.CellVMin, module.CellVMin, in_string.ModCellVMin),
        (31.0, string.ModTmpMax, module.CellTmpMax, in_string.ModCellTmpMax),
        (19.0, string.ModTmpMin, module.CellTmpMin, in_string.ModCellTmpMin),
        (whole["mean_temperature_c"], string.ModTmpAvg, module.CellTmpAvg),
    ]
    for value, *same in expected:
        for point in same:
            assert point.cvalue == pytest.approx(value, abs=10.0**point.sf_value), point.pdef["name"]
    assert (module.CellVMaxCell.value, module.CellVMinCell.value) == (3, cells - 1)
    assert (module.CellTmpMaxCell.value, module.CellTmpMinCell.value) == (1, cells)
    each = module.groups["lithium-ion-module-cell"]
    assert [cell.CellV.cvalue for cell in each] == pytest.approx(pack["voltage_v"], abs=0.001)
    assert [cell.CellTmp.cvalue for cell in each] == pytest.approx(pack["temperature_c"], abs=0.05)
    for model, block in zip(device.model_list, layout.MODELS.values(), strict=True):
        official = [*model.points.values(), *(in_string.points.values() if model is string else ())][2:]
        for ours, point in zip(block, official, strict=True):
            kind = point.pdef["type"]
            assert (ours.size, ours.scale) == (point.pdef["size"], point.pdef.get("sf"))
            assert ours.name == ("Pad" if kind == "pad" else point.pdef["name"])
            assert (ours.kind == "s") == (kind in ("int16", "sunssf", "pad"))
            if point.pdef.get("mandatory") == "M" and kind != "pad" and ours.name != "SetInvState":
                assert point.value is not None, ours.name


def test_with_a_held_count_the_ratings_are_what_the_string_can_use():
    pack = site_config()
    settings = pack.model_dump(mode="json") | {"monitor": {"modbus": {"listen": "127.0.0.1:1502"}}}
    rated = points.nameplate(validate(settings, MonitorConfig, "test"))
    assert rated["AHRtg"] == pytest.approx(280 * 18 / 16 * 0.95)
    new = Summariser(pack).summarise(pack_state())
    assert rated["WHRtg"] == pytest.approx(1000 * new.capacity_kwh, rel=0.01)


def test_old_readings_are_not_implemented_and_allow_nothing(tmp_path):
    site = Managed(tmp_path)
    with site.scanned() as device:
        _, battery, _, module = device.model_list
        scale, beat = battery.V_SF.value, battery.Hb.value

        def assert_gone():
            battery.read()
            module.read()
            cell = module.groups["lithium-ion-module-cell"][0]
            assert {point.value for point in (battery.SoC, battery.V, battery.A, cell.CellV)} == {None}
            assert (battery.AChaMax.value, battery.ADisChaMax.value, battery.V_SF.value) == (0, 0, scale)
            assert battery.Evt1.value & 1
            assert battery.State.value is None

        site.receive = lambda wait_s=0.0: []  # the pack is not heard
        site.settle(5)
        assert_gone()
        assert battery.Hb.value > beat
        del site.receive
        site.settle(12)
        battery.read()
        assert battery.ADisChaMax.value > 0
        site.bench.wait(30.0)  # the service stands still
        assert_gone()
        assert battery.Hb.value is None


def test_a_write_is_refused_unless_writes_are_on(tmp_path):
    site = Managed(tmp_path)
    with site.scanned() as device, site.connect() as client:
        _, battery, string, _ = device.model_list
        for name in ("SetOp", "AlmRst"):
            assert ask(client, struct.pack(">BHH", 6, ADDRESS[name], 1)) == bytes([0x86, 1])
        assert battery.LocRemCtl.value == 1
        for model, name, value in ((battery, "SetOp", 2), (battery, "CtrlHb", 1), (string, "SetCon", 2)):
            with pytest.raises(ModbusClientException, match=r"exception:? 1\b"):
                write(model, name, value)
        assert site.settle(15)["state"] == "running"


def test_a_manager_connects_disconnects_and_resets(tmp_path):
    site = Managed(tmp_path, allow_writes=True)
    with site.scanned() as device, site.connect() as client:
        _, battery, _, _ = device.model_list

        def state(periods):
            site.settle(periods)
            battery.read()
            return battery.State.value

        for name, values, code in (("SetOp", [3], 3), ("SoC", [1], 2), ("SetOp", [2, 1, 0], 2)):
            request = struct.pack(
                f">BHHB{len(values)}H", 16, ADDRESS[name], len(values), 2 * len(values), *values
            )
            assert ask(client, request) == bytes([0x90, code])
        assert state(3) == 3
        write(battery, "SetOp", 2)
        assert (state(4), battery.SetOp.value, site.rig.safe) == (1, 2, True)
        write(battery, "SetOp", 1)
        assert state(6) == 3
        site.rig.emergency_stop = True
        assert (state(4), battery.Evt1.value, battery.ADisChaMax.value) == (99, 1 << 25, 0)
        site.rig.emergency_stop = False
        assert state(3) == 99
        reset = struct.pack(">BHH", 6, ADDRESS["AlmRst"], 1)
        assert ask(client, reset) == reset
        assert (state(6), battery.Evt1.value, battery.AlmRst.value) == (1, 0, 0)
        site.bench.wait(30.0)
        assert ask(client, struct.pack(">BHH", 6, ADDRESS["SetOp"], 1)) == bytes([0x86, 4])


def test_a_heartbeat_that_stops_disconnects_the_pack(tmp_path):
    site = Managed(tmp_path, allow_writes=True, heartbeat_timeout_s=8.0)

    def disabled_after_s(meanwhile=lambda: None):
        began_s = site.bench.now_s
        while site.settle()["enabled"] and site.bench.now_s < began_s + 30:
            meanwhile()
            if site.bench.now_s > began_s + 7:
                time.sleep(0.15)
        return site.bench.now_s - began_s

    with site.scanned() as device:
        battery = device.model_list[1]
        assert site.settle(20)["state"] == "running"  # a manager need not have one
        for beat in range(4):
            write(battery, "CtrlHb", beat)
            assert site.settle(4)["enabled"]
        write(battery, "CtrlHb", 4)
        assert 8 <= disabled_after_s(lambda: write(battery, "CtrlHb", 4)) < 30
        site.run(3)
        assert site.rig.safe
        site.run(1, Enable())  # an operator can run the pack without the manager
        assert site.settle(20)["state"] == "running"
        write(battery, "SetOp", 1)  # but the manager cannot do without its heartbeat
        assert 8 <= disabled_after_s() < 30


def test_bad_clients_are_refused_and_a_good_one_is_still_served(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "STALL_S", PATIENCE_S)
    monkeypatch.setattr(server, "FIRST_REQUEST_S", 3600.0)  # so only a lack of room ends a silent client
    site, marker = Managed(tmp_path), struct.pack(">BHH", 3, 40_000, 2)
    with site.serving(), site.monitoring(), site.connect() as good, ExitStack() as stack:
        for request, unit, code in (
            (marker, 2, 11),
            (b"\x2b\x0e\x01\x00", 1, 1),
            (b"\x83", 1, 1),
            (marker[:3], 1, 3),
            (struct.pack(">BHH", 3, 40_000, 126), 1, 3),
            (struct.pack(">BHH", 3, 40_000, 0), 1, 3),
            (struct.pack(">BHH", 3, 39_999, 2), 1, 2),
            (struct.pack(">BHH", 3, 65_535, 125), 1, 2),
            (struct.pack(">BHHB", 16, 40_000, 2, 4), 1, 3),
            (b"\x10\x00", 1, 3),
        ):
            assert ask(good, request, unit) == bytes([request[0] | 0x80, code])
        oversized, empty = (struct.pack(">HHHB", 1, 0, length, 1) for length in (60_000, 0))
        garbage = dict.fromkeys((b"GET / HTTP/1.1\r\n\r\n", oversized, empty), 3600.0)
        for sent, stall_s in (garbage | {b"\0": 0.2, framed(marker)[:9]: 0.2}).items():
            with monkeypatch.context() as patch, site.connect() as bad:
                patch.setattr(server, "STALL_S", stall_s)
                bad.sendall(sent)
                assert hung_up(bad)
        silent = [stack.enter_context(site.connect()) for _ in range(3 * server.MAX_CONNECTIONS)]
        assert all(map(hung_up, silent[: 2 * server.MAX_CONNECTIONS]))
        good.sendall(framed(marker)[:4])
        good.sendall(framed(marker)[4:] + framed(marker))
        with good.makefile("rb") as answers:
            assert answers.read(26) == 2 * framed(b"\x03\x04SunS")


def test_the_monitor_ends_quietly_with_a_client_connected(tmp_path, caplog):
    site = Managed(tmp_path)
    with ExitStack() as stack:
        with site.monitoring():
            client = stack.enter_context(site.connect())
            assert ask(client, struct.pack(">BHH", 3, 40_000, 2)) == b"\x03\x04SunS"
        assert hung_up(client)
    assert not [record for record in caplog.records if record.name == "asyncio"]


def test_an_address_that_is_taken_is_named(tmp_path):
    site = Managed(tmp_path)
    with socket.create_server(("127.0.0.1", site.port)), pytest.raises(InputError, match=r"modbus\.listen"):
        asyncio.run(server.serving_sunspec(site.board, site.socket).__aenter__())


def test_the_service_imports_none_of_this():
    script = "import sys, controller.cli.run, controller.service.assembly; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    ours = ("controller.sunspec", "firmware_bridge.bms", "firmware_bridge.bridge", "hil")
    assert "controller.service.loop" in loaded.split()
    assert not [name for name in loaded.split() if name.startswith(("pymodbus", "sunspec2", *ours))]
