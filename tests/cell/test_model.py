import numpy as np
import pytest
from scipy.integrate import solve_ivp

from firmware_bridge.cell.model import CellModel, SlowResponse, replay
from tests.cell.presets import LFP, NCA


def at(points, soc):
    return np.interp(soc, *np.array(points).T)


def voltage_by_the_manual(cell, pulses, celsius):
    """The differential equations of docs/explanation/estimator.md, from 90 % and rest."""
    r0, rc, slow = (
        np.exp(k * (1 / (celsius + 273.15) - 1 / 298.15))
        for k in (cell.r0_activation_k, cell.rc_activation_k, cell.diffusion_activation_k)
    )

    def slopes(_, state, current_a):
        soc, side, i1, i2, lead = state
        rate = current_a / (3600 * cell.capacity_ah)
        settled = rate * cell.diffusion_lag_s * slow * at(cell.diffusion_by_soc, soc)
        return [
            -rate,
            -(rate + abs(rate) * side) / cell.hysteresis_soc,
            (current_a - i1) / (cell.r1_ohm * cell.c1_farad),
            (current_a - i2) / (cell.r2_ohm * cell.c2_farad),
            (settled - lead) / (cell.diffusion_time_s * slow),
        ]

    state = [0.9, 0, 0, 0, 0]
    for current_a, seconds in pulses:
        soc, side, i1, i2, lead = state = solve_ivp(
            slopes, (0, seconds), state, args=[current_a], rtol=1e-8
        ).y[:, -1]
        yield (
            at(cell.ocv_table, soc - lead)
            + side * at(cell.hysteresis_v, soc - lead)
            - cell.r0_ohm * r0 * at(cell.r0_by_soc, soc) * current_a
            - cell.r1_ohm * rc * at(cell.r1_by_soc, soc - lead) * i1
            - cell.r2_bend_v * np.arcsinh(cell.r2_ohm * rc * i2 / cell.r2_bend_v)
        )


@pytest.mark.parametrize("cell", [LFP, NCA], ids=["lfp", "nca"])
@pytest.mark.parametrize("celsius", [0.0, 40.0])
def test_the_fit_and_the_plant_follow_the_manuals_equations(cell, celsius):
    pulses = [(3.0, 1500), (0.0, 200), (-2.0, 300), (6.0, 20)]
    current_a, ends = np.repeat(*zip(*pulses, strict=True)), np.cumsum([s for _, s in pulses]) - 1
    soc, ones = 0.9 - np.cumsum(current_a) / (3600 * cell.capacity_ah), np.ones(len(current_a))
    expected_v = list(voltage_by_the_manual(cell, pulses, celsius))
    fitted_v = replay(cell, ones, current_a, current_a, soc, celsius * ones, 0.0).voltage_v
    assert fitted_v[ends] == pytest.approx(expected_v, abs=1e-4)

    model, rc_a, temperature_c = CellModel(cell, 1), 0.0, np.array([celsius])
    slow = SlowResponse(model)
    for row in range(len(soc)):
        slow.advance(current_a[row : row + 1], 1.0, soc[row : row + 1], temperature_c)
        r0_ohm, r1_ohm, c1_farad = model.circuit(soc[row : row + 1], temperature_c)
        rc_a += (current_a[row] - rc_a) * -np.expm1(-1 / (r1_ohm * c1_farad))
    plant_v = at(cell.ocv_table, soc[-1]) + slow.offset_v - r0_ohm * current_a[-1] - r1_ohm * rc_a
    assert plant_v == pytest.approx(expected_v[-1], abs=1e-4)


def test_the_papers_cell_is_the_same_at_every_soc_and_temperature(study_config):
    cell = study_config.cell
    circuit = CellModel(cell, 3).circuit(np.array([0.0, 0.5, 1.0]), np.array([-20.0, np.nan, 60.0]))
    assert [set(values) for values in circuit] == [{0.017}, {0.030}, {2500.0}]
    assert cell.circuit_is_constant
    assert not cell.has_slow_response


def test_a_broken_sensor_gives_a_finite_circuit():
    circuit = CellModel(NCA, 4).circuit(np.array([np.nan, -1, 2, 0.5]), np.array([np.nan, -273.15, 900, -40]))
    assert (np.isfinite(circuit) & (np.array(circuit) > 0)).all()


def test_arrays_of_another_length_are_refused():
    with pytest.raises(ValueError, match="2 values for 3 cells"):
        CellModel(NCA, 3).circuit(np.zeros(3), np.zeros(2))
