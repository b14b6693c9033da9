"""The simulated pack with no node: each command takes effect whole and at once."""

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools
from firmware_bridge.protocol import Command, NodeFault, NodeMode, PackState
from hil.config import SimConfig
from hil.plant.converter import Draw
from hil.plant.string import CellString

NO_FAULTS = NodeFault(0)


class DirectPack(CellString):
    """The limits are judged as ever, but nothing trips."""

    def __init__(self, config: SimConfig, cells: CellStates, connected: Bools) -> None:
        super().__init__(config, cells, connected, True)
        self._follows_power, self._load_leads = config.plant.converter == "power", config.load.leads
        self._none_lost = np.zeros(config.pack.cells, bool)
        self._commanded, self._connected, self._draw = connected, True, Draw()
        self.first_reading()

    @property
    def mode(self) -> NodeMode:
        return NodeMode.CONNECTED if self._connected else NodeMode.SAFE

    def obey(self, command: Command) -> None:
        self._catch_up()
        self._connected = command.connect
        if command.engaged.tobytes() != self._commanded.tobytes():
            self._commanded = command.engaged.copy()
        if not self._load_leads:
            self._draw = Draw(0.0, command.power_w) if self._follows_power else Draw(command.current_a)
        self._hold()

    def set_load(self, current_a: float = 0.0, power_w: float = 0.0) -> None:
        self._catch_up()
        self._draw = Draw(current_a, power_w)
        self._hold()

    def publish(self) -> PackState:
        """What a node would send, but for the rounding on the bus."""
        sensed, true, known = self._sense(), self._cells.state, self.estimator  # whose arrays change in place
        return PackState(
            sensed.voltage_v,
            known.soc.copy() if known else true.soc,
            known.soh.copy() if known else true.soh,
            sensed.temperature_c,
            self._commanded,
            self._none_lost,
            sensed.current_a,
            sensed.pack_voltage_v,
            self._connected,
            self.mode,
            NO_FAULTS,
            known.soc_sigma.copy() if known else None,
            learned=self.learning.learned() if self.learning else None,
        )

    def _outputs(self) -> tuple[Bools, bool, Draw]:
        return self._commanded, self._connected, self._draw
