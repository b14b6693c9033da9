"""The closed loop without frames and node, for runs of months and years."""

import time
from collections.abc import Sequence

from controller.control.step import Controller, Unit
from controller.gateway import Inputs, Order
from controller.gateway.orders import REQUESTS, Source
from controller.mpc.model import CellStates
from controller.scoring import Scorer
from hil.config import SimConfig
from hil.plant.direct import NO_FAULTS, DirectPack
from hil.plant.plant import resting_pattern
from hil.sim.load import LeadingLoad
from hil.sim.loop import Loop, Sample

LEFT_OUT = {"hardware": "ideal", "delay_steps": 0}
"""The keys of [plant] that need the node or its frames, with the values that the quick loop takes."""


class QuickLoop(Loop):
    """The gateway, the estimator, the cells and their judge are those of `ClosedLoop`."""

    pack: DirectPack

    def __init__(
        self, config: SimConfig, cells: CellStates, controller: Controller, scorer: Scorer | None = None
    ) -> None:
        config = config.model_copy(update={"plant": config.plant.model_copy(update=LEFT_OUT)})
        super().__init__(
            config, DirectPack(config, cells, resting_pattern(config, cells)), controller, scorer
        )
        self._load = LeadingLoad(config, self.pack, 0.0) if config.load.leads else None
        self._expiry_s = config.service.power_timeout_periods * config.control.period_s

    def step(
        self,
        request_w: Sequence[float],
        orders: Sequence[Order] = (),
        *,
        missed: bool = False,
        unit: Unit = "w",
    ) -> Sample:
        pack, step, step_ms = self.pack, None, 0.0
        wanted = request_w[0] if request_w else 0.0
        if request_w:
            orders = (REQUESTS[unit](tuple(request_w), self._expiry_s, Source.CAN), *orders)
        if not missed:
            inputs, started_s = Inputs(pack.elapsed_s, (), orders, True, pack.publish()), time.perf_counter()
            step = self.gateway.step(inputs)
            step_ms = 1e3 * (time.perf_counter() - started_s)
            if step.command:
                pack.obey(step.command)
            for frame in step.frames:  # only an order to replace a cell still goes as one
                if pack.learning:
                    pack.learning.feed(frame)
        if self._load:
            self._load.step(step.limits if step else None, wanted, unit)
        self.steps += 1
        pack.advance(self._period_us / 1e6)
        return self._sample(wanted, unit, step, step_ms, *pack.end_period(), pack.mode, NO_FAULTS)
