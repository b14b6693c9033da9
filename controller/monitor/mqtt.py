"""The MQTT client. paho's thread keeps the connection, and nothing is queued for a broker that is away."""

import math
import ssl
import sys
import threading
from pathlib import Path
from typing import Any, Self

import structlog
from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from controller.config.monitor import Mqtt, split_address
from controller.monitor.board import Board
from controller.monitor.discovery import discovery, topic
from controller.monitor.requests import Forwarder
from controller.monitor.snapshot import Snapshot, to_json
from controller.operator.summary import is_healthy
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import read_text

log = structlog.get_logger()

VERSION = 1
KEEPALIVE_S = 15
LONGEST_RETRY_S = 15
CLOSE_TIMEOUT_S = 2.0
MAX_INCOMING_BYTES = 32 << 10
MAX_FINDINGS = 20
"""A cold night gives one for each cell, and the state must stay a small message."""


def messages(board: Board, now: Snapshot) -> dict[str, dict[str, Any]]:
    """What goes to the topics `state` and `cells`. Readings that are not current are null."""
    telemetry, unknown = now.telemetry, [None] * board.config.pack.cells
    state = {
        **{key: telemetry[key] for key in ("state", "enabled", "source", "limited_by")},
        "healthy": is_healthy(telemetry, 0.0),
        "faults": [fault.name for fault in now.faults],
        **{key: now.summary.to_dict()[key] for key in ("alarms", "warnings")},
        "findings": now.findings[:MAX_FINDINGS],
        "finding_count": len(now.findings),
        **(dict.fromkeys(now.pack) if now.doubt else now.pack),
        **now.control,
        **{key: round(total, 6) for key, total in board.meter.saved.items()},
    }
    cells = dict.fromkeys(now.cells, unknown) if now.doubt else now.cells
    return {"state": {"version": VERSION, **state}, "cells": {"version": VERSION, **cells}}


class Publisher:
    """Call `update` whenever the board may have changed. paho's callbacks only leave notes for it."""

    def __init__(self, board: Board, settings: Mqtt, socket: Path) -> None:
        self._board = board
        self._settings = settings
        self._client = client = _client(settings)
        self._forwarder = Forwarder(socket, settings.request_expiry_s) if settings.accept_requests else None
        self._announce = False
        self._online: bool | None = None
        self._sent: Snapshot | None = None
        self._sent_s = -math.inf
        self._problem: str | None = None
        client.will_set(topic(settings, "availability"), "offline", qos=1, retain=True)
        client.on_connect, client.on_message = self._connected, self._received
        client.on_connect_fail = lambda *_: self._report(str(sys.exception()))
        client.on_disconnect = lambda _c, _u, _f, reason, _p: self._lost(reason)

    def __enter__(self) -> Self:
        host, port = split_address(self._settings.broker)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.MaximumPacketSize = MAX_INCOMING_BYTES
        port = port or (8883 if self._settings.encrypted else 1883)
        self._client.connect_async(host, port, KEEPALIVE_S, clean_start=True, properties=properties)
        self._client.loop_start()
        return self

    def __exit__(self, *_: object) -> None:
        self._client.on_disconnect = None
        self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
        # A broker that has stalled must not hold up the end. It sends the will once it notices.
        closing = threading.Thread(target=self._client.loop_stop, daemon=True)
        closing.start()
        closing.join(CLOSE_TIMEOUT_S)

    def update(self) -> None:
        client, settings, now = self._client, self._settings, self._board.live
        if not client.is_connected() or client.want_write():
            return
        if self._announce:
            self._announce, self._online, self._sent = False, None, None
            if settings.discovery:
                where, content = discovery(self._board.config, settings)
                client.publish(where, to_json(content), retain=True)
        # Values go first, so that whatever turns available does not show those from before.
        if now and self._is_due(now):
            self._sent, self._sent_s = now, self._board.clock()
            for name, content in messages(self._board, now).items():
                client.publish(topic(settings, name), to_json(content))
        if self._online != (now is not None):
            self._online = now is not None
            client.publish(topic(settings, "availability"), "online" if now else "offline", retain=True)

    def _is_due(self, now: Snapshot) -> bool:
        def condition(step: Snapshot) -> object:
            kinds = {each["kind"] for each in step.findings}
            return step.telemetry["state"], step.faults, kinds, step.doubt is None

        if self._sent is None or not self._online or condition(now) != condition(self._sent):
            return True
        waited_s = self._board.clock() - self._sent_s + now.telemetry["period_s"] / 2
        return now is not self._sent and waited_s >= self._settings.interval_s

    def _connected(
        self, client: Client, _user: object, _flags: object, reason: ReasonCode, _: object
    ) -> None:
        if reason.is_failure:
            self._report(f"it refuses the connection: {reason}")
            return
        log.info("connected to the broker", broker=self._settings.broker)
        self._problem, self._announce = None, True
        if self._settings.discovery:
            client.subscribe(f"{self._settings.discovery_prefix}/status")
        if self._forwarder:
            # Without this option, a request that is retained while we listen would arrive unmarked.
            client.subscribe(
                topic(self._settings, "request"), options=SubscribeOptions(retainAsPublished=True)
            )

    def _received(self, _client: Client, _user: object, message: MQTTMessage) -> None:
        if message.topic != topic(self._settings, "request"):
            self._announce |= message.payload == b"online"
        elif self._forwarder and message.payload:
            self._forwarder.offer(bytes(message.payload), bool(message.retain))

    def _lost(self, reason: ReasonCode) -> None:
        if self._problem is None:
            self._report(f"the connection ended: {reason}")

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            log.warning("cannot use the broker; retrying", broker=self._settings.broker, cause=problem)


def _client(settings: Mqtt) -> Client:
    # The same name at each start, so that the broker ends a dead connection now, and not with a late will.
    name = f"{settings.prefix}-{settings.id}".replace("/", "-")
    client = Client(CallbackAPIVersion.VERSION2, name, protocol=MQTTv5)
    client.reconnect_delay_set(1, LONGEST_RETRY_S)
    if settings.username:
        password = read_text(settings.password_file).strip() if settings.password_file else None
        client.username_pw_set(settings.username, password)
    if settings.encrypted:
        client.tls_set_context(_tls(settings))
    return client


def _tls(settings: Mqtt) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            key = "cert_file"
            # With no password given, OpenSSL would stop to ask for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except ssl.SSLError as error:
        wanted = "a PEM certificate" + (" with its unencrypted key" if key == "cert_file" else "")
        raise InputError(f"monitor.mqtt.{key}: {getattr(settings, key)} is not {wanted}") from error
    except OSError as error:
        files = (settings.ca_file,) if key == "ca_file" else (settings.cert_file, settings.key_file)
        named = " or ".join(str(path) for path in files if path)
        raise InputError(f"monitor.mqtt.{key}: {named}: {error.strerror}") from error
    return context
