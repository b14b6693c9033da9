"""Logs made from a known cell, in the shapes that cyclers leave them."""

import io
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.cell.model import replay
from firmware_bridge.cell.trace import Trace
from firmware_bridge.config.cell import read_cell_file
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.cycler import CellLog
from hil.fit.fitting import fit_cell
from tests.cell.presets import NMC
from tests.cell.running import packrank

CELL = NMC.model_copy(
    update={"hysteresis_v": ((0.0, 0.0), (0.1, 0.012), (0.9, 0.012), (1.0, 0.0)), "diffusion_lag_s": 150.0}
)
AH, HEAT_CAPACITY, CONDUCTANCE = CELL.capacity_ah, 80.0, 0.1
FIELD = Path(__file__).parent / "field"
HPPC = [
    (0.0, 60, 1),
    *[(1.0, 10, 1), (0.0, 40, 1), (-0.75, 10, 1), (0.0, 600, 2), (1.0, 330, 2), (0.0, 3600, 4)] * 10,
]
DOWN, UP = [(0.0, 600, 60), (0.05, 72000, 120)], [(0.0, 3600, 60), (-0.05, 72000, 120)]
PULSES = [(0.0, 20, 2), *[(1.0, 300, 4), (0.0, 600, 10), (2.0, 20, 1), (-1.0, 20, 1)] * 10]


def logged(name, steps, soc=1.0, celsius=25.0, warms=False):
    """`steps` are (C-rate, seconds, the time between rows)."""
    rate, dt_s = np.concatenate([[(c, every)] * (seconds // every) for c, seconds, every in steps]).T.copy()
    current_a, socs = AH * rate, soc - np.cumsum(rate * dt_s) / 3600
    temperature_c, side = np.full(len(rate), celsius), 1.0 if soc > 0.5 else -1.0
    for _ in range(3):
        voltage_v = replay(CELL, dt_s, current_a, current_a, socs, temperature_c, side).voltage_v
        heat_w = current_a * (np.interp(socs, *np.array(CELL.ocv_table).T) - voltage_v)
        for row in range(1, len(rate) * warms):
            lost_w = CONDUCTANCE * (temperature_c[row - 1] - celsius)
            temperature_c[row] = temperature_c[row - 1] + (heat_w[row] - lost_w) * dt_s[row] / HEAT_CAPACITY
    return CellLog(Path(name), np.cumsum(dt_s), current_a, voltage_v.round(4), temperature_c)


def saved(folder, log, sign=1):
    rows = np.column_stack([log.time_s, sign * log.current_a, log.voltage_v])
    np.savetxt(folder / log.path, rows, "%.4f", ",", header="Time (s),Current (A),Voltage (V)", comments="")
    return folder / log.path


def subjects(fit):
    return {note.partition(":")[0] for note in fit.unknowns}


def test_a_whole_set_of_logs_gives_the_cell_back():
    logs = [
        logged("warm", PULSES, warms=True),
        logged("cycle", DOWN + UP),
        logged("cold, from part-way", PULSES[:25], soc=0.8, celsius=0.0),
    ]
    fit = fit_cell(logs, [logged("hot", PULSES, celsius=45.0)])
    cell = fit.file.cell
    assert [fit.role(run) for run in fit.runs] == ["load", "slow discharge and slow charge", "load"]
    assert cell.capacity_ah == pytest.approx(AH, rel=0.002)
    assert fit.runs[2].soc[0] == pytest.approx(0.8, abs=0.01)
    assert np.interp(0.5, *np.array(cell.hysteresis_v).T) == pytest.approx(0.012, abs=0.002)
    for key, tolerance in {"r0_ohm": 0.05, "r0_activation_k": 0.15, "diffusion_lag_s": 0.3}.items():
        assert getattr(cell, key) == pytest.approx(getattr(CELL, key), rel=tolerance)
    assert cell.heat_capacity_j_per_k == pytest.approx(HEAT_CAPACITY, rel=0.05)
    assert cell.conductance_w_per_k == pytest.approx(CONDUCTANCE, rel=0.05)
    assert fit.checks[0].rms_v < 0.005
    assert not subjects(fit) & {"Resistance", "Hysteresis", "Resistance against temperature", "Capacity"}


@pytest.mark.parametrize(
    ("steps", "soc", "expected"),
    [
        (
            DOWN,
            1.0,
            {"Hysteresis", "Resistance", "Resistance against temperature", "Heat capacity and cooling"},
        ),
        (UP, 0.0, {"Hysteresis", "Resistance"}),
        (PULSES[:25], 1.0, {"Open-circuit voltage and capacity", "Capacity", "Hysteresis"}),
    ],
)
def test_one_log_gives_a_cell_and_says_what_it_lacks(steps, soc, expected):
    fit = fit_cell([logged("only", steps, soc)])
    assert subjects(fit) >= expected
    assert fit.runs[0].rms_v < 0.02


def test_a_load_at_one_temperature_is_said_to_be_too_little(tmp_path):
    logs = [FIELD / name for name in ("slow-25c.csv", "drive-cold.csv", "rest-25c.csv")]
    cell, warm = tmp_path / "cell.toml", FIELD / "drive-25c.csv"
    printed = packrank("fit", "-o", cell, *logs, "--check", warm).stdout
    assert "rest-25c.csv (rest, 25 °C)" in printed
    for said in (
        "A load at a second temperature is needed",
        "Warning: The check log drive-25c.csv fits worse",
    ):
        assert said in printed
        assert said in " ".join(cell.read_text().replace("#", "").split())
    assert "r0_ohm and r1_ohm, which are stated for 25 °C, may be far off" in printed

    printed = packrank("fit", "-o", cell, *logs, warm).stdout
    assert "second temperature" not in printed
    assert read_cell_file(cell).cell.r0_ohm == pytest.approx(0.018, rel=0.15)  # Rows are 2 s apart.


def without_steps(log):
    """As some laboratories save an HPPC test: each set of pulses, but not the discharge to the next."""
    phase_s = (log.time_s - 60) % 4590
    kept = (phase_s < 600) | (phase_s > 4560)
    return CellLog(
        log.path, log.time_s[kept], log.current_a[kept], log.voltage_v[kept], log.temperature_c[kept]
    )


@pytest.mark.parametrize("saved_as", [lambda log: log, without_steps])
def test_an_hppc_test_is_a_pulse_test(saved_as):
    other = logged("other", PULSES[:25])
    other.current_a[:] /= 2.5
    fit = fit_cell(
        [logged("cycle", DOWN + UP), saved_as(logged("hppc", HPPC))], [other, logged("same", PULSES)]
    )
    assert fit.file.cell.r0_ohm == pytest.approx(CELL.r0_ohm, rel=0.03)
    assert fit.runs[1].rms_v < 0.005
    assert not subjects(fit) & {"Resistance", "Fast polarisation"}
    (warning,) = fit.warnings()
    assert warning.startswith("The check log other fits poorly")


def test_pulses_alone_give_no_capacity():
    with pytest.raises(InputError, match="steps between its pulses are not logged"):
        fit_cell([without_steps(logged("hppc", HPPC))])


def test_a_glitch_in_a_sweep_spoils_neither_the_curve_nor_the_limits():
    clean, spoilt = logged("log", DOWN + UP), logged("log", DOWN + UP)
    spoilt.voltage_v[[300, 900]] = 0.0, 6.5535
    wanted, found = fit_cell([clean]).file, fit_cell([spoilt]).file
    assert found.voltage_v == wanted.voltage_v
    assert np.array(found.cell.ocv_table) == pytest.approx(np.array(wanted.cell.ocv_table), abs=0.002)


def test_a_log_of_another_chemistry_is_not_estimated(tmp_path):
    packrank("init", tmp_path, "--cell", "lfp")
    log = saved(tmp_path, logged("log.csv", PULSES))
    done = packrank("estimate", "--cell", tmp_path / "packrank.toml", log, exit_code=2)
    assert "is it a log of one such cell?" in done.stderr


def test_a_gap_in_a_log_carries_no_current():
    time_s = np.array([0.0, 1, 2, 2, 3, 5000, 5001, 9000, 9001])
    current_a = np.array([0.0, 1, 1, 0, 0, 2, 2, 3, 3])
    trace = Trace.of(CellLog(Path("log"), time_s, current_a, np.full(9, 3.3), None))
    assert trace.held_a.tolist() == [0, 1, 1, 0, 0, 0, 2, 2, 3]


def test_logs_become_a_simulated_pack_in_three_commands(tmp_path):
    logs = [
        saved(tmp_path, logged("<b>slow.csv", DOWN + UP), sign=-1),
        saved(tmp_path, logged("load.csv", PULSES)),
    ]
    cell = tmp_path / "cell.toml"
    printed = packrank("fit", "--output", cell, *logs).stdout
    assert "<b>slow.csv (slow discharge and slow charge" in printed
    assert "25 °C is assumed" in printed
    assert "<b>slow" not in (tmp_path / "cell.html").read_text()
    assert read_cell_file(cell).cell.r0_ohm == pytest.approx(CELL.r0_ohm, rel=0.05)
    packrank("init", tmp_path, "--cell", cell, "--cells", 6)
    run = packrank("simulate", "--config", tmp_path / "packrank.toml", "--engine", "search", "--steps", 100)
    assert "6 cells" in run.stdout

    table = np.genfromtxt(
        io.StringIO(packrank("estimate", "--cell", cell, logs[1]).stdout), delimiter=",", names=True
    )
    log = logged("load.csv", PULSES)
    assert table["time_s"].tolist() == log.time_s.tolist()
    assert table["soc"] == pytest.approx(1 - Trace.of(log).given_ah / AH, abs=0.015)


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        ([(0.0, 600, 1)], [], "add a slow discharge"),
        ([(0.0, 60, 1), (0.05, 60, 1)], [], "not between full and empty"),
        (DOWN, ["--positive", "charge"], "correct the sign"),
    ],
)
def test_logs_that_describe_no_cell_are_refused(tmp_path, steps, options, message):
    log = saved(tmp_path, logged("log.csv", steps))
    assert message in packrank("fit", "-o", tmp_path / "cell.toml", *options, log, exit_code=2).stderr
    assert list(tmp_path.iterdir()) == [log]


def test_it_overwrites_no_file_but_its_own(tmp_path):
    log = saved(tmp_path, logged("log.csv", DOWN))
    assert "is not a cell file" in packrank("fit", "-o", log, log, exit_code=2).stderr
