"""Brokers with a packet limit, an older protocol or a home-made authority. Each is a real mosquitto."""

import json
import select
import shlex
import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress

import pytest
from structlog.testing import capture_logs

from controller.monitor import broker as link
from controller.monitor import tls
from controller.monitor.discovery import discovery
from controller.monitor.mqtt import Publisher
from tests.monitor.site import Broker, Listener, Site, need
from tests.service.test_commands import eventually

REFUSES_THE_VERSION = b"\x20\x02\x00\x01"
"""What the 3.1.1 specification asks for, and mosquitto before 1.6 sends."""
ACCEPTS_IN_THE_OLD_FORM = b"\x20\x02\x00\x00"
"""A broker that reads an MQTT 5 CONNECT, but can only write 3.1.1."""
GIVES_NO_REASON = b"\x20\x03\x00\x80\x00"


@pytest.fixture(autouse=True)
def _retry_at_once(monkeypatch):
    monkeypatch.setattr(link, "RETRY_S", (0.01, 15.0))


@contextmanager
def speaking_only_311(broker, answer):
    """A door in front of the broker, which gives `answer` to MQTT 5 and lets 3.1.1 through."""

    class Door(socketserver.BaseRequestHandler):
        def handle(self):
            hello = self.request.recv(4096)
            if b"MQTT\x05" in hello:
                self.request.sendall(answer)
                return
            with socket.create_connection(("127.0.0.1", broker.port)) as inner, suppress(OSError):
                inner.sendall(hello)
                other = {inner: self.request, self.request: inner}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[source].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Door) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@contextmanager
def publishing(folder, address, **settings):
    with Site(folder, mqtt={"broker": address, **settings}).wired() as site:
        site.publisher = Publisher(site.board, site.board.config.monitor.mqtt, site.socket)
        with site.publisher:
            yield site


def until(site, condition):
    return eventually(lambda: site.publisher.update() or condition())


def announced(other):
    parts = [json.loads(sent[-1]) for topic, sent in list(other.heard.items()) if topic.endswith("/config")]
    assert len({json.dumps(part["device"]) for part in parts}) <= 1
    return {key: entity for part in parts for key, entity in part["components"].items()}


def whole(site):
    return discovery(site.board.config, site.board.config.monitor.mqtt)[1]["components"]


def events(logs, name):
    return [line for line in logs if line["event"].startswith(name)]


def test_the_announcement_is_split_to_fit_a_stated_limit(tmp_path):
    broker = Broker(tmp_path, "allow_anonymous true", "max_packet_size 4096")
    with broker.running(), Listener(broker) as other, capture_logs() as logs:
        with publishing(tmp_path, broker.address) as site:
            until(site, lambda: other.last("availability") == "online")
        assert announced(other) == whole(site)
        with Listener(broker) as late:
            eventually(lambda: late.last("availability"))
            late.send("ping", "")
            eventually(lambda: "ping" in late.heard)
    assert [topic for topic in late.heard if "config" in topic] == [
        "homeassistant/device/packrank_pack/config"
    ]
    assert (len(events(logs, "connected")), events(logs, "cannot use")) == (1, [])


def test_a_reading_over_the_limit_is_named_once_and_the_rest_arrives(tmp_path):
    broker = Broker(tmp_path, "allow_anonymous true", "max_packet_size 700")
    with (
        broker.running(),
        Listener(broker) as other,
        capture_logs() as logs,
        publishing(tmp_path, broker.address, discovery=False, interval_s=0) as site,
    ):
        until(site, lambda: site.run(1) and len(other.heard.get("packrank/pack/cells", ())) > 2)
    (warning,) = events(logs, "a message is too large")
    assert (warning["topic"], "700 bytes" in warning["fix"]) == ("packrank/pack/state", True)
    assert len(events(logs, "connected")) == 1


@pytest.mark.parametrize(
    "answer",
    [REFUSES_THE_VERSION, ACCEPTS_IN_THE_OLD_FORM, GIVES_NO_REASON, b""],
    ids=["refuses", "old form", "no reason", "hangs up"],
)
def test_it_falls_back_to_311(tmp_path, answer):
    broker = Broker(tmp_path, "allow_anonymous true")
    with broker.running(), Listener(broker) as other, speaking_only_311(broker, answer) as address:
        other.send("packrank/pack/request", "11", retain=True)
        with capture_logs() as logs, publishing(tmp_path, address, accept_requests=True) as site:
            until(site, lambda: other.last("availability") == "online" and events(logs, "dropped a request"))
        eventually(lambda: other.last("availability") == "offline")
    assert (other.last("state")["state"], announced(other)) == ("running", whole(site))
    assert ([line["mqtt"] for line in events(logs, "connected")], events(logs, "cannot use")) == (
        ["3.1.1"],
        [],
    )
    assert "retained" in events(logs, "dropped a request")[0]["cause"]


def test_under_311_a_request_counts_only_once_the_broker_has_had_time_to_replay_old_ones(
    tmp_path, monkeypatch
):
    broker = Broker(tmp_path, "allow_anonymous true")
    monkeypatch.setattr(link, "REPLAY_S", 3600.0)
    with broker.running(), Listener(broker) as other, speaking_only_311(broker, b"") as address:
        site = Site(tmp_path, mqtt={"broker": address, "accept_requests": True})
        with capture_logs() as logs, site.serving(), site.monitoring():
            site.run_until(lambda: other.last("availability") == "online")
            other.send("packrank/pack/request", "11")
            eventually(lambda: events(logs, "dropped a request"))
            monkeypatch.setattr(link, "REPLAY_S", 0.0)
            other.send("packrank/pack/request", "12")
            site.run_until(lambda: site.loop.last.request_w == 12.0)


def test_a_limit_that_311_cannot_state_is_found_by_trying(tmp_path):
    broker = Broker(tmp_path, "allow_anonymous true", "max_packet_size 6000")
    with (
        broker.running(),
        Listener(broker) as other,
        speaking_only_311(broker, REFUSES_THE_VERSION) as address,
        capture_logs() as logs,
        publishing(tmp_path, address) as site,
    ):
        until(site, lambda: other.last("availability") == "online")
        assert announced(other) == whole(site)
    assert 2 <= len(events(logs, "connected")) <= 4


def test_a_broker_that_keeps_hanging_up_is_tried_less_and_less_often(tmp_path):
    broker, waits_s = Broker(tmp_path, "allow_anonymous true"), []
    with broker.running(), Listener(broker), capture_logs() as logs:
        settings = Site(tmp_path, mqtt={"broker": broker.address}).board.config.monitor.mqtt
        kept = link.Link(settings, print)
        kept._closing.wait = waits_s.append
        with kept:
            for _ in range(3):
                eventually(lambda: kept.connection and not kept.connection.ended.is_set())
                ending = kept.connection
                ending.client.socket().shutdown(socket.SHUT_RDWR)
                ending.ended.wait()
            eventually(lambda: len(waits_s) == 3)
    assert waits_s[:3] == [0.01, 0.02, 0.04]
    assert "monitor.mqtt.id" in events(logs, "cannot use")[0]["fix"]


def test_the_advice_mends_an_authority_from_mosquittos_recipe(tmp_path, monkeypatch):
    def openssl(command):
        words = [need("openssl"), *shlex.split(command.removeprefix("openssl"))]
        subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)

    def as_in_python_313(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_313)
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    openssl(f"req -new -x509 -days 1 -extensions v3_ca {key} -keyout ca.key -out ca.crt -subj /CN=home")
    openssl(f"req -new {key} -keyout server.key -out server.csr -subj /CN=localhost")
    openssl("x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 1")
    files = (f"certfile {tmp_path / 'server.crt'}", f"keyfile {tmp_path / 'server.key'}")
    broker = Broker(tmp_path, "allow_anonymous true", *files)
    address = f"localhost:{broker.port}"
    with broker.running():
        with capture_logs() as logs, publishing(tmp_path, address, ca_file="ca.crt"):
            (refusal,) = eventually(lambda: [line for line in logs if "fix" in line])
        assert ("key usage" in refusal["cause"], tls.REISSUE in refusal["fix"]) == (True, True)
        openssl(f"{tls.REISSUE} -subj /CN=home")
        with capture_logs() as logs, publishing(tmp_path, address, ca_file="new-ca.crt"):
            eventually(lambda: events(logs, "connected"))
        with capture_logs() as logs, publishing(tmp_path, broker.address, ca_file="new-ca.crt"):
            assert "subjectAltName" in eventually(lambda: events(logs, "cannot use"))[0]["fix"]
