"""PyBaMM's single particle model with electrolyte, as the cells of a pack.

PyBaMM writes the equations, and CasADi steps all the cells together: `pybamm.Simulation.step` would take
some fifty times as long. A cell of another capacity, or an aged one, is the same cell with another area.
"""

import math
import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.extras import require_extra
from hil.cell_config import PYBAMM
from hil.cells.base import KELVIN, Cells
from hil.config import SimConfig

MESH = {"x_n": 10, "x_s": 3, "x_p": 8}
LONGEST_STEP_S = 2.0
PAST_CUT_OFF_V = 0.8
"""The voltage is held this far out. Further on, PyBaMM's is a numerical barrier of thousands of volts."""
HYSTERESIS_DECAY = 40.0
"""PyBaMM's rate: a cell crosses 63 % of its hysteresis in about 5 % of its charge."""

CURRENT, TEMPERATURE = "Current function [A]", "Ambient temperature [K]"
NEGATIVE, POSITIVE = (
    f"Initial concentration in {side} electrode [mol.m-3]" for side in ("negative", "positive")
)
ANODE = "Negative electrode surface potential difference at separator interface [V]"
READINGS = ("Voltage [V]", "Bulk open-circuit voltage [V]", ANODE)


def import_pybamm() -> Any:
    require_extra("pybamm", "A PyBaMM plant")
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    return pybamm


def pybamm_cell(name: str, hysteresis_v: float) -> tuple[Any, Any]:
    """PyBaMM's model and parameter values for one of `PYBAMM`."""
    pybamm = import_pybamm()
    values = pybamm.ParameterValues(PYBAMM[name])
    if not hysteresis_v:
        return pybamm.lithium_ion.SPMe(), values
    potential = values["Positive electrode OCP [V]"]
    hysteresis = {
        "Positive electrode lithiation OCP [V]": lambda sto: potential(sto) - hysteresis_v,
        "Positive electrode delithiation OCP [V]": lambda sto: potential(sto) + hysteresis_v,
        "Positive particle lithiation hysteresis decay rate": HYSTERESIS_DECAY,
        "Positive particle delithiation hysteresis decay rate": HYSTERESIS_DECAY,
        "Initial hysteresis state in positive electrode": 0.0,
    }
    values = pybamm.ParameterValues(dict(values.items()) | hysteresis)
    return pybamm.lithium_ion.SPMe({"open-circuit potential": ("single", "one-state hysteresis")}), values


class Equations(NamedTuple):
    """One cell, as CasADi functions."""

    capacity_ah: float
    start: Any
    """SOC → state."""
    step: Any
    """State, current, kelvin, seconds → state."""
    read: Any
    """State, current, kelvin → `READINGS`."""


@cache
def equations(name: str, hysteresis_v: float) -> Equations:
    pybamm = import_pybamm()
    import casadi

    model, values = pybamm_cell(name, hysteresis_v)
    plain = pybamm.ParameterValues(PYBAMM[name])
    x_empty, x_full, y_full, y_empty = pybamm.lithium_ion.get_min_max_stoichiometries(plain)
    capacity_ah = float(plain.evaluate(model.param.n.Q_init) * (x_full - x_empty))
    most_n, most_p = (plain[key.replace("Initial", "Maximum")] for key in (NEGATIVE, POSITIVE))

    order = [CURRENT, TEMPERATURE, NEGATIVE, POSITIVE]
    values.update(dict.fromkeys(order, "[input]"))
    simulation = pybamm.Simulation(model, parameter_values=values, var_pts=model.default_var_pts | MESH)
    simulation.build()
    exported = simulation.built_model.export_casadi_objects(READINGS, input_parameter_order=order)
    outputs = [exported["x0"], exported["rhs"], casadi.vertcat(*exported["variables"].values())]
    whole = casadi.Function("whole", [exported[key] for key in ("t", "x", "inputs")], outputs).expand()

    state = casadi.SX.sym("state", exported["x"].numel())
    soc, current, kelvin, dt = map(casadi.SX.sym, ("soc", "current", "kelvin", "dt"))
    filled = most_n * (x_empty + soc * (x_full - x_empty)), most_p * (y_empty + soc * (y_full - y_empty))
    first = whole(0, 0 * state, casadi.vertcat(0, KELVIN, *filled))[0]
    inputs = casadi.vertcat(current, kelvin, most_n / 2, most_p / 2)
    _, rate, readings = whole(0, state, inputs)
    lowest_v, highest_v = (plain[f"{end} voltage cut-off [V]"] for end in ("Lower", "Upper"))
    readings[:2] = casadi.fmin(
        casadi.fmax(readings[:2], lowest_v - PAST_CUT_OFF_V), highest_v + PAST_CUT_OFF_V
    )

    # Diffusion is stiff. This is ROS2, a second-order, L-stable Rosenbrock method: no iteration, one matrix.
    matrix = casadi.SX.eye(state.numel()) - (1 - math.sqrt(0.5)) * dt * casadi.jacobian(rate, state)
    k1 = casadi.solve(matrix, rate)
    k2 = casadi.solve(matrix, whole(0, state + dt * k1, inputs)[1] - 2 * k1)
    merge = {"cse": True}
    return Equations(
        capacity_ah,
        casadi.Function("start", [soc], [casadi.densify(first)]),
        casadi.Function("step", [state, current, kelvin, dt], [state + dt * (1.5 * k1 + 0.5 * k2)], merge),
        casadi.Function("read", [state, current, kelvin], [readings], merge),
    )


class _Bound:
    """A function for all cells, on arrays that stay in place, since CasADi converts them slowly."""

    def __init__(self, function: Any, *arguments: Floats) -> None:
        cells = len(arguments[0])
        self._result = np.empty((cells, function.numel_out(0)))
        self._buffer, self._evaluate = function.map(cells).buffer()
        for place, argument in enumerate(arguments):
            self._buffer.set_arg(place, argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self) -> Floats:
        self._evaluate()
        return self._result


class SpmeCells(Cells):
    def __init__(self, config: SimConfig, soc: Floats, soh: Floats) -> None:
        super().__init__(config, soc, soh)
        cell = equations(config.plant.cells, config.plant.hysteresis_v)
        self._capacity_ah = config.cell.per_cell(len(soc))["capacity_ah"] * soh
        self._area = self._capacity_ah / cell.capacity_ah
        self._state = np.array([cell.start(one).full().ravel() for one in soc])
        self._current_a, self._kelvin, self._dt_s = np.zeros((3, len(soc)))
        self._step = _Bound(cell.step, self._state, self._current_a, self._kelvin, self._dt_s)
        self._read = _Bound(cell.read, self._state, self._current_a, self._kelvin)

    def voltage_v(self, current_a: Floats, temperature_c: Floats) -> Floats:
        self._load(current_a, temperature_c)
        return self._read()[:, 0].copy()

    def heat_w(self, current_a: Floats, temperature_c: Floats) -> Floats:
        self._load(current_a, temperature_c)
        terminal_v, open_v, _ = self._read().T
        heat_w: Floats = current_a * (open_v - terminal_v)
        return heat_w

    def anode_v(self, current_a: Floats, temperature_c: Floats) -> Floats:
        """The anode's potential against lithium, beside the separator. Below zero, lithium plates."""
        self._load(current_a, temperature_c)
        return self._read()[:, 2].copy()

    def advance(self, current_a: Floats, temperature_c: Floats, dt_s: float) -> None:
        self._load(current_a, temperature_c)
        steps = max(1, math.ceil(dt_s / LONGEST_STEP_S))
        self._dt_s[:] = dt_s / steps
        for _ in range(steps):
            self._state[:] = self._step()
        self.soc = self.soc - current_a * dt_s / (3600 * self._capacity_ah)

    def _load(self, current_a: Floats, temperature_c: Floats) -> None:
        np.divide(current_a, self._area, out=self._current_a)
        np.add(temperature_c, KELVIN, out=self._kelvin)
