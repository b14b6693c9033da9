# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""How much current each cell can take for one stage, and so how much a string of them can."""

import cython
import numpy as np

from controller.mpc.cell import FAR, Cell
from controller.mpc.check import TOLERANCE, Trajectory
from controller.mpc.pack import Pack, Stage
from controller.mpc.plan import Limit
from firmware_bridge.compiled.native import Bool, Doubles, Int, fabs, sqrt


@cython.final
@cython.cclass
class Headroom:
    """Currents are magnitudes in the stage's direction, and zero for a cell that is past the limit."""

    pack: Pack
    stage: Stage
    by_soc_a: Doubles
    by_voltage_a: Doubles
    by_heat_a: Doubles
    cell_a: Doubles
    """The least of those three."""
    switch_heat_a: float
    """The current at which switch losses alone would overheat a bypassed cell."""

    def __init__(self, pack: Pack) -> None:
        self.pack = pack
        self.by_soc_a, self.by_voltage_a, self.by_heat_a, self.cell_a = np.zeros((4, pack.most_cells))

    @cython.cfunc
    def measure(self, path: Trajectory, t: Int) -> None:
        self.stage, self.switch_heat_a = self.pack.stages[t], FAR
        direction = self.stage.direction
        for i in range(self.pack.size):
            cell, soc, rc_a, now_c = (
                self.pack.cells[i],
                path.soc[t, i],
                path.rc_a[t, i],
                path.temperature_c[t, i],
            )
            to_go = soc - cell.lowest_soc if direction > 0 else cell.highest_soc - soc
            self.by_soc_a[i] = max(to_go / cell.soc_per_amp, 0.0)
            self.by_voltage_a[i] = max(self._by_voltage(cell, soc, rc_a, self.by_soc_a[i]), 0.0)

            # A cell that is too hot already may get no hotter.
            spare_k = max(cell.hottest_c, now_c) - cell.temperature_after(now_c, rc_a, 0.0, 0.0)
            spare_w = max(spare_k, 0.0) / max((1 - cell.thermal_decay) * cell.kelvin_per_w, 1 / FAR)
            in_window: Bool = cell.coldest_c <= now_c <= cell.hottest_c
            self.by_heat_a[i] = sqrt(spare_w / (cell.r0_ohm + cell.switch_ohm)) if in_window else 0.0
            if cell.switch_ohm > 0:
                self.switch_heat_a = min(self.switch_heat_a, sqrt(spare_w / cell.switch_ohm))
            self.cell_a[i] = min(self.by_soc_a[i], self.by_voltage_a[i], self.by_heat_a[i])

    @cython.cfunc
    def _by_voltage(self, cell: Cell, soc: float, rc_a: float, by_soc_a: float) -> float:
        """Where the OCV is steep, a cell could pass under load and yet rest past its limit afterwards."""
        direction, charged = self.stage.direction, 1 - cell.rc_decay
        rest_v, reach_a = cell.rest_v(soc, rc_a), max(min(by_soc_a, self.stage.rated_a), 1e-6)
        moved_v = fabs(cell.rest_v(soc - direction * cell.soc_per_amp * reach_a, rc_a) - rest_v)
        drift_ohm = max(cell.r1_ohm * charged + moved_v / reach_a, 1 / FAR)
        later_v = rest_v + cell.r1_ohm * charged * rc_a
        return min(
            cell.ceiling_a(rest_v, direction),
            direction * (later_v - cell.limit_ahead_v(direction)) / drift_ohm,
        )


@cython.final
@cython.cclass
class String:
    """Any cells in series, added one by one, and what they do for one stage's request."""

    room: Headroom
    emf_v: float
    ohm: float
    by_soc_a: float
    by_voltage_a: float
    by_heat_a: float
    amps: float
    voltage: float
    limited_by: Limit

    def __init__(self, room: Headroom) -> None:
        self.room = room

    @cython.cfunc
    def clear(self) -> None:
        self.emf_v, self.ohm = 0.0, self.room.pack.string_ohm
        self.by_soc_a = self.by_voltage_a = self.by_heat_a = FAR

    @cython.cfunc
    def add(self, i: Int, rest_v: float) -> None:
        room = self.room
        self.emf_v += rest_v
        self.ohm += room.pack.cells[i].r0_ohm
        self.by_soc_a = min(self.by_soc_a, room.by_soc_a[i])
        self.by_voltage_a = min(self.by_voltage_a, room.by_voltage_a[i])
        self.by_heat_a = min(self.by_heat_a, room.by_heat_a[i])

    @cython.cfunc
    def serve(self, slack_a: float) -> Bool:
        """Meet the request less `slack_a`, or give the most allowed. True if the pack voltage holds."""
        room, pack, stage = self.room, self.room.pack, self.room.stage
        emf_v, ohm = max(self.emf_v, TOLERANCE), max(self.ohm, 1 / FAR)
        self.amps, self.limited_by = stage.current_a(emf_v, ohm, slack_a), _UNLIMITED
        self._keep(stage.rated_a, _BY_CURRENT)
        self._keep(room.switch_heat_a, _BY_TEMPERATURE)
        self._keep(self.by_soc_a, _BY_SOC)
        self._keep(self.by_voltage_a, _BY_CELL_VOLTAGE)
        self._keep(self.by_heat_a, _BY_TEMPERATURE)
        self._keep(pack.ceiling_a(emf_v, ohm, stage.direction), _BY_PACK_VOLTAGE)
        self.amps = max(self.amps, 0.0)
        self.voltage = emf_v - stage.direction * ohm * self.amps
        return pack.lowest_v - TOLERANCE / 2 <= self.voltage <= pack.highest_v + TOLERANCE / 2

    @cython.cfunc
    @cython.inline
    def _keep(self, ceiling_a: float, limit: Limit) -> None:
        if ceiling_a < self.amps:
            self.amps, self.limited_by = ceiling_a, limit


# Looking a member up in an enumeration takes longer than all the rest of `serve`.
_UNLIMITED, _BY_CURRENT, _BY_SOC, _BY_TEMPERATURE = Limit.NONE, Limit.CURRENT, Limit.SOC, Limit.TEMPERATURE
_BY_CELL_VOLTAGE, _BY_PACK_VOLTAGE = Limit.CELL_VOLTAGE, Limit.PACK_VOLTAGE
