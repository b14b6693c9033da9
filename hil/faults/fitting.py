"""Making a pack ready for a scenario that was written for none in particular."""

from dataclasses import replace

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.config.loader import override
from firmware_bridge.config.pack import Curve
from hil.config import Plant, SimConfig
from hil.faults.kinds import Fault
from hil.plant.timing import Timing

ROOM_C = 5.0
LOADED_SHARE = 0.85
"""The share of its open-circuit voltage that a cell is taken to keep under a scenario's load."""
HEAD_START = 0.002


def with_usual_timings(config: SimConfig) -> SimConfig:
    """A period of 1 s, and the default node, service and lags, which the scenario's own times assume."""
    lags = {*Timing._fields, "delay_steps"}
    usual = {key: type(getattr(config, key))() for key in ("node", "service", "load")}
    plant = config.plant.model_copy(update={key: Plant.model_fields[key].default for key in lags})
    low_c, high_c = config.limits.charge_window_c
    room_c = min(ROOM_C, (high_c - low_c) / 2)
    changes = {
        "control.period_s": 1.0,
        "pack.ambient_c": min(max(config.pack.ambient_c, low_c + room_c), high_c - room_c),
    }
    return override(config.model_copy(update=usual | {"plant": plant}), changes)


def with_cells_to_spare(config: SimConfig, cells: CellStates, spare: int) -> SimConfig:
    """Lower the floor of the pack voltage, if the rest of the cells could not reach it."""
    cell_v = LOADED_SHARE * float(np.interp(cells.soc.min(), *np.array(config.cell.ocv_table).T))
    reach_v = max(config.pack.cells - spare, 1) * cell_v - config.control.margins.pack_voltage_v
    floor_v, ceiling_v = config.limits.pack_voltage_v
    if reach_v >= floor_v or reach_v <= 0:
        return config
    return override(config, {"limits.pack_voltage_v": [round(reach_v, 3), ceiling_v]})


def mid_range(config: SimConfig, cells: CellStates, struck: set[int]) -> CellStates:
    """Well inside the SOC limits. The `struck` cells, counted from 1, are fullest, so that they are used."""
    low, high = config.limits.soc
    mean = float(cells.soc.mean())
    soc = cells.soc - mean + min(max(mean, low + 0.2 * (high - low)), high - 0.2 * (high - low))
    soc[[cell - 1 for cell in struck]] = soc.max() + HEAD_START
    return replace(cells, soc=soc)


def current_limits_a(config: SimConfig, cells: CellStates) -> tuple[float, float]:
    """The limits of charge and discharge, as the curves lower them for these cells."""

    def most_a(limit_a: float, by_temperature: Curve, by_soc: Curve) -> float:
        curves = ((by_temperature, cells.temperature_c), (by_soc, cells.soc))
        return min(
            [limit_a, *(float(np.interp(at, *np.array(curve).T).min()) for curve, at in curves if curve)]
        )

    limits = config.limits
    return (
        -most_a(-limits.current_a[0], limits.charge_a_by_temperature_c, limits.charge_a_by_soc),
        most_a(limits.current_a[1], limits.discharge_a_by_temperature_c, limits.discharge_a_by_soc),
    )


def obstacle(config: SimConfig, faults: tuple[Fault, ...], spare: int, lacking: set[str]) -> str | None:
    """Why the scenario cannot be made to fit, if it cannot."""
    if 2 * spare >= config.pack.cells:
        return f"it takes {spare} of only {config.pack.cells} cells"
    needed = sorted(lacking & {part for fault in faults for part in fault.relies_on | fault.defeats})
    return f"the rig has no {' or '.join(needed)}" if needed else None
