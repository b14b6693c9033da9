"""Cells that packrank did not define, in the simulated pack: PyBaMM's and a user's."""

from dataclasses import replace

import numpy as np
import pytest

from controller.control.step import Controller
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from hil.cells.spme import ANODE, SpmeCells, equations, import_pybamm, pybamm_cell
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import at_rest
from hil.plant.cells import TrueCells
from hil.sim.loop import ClosedLoop

ALL = np.ones(4, bool)
OWN = """
import packrank

class Own(packrank.Cells):
    def voltage_v(self, current_a, temperature_c):
        return {voltage}

    def {method}(self, current_a, temperature_c, dt_s):
        self.soc -= current_a * dt_s / 3600 / self.soh
"""
CURVED = "3.3 - 0.02 * current_a - 0.001 * current_a**3"


def configured(**plant):
    changes = {f"plant.{key}": value for key, value in plant.items()}
    return override(with_cells(load_sim_config(), 4), {"control.engine": "search"} | changes)


def true_cells(**plant):
    config = configured(**plant)
    return TrueCells(config, at_rest(config, 0.6), np.random.default_rng(0))


def own(folder, voltage=CURVED, method="advance", name="Own"):
    (folder / "controller.py").write_text(OWN.format(voltage=voltage, method=method))
    return true_cells(cells=f"{folder / 'controller.py'}:{name}")


@pytest.mark.parametrize(
    ("name", "hysteresis_v", "celsius"), [("pybamm-nmc", 0.0, 25.0), ("pybamm-lfp", 0.02, 0.0)]
)
def test_the_stepped_equations_follow_pybamms_own_solver(name, hysteresis_v, celsius):
    pytest.importorskip("casadi")
    pybamm, capacity_ah = import_pybamm(), equations(name, hysteresis_v).capacity_ah
    config = override(configured(cells=name, hysteresis_v=hysteresis_v), {"cell.capacity_ah": 100.0})
    soh, temperature_c = np.array([1, 0.8, 1, 1]), np.full(4, celsius)
    ours = SpmeCells(config, np.full(4, 0.7), soh)

    model, values = pybamm_cell(name, hysteresis_v)
    start = pybamm_cell(name, 0.0)[1].set_initial_state(0.7)
    values.update({key: value for key, value in start.items() if key.startswith("Initial concentration")})
    values.update({"Ambient temperature [K]": celsius + 273.15, "Current function [A]": "[input]"})
    theirs = pybamm.Simulation(model, parameter_values=values)
    for rate, seconds in [(1.0, 1), (1.0, 600), (0.0, 30), (-0.5, 3), (-0.5, 400), (0.0, 900)]:
        solution = theirs.step(seconds, inputs={"Current function [A]": rate * capacity_ah}, save=False)
        current_a = rate * 100.0 * soh
        ours.advance(current_a, temperature_c, seconds)
        for read, variable in (ours.voltage_v, "Voltage [V]"), (ours.anode_v, ANODE):
            np.testing.assert_allclose(
                read(current_a, temperature_c), solution[variable].entries[-1], atol=1e-3
            )
    np.testing.assert_allclose(ours.soc, 0.7 - solution["Discharge capacity [A.h]"].entries[-1] / capacity_ah)


def test_pybamms_cells_rest_either_side_of_their_curve_and_stay_finite_when_abused():
    pytest.importorskip("casadi")
    config = override(configured(cells="pybamm-lfp", hysteresis_v=0.02), {"cell.capacity_ah": 1.0})
    cells, temperature_c = SpmeCells(config, np.array([0.25, 0.75, 0.5, 0.9]), np.ones(4)), np.full(4, 25.0)
    cells.advance(np.array([-1.0, 1.0, 0.0, -1.0]), temperature_c, 900)
    cells.advance(np.zeros(4), temperature_c, 7200)
    charged_v, discharged_v, untouched_v, abused_v = cells.voltage_v(np.zeros(4), temperature_c)
    assert [charged_v - untouched_v, untouched_v - discharged_v] == pytest.approx([0.02, 0.02], abs=0.002)
    assert abused_v == pytest.approx(4.4)


def test_a_users_cells_give_the_power_asked_and_warm_by_their_loss(tmp_path):
    cells = own(tmp_path)
    current_a = cells.current_for(ALL, 60.0)
    assert current_a * cells.voltages(ALL, current_a)[1] == pytest.approx(60.0)
    before, engaged = cells.state, np.arange(4) < 2
    np.testing.assert_allclose(cells.operation(engaged, True, 2.0).cell_heat_w, engaged.sum() * 2.0 * 0.048)
    cells.advance(engaged, 2.0, 180.0)
    np.testing.assert_allclose(before.soc - cells.state.soc, 0.1 * engaged)
    assert cells.state.temperature_c[0] > cells.state.temperature_c[3]


def test_heating_a_cell_keeps_its_model_and_a_new_soc_starts_it_afresh(tmp_path):
    cells = own(tmp_path)
    model = cells.cells
    cells.set_state(replace(cells.state, temperature_c=np.full(4, 60.0)))
    assert cells.cells is model
    cells.set_state(replace(cells.state, soc=np.full(4, 0.1)))
    assert cells.cells.soc.tolist() == [0.1] * 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"name": "Other"}, "has no class Other that derives from packrank.Cells"),
        ({"method": "step"}, "Own lacks advance"),
        ({"voltage": "3.3"}, r"Own.voltage_v must give a number for each of 4 cells, but has the shape \(\)"),
        ({"voltage": "current_a + float('nan')"}, "is not finite"),
        ({"voltage": "3.7 + current_a"}, "rests at 3.70 V, but cell.ocv_table says 3.30 V"),
        ({"voltage": "3.3 +"}, "cannot load .*controller.py: invalid syntax"),
    ],
)
def test_a_mistake_in_a_users_cells_is_named(tmp_path, mistake, message):
    with pytest.raises(InputError, match=message):
        own(tmp_path, **mistake)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"cells": "pybamm"}, "is not built-in, pybamm-nmc, pybamm-lfp, FILE.py:CLASS or MODULE:CLASS"),
        ({"cells": "absent.py:Own"}, "cannot load .*absent.py"),
        ({"cells": "absent.module:Own"}, "No module named 'absent'"),
        ({"cells": "PyBaMM-LFP", "r2_ohm": 0.01}, "r2_ohm.*is for the built-in cells"),
        ({"hysteresis_v": 0.02}, "hysteresis_v.*is for PyBaMM's cells"),
    ],
)
def test_keys_that_cannot_work_are_refused(plant, message):
    with pytest.raises(InputError, match=message):
        true_cells(**plant)


def test_built_in_cells_follow_the_whole_description():
    described = {
        "cell.hysteresis_v": [[0.5, 0.03]],
        "cell.hysteresis_soc": 0.01,
        "cell.r0_activation_k": 3000.0,
        "plant.capacity_ah": 1.0,
    }
    config = override(configured(), described)
    cells, plain = (
        TrueCells(config, at_rest(config, 0.6), np.random.default_rng(0)),
        true_cells(capacity_ah=1.0),
    )
    for pack in (cells, plain):
        pack.advance(ALL, 1.0, 1440.0)
        pack.set_ambient(0.0)
        pack.advance(ALL, 0.0, 600.0)
        pack.advance(ALL, 0.0, 1e5)
    np.testing.assert_allclose(cells.state.soc, 0.2)
    resting_v = cells.voltages(ALL, 0.0)[0]
    np.testing.assert_allclose(plain.voltages(ALL, 0.0)[0] - resting_v, 0.03, atol=1e-4)
    cold_ohm = config.cell.r0_ohm * np.exp(3000 * (1 / 273.15 - 1 / 298.15))
    np.testing.assert_allclose(resting_v - cells.voltages(ALL, 1.0)[0], cold_ohm)


@pytest.mark.parametrize("hardware", ["ideal", "lagging"])
def test_a_hidden_state_reaches_the_gateway_only_as_an_estimate(hardware):
    believed = {"initial_soc": 0.55, "initial_soc_sigma": 1e-4, "soh_sigma": 0.0, "voltage_error_v": 1.0}
    config = configured(hide_state=True, hardware=hardware, estimator=believed, current_gain_error=0.5)
    with ClosedLoop(config, at_rest(config, 0.6), Controller(config)) as loop:
        true = [loop.step([20.0]) for _ in range(30)][-1].after
        heard = loop.step([20.0]).step.pack
    assert (0.6 - true.soc).sum() > 0.005
    np.testing.assert_allclose(0.55 - heard.soc, 1.5 * (0.6 - true.soc), atol=3e-4)
    assert heard.soc_sigma is not None
