# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The most current that a cell can carry for a time: the cell's equations, solved for the current."""

from typing import Any, NamedTuple

import cython
import numpy as np

from controller.mpc.cell import Cell, Curve
from controller.mpc.ratings import Ratings
from controller.mpc.string import BY_CELL_VOLTAGE, BY_NOTHING, BY_SOC, BY_TEMPERATURE
from controller.mpc.tolerances import FAR, INSET_V
from firmware_bridge.arrays import Floats
from firmware_bridge.arrays import Ints as Indices
from firmware_bridge.compiled.native import Int, sqrt


class Ceilings(NamedTuple):
    """The most current that may flow for some time, as magnitudes, and which `Limit` sets it, by its place.

    Each has a part for discharge and a part for charge, and the tables have a column for each cell.
    """

    cell_a: Floats
    cause: Indices
    end_v: Floats
    """When the time is up, a cell is at least as far from its voltage limit as this behind `end_ohm`."""
    end_ohm: Floats
    string_a: tuple[float, ...]
    """For any string, whichever cells are in it."""
    string_cause: tuple[int, ...]

    def take(self, cells: Indices) -> "Ceilings":
        tables: list[Any] = [np.take(table, cells, axis=1) for table in self[:4]]
        return Ceilings(tables[0], tables[1], tables[2], tables[3], self.string_a, self.string_cause)


@cython.final
@cython.cclass
class Ceiling:
    """The least of several limits on a current's magnitude, and which of them it is."""

    amps: float
    cause: Int

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def reset(self) -> cython.void:
        self.amps, self.cause = FAR, BY_NOTHING

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def at_most(self, amps: float, cause: Int) -> cython.void:
        if amps < self.amps:
            self.amps, self.cause = max(amps, 0.0), cause


@cython.cfunc
@cython.inline
def by_voltage_a(
    ocv: Curve, soc: float, soc_per_amp: float, room_v: float, ohm: float, end_room_v: float, end_ohm: float
) -> float:
    """The voltage has `room_v` to go behind `ohm` now. At the end it has `end_room_v` behind `end_ohm`, less
    what the OCV has moved by then."""
    if min(room_v, end_room_v) <= INSET_V:
        return 0.0
    return min((room_v - INSET_V) / ohm, ocv.current_for(end_room_v - INSET_V, soc, soc_per_amp, end_ohm))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def by_heat_a(room_k: float, rise_k: float, w_per_k: float, cooled: float, ohm: float) -> float:
    """A cell `rise_k` above ambient may gain `room_k`, in a time in which it sheds `cooled` of any rise."""
    return sqrt(max(w_per_k * (rise_k + room_k / max(cooled, 1 / FAR)), 0.0) / max(ohm, 1 / FAR))


@cython.cfunc
def on_the_model(
    cell: Cell,
    ratings: Ratings,
    flow: Int,
    soc: float,
    rc_a: float,
    now_c: float,
    own: Ceiling,
    any_: Ceiling,
) -> cython.void:
    """For one stage from this state, with no doubt of the model: set the cell's `own` ceiling, and lower that
    of `any_` string to what the cell's switch can shed. A cell that is too hot already may get no hotter."""
    direction: float = 1 - 2 * flow
    own.reset()
    own.at_most((cell.highest_soc - soc if flow else soc - cell.lowest_soc) / cell.soc_per_amp, BY_SOC)
    # Where the OCV is steep, a cell could pass under load and yet rest past its limit afterwards.
    room_v = cell.r0_ohm * cell.ceiling_a(cell.rest_v(soc, rc_a), direction)
    rc_ohm = cell.r1_ohm * (1 - cell.rc_decay)
    end_room_v = room_v + direction * rc_ohm * rc_a
    own.at_most(
        by_voltage_a(cell.ocv, soc, direction * cell.soc_per_amp, room_v, cell.r0_ohm, end_room_v, rc_ohm),
        BY_CELL_VOLTAGE,
    )
    room_k, w_per_k = max(cell.hottest_c - now_c, 0.0), 1 / cell.kelvin_per_w
    rise_k = now_c - cell.ambient_c - cell.r1_ohm * rc_a * rc_a * cell.kelvin_per_w
    cooled = 1 - cell.thermal_decay
    own.at_most(by_heat_a(room_k, rise_k, w_per_k, cooled, cell.r0_ohm + cell.switch_ohm), BY_TEMPERATURE)
    if not cell.coldest_c <= now_c <= cell.hottest_c:
        own.at_most(0.0, BY_TEMPERATURE)
    own.at_most(ratings.at_temperature(flow, now_c), BY_TEMPERATURE)
    own.at_most(ratings.at_soc(flow, soc), BY_SOC)
    if cell.switch_ohm > 0:
        any_.at_most(by_heat_a(room_k, rise_k, w_per_k, cooled, cell.switch_ohm), BY_TEMPERATURE)
