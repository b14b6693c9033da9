"""The electro-thermal pack model (paper, section II-A). It serves the plant and the plan check alike."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config import PackConfig


@dataclass(frozen=True, eq=False)
class CellStates:
    """One value for each cell."""

    soc: Floats
    soh: Floats
    rc_current_a: Floats
    temperature_c: Floats


@dataclass(frozen=True, eq=False)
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
    ocv_soc: Floats
    ocv_v: Floats
    switch_ohm: float
    ambient_c: float

    @classmethod
    def from_config(cls, config: PackConfig) -> Self:
        ocv_soc, ocv_v = np.array(config.cell.ocv_table).T.copy()
        per_cell = {key: np.full(config.pack.cells, v) for key, v in config.cell if key != "ocv_table"}
        return cls(
            **per_cell,
            ocv_soc=ocv_soc,
            ocv_v=ocv_v,
            switch_ohm=config.pack.switch_ohm,
            ambient_c=config.pack.ambient_c,
        )

    @property
    def cells(self) -> int:
        return len(self.capacity_ah)

    def ocv(self, soc: Floats) -> Floats:
        """Open-circuit voltage in V, linear between the table's points."""
        return np.interp(soc, self.ocv_soc, self.ocv_v)

    def soc_per_amp(self, soh: Floats, dt_s: float) -> Floats:
        """The SOC that one ampere takes from each cell in `dt_s`."""
        return dt_s / (3600.0 * self.capacity_ah * soh)

    def rc_decay(self, dt_s: float) -> Floats:
        """The share of the RC current that is left after `dt_s`."""
        return np.exp(-dt_s / (self.r1_ohm * self.c1_farad))

    def thermal_decay(self, dt_s: float) -> Floats:
        """The share of the rise above ambient that is left after `dt_s`."""
        return np.exp(-dt_s * self.conductance_w_per_k / self.heat_capacity_j_per_k)

    def cell_voltages(self, state: CellStates, engaged: Bools, current_a: float) -> Floats:
        """Each cell's terminal voltage in V."""
        return self.ocv(state.soc) - self.r0_ohm * (engaged * current_a) - self.r1_ohm * state.rc_current_a

    def pack_voltage(self, cell_voltage_v: Floats, engaged: Bools, current_a: float) -> float:
        """The string's voltage in V. The current crosses one switch for every cell, engaged or not."""
        return float(cell_voltage_v @ engaged) - self.cells * self.switch_ohm * current_a

    def advance(self, state: CellStates, engaged: Bools, current_a: float, dt_s: float) -> CellStates:
        """The state after holding the switches and the current for `dt_s`."""
        cell_current = engaged * current_a
        rc_decay, thermal_decay = self.rc_decay(dt_s), self.thermal_decay(dt_s)
        heat_w = (
            self.r0_ohm * cell_current**2
            + self.r1_ohm * state.rc_current_a**2
            + self.switch_ohm * current_a**2
        )
        settled_c = self.ambient_c + heat_w / self.conductance_w_per_k
        return replace(
            state,
            soc=state.soc - self.soc_per_amp(state.soh, dt_s) * cell_current,
            rc_current_a=cell_current + rc_decay * (state.rc_current_a - cell_current),
            temperature_c=settled_c + thermal_decay * (state.temperature_c - settled_c),
        )
