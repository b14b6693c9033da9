"""What the monitor publishes to MQTT, and when."""

import math
from pathlib import Path
from typing import Any, Self

from paho.mqtt.client import MQTTMessage

from controller.config.monitor import Mqtt
from controller.monitor.board import Board
from controller.monitor.broker import HEADER_BYTES, Connection, Link
from controller.monitor.discovery import discovery, in_parts, topic
from controller.monitor.requests import Forwarder
from controller.monitor.snapshot import Snapshot, to_json
from controller.operator.summary import is_healthy

VERSION = 1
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
    """Call `update` whenever the board may have changed."""

    def __init__(self, board: Board, settings: Mqtt, socket: Path) -> None:
        self._board = board
        self._settings = settings
        self._link = Link(settings, self._received)
        self._forwarder = Forwarder(socket, settings.request_expiry_s) if settings.accept_requests else None
        self._connection: Connection | None = None
        self._part_bytes = math.inf
        self._announce = False
        self._online: bool | None = None
        self._sent: Snapshot | None = None
        self._sent_s = -math.inf

    def __enter__(self) -> Self:
        self._link.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._link.__exit__()

    def update(self) -> None:
        connection, settings, now = self._link.connection, self._settings, self._board.live
        if connection is None or connection.ended.is_set() or connection.client.want_write():
            return
        if connection is not self._connection:
            self._greet(connection)
        elif self._announce:
            self._introduce(connection)
        # Values go first, so that whatever turns available does not show those from before.
        if now and self._is_due(now):
            self._sent, self._sent_s = now, self._board.clock()
            for name, content in messages(self._board, now).items():
                connection.publish(topic(settings, name), to_json(content))
        if self._online != (now is not None):
            self._online = now is not None
            connection.publish(topic(settings, "availability"), b"online" if now else b"offline", retain=True)

    def _greet(self, connection: Connection) -> None:
        before, self._connection = self._connection, connection
        if before and not before.confirmed:
            # It hung up on the announcement, as a broker does that has a limit and has not stated it.
            self._part_bytes = min(self._part_bytes, before.largest_packet) / 2
        if self._settings.discovery:
            connection.subscribe(f"{self._settings.discovery_prefix}/status")
        if self._forwarder:
            connection.subscribe(topic(self._settings, "request"))
        self._introduce(connection)

    def _introduce(self, connection: Connection) -> None:
        """Only the first part is retained: others would outlive a change of the limit, and repeat entities.

        Home Assistant asks for them all again whenever it connects.
        """
        self._announce, self._online, self._sent = False, None, None
        if not self._settings.discovery:
            return
        most_bytes = min(self._part_bytes, connection.packet_limit) - HEADER_BYTES
        parts = in_parts(*discovery(self._board.config, self._settings), most_bytes)
        for number, (where, content) in enumerate(parts):
            connection.publish(where, to_json(content), retain=number == 0)
        connection.ask_for_receipt(topic(self._settings, "receipt"))

    def _is_due(self, now: Snapshot) -> bool:
        def condition(step: Snapshot) -> object:
            kinds = {each["kind"] for each in step.findings}
            return step.telemetry["state"], step.faults, kinds, step.doubt is None

        if self._sent is None or not self._online or condition(now) != condition(self._sent):
            return True
        waited_s = self._board.clock() - self._sent_s + now.telemetry["period_s"] / 2
        return now is not self._sent and waited_s >= self._settings.interval_s

    def _received(self, message: MQTTMessage, may_be_old: bool) -> None:
        if message.topic == topic(self._settings, "request"):
            if self._forwarder and message.payload:
                self._forwarder.offer(bytes(message.payload), may_be_old)
        elif message.topic == f"{self._settings.discovery_prefix}/status":
            self._announce |= message.payload == b"online"
