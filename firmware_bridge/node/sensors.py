"""Which cells' readings cannot be believed: missing, absurd, frozen, or from a loose sense wire.

This is judged once a state period, so that the gateway hears of a lost cell as soon as the node refuses it.
"""

from dataclasses import dataclass

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.node import curves
from firmware_bridge.node.drivers import Measurements
from firmware_bridge.node.settings import Settings

SOC_DOUBT = 0.05
"""How wrong a cell's SOC may be, when its voltage is held against it."""
LEAST_TRAVEL = 0.01
"""The share of its capacity that a cell must move before its OCV is expected to."""
LEAST_SOH = 0.1


@dataclass(slots=True)
class Standstill:
    """What has happened to a cell since its voltage reading last changed."""

    soc: float
    states: int = 0
    """State periods: all of the first sweep, and after it those with a current far from `current_a`."""
    current_a: float = 0.0
    """The current that the reading must be showing, as it had a sweep's time to."""
    charge_as: float = 0.0


def missed_a_step(settings: Settings, still: Standstill) -> bool:
    return still.states >= 2 * settings.sweep_states


def missed_a_drift(settings: Settings, still: Standstill, soh: float) -> bool:
    """Whether the charge that has flowed must have moved the OCV, or has taken the cell past its end."""
    travel = still.charge_as / (settings.capacity_as * (soh if LEAST_SOH <= soh <= 1 else 1))
    if not abs(travel) >= LEAST_TRAVEL or not 0 <= still.soc <= 1:
        return False
    soc, ocv = still.soc - travel, settings.ocv_v_by_soc
    return not 0 <= soc <= 1 or abs(curves.at(ocv, soc) - curves.at(ocv, still.soc)) >= settings.frozen_v


def loose_wires(settings: Settings, measured: Measurements, engaged: int, unread: int) -> int:
    """Neighbours share a sense wire. When it is loose, one reads too high and the other too low.

    No load can do that, as it moves every cell the same way or not at all.
    """
    voltage_v, margin_v, ocv = measured.voltage_v, settings.sense_wire_v, settings.ocv_v_by_soc

    def side(cell: int) -> int:
        soc, volts = measured.soc[cell], voltage_v[cell]
        if unread >> cell & 1 or not 0 <= soc <= 1:
            return 0
        if engaged >> cell & 1:
            volts += settings.cell_ohm * measured.current_a
        if volts > curves.at(ocv, soc + SOC_DOUBT) + margin_v:
            return 1
        return -1 if volts < curves.at(ocv, soc - SOC_DOUBT) - margin_v else 0

    loose = 0
    for cell in (abs(voltage_v[1:] - voltage_v[:-1]) > 2 * margin_v).nonzero()[0].tolist():
        if side(cell) * side(cell + 1) < 0:
            loose |= 0b11 << cell
    return loose


class Sensors:
    """Sets of cells are integers, one bit a cell."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._last_v: Floats = np.full(settings.cells, np.nan)
        self._quiet_states = 0
        self.forget()

    def forget(self) -> None:
        self._still: dict[int, Standstill] = {}
        self._frozen = self.distrusted = 0
        self.all_frozen = False
        """A reading has missed a change, and none has moved for two sweeps: the BMS is at fault."""

    def audit(self, measured: Measurements, engaged: int, unread: int) -> None:
        """`unread`: the cells with a missing or absurd reading."""
        settings = self._settings
        reported_v = measured.voltage_v if measured.reported_v is None else measured.reported_v
        unchanged = (reported_v == self._last_v).nonzero()[0].tolist()
        self._last_v = reported_v.copy()
        self._still = {
            cell: self._still.get(cell) or Standstill(float(measured.soc[cell]))
            for cell in unchanged
            if not unread >> cell & 1
        }
        current_a = measured.current_a if abs(measured.current_a) > settings.idle_current_a else 0.0
        frozen = 0
        for cell, still in self._still.items():
            cell_a = current_a if engaged >> cell & 1 else 0.0
            if self._frozen >> cell & 1 or self._has_missed(still, cell_a, measured.soh[cell]):
                frozen |= 1 << cell
        quiet = len(self._still) + unread.bit_count() == settings.cells
        self._quiet_states = self._quiet_states + 1 if quiet else 0
        suspected = self.all_frozen or bool(frozen & ~self._frozen)
        self.all_frozen = suspected and self._quiet_states >= 2 * settings.sweep_states
        self._frozen = frozen
        self.distrusted = unread | frozen | loose_wires(settings, measured, engaged, unread)

    def _has_missed(self, still: Standstill, current_a: float, soh: float) -> bool:
        settings = self._settings
        still.charge_as += current_a * settings.state_period_us / 1e6
        if still.states < settings.sweep_states:
            still.states += 1
            still.current_a = current_a
            return False
        if abs(current_a - still.current_a) * settings.cell_ohm >= settings.frozen_v:
            still.states += 1
        return missed_a_step(settings, still) or missed_a_drift(settings, still, soh)
