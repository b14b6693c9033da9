"""One period at a time: state and request to the gateway, its command to the pack, then time passes."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.control.step import Controller, Decision, Unit
from controller.engines.supervisor import Supervisor
from controller.gateway import Gateway, Inputs, Order, Start, Step
from controller.mpc.model import CellStates
from controller.scoring import Scorer
from firmware_bridge.arrays import Floats
from firmware_bridge.node import PackNode
from firmware_bridge.node.settings import microseconds
from firmware_bridge.protocol import (
    CurrentRequest,
    CurrentRequestEncoder,
    Frame,
    LimitsAssembler,
    NodeFault,
    NodeMode,
    PowerRequest,
    RequestEncoder,
)
from hil.config import SimConfig
from hil.plant import NodeFactory, Operation, Plant, Violation
from hil.plant.string import CellString
from hil.sim.load import LeadingLoad

Tamper = Callable[[list[Frame]], list[Frame]]

CHUNK_STEPS = 1024
SENDER = 1
"""Fixed, so that two runs put the same bytes on the bus."""


@dataclass(slots=True, eq=False)
class Sample:
    """One period of the loop. Whatever is not under `step` is the plant's truth."""

    number: int
    time_s: float
    request_w: float
    """For a request in amperes, that current times the string's voltage."""
    step: Step | None
    """None if the gateway missed this tick."""
    step_ms: float
    """From frames in to frames out of the gateway, on this machine."""
    operation: Operation
    after: CellStates
    true_soh: Floats
    """Each cell's capacity over the described one, with the errors that `after.soh` does not show."""
    violations: frozenset[Violation]
    node_mode: NodeMode
    node_faults: NodeFault
    request_a: float | None = None
    led: bool = False
    """The load set its own current, so the gateway never saw the request."""

    @property
    def decision(self) -> Decision | None:
        return self.step.decision if self.step else None

    @property
    def shortfall_w(self) -> float:
        """As the gateway reported it; where it had no request, as the pack fell short."""
        if self.step and not self.led:
            return self.step.status.shortfall_w
        return max(0.0, abs(self.request_w) - float(np.sign(self.request_w)) * self.operation.power_w)


def requests(demand_w: Floats, values: int, steps: int | None = None) -> Iterator[tuple[float, ...]]:
    """For each step, the request and its preview, `values` in all. Both wrap round at the end."""
    steps = len(demand_w) if steps is None else steps
    for first in range(0, steps, CHUNK_STEPS):
        count = min(CHUNK_STEPS, steps - first)
        chunk = tuple(demand_w[np.arange(first, first + count + values) % len(demand_w)].tolist())
        for step in range(count):
            yield chunk[step : step + values]


class Loop(ABC):
    """A gateway and a pack in simulated time. It keeps no history. Use it as a context manager."""

    def __init__(
        self,
        config: SimConfig,
        pack: CellString,
        controller: Controller,
        scorer: Scorer | None,
        connected: bool = True,
    ) -> None:
        self.config, self.pack = config, pack
        self.gateway = Gateway(
            config, controller, SENDER, Start(enabled=True, connected=connected), scorer=scorer
        )
        self.supervisor: Supervisor | None = None
        """The controller's worker, if it has one, for a real-time driver to tell of each deadline."""
        self.steps = 0
        self._period_us = microseconds(config.control.period_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:  # noqa: B027 (nothing is held)
        pass

    @abstractmethod
    def step(
        self,
        request_w: Sequence[float],
        orders: Sequence[Order] = (),
        *,
        missed: bool = False,
        unit: Unit = "w",
    ) -> Sample:
        """Run one period. An empty `request_w` sends no request; with `missed`, the gateway does not run.

        With `unit="a"` the request is in amperes. A load that leads takes it in place of the gateway.
        """

    def _sample(
        self,
        wanted: float,
        unit: Unit,
        step: Step | None,
        step_ms: float,
        operation: Operation,
        violations: frozenset[Violation],
        node_mode: NodeMode,
        node_faults: NodeFault,
    ) -> Sample:
        """Of the period that has just ended."""
        return Sample(
            number=self.steps - 1,
            time_s=(self.steps - 1) * self._period_us / 1e6,
            request_w=wanted if unit == "w" else wanted * operation.pack_voltage_v,
            step=step,
            step_ms=step_ms,
            operation=operation,
            after=self.pack.state,
            violations=violations,
            node_mode=node_mode,
            node_faults=node_faults,
            request_a=wanted if unit == "a" else None,
            led=self.config.load.leads,
            true_soh=self.pack.true_soh,
        )


class ClosedLoop(Loop):
    """The two are joined only by CAN frames, and the pack has its node.

    Between steps, a caller may replace `gateway`, as a restart would, set `to_pack` or `to_gateway`
    to change the frames that each side receives, and inject defects into `plant.pack`.
    """

    def __init__(
        self,
        config: SimConfig,
        cells: CellStates,
        controller: Controller,
        scorer: Scorer | None = None,
        *,
        connected: bool = True,
        make_node: NodeFactory = PackNode,
    ) -> None:
        self.plant = Plant(config, cells, connected=connected, sender=SENDER, make_node=make_node)
        super().__init__(config, self.plant.pack, controller, scorer, connected)
        self.to_pack: Tamper = list
        self.to_gateway: Tamper = list
        self.now_s = 0.0
        self._requests = RequestEncoder(SENDER)
        self._current_requests = CurrentRequestEncoder(SENDER)
        converter_s = self.plant.pack.timing.converter_s
        self._load = LeadingLoad(config, self.pack, converter_s) if config.load.leads else None
        self._limits = LimitsAssembler()
        self._for_pack: list[Frame] = []
        self._for_gateway: list[Frame] = []

    def __enter__(self) -> Self:
        self._step_plant()
        self._run_until(self._tick_s(0))
        return self

    def step(
        self,
        request_w: Sequence[float],
        orders: Sequence[Order] = (),
        *,
        missed: bool = False,
        unit: Unit = "w",
    ) -> Sample:
        if self.plant.next_step_s <= self.now_s:
            self._step_plant()
        wanted = request_w[0] if request_w else 0.0
        if request_w and not self._load:
            values = tuple(request_w)
            self._for_gateway += (
                self._requests.encode(PowerRequest(values))
                if unit == "w"
                else self._current_requests.encode(CurrentRequest(values))
            )
        step, step_ms = (None, 0.0) if missed else self._step_gateway(orders)
        self._step_plant()
        if inverter := self.plant.pack.inverter:
            inverter(wanted, unit)
        elif self._load:
            self._load.step(self._limits.latest(step.frames if step else ()), wanted, unit)
        self.steps += 1
        self._run_until(self._tick_s(self.steps))
        plant = self.plant
        return self._sample(wanted, unit, step, step_ms, *plant.last_period, plant.mode, plant.faults)

    def _tick_s(self, step: int) -> float:
        # A plant whose state comes late starts that much earlier, so that the first tick has one.
        return (step + self.config.plant.delay_steps) * self._period_us / 1e6

    def _run_until(self, end_s: float) -> None:
        while self.plant.next_step_s < end_s:
            self.now_s = self.plant.next_step_s
            self._step_plant()
        self.now_s = end_s
        self.plant.advance_to(end_s)

    def _step_plant(self) -> None:
        arrived, self._for_pack = self.to_pack(self._for_pack), []
        self._for_gateway += self.plant.step(arrived, self.now_s)

    def _step_gateway(self, orders: Sequence[Order]) -> tuple[Step, float]:
        now_s = self.now_s
        arrived, self._for_gateway = [(now_s, frame) for frame in self.to_gateway(self._for_gateway)], []
        started_s = time.perf_counter()
        step = self.gateway.step(Inputs(now_s, arrived, orders))
        step_ms = 1e3 * (time.perf_counter() - started_s)
        self._for_pack += step.frames
        return step, step_ms
