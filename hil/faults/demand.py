"""Whatever wants the power: a client on the socket, a device on the bus, or a load that leads."""

from typing import Literal

from controller.gateway import Power
from firmware_bridge.protocol import Frame, LimitsAssembler, PowerRequest, RequestEncoder
from hil.config import SimConfig
from hil.faults.pack import PackEnd
from hil.faults.service import Service
from hil.faults.wire import Wire
from hil.sim.load import LeadingLoad

Route = Literal["socket", "can"]


class Consumer:
    def __init__(self, config: SimConfig, route: Route, wire: Wire, pack: PackEnd) -> None:
        self.silenced = 0
        """How many faults keep it from asking."""
        self._period_s = config.control.period_s
        self._pack = pack
        string = pack.plant.pack
        self._load = LeadingLoad(config, string, string.timing.converter_s) if config.load.leads else None
        self._limits = LimitsAssembler()
        self._adapter = wire.attach("pack") if route == "can" else None
        self._encoder = RequestEncoder(sender=1)
        self._heard: list[Frame] = []

    def hear(self, frames: list[Frame]) -> None:
        if self._load:
            self._heard += frames

    def ask(self, request_w: tuple[float, ...], services: list[Service]) -> None:
        """Before the services' tick."""
        if self.silenced or self._load:
            return
        if self._adapter:
            self._adapter.outbox += self._encoder.encode(PowerRequest(request_w))
            return
        for service in services:
            service.submit(Power(request_w, self._period_s))

    def draw(self, power_w: float) -> None:
        """After it, when a load that leads has heard its limits."""
        if self._load:
            self._pack.catch_up()
            wanted_w = 0.0 if self.silenced else power_w
            if inverter := self._pack.plant.pack.inverter:
                inverter(wanted_w, "w")
            else:
                self._load.step(self._limits.latest(self._heard), wanted_w, "w")
            self._heard = []
