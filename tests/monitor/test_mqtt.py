"""Against a real mosquitto on loopback."""

import signal
import subprocess

import pytest
from paho.mqtt.client import MQTTv5
from structlog.testing import capture_logs

from controller.monitor.mqtt import Publisher
from controller.monitor.requests import parse_request
from firmware_bridge.bus import BusHealth
from firmware_bridge.errors import InputError
from tests.firmware.c_node import run
from tests.monitor.site import Broker, Listener, Site, need
from tests.service.test_commands import eventually

DISCOVERY = "homeassistant/device/packrank_pack/config"
REQUEST = "packrank/pack/request"


@pytest.fixture
def broker(tmp_path):
    return Broker(tmp_path, "allow_anonymous true")


def dropped(logs):
    return [line["cause"] for line in logs if line["event"] == "dropped a request from MQTT"]


def test_values_arrive_and_availability_follows_the_service(tmp_path, broker):
    site = Site(tmp_path, mqtt={"broker": broker.address})
    with broker.running(), Listener(broker) as other:
        with site.monitoring():
            eventually(lambda: other.last("availability") == "offline")
            with site.serving():
                site.run_until(lambda: other.last("availability") == "online" and other.last("cells"))
                state = other.last("state")
                assert (state["state"], state["healthy"], state["faults"]) == ("running", True, [])
                assert state["power_w"] == pytest.approx(30.0, rel=0.05)
                assert other.last("cells")["soc"] == pytest.approx(site.rig.readings["soc"])

                site.health = BusHealth(up=False)
                site.run_until(lambda: other.last("state")["power_w"] is None)
                assert ("link_down" in other.last("state")["faults"], other.last("availability")) == (
                    True,
                    "online",
                )
                eventually(lambda: other.last("cells")["voltage_v"] == [None] * 6)
            eventually(lambda: other.last("availability") == "offline")
            site.health = BusHealth(up=True)
            with site.serving():
                site.run_until(lambda: other.last("availability") == "online")
                site.monitor_stop.request()
                eventually(lambda: other.last("availability") == "offline")
        with Listener(broker) as late:
            eventually(lambda: len(late.heard) == 2)
    assert late.heard.keys() == {DISCOVERY, "packrank/pack/availability"}  # no reading is retained


def test_it_recovers_from_a_late_broker_its_restart_and_home_assistants(tmp_path, broker):
    site = Site(tmp_path, mqtt={"broker": broker.address})
    with capture_logs() as logs, site.serving(), site.monitoring():
        eventually(lambda: any("refused" in line.get("cause", "") for line in logs))
        for _ in range(2):
            with broker.running(), Listener(broker) as other:
                site.run_until(lambda: other.last("state") and other.last("availability") == "online")
                assert len(other.heard[DISCOVERY]) == 1
                other.send("homeassistant/status", "online")
                eventually(lambda: len(other.heard[DISCOVERY]) == 2)


def test_nothing_piles_up_for_a_broker_that_has_stalled(tmp_path, broker):
    with (
        broker.running(),
        Listener(broker),
        Site(tmp_path, mqtt={"broker": broker.address, "interval_s": 0}).wired() as site,
    ):
        publisher = Publisher(site.board, site.board.config.monitor.mqtt, site.socket)
        with publisher:
            client = eventually(lambda: publisher._link.connection).client
            broker.process.send_signal(signal.SIGSTOP)
            client.publish("ballast", bytes(30_000_000))
            for _ in range(30):
                site.run(1)
                publisher.update()
            assert len(client._out_packet) < 15  # of 63
            broker.process.kill()


def test_the_will_of_a_connection_from_before_a_power_cut_does_not_come_late(tmp_path, broker):
    with (
        broker.running(),
        Listener(broker) as other,
        Site(tmp_path, mqtt={"broker": broker.address}).wired() as site,
    ):
        dead, restarted = (Publisher(site.board, site.board.config.monitor.mqtt, site.socket) for _ in "ab")
        dead = dead._link._open(MQTTv5).client
        dead.loop_stop()
        with restarted:
            eventually(lambda: restarted.update() or other.last("availability") == "online")
            dead.socket().close()
            for _ in range(2):  # two round trips, for the broker to notice
                other.send("ping", "")
            eventually(lambda: len(other.heard.get("ping", ())) == 2)
            assert other.last("availability") == "online"


def test_requests_are_off_by_default(tmp_path, broker):
    site = Site(tmp_path, mqtt={"broker": broker.address})
    with broker.running(), Listener(broker) as other, site.serving(), site.monitoring():
        eventually(lambda: DISCOVERY in other.heard)
        other.send(REQUEST, "-10")
        other.send("homeassistant/status", "online")
        eventually(lambda: len(other.heard[DISCOVERY]) == 2)
        assert site.run(2).request_w == 30.0
    assert "command_topic" not in other.heard[DISCOVERY][0]


def test_a_request_expires_and_a_retained_one_is_ignored(tmp_path, broker):
    site = Site(tmp_path, mqtt={"broker": broker.address, "accept_requests": True, "request_expiry_s": 4})
    with broker.running(), Listener(broker) as other, capture_logs() as logs, site.serving():
        other.send(REQUEST, "11", retain=True)
        with site.monitoring():
            eventually(lambda: dropped(logs))
            other.send(REQUEST, "12", retain=True)
            other.send(REQUEST, "12,5")
            eventually(lambda: len(dropped(logs)) == 3)
            assert ["retained" in cause for cause in dropped(logs)] == [True, True, False]
            assert site.run(1).request_w == 30.0
            other.send(REQUEST, '{"power_w": -10, "expiry_s": 3600}')
            site.run_until(lambda: site.loop.last.request_w == -10.0)
            assert [site.run(1).request_w for _ in range(4)] == [-10.0, -10.0, -10.0, 0.0]


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"NaN",
        b"1e99",
        b"true",
        b'"5"',
        b"\xff",
        b"[" * 30_000,
        b'{"op": "enable"}',
        b'{"power_w": 1, "expiry_s": "x"}',
    ],
    ids=lambda payload: repr(payload[:20]),
)
def test_a_request_that_is_none_is_refused(payload):
    with pytest.raises(ValueError, match=r"watts|keys|expiry_s|power_w"):
        parse_request(payload, 60.0)


def certificate(folder, name):
    key, signed = folder / f"{name}.key", folder / f"{name}.pem"
    subject = ("-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1")
    curve = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes")
    run(need("openssl"), "req", "-x509", *curve, *subject, "-keyout", key, "-out", signed)
    return str(signed), str(key)


def test_password_and_certificates_are_used_and_a_mistake_is_named(tmp_path):
    (theirs, their_key), (ours, our_key) = certificate(tmp_path, "broker"), certificate(tmp_path, "client")
    subprocess.run([need("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "pack", "s3 cret"], check=True)
    (tmp_path / "right").write_bytes(b"\xef\xbb\xbfs3 cret \r\n\r\n")
    (tmp_path / "wrong").write_text("guess")
    files = (
        f"certfile {theirs}",
        f"keyfile {their_key}",
        f"cafile {ours}",
        f"password_file {tmp_path / 'users'}",
    )
    broker = Broker(tmp_path, *files, "require_certificate true")
    good = {"broker": broker.address, "ca_file": theirs, "cert_file": ours, "key_file": our_key}
    good |= {"username": "pack", "password_file": "right"}

    def log_in(client):
        client.tls_set(theirs, ours, our_key)
        client.username_pw_set("pack", "s3 cret")

    def publisher(**changes):
        board = Site(tmp_path, mqtt=good | changes).board
        return Publisher(board, board.config.monitor.mqtt, tmp_path)

    with broker.running(), Listener(broker, log_in) as other:
        for changes, cause in (
            ({"password_file": "wrong"}, "Not authorized"),
            ({"ca_file": ours}, "verify failed"),
        ):
            with capture_logs() as logs, publisher(**changes):
                assert cause in eventually(lambda: logs)[0]["cause"]
        with publisher() as admitted:
            eventually(lambda: admitted.update() or DISCOVERY in other.heard)
    with pytest.raises(InputError, match=r"ca_file: .*wrong is not a PEM certificate"):
        publisher(ca_file="wrong")
    with pytest.raises(InputError, match=r"cert_file: .*absent: No such file"):
        publisher(key_file="absent")
