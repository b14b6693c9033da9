"""The configuration that `packrank init` writes: the template, with values that suit a cell and a count."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_bridge.cell.model import CellModel, SlowResponse
from firmware_bridge.cell.text import toml_number
from firmware_bridge.config.cell import Cell, CellFile

STUDY_CELLS = 20
STUDY_CELL_V = (3.2, 3.6)
"""The study pack's voltage limits are these, times the fewest and the most cells."""

PULSE_S = 10.0
"""Datasheets give DC resistance after a pulse this long."""
R0_PER_IMPEDANCE = 1.35
"""What a second's current meets, over what 1 kHz does."""
CHARGE_C_RATE, DISCHARGE_C_RATE, CUTOFF_C_RATE = 0.5, 1.0, 0.05
COLD_C_RATES = ((0.0, 0.08), (10.0, 0.25))
"""[°C, C] points of the most charge current. It is whole from `WARM_C`."""
WARM_C = 20.0
FEWEST_SHARE = 0.7
"""Of the cells, that must be engaged to hold the lowest pack voltage."""
SWITCH_OHM_AH = 0.003
LEAST_SWITCH_OHM = 5e-5


@dataclass(frozen=True)
class Datasheet:
    """What is known of the user's cell. The rest is taken from the description that it scales."""

    capacity_ah: float | None = None
    resistance_mohm: float | None = None
    impedance_mohm: float | None = None
    voltage_v: tuple[float, float] | None = None
    charge_a: float | None = None
    discharge_a: float | None = None
    cutoff_a: float | None = None


def scaled_keys(cell: Cell, sheet: Datasheet) -> dict[str, Any]:
    """The keys of [cell] that the datasheet changes. Time constants stay, and cooling goes with area."""
    size = 1.0 if sheet.capacity_ah is None else sheet.capacity_ah / float(np.mean(cell.capacity_ah))
    resistance = 1 / size
    if sheet.resistance_mohm is not None:
        resistance = 1e-3 * sheet.resistance_mohm / _pulse_ohm(cell)
    elif sheet.impedance_mohm is not None:
        resistance = 1e-3 * sheet.impedance_mohm * R0_PER_IMPEDANCE / float(np.mean(cell.r0_ohm))
    factors = {
        **dict.fromkeys(("capacity_ah", "heat_capacity_j_per_k"), size),
        "conductance_w_per_k": size ** (2 / 3),
        **dict.fromkeys(("r0_ohm", "r1_ohm", "r2_ohm"), resistance),
        **dict.fromkeys(("c1_farad", "c2_farad"), 1 / resistance),
    }
    return {key: np.multiply(getattr(cell, key), by).tolist() for key, by in factors.items() if by != 1}


def _pulse_ohm(cell: Cell) -> float:
    """At 1 C, half charge and 25 °C."""
    model, current_a = CellModel(cell.typical, 1), np.full(1, cell.typical.capacity_ah)
    soc, celsius, slow = np.full(1, 0.5), np.full(1, 25.0), SlowResponse(model)
    slow.advance(current_a, PULSE_S, soc, celsius)
    r0_ohm, r1_ohm, c1_farad = model.circuit(soc, celsius)
    return float((r0_ohm - r1_ohm * np.expm1(-PULSE_S / (r1_ohm * c1_farad)) - slow.offset_v / current_a)[0])


def for_count(cells: int, cell_v: tuple[float, float] = STUDY_CELL_V) -> dict[str, Any]:
    """`cell_v` is what a cell gives when nearly empty, and the most that it may reach."""
    fewest = min(math.floor(FEWEST_SHARE * cells + 1e-9), max(cells - 2, 1))
    return {
        "pack.cells": cells,
        "limits.pack_voltage_v": (round(fewest * cell_v[0], 1), round(cells * cell_v[1], 2)),
        "control.margins.pack_voltage_v": 0.05 * cells,
    }


def for_held_count(count: int, cell_v: tuple[float, float], margin_v: float) -> dict[str, Any]:
    """For a string that always has `count` cells, each of which may go up to its own margin."""
    return {
        "load.cells": count,
        "limits.pack_voltage_v": tuple(round(count * v, 2) for v in cell_v),
        "control.margins.pack_voltage_v": round(count * margin_v / 2, 3),
    }


def for_cell(file: CellFile, sheet: Datasheet, cells: int) -> dict[str, Any]:
    """Limits that datasheets of lithium-ion cells commonly allow, where `sheet` does not give its own."""
    soc, ocv_v = np.array(file.cell.ocv_table).T
    capacity_ah = sheet.capacity_ah or float(np.min(file.cell.capacity_ah))
    voltage_v = sheet.voltage_v or file.voltage_v or (ocv_v[0], ocv_v[-1])
    charge_a = sheet.charge_a or CHARGE_C_RATE * capacity_ah
    cold = [(celsius, min(c_rate * capacity_ah, charge_a)) for celsius, c_rate in COLD_C_RATES]
    discharge_a = sheet.discharge_a or DISCHARGE_C_RATE * capacity_ah
    return for_count(cells, (float(np.interp(0.1, soc, ocv_v)), voltage_v[1])) | {
        "pack.switch_ohm": float(
            f"{max(SWITCH_OHM_AH / max(capacity_ah, discharge_a / 6), LEAST_SWITCH_OHM):.1g}"
        ),
        "limits.cell_voltage_v": voltage_v,
        "limits.current_a": (-charge_a, discharge_a),
        "limits.soc": (max(0.05, soc[0]), soc[-1]),
        "limits.temperature_c": (-20.0, 55.0),
        "limits.charge_temperature_c": (0.0, 45.0),
        "limits.charge_a_by_temperature_c": (*cold, (WARM_C, charge_a)),
        "control.charging.cutoff_a": sheet.cutoff_a or min(CUTOFF_C_RATE * capacity_ah, charge_a / 4),
        "control.margins.current_a": float(f"{0.02 * min(charge_a, discharge_a):.2g}"),
    }


def filled(template: str, values: Mapping[str, Any], cell: Mapping[str, Any] | None = None) -> str:
    """The template with these dotted keys set, even where they were comments, and perhaps another [cell]."""
    lines, section = [], ""
    for line in template.split("\n"):
        if heading := re.fullmatch(r"(?:# )?\[([\w.]+)\]", line):
            section = heading[1]
        elif cell and section == "cell":
            if not line:
                lines += ["# Keys beside the file override it.", *(_line(*item) for item in cell.items()), ""]
            continue
        elif (key := re.fullmatch(r"(?:# )?(\w+) = [^#]*(#.*)?", line)) and f"{section}.{key[1]}" in values:
            line = f"{_line(key[1], values[f'{section}.{key[1]}']):28} {key[2] or ''}".rstrip()
        lines.append(line)
    return "\n".join(lines)


def _line(key: str, value: Any) -> str:
    exact = isinstance(value, str | int)
    return f"{key} = {json.dumps(value, ensure_ascii=False) if exact else toml_number(value)}"
