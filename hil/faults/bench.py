"""The bench on which faults are injected: services, a wire and a pack, on one simulated clock."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.gateway import Order, Step
from controller.gateway.faults import flag_names
from controller.mpc.model import CellStates
from firmware_bridge.logs import background_logging
from firmware_bridge.protocol import Command, CommandAssembler, Frame
from hil.config import SimConfig
from hil.faults.demand import Consumer, Route
from hil.faults.host import Disk, Environment, LogPipe, WallClock
from hil.faults.pack import PackEnd
from hil.faults.service import Service, Surroundings
from hil.faults.trace import Period, Trace, Transfer, Witness
from hil.faults.wire import Adapter, Side, Wire

COMMAND_IDS = CommandAssembler().can_ids
RETRIES_PER_PERIOD = 10
INSTANT_S = 1e-5
"""Keeps a period's end, then the next one's faults, request and tick, in that order despite rounding."""


class Bench:
    """A period begins with the services' tick, `tick_phase` of a period after the node's state set."""

    def __init__(
        self, config: SimConfig, cells: CellStates, folder: Path, tick_phase: float, seed: int, route: Route
    ) -> None:
        self.config = config
        self.folder = folder
        self.period_s = config.control.period_s
        self.now_s = 0.0
        self.rng = random.Random(seed)
        self.trace = Trace(self.period_s, origin_s=tick_phase * self.period_s)
        self.wall_clock = WallClock(self.clock)
        self.disk = Disk(self.clock)
        self.log_pipe = LogPipe(self.clock)
        self.environment = Environment()
        self.wire = Wire(self.wall_clock, self._heard)
        self.pack = PackEnd(config, cells, self.wire.attach("pack"), self.clock, self.trace)
        self.consumer = Consumer(config, route, self.wire, self.pack)
        self.step_watchers: list[Callable[[Step], object]] = []
        self.period_watchers: list[Callable[[], object]] = []
        """Called as each period begins."""
        self.services: list[Service] = []
        self.new_sender = itertools.count(1).__next__
        self._surroundings = Surroundings(
            config, self.clock, self.wall_clock, self.disk, self.new_sender, self._stepped
        )
        self.service = self.add_service()
        self._commands = Witness()
        self._reports: set[str] = set()
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._serials = itertools.count()

    def clock(self) -> float:
        return self.now_s

    def adapter(self, side: Side) -> Adapter:
        return self.pack.adapter if side == "pack" else self.service.adapter

    def add_service(self) -> Service:
        """With an adapter and a state folder of its own. It starts with the next period."""
        state_dir = self.folder / f"gateway-{len(self.services) + 1}"
        self.services.append(Service(self._surroundings, self.wire.attach("gateway"), state_dir))
        return self.services[-1]

    def at(self, time_s: float, action: Callable[[], object]) -> None:
        if time_s < math.inf:
            heapq.heappush(self._agenda, (time_s, next(self._serials), action))

    def order(self, order: Order) -> None:
        """An operator's order, which is lost if no service runs."""
        if sum(service.submit(order) for service in self.services):
            self.trace.orders.append((self.now_s, order))

    def commanded(self, command: Command, frames: list[Frame], *, rogue: bool = False) -> None:
        """Note that a command is being sent, among these frames."""
        transfer = Transfer(self.now_s, command, rogue=rogue)
        self.trace.commands.append(transfer)
        self._commands.expect(command.sender, transfer, (f for f in frames if f.can_id in COMMAND_IDS))

    def run_period(self, number: int, request_w: tuple[float, ...]) -> Period:
        """`request_w` is the request and its preview."""
        start_s = self.trace.time_s(number)
        self._run_until(start_s + INSTANT_S)
        for watcher in self.period_watchers:
            watcher()
        self.consumer.ask(request_w, self.services)
        self.wire.collect(self.now_s)
        self._run_until(start_s + 2 * INSTANT_S)
        if started := [service for service in self.services if service.start_if_due()]:
            self.consumer.ask(request_w, started)
        self._run_until(start_s + 3 * INSTANT_S)
        self.consumer.draw(request_w[0])
        self._run_until(self.trace.time_s(number + 1) - INSTANT_S)

        (hardware, power_w), step = self.pack.end_period(), self.service.loop and self.service.loop.last
        state, engine = (step.mode.value, step.status.engine) if step else ("down", "none")
        reports = frozenset(self._reports | self.pack.reports)
        self._reports.clear()
        self.pack.reports.clear()
        return Period(number, self.now_s, request_w[0], power_w, hardware, reports, state, engine)

    def close(self) -> None:
        for service in self.services:
            service.kill()
        self.pack.station.close()
        self.pack.plant.pack.watchers.clear()

    def _run_until(self, end_s: float) -> None:
        while (due_s := self._next_event_s()) < end_s:
            self.now_s = max(self.now_s, due_s)
            while self._agenda and self._agenda[0][0] <= self.now_s:
                heapq.heappop(self._agenda)[2]()
            self.wire.deliver(self.now_s)
            self.pack.act()
            # All act before any is heard, which is the worst case for two that start together.
            for service in self.services:
                service.act()
            self.wire.collect(self.now_s)
        self.now_s = self.trace.end_s = end_s

    def _next_event_s(self) -> float:
        stations = [self.pack.station, *(service.station for service in self.services)]
        struggling = any(station and station.struggling for station in stations)
        return min(
            self.pack.next_step_s,
            self.wire.next_arrival_s,
            self._agenda[0][0] if self._agenda else math.inf,
            self.now_s + self.period_s / RETRIES_PER_PERIOD if struggling else math.inf,
            *(service.next_tick_s for service in self.services),
        )

    def _heard(self, side: Side, frames: list[Frame]) -> None:
        (self._commands if side == "pack" else self.pack.states).saw(frames, self.now_s)
        if side == "pack":
            self.consumer.hear(frames)

    def _stepped(self, step: Step) -> None:
        self._reports.update(flag_names(step.faults))
        if step.command:
            self.commanded(step.command, step.frames)
        for watcher in self.step_watchers:
            watcher(step)


@contextmanager
def open_bench(
    config: SimConfig, cells: CellStates, tick_phase: float, seed: int, route: Route
) -> Iterator[Bench]:
    """Everything that the bench writes goes to a temporary folder, and all that is logged to its pipe."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="packrank-hil-")))
        bench = Bench(config, cells, folder, tick_phase, seed, route)
        stack.enter_context(background_logging(bench.log_pipe.write))
        stack.callback(bench.close)
        yield bench
