"""Where operators and the control loop meet. It answers messages, and knows nothing of sockets."""

import threading
import time
from collections.abc import Callable

from controller.gateway.orders import Disable, Order, Request, order_from_dict
from controller.operator.wire import Message, decode

MAX_ORDERS = 32


class Desk:
    """Holds orders until the next tick, and the telemetry of the last."""

    def __init__(self, cells: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.telemetry: Message | None = None
        self.state_file: Callable[[], Message] | None = None
        """Says what is not on the disk yet. That changes between ticks, and commands wait for it."""
        self._cells = cells
        self._clock = clock
        self._lock = threading.Lock()
        self._orders: list[Order] = []
        self._next_step = 0

    def take_orders(self, step: int) -> list[Order]:
        """Hand the waiting orders to step number `step`."""
        with self._lock:
            orders, self._orders, self._next_step = self._orders, [], step + 1
        return orders

    def submit(self, order: Order) -> int:
        """Queue an order, and return the number of the step that will take it."""
        with self._lock:
            if isinstance(order, Request | Disable):
                # Only the newest of these counts, so no flood of orders can keep a `disable` out.
                kind = Request if isinstance(order, Request) else Disable
                self._orders = [other for other in self._orders if not isinstance(other, kind)]
            elif len(self._orders) >= MAX_ORDERS:
                raise ValueError("too many orders within one period; try again")
            self._orders.append(order)
            return self._next_step

    def answer(self, data: bytes) -> Message:
        """Return the reply to any bytes."""
        try:
            message = decode(data)
            match message.get("op"):
                case "status":
                    telemetry = self.telemetry
                    age_s = self._clock() - telemetry["time_s"] if telemetry else None
                    if telemetry and self.state_file:
                        telemetry = telemetry | {"state_file": self.state_file()}
                    return {"ok": True, "telemetry": telemetry, "age_s": age_s}
                case "subscribe":
                    return {"ok": True, "subscribed": True}
            message.pop("source", None)
            return {"ok": True, "step": self.submit(order_from_dict(message, self._cells))}
        except ValueError as error:
            return {"ok": False, "error": str(error)}
