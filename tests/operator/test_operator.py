import errno
import math
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgpack
import pytest
import zmq
import zmq.auth
from hypothesis import given
from hypothesis import strategies as st

from controller.config.service import Tcp
from controller.gateway import Current, Disable, Enable, Exclude, Power, Reset
from controller.gateway.faults import DEGRADING, flag_names
from controller.operator import server as server_module
from controller.operator.client import Client, NoServiceError, Remote, follow
from controller.operator.desk import MAX_ORDERS, Desk
from controller.operator.keys import read_key, write_keys
from controller.operator.server import Server
from controller.operator.summary import DEGRADING_FAULTS
from controller.operator.wire import MAX_REQUEST_BYTES, encode
from firmware_bridge.errors import InputError
from tests.gateway.harness import CELLS, running
from tests.recorder.spoiling import ANYTHING
from tests.service.test_commands import free_port

PATIENCE_S = 30


@pytest.fixture
def desk():
    return Desk(CELLS)


@pytest.fixture
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("op") / "s"


@pytest.fixture
def raw():
    """Plain ZeroMQ sockets, as a user's own client would open."""
    context = zmq.Context()
    opened = []

    def connect(address, kind=zmq.DEALER):
        opened.append(context.socket(kind))
        opened[-1].rcvtimeo = 1000 * PATIENCE_S
        opened[-1].connect(address)
        return opened[-1]

    yield connect
    context.destroy(linger=0)


def test_orders_reach_the_next_step_in_order(desk, path):
    desk.take_orders(41)
    with Server(desk, path), Client(path, PATIENCE_S) as client:
        replies = [client.ask("reset"), client.ask("enable"), client.ask("exclude", cells=[1, 6])]
        replies += [client.ask("request", power_w=[10, -2.5], expiry_s=3, source="can")]
    assert replies == [{"ok": True, "step": 42}] * 4
    assert desk.take_orders(42) == [Reset(), Enable(), Exclude(frozenset({0, 5})), Power((10.0, -2.5), 3.0)]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ({"op": "request", "power_w": math.nan, "expiry_s": 1}, "finite numbers"),
        ({"op": "request", "power_w": True, "expiry_s": 1}, "finite numbers"),
        ({"op": "request", "power_w": [], "expiry_s": 1}, "from 1 to 3600 values"),
        ({"op": "request", "power_w": 5}, "expiry_s must be"),
        ({"op": "request", "power_w": 5, "expiry_s": math.inf}, "expiry_s must be"),
        ({"op": "exclude", "cells": [0]}, "from 1 to 6"),
        ({"op": "explode"}, "no known operation"),
        ({"op": "enable", "version": 2}, "version 1"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(desk, message, cause):
    assert cause in desk.answer(encode(message))["error"]
    assert desk.take_orders(0) == []


def test_a_request_replaces_a_waiting_one_of_either_unit(desk):
    for key in ["power_w", "current_a"] * MAX_ORDERS:
        assert desk.answer(encode({"op": "request", key: 2, "expiry_s": 1}))["ok"]
    assert desk.take_orders(0) == [Current((2.0,), 1.0)]


def test_no_flood_keeps_a_disable_out(desk):
    replies = [desk.answer(encode({"op": "enable"}))["ok"] for _ in range(MAX_ORDERS + 5)]
    assert sum(replies) == MAX_ORDERS
    assert all(desk.answer(encode({"op": "disable"}))["ok"] for _ in range(100))
    assert desk.take_orders(0) == [Enable()] * MAX_ORDERS + [Disable()]


@given(st.binary(max_size=64) | ANYTHING.map(msgpack.packb))
def test_arbitrary_bytes_are_refused(data):
    assert Desk(CELLS).answer(data)["ok"] is False


@pytest.fixture(scope="module")
def wired():
    return running()


@given(
    st.fixed_dictionaries(
        {"op": st.sampled_from(["request", "exclude", "include"]) | ANYTHING},
        optional={
            "power_w": st.floats() | st.lists(st.floats(), max_size=5) | ANYTHING,
            "expiry_s": st.floats(0, 5) | ANYTHING,
            "cells": st.lists(st.integers(0, 7), max_size=2) | ANYTHING,
        },
    )
)
def test_whatever_the_desk_accepts_the_gateway_can_take(wired, message):
    desk = Desk(CELLS)
    reply, orders = desk.answer(encode(message)), desk.take_orders(0)
    assert len(orders) == reply["ok"]
    assert -3.0 <= wired.step(*orders).command.current_a <= 18.0


def test_a_req_socket_works_after_malformed_and_oversized_clients(desk, path, raw):
    with Server(desk, path):
        with socket.socket(socket.AF_UNIX) as plain:
            plain.connect(str(path))
            plain.sendall(b"GET / HTTP/1.0\r\n\r\n" * 20)
        raw(f"ipc://{path}").send(encode({"op": "enable", "padding": bytes(MAX_REQUEST_BYTES)}))
        chatty = raw(f"ipc://{path}")
        chatty.send_multipart([b""] * 1000 + [encode({"op": "enable"})])
        chatty.send(b"\xc1")
        assert msgpack.unpackb(chatty.recv())["error"] == "the message is not msgpack"
        good = raw(f"ipc://{path}", zmq.REQ)
        good.send(msgpack.packb({"version": 1, "op": "reset"}))
        assert msgpack.unpackb(good.recv()) == {"version": 1, "ok": True, "step": 0}
    assert desk.take_orders(0) == [Reset()]


def test_a_subscriber_that_never_reads_costs_another_no_step(desk, path):
    with Server(desk, path) as server, Client(path, PATIENCE_S) as deaf, Client(path, PATIENCE_S) as keen:
        deaf._socket.rcvhwm = 1
        deaf.ask("subscribe")
        keen.ask("subscribe")
        for first in range(0, 1500, 10):
            for step in range(first, first + 10):
                server.publish({"step": step, "bulk": bytes(10_000)})
            assert [keen.next_telemetry(PATIENCE_S)["step"] for _ in range(10)] == list(
                range(first, first + 10)
            )


def test_subscribers_are_limited_and_one_that_left_frees_its_place(desk, path, monkeypatch):
    monkeypatch.setattr(server_module, "MAX_SUBSCRIBERS", 1)
    with Server(desk, path) as server, Client(path, PATIENCE_S) as second:
        with Client(path, PATIENCE_S) as first:
            first.ask("subscribe")
            with pytest.raises(InputError, match="1 subscribers already"):
                second.ask("subscribe")
        for _ in range(100 * PATIENCE_S):
            server.publish({})
            if not server._subscribers:
                break
            threading.Event().wait(0.01)
        assert second.ask("subscribe")["ok"]


def test_the_socket_is_for_the_group_and_may_lie_deep(desk, tmp_path):
    path = tmp_path / ("deep" * 40) / "operator.sock"
    path.parent.mkdir()
    with Server(desk, path), Client(path, PATIENCE_S) as client:
        assert stat.S_IMODE(path.stat().st_mode) == 0o660
        assert client.ask("status")["telemetry"] is None
    assert not path.exists()


def test_only_a_dead_socket_is_replaced(desk, path):
    path.write_text("mine")
    with pytest.raises(InputError, match="cannot listen"), Server(desk, path):
        pass
    assert path.read_text() == "mine"
    path.unlink()
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(path))
    with Server(desk, path), Client(path, PATIENCE_S) as client:
        with pytest.raises(InputError, match="another service"), Server(desk, path):
            pass
        assert client.ask("status")["ok"]


def test_tcp_admits_listed_keys_only(desk, path, tmp_path, raw):
    server_public, server_secret = write_keys(tmp_path / "gateway")
    _, known = write_keys(tmp_path / "clients" / "laptop")
    _, unknown = write_keys(tmp_path / "stranger")
    address = f"127.0.0.1:{free_port()}"
    with Server(desk, path, Tcp(listen=address, secret_key=server_secret, client_keys=known.parent)):
        raw(f"tcp://{address}").send(encode({"op": "enable"}))
        with Client(Remote(address, server_public, unknown), 0.5) as client, pytest.raises(NoServiceError):
            client.ask("enable")
        with Client(Remote(address, server_public, known), PATIENCE_S) as client:
            client.ask("reset")
    assert desk.take_orders(0) == [Reset()]


def test_a_tcp_address_that_is_absent_at_the_start_is_taken_when_it_comes(desk, path, tmp_path, monkeypatch):
    server_public, server_secret = write_keys(tmp_path / "gateway")
    _, known = write_keys(tmp_path / "clients" / "laptop")
    tcp = Tcp(listen=f"127.0.0.1:{free_port()}", secret_key=server_secret, client_keys=known.parent)
    present, bind = threading.Event(), zmq.Socket.bind

    def bind_if_present(self, address):
        if address.startswith("tcp") and not present.is_set():
            raise zmq.ZMQError(errno.EADDRNOTAVAIL)
        return bind(self, address)

    monkeypatch.setattr(zmq.Socket, "bind", bind_if_present)
    monkeypatch.setattr(server_module, "BIND_RETRY_S", 0.02)
    with Server(desk, path, tcp), Client(path, PATIENCE_S) as local:
        assert local.ask("status")["ok"]
        present.set()
        with Client(Remote(tcp.listen, server_public, known), PATIENCE_S) as remote:
            assert remote.ask("status")["ok"]
        with pytest.raises(InputError, match="in use"), Server(desk, path.with_name("second"), tcp):
            pass


def test_a_follower_hears_of_a_stall_a_stop_and_a_restart(path):
    now_s = 0.0
    desk, hourly = Desk(CELLS, lambda: now_s), {"time_s": 0.0, "period_s": 3600.0}
    desk.telemetry = hourly
    with closing(follow(path)) as steps:
        assert "no service is listening" in next(steps).trouble
        with Server(desk, path):
            assert next(steps) == (hourly, 0.0, None)
            waiting = ThreadPoolExecutor(1).submit(next, steps)
            threading.Event().wait(0.1)
        assert "does not answer" in waiting.result(PATIENCE_S).trouble  # and not after three periods
        now_s = 20_000.0
        with Server(desk, path):
            assert next(steps) == (hourly, now_s, "the control loop is not ticking")


def test_keys_are_private_standard_and_never_overwritten(tmp_path):
    public, secret = write_keys(tmp_path / "a.b")
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert zmq.auth.load_certificate(secret) == (read_key(public, "public"), read_key(secret, "secret"))
    theirs, _ = zmq.auth.create_certificates(tmp_path, "theirs")
    assert read_key(tmp_path / "theirs.key", "public") == zmq.auth.load_certificate(theirs)[0]
    with pytest.raises(InputError, match="never overwritten"):
        write_keys(tmp_path / "a.b")
    with pytest.raises(InputError, match="holds no secret key"):
        read_key(public, "secret")


def test_clients_know_which_faults_only_degrade():
    assert set(flag_names(DEGRADING)) == DEGRADING_FAULTS
