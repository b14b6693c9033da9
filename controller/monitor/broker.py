"""The connection to the MQTT broker, which a thread keeps. Nothing is queued for a broker that is away."""

import math
import threading
import time
from collections.abc import Callable
from typing import Self

import structlog
from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from controller.config.monitor import Mqtt, split_address
from controller.monitor.discovery import topic
from controller.monitor.tls import certificate_fix, tls_context
from firmware_bridge.inputs.text import read_text

log = structlog.get_logger()

PROTOCOLS = {MQTTv5: "5", MQTTv311: "3.1.1"}
MAY_BE_THE_VERSION = ("Unsupported protocol version", "Unspecified error")
KEEPALIVE_S = 15
RETRY_S = (1.0, 15.0)
"""The first wait and the longest. Only a connection that outlasts the longest starts again at the first."""
CLOSE_TIMEOUT_S = 2.0
MAX_INCOMING_BYTES = 32 << 10
REPLAY_S = 5.0
"""ioBroker can send a topic's last value just after a subscription, without marking it as retained."""
HEADER_BYTES = 10
"""The most that a PUBLISH packet holds besides its topic and its payload."""


class Connection:
    """One attempt to connect, and its life if it succeeds. paho's callbacks only leave notes here."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.answer: ReasonCode | None = None
        self.packet_limit = math.inf
        """In bytes. Only MQTT 5 lets a broker state one."""
        self.largest_packet = 0
        self.answered, self.ended = threading.Event(), threading.Event()
        self._receipts_asked, self._receipts = 0, 0
        self._opened_s = time.monotonic()
        self._too_large: set[str] = set()
        client.on_connect, client.on_disconnect = self._connected, self._disconnected
        client.on_unsubscribe = self._receipt

    @property
    def accepted(self) -> bool:
        return self.answer is not None and not self.answer.is_failure

    @property
    def confirmed(self) -> bool:
        """Every receipt that was asked for has come."""
        return self._receipts >= self._receipts_asked

    def may_be_old(self, message: MQTTMessage) -> bool:
        just_opened = time.monotonic() - self._opened_s < REPLAY_S
        return bool(message.retain) or (self.client.protocol != MQTTv5 and just_opened)

    def publish(self, where: str, payload: bytes, retain: bool = False) -> None:
        """A message over the broker's limit is left out, since the broker would hang up on it."""
        size = packet_bytes(where, payload)
        if size <= self.packet_limit:
            self.largest_packet = max(self.largest_packet, size)
            self.client.publish(where, payload, retain=retain)
        elif where not in self._too_large:
            self._too_large.add(where)
            fix = f"raise the broker's limit from {self.packet_limit} bytes (max_packet_size in mosquitto)"
            log.warning("a message is too large for the broker", topic=where, bytes=size, fix=fix)

    def subscribe(self, where: str) -> None:
        if self.client.protocol == MQTTv5:
            # Without this option, a request that is retained while we listen would arrive unmarked.
            self.client.subscribe(where, options=SubscribeOptions(retainAsPublished=True))
        else:
            self.client.subscribe(where)

    def ask_for_receipt(self, unused_topic: str) -> None:
        """Every broker answers an UNSUBSCRIBE, and only after it has read all that came before."""
        self._receipts_asked += 1
        self.client.unsubscribe(unused_topic)

    def _receipt(self, *_: object) -> None:
        self._receipts += 1

    def _connected(self, _c: Client, _u: object, _f: object, reason: ReasonCode, told: object) -> None:
        self.packet_limit = getattr(told, "MaximumPacketSize", math.inf)
        self.answer = reason
        self.answered.set()

    def _disconnected(self, *_: object) -> None:
        self.ended.set()
        self.answered.set()


def packet_bytes(where: str, payload: bytes) -> int:
    return HEADER_BYTES + len(where.encode()) + len(payload)


class Link:
    """Connects again whenever it has to, with MQTT 5 if the broker speaks it, and otherwise with 3.1.1."""

    def __init__(self, settings: Mqtt, receive: Callable[[MQTTMessage, bool], None]) -> None:
        self.connection: Connection | None = None
        """The newest one that the broker accepted. It may have ended."""
        self._settings, self._receive = settings, receive
        self._password = read_text(settings.password_file).strip() if settings.password_file else None
        self._tls = tls_context(settings) if settings.encrypted else None
        self._problem: str | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="broker", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        if self.connection:
            self.connection.publish(topic(self._settings, "availability"), b"offline", retain=True)
            self.connection.client.disconnect()
        # A broker that has stalled must not hold up the end. It sends the will once it notices.
        self._thread.join(CLOSE_TIMEOUT_S)

    def _keep(self) -> None:
        wait_s = RETRY_S[0]
        while not self._closing.is_set():
            try:
                if self._converse() > RETRY_S[1]:
                    wait_s = RETRY_S[0]
            except OSError as error:
                self._report(str(error), certificate_fix(error))
            self._closing.wait(wait_s)
            wait_s = min(2 * wait_s, RETRY_S[1])

    def _converse(self) -> float:
        """Connect, and stay until the connection ends. Returns how long it lasted."""
        for protocol, version in PROTOCOLS.items():
            connection = self._open(protocol)
            began_s = time.monotonic()
            if connection.accepted and not self._closing.is_set():
                log.info("connected to the broker", broker=self._settings.broker, mqtt=version)
                self._problem, self.connection = None, connection
                connection.ended.wait()
            connection.client.disconnect()
            connection.client.loop_stop()
            if connection.accepted:
                lasted_s = time.monotonic() - began_s
                fix = (
                    f"check that it takes packets of {connection.largest_packet} bytes, "
                    "and that no other monitor has the same monitor.mqtt.id"
                )
                self._report("the connection ended", fix if lasted_s < RETRY_S[1] else None)
                return lasted_s
            # An older broker refuses the version, hangs up, or answers in a form that MQTT 5 does not allow.
            if connection.answer is not None and str(connection.answer) not in MAY_BE_THE_VERSION:
                self._report(f"it refuses the connection: {connection.answer}")
                return 0.0
        fix = "check the port, and whether the broker wants TLS or a client certificate"
        self._report("it answers neither MQTT 5 nor 3.1.1", fix)
        return 0.0

    def _open(self, protocol: MQTTProtocolVersion) -> Connection:
        settings = self._settings
        # The same name at each start, so that the broker ends a dead connection now, not with a late will.
        name = f"{settings.prefix}-{settings.id}".replace("/", "-")
        client = Client(CallbackAPIVersion.VERSION2, name, protocol=protocol, reconnect_on_failure=False)
        client.will_set(topic(settings, "availability"), "offline", qos=1, retain=True)
        if settings.username:
            client.username_pw_set(settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        connection = Connection(client)
        client.on_message = lambda _c, _u, message: self._receive(message, connection.may_be_old(message))
        host, port = split_address(settings.broker)
        port = port or (8883 if self._tls else 1883)
        if protocol == MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_INCOMING_BYTES
            client.connect(host, port, KEEPALIVE_S, clean_start=True, properties=properties)
        else:
            client.connect(host, port, KEEPALIVE_S)
        client.loop_start()
        connection.answered.wait(KEEPALIVE_S)
        return connection

    def _report(self, problem: str, fix: str | None = None) -> None:
        if problem != self._problem and not self._closing.is_set():
            self._problem = problem
            details = {"broker": self._settings.broker, "cause": problem} | ({"fix": fix} if fix else {})
            log.warning("cannot use the broker; retrying", **details)
