"""Power requests from MQTT, on their way to the service."""

import json
import threading
from collections import deque
from pathlib import Path

import structlog

from controller.gateway.orders import order_from_dict
from controller.operator.client import Client, NoServiceError
from controller.operator.wire import Message
from firmware_bridge.errors import InputError

log = structlog.get_logger()

TIMEOUT_S = 2.0
KEYS = {"power_w", "current_a", "expiry_s"}


def parse_request(payload: bytes, longest_s: float) -> Message:
    """The fields of a `request` that ends within `longest_s`. Raises ValueError with the cause."""
    try:
        asked = json.loads(payload)
    except (ValueError, RecursionError):
        raise ValueError('send watts, such as -250.5, or JSON, such as {"power_w": 100}') from None
    fields = {"expiry_s": longest_s} | (asked if isinstance(asked, dict) else {"power_w": asked})
    if fields.keys() - KEYS:
        raise ValueError(f"its keys can only be {', '.join(sorted(KEYS))}")
    order_from_dict({"op": "request", **fields}, cells=0)
    return fields | {"expiry_s": min(fields["expiry_s"], longest_s)}


class Forwarder:
    """Passes on the newest request from a thread. One that the service does not take at once is dropped."""

    def __init__(self, socket: Path, longest_s: float) -> None:
        self._socket = socket
        self._longest_s = longest_s
        self._newest: deque[Message] = deque(maxlen=1)
        self._wake = threading.Event()
        self._refusals = 0
        threading.Thread(target=self._run, name="requests", daemon=True).start()

    def offer(self, payload: bytes, may_be_old: bool) -> None:
        if may_be_old:
            self._refuse("it is retained or replayed by the broker, so it could be of any age")
            return
        try:
            self._newest.append(parse_request(payload, self._longest_s))
        except ValueError as error:
            self._refuse(str(error))
        else:
            self._wake.set()

    def _run(self) -> None:
        while self._wake.wait():
            self._wake.clear()
            if self._newest:
                fields = self._newest.pop()
                try:
                    with Client(self._socket, TIMEOUT_S) as client:
                        client.ask("request", **fields)
                except (NoServiceError, InputError) as error:
                    self._refuse(str(error))

    def _refuse(self, cause: str) -> None:
        self._refusals += 1
        if self._refusals <= 10 or self._refusals.bit_count() == 1:  # or a loop somewhere could fill the log
            log.warning("dropped a request from MQTT", cause=cause, total=self._refusals)
