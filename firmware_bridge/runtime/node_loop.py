"""A pack node in real time, for real and simulated drivers alike."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import structlog

from firmware_bridge.bus import Arrival, FrameLink
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol import Frame, NodeFault, NodeMode
from firmware_bridge.runtime.stop import Stop
from firmware_bridge.runtime.systemd import Notifier

log = structlog.get_logger()

POLL_S = 0.01
"""The longest between two looks at the feedback and emergency-stop lines."""
WATCHDOG_S = 0.25
SPARE_S = 1.0


class Node(Protocol):
    """A `PackNode`, or something that wraps one."""

    @property
    def settings(self) -> Settings: ...

    @property
    def next_step_s(self) -> float: ...

    @property
    def mode(self) -> NodeMode: ...

    @property
    def faults(self) -> NodeFault: ...

    def step(self, frames: Iterable[Frame], now_s: float) -> list[Frame]: ...

    def shutdown(self) -> None: ...


@dataclass
class NodeLoop:
    """Steps `node` whenever frames come or it asks to be."""

    node: Node
    link: FrameLink
    before: Callable[[list[Arrival], float], object] = lambda arrivals, now_s: None
    """Called with what has arrived, to bring the drivers up to the time of the step."""
    after: Callable[[float], object] = lambda now_s: None
    """Called after each step that has succeeded."""
    unload: Callable[[], object] = lambda: None
    """Zeroes the current without the node, when the node's own step keeps failing."""
    notifier: Notifier = field(default_factory=Notifier)
    clock: Callable[[], float] = time.monotonic
    due_s: Callable[[], float] = lambda: math.inf
    """When the drivers next need a step for their own sake."""
    withheld: frozenset[int] = frozenset()
    """Identifiers of the node's that another device on this bus has."""

    def __post_init__(self) -> None:
        self._reported: tuple[NodeMode, NodeFault] | None = None
        self._fed_s = self.clock()

    @property
    def next_step_s(self) -> float:
        """When a step is due if no frame comes and no input line changes."""
        return min(self.node.next_step_s, self.due_s())

    def run(self, stop: Stop) -> bool:
        """Run until `stop` is requested, and return whether the pack then reached the safe state.

        An exception is passed on, but only after the safe sequence.
        """
        try:
            self.step()
            self.notifier.ready()
            while not stop.requested:
                self.step()
        finally:
            self.notifier.stopping()
            safe = self._make_safe()
        return safe

    def step(self) -> None:
        arrivals, now_s = self._wait()
        self.before(arrivals, now_s)
        self._step_node(arrivals, now_s)
        self.after(now_s)

    def _wait(self) -> tuple[list[Arrival], float]:
        arrivals = self.link.receive(min(max(self.next_step_s - self.clock(), 0.0), POLL_S))
        return arrivals, self.clock()

    def _step_node(self, arrivals: list[Arrival], now_s: float) -> None:
        # A command that sat out its timeout while this loop was held up must not pass for a new one.
        oldest_s = now_s - self.node.settings.command_timeout_us / 1e6
        sent = self.node.step([frame for at_s, frame in arrivals if at_s > oldest_s], now_s)
        self.link.send([frame for frame in sent if frame.can_id not in self.withheld])
        if now_s - self._fed_s >= WATCHDOG_S:
            self._fed_s = now_s
            self.notifier.watchdog()
        mode, faults = self.node.mode, self.node.faults
        if (mode, faults) != self._reported:
            self._reported = mode, faults
            names = ", ".join(str(fault.name).lower() for fault in faults)
            say = log.warning if faults & ~NodeFault.SHUTDOWN else log.info
            say("pack node", mode=mode.name.lower(), **({"faults": names} if names else {}))
            self.notifier.status(mode.name.lower() + (f": {names}" if names else ""))

    def _make_safe(self) -> bool:
        settings = self.node.settings
        waits_us = settings.unload_timeout_us + settings.contactor_timeout_us + settings.switch_timeout_us
        waits_us += settings.relay_time_us + settings.arc_time_us
        give_up_s = self.clock() + waits_us / 1e6 + SPARE_S
        self.node.shutdown()
        failures: set[str] = set()

        def attempt(action: Callable[..., object], *arguments: object) -> bool:
            """Whatever ended the run may well fail again, and must not keep the rest from running."""
            try:
                action(*arguments)
            except Exception as error:
                failures.add(repr(error))
                return False
            return True

        while True:
            arrivals, now_s = self._wait()
            attempt(self.before, arrivals, now_s)
            stepped = attempt(self._step_node, [], now_s)
            if stepped:
                attempt(self.after, now_s)
                if self.node.mode is NodeMode.SAFE:
                    return True
            else:
                attempt(self.unload)
                self.link.receive(POLL_S)
            if now_s > give_up_s:
                log.error("the pack did not reach the safe state", errors=sorted(failures)[:3])
                return False
