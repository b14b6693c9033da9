"""The electro-thermal pack model (paper, section II-A)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.mpc.per_cell import decays, ocvs
from firmware_bridge.arrays import Bools, Floats, Ints
from firmware_bridge.config import PackConfig


@dataclass(eq=False)
class CellStates:
    """One value for each cell."""

    soc: Floats
    soh: Floats
    rc_current_a: Floats
    temperature_c: Floats

    def take(self, cells: Ints) -> "CellStates":
        return CellStates(
            self.soc[cells], self.soh[cells], self.rc_current_a[cells], self.temperature_c[cells]
        )


@dataclass(slots=True, eq=False)
class PackModel:
    """First-order RC cells with a lumped heat balance, each behind one conducting switch.

    Cell parameters hold one value for each cell. Current is positive for discharge.
    """

    capacity_ah: Floats
    r0_ohm: Floats
    r1_ohm: Floats
    c1_farad: Floats
    heat_capacity_j_per_k: Floats
    conductance_w_per_k: Floats
    offset_v: Floats
    """What measurement has shown the model to miss in each cell's voltage."""
    ocv_soc: Floats
    ocv_v: Floats
    switch_ohm: float
    switches: int
    """The current crosses one switch for every cell of the pack, even a cell that `take` has left out."""
    ambient_c: float

    @classmethod
    def from_config(cls, config: PackConfig) -> Self:
        ocv_soc, ocv_v = np.array(config.cell.ocv_table).T.copy()
        return cls(
            **config.cell.per_cell(config.pack.cells),
            offset_v=np.zeros(config.pack.cells),
            ocv_soc=ocv_soc,
            ocv_v=ocv_v,
            switch_ohm=config.pack.switch_ohm,
            switches=config.pack.cells,
            ambient_c=config.pack.ambient_c,
        )

    def take(self, cells: Ints) -> "PackModel":
        """The model of these cells, in this order, with the others bypassed."""
        return PackModel(
            self.capacity_ah[cells],
            self.r0_ohm[cells],
            self.r1_ohm[cells],
            self.c1_farad[cells],
            self.heat_capacity_j_per_k[cells],
            self.conductance_w_per_k[cells],
            self.offset_v[cells],
            self.ocv_soc,
            self.ocv_v,
            self.switch_ohm,
            self.switches,
            self.ambient_c,
        )

    def with_circuit(self, r0_ohm: Floats, r1_ohm: Floats, c1_farad: Floats, offset_v: Floats) -> "PackModel":
        """Like `dataclasses.replace`, which would take a tenth of the step."""
        return PackModel(
            self.capacity_ah,
            r0_ohm,
            r1_ohm,
            c1_farad,
            self.heat_capacity_j_per_k,
            self.conductance_w_per_k,
            offset_v,
            self.ocv_soc,
            self.ocv_v,
            self.switch_ohm,
            self.switches,
            self.ambient_c,
        )

    @property
    def cells(self) -> int:
        return len(self.capacity_ah)

    def ocv(self, soc: Floats) -> Floats:
        """Open-circuit voltage in V, linear between the table's points."""
        volts: Floats = ocvs(self.ocv_soc, self.ocv_v, soc)
        return volts

    def soc_per_amp(self, soh: Floats, dt_s: float) -> Floats:
        """The SOC that one ampere takes from each cell in `dt_s`."""
        return dt_s / (3600.0 * self.capacity_ah * soh)

    def rc_decay(self, dt_s: float) -> Floats:
        """The share of the RC current that is left after `dt_s`."""
        shares: Floats = decays(dt_s, self.r1_ohm * self.c1_farad)
        return shares

    def thermal_decay(self, dt_s: float) -> Floats:
        """The share of the rise above ambient that is left after `dt_s`."""
        shares: Floats = decays(dt_s, self.heat_capacity_j_per_k / self.conductance_w_per_k)
        return shares

    @property
    def string_ohm(self) -> float:
        """The resistance of the switches that the current always crosses."""
        return self.switches * self.switch_ohm

    def rest_voltage(self, soc: Floats, rc_current_a: Floats) -> Floats:
        """Each cell's terminal voltage in V at the instant its current stops."""
        return self.ocv(soc) + self.offset_v - self.r1_ohm * rc_current_a

    def cell_voltages(self, state: CellStates, engaged: Bools, current_a: float) -> Floats:
        """Each cell's terminal voltage in V."""
        return self.rest_voltage(state.soc, state.rc_current_a) - self.r0_ohm * (engaged * current_a)

    def pack_voltage(self, cell_voltage_v: Floats, engaged: Bools, current_a: float) -> float:
        """The string's voltage in V."""
        return float(cell_voltage_v @ engaged) - self.string_ohm * current_a

    def settling_temperature(
        self, cell_current_a: Floats, rc_current_a: Floats, current_a: Floats | float
    ) -> Floats:
        """The temperature in °C that each cell would reach if its present losses lasted."""
        heat_w = self.r0_ohm * cell_current_a**2 + self.r1_ohm * rc_current_a**2
        return self.ambient_c + (heat_w + self.switch_ohm * current_a**2) / self.conductance_w_per_k

    def advance(self, state: CellStates, engaged: Bools, current_a: float, dt_s: float) -> CellStates:
        """The state after holding the switches and the current for `dt_s`."""
        cell_current = np.where(engaged, current_a, 0.0)
        settling_c = self.settling_temperature(cell_current, state.rc_current_a, current_a)
        return CellStates(
            soc=state.soc - self.soc_per_amp(state.soh, dt_s) * cell_current,
            soh=state.soh,
            rc_current_a=cell_current + self.rc_decay(dt_s) * (state.rc_current_a - cell_current),
            temperature_c=settling_c + self.thermal_decay(dt_s) * (state.temperature_c - settling_c),
        )
