"""Giving an order, and finding out what became of it.

It asks for the status again and again. A subscription would be quieter, but could be refused after the order
had been taken.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from controller.operator.client import Client, NoServiceError, Remote
from controller.operator.freshness import is_stale
from controller.operator.wire import Message

SETTLE_STEPS = 6
"""How long to wait for the pack's answer, beyond the step that took the order."""
CONNECT_WAIT_S = 20.0
STALL_S = 10.0
"""How much longer than three periods the loop may stand still, before the wait is given up."""
POLL_S = 0.03
PROTECTIVE = ("disable", "exclude")
"""These are worth sending to a service that may only get to them later. No other order is."""


class Outcome(NamedTuple):
    telemetry: Message
    steps: int
    """How many steps after the one that took the order that telemetry is from."""


def give_order(
    target: Path | Remote,
    op: str,
    done: Callable[[Message], bool] = lambda _: True,
    busy: Callable[[Message], bool] = lambda _: False,
    busy_s: float = CONNECT_WAIT_S,
    **fields: object,
) -> Outcome:
    """Wait until the order is `done` or that is overdue, and until the disk has taken or refused it.

    While the service is `busy` with it, it is not overdue for `busy_s`.
    InputError means that it was refused. NoServiceError says whether it was given.
    """
    with Client(target) as client:
        if op not in PROTECTIVE:
            _require_ticking(client, target)
        try:
            first = client.ask(op, **fields)["step"]
        except NoServiceError as error:
            raise NoServiceError(f"{error}; the order was sent, and may yet be carried out") from error
        try:
            return _outcome(client, first, done, busy, busy_s)
        except NoServiceError as error:
            unknown = "the order was taken, but the loop is not ticking; see `packrank status` once it is"
            raise NoServiceError(f"{target}: {unknown}") from error


def _require_ticking(client: Client, target: Path | Remote) -> None:
    try:
        reply = client.ask("status")
    except NoServiceError as error:
        raise NoServiceError(f"{error}; the order was not given") from error
    if reply["telemetry"] and is_stale(reply["telemetry"], reply["age_s"]):
        raise NoServiceError(f"{target}: the loop is not ticking; the order was not given")


def _outcome(
    client: Client,
    first: int,
    done: Callable[[Message], bool],
    busy: Callable[[Message], bool],
    busy_s: float,
) -> Outcome:
    given_s = time.monotonic()
    while True:
        reply = client.ask("status")
        telemetry = reply["telemetry"]
        if telemetry and (steps := telemetry["step"] - first) >= 0:
            patient = steps < SETTLE_STEPS or (busy(telemetry) and steps * telemetry["period_s"] < busy_s)
            disk = telemetry.get("state_file")
            if (done(telemetry) or not patient) and not (disk and disk["unsaved"] and not disk["error"]):
                return Outcome(telemetry, steps)
        still_s = reply["age_s"] - 3 * telemetry["period_s"] if telemetry else time.monotonic() - given_s
        if still_s > STALL_S:
            raise NoServiceError
        time.sleep(POLL_S)
