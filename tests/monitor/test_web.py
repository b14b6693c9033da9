"""The HTTP server and the command, with clients that misbehave."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.config import load_config
from controller.config.monitor import Monitor
from controller.monitor import hosts, web
from tests.monitor.site import Site, fetch
from tests.service.test_commands import PATIENCE_S, packrank


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("web"))
    with site.serving(), site.monitoring() as address:
        site.run_until(lambda: json.loads(fetch(f"{address}state"))["step"])
        yield address


def connect(address):
    return socket.create_connection(("127.0.0.1", urlsplit(address).port), PATIENCE_S)


def is_closed(client):
    try:
        return client.recv(1) == b""
    except ConnectionResetError:
        return True


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n", b"200"),
        (b"HEAD / HTTP/1.0\r\n\r\n", b"200"),
        (b"GET /../web.py HTTP/1.1\r\nHost: a\r\n\r\n", b"404"),
        (b"POST /state HTTP/1.1\r\nHost: a\r\nContent-Length: 9999999999\r\n\r\n", b"405"),
        (b"GET / HTTP/1.1\r\nHost: a\r\nContent-Length: 9999999999\r\n\r\n", b"413"),
        (b"GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n", b"413"),
        (b"GET /" + b"a" * 20_000, b"400"),
        (b"GET / HTTP/1.1\r\nHost: a\r\nCookie: " + b"a" * 20_000, b"400"),
        (b"GET / HTTP/1.1\r\nHost: a\r\n" + b"A: b\r\n" * 1000, b"400"),
        (b"\x16\x03\x01\x02\x00\x01\x00\x01", b"400"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_each_request_is_answered_without_waiting_for_the_rest_of_it(address, sent, status, caplog):
    with connect(address) as client:
        client.sendall(sent)
        assert client.recv(100).split()[1] == status
    assert not caplog.records


@settings(max_examples=60)
@given(st.sampled_from([b"", b"GET ", b"GET /", b"GET / HTTP/1.1\r\n"]), st.binary(max_size=40))
def test_no_bytes_make_the_server_fail(address, start, rest):
    with connect(address) as client:
        client.sendall(start + rest + b" HTTP/1.1\r\nHost: a\r\n\r\n")
        assert client.recv(100).split()[1] in (b"200", b"400", b"404", b"405", b"421")


def asked_by_name(address, path, name):
    with connect(address) as client, client.makefile() as answer:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: {name}:9750\r\n\r\n".encode())
        return answer.read()


def test_prometheus_may_use_any_name_until_the_names_are_listed(address, tmp_path):
    assert "packrank_up" in asked_by_name(address, "/metrics", "pack.example.com")
    with Site(tmp_path, hosts=["battery.example.org"]).showing() as strict:
        assert "packrank_up" in asked_by_name(strict, "/metrics", "battery.example.org")
        assert asked_by_name(strict, "/metrics", "pack.example.com").split()[1] == "421"


@pytest.mark.parametrize("path", ["/", "/state", "/history/day"])
def test_a_name_that_a_website_has_pointed_here_gets_no_page(address, path):
    text = asked_by_name(address, path, "rebound.example.com")
    assert (text.split()[1], text.endswith(web.UNKNOWN_HOST)) == ("421", True)


def test_the_gateways_own_names_and_addresses_need_no_setting(tmp_path, monkeypatch):
    (tmp_path / "hosts").write_text("127.0.1.1 shed.farm.example shed\n\n0.0.0.0 ads.example.com # shed\n")
    (tmp_path / "resolv.conf").write_text("# search x.example\nsearch fritz.box tail1.ts.net.\n")
    monkeypatch.setattr(hosts, "HOSTS_FILE", tmp_path / "hosts")
    monkeypatch.setattr(hosts, "RESOLVER_FILE", tmp_path / "resolv.conf")
    monkeypatch.setattr(socket, "gethostname", lambda: "Shed")
    known = hosts.Hosts(Monitor(listen="0.0.0.0:9750", hosts=["Battery.example.org"]))
    ours = "192.168.1.7:9750 [fd00::7]:9750 localhost SHED:80 shed.local. battery.lan battery.example.org:443"
    ours += " shed.fritz.box shed.tail1.ts.net shed.farm.example"
    theirs = "shed.example.com ads.example.com shed.x.example 127.0.0.1.nip.io localhost.example.com"
    theirs += " other.fritz.box shed.local.example.com shed@example.com"
    assert [name for name in f"{ours} {theirs}".split() if known.admit(name)] == ours.split()


def test_stalled_clients_make_room_and_are_dropped_in_the_end(address, monkeypatch):
    monkeypatch.setattr(web, "MAX_CONNECTIONS", 5)
    monkeypatch.setattr(web, "CONNECTION_LIFE_S", 10 * PATIENCE_S)
    with ExitStack() as stack:
        stalled = [stack.enter_context(connect(address)) for _ in range(8)]
        stalled[-1].sendall(b"GET / HT")
        assert all(map(is_closed, stalled[:3]))
        assert "packrank_up" in fetch(f"{address}metrics")
        monkeypatch.setattr(web, "CONNECTION_LIFE_S", 0.0)
        assert all(map(is_closed, stalled))


@pytest.mark.parametrize(
    ("section", "words", "cause"),
    [
        ("", ["--listen", "http://localhost:80"], "monitor.listen: write the address as HOST:PORT"),
        ("", ["--listen", "127.0.0.1:70000"], "HOST:PORT"),
        ("", ["--listen", "9750"], "HOST:PORT"),
        ("[monitor]\nlisen = 1", [], "monitor.lisen"),
        ('[monitor.mqtt]\nbroker = "127.0.0.1"\nid = "a/b"', [], "monitor.mqtt.id"),
        ('[monitor.mqtt]\nbroker = "127.0.0.1"\nprefix = "a/#"', [], "monitor.mqtt.prefix"),
        ('[monitor.mqtt]\nbroker = "127.0.0.1"\nusername = "a"\npassword_file = "absent"', [], "absent"),
    ],
)
def test_a_mistake_is_named_and_does_not_concern_the_service(tmp_path, section, words, cause):
    packrank("init", tmp_path)
    with (tmp_path / "packrank.toml").open("a") as file:
        file.write(f"\n{section}\n")
    assert cause in packrank("monitor", "--config", tmp_path / "packrank.toml", *words, code=2).stderr
    assert load_config(tmp_path / "packrank.toml").pack.cells == 20


def test_a_port_in_use_is_named(address, tmp_path):
    packrank("init", tmp_path)
    words = ("monitor", "--config", tmp_path / "packrank.toml", "--listen", urlsplit(address).netloc)
    assert "Address already in use" in packrank(*words, code=2).stderr


def test_the_service_imports_none_of_the_heavy_extras():
    code = "import sys, controller.cli.run; print(*sys.modules)"
    imported = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "controller.service.loop" in imported.split()
    assert not {"aiohttp", "paho", "prometheus_client", "scipy", "pybamm", "hil"} & set(imported.split())
