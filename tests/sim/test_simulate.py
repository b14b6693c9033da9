import csv
import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.recorder import read_steps
from hil.config import load_sim_config

DEMAND = "Time (s);Power (kW)\n0;0,1\n1;-0,05\n2;0\n"


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", "--engine", "search", *map(str, arguments)])


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def demand(tmp_path):
    (tmp_path / "demand.csv").write_text(DEMAND)
    return tmp_path / "demand.csv"


def test_the_trace_has_a_row_for_each_step(demand, tmp_path):
    result = simulate("--demand", demand, "--cycles", 2, "--trace", tmp_path / "t.csv", "--json")
    rows = rows_of(tmp_path / "t.csv")
    assert json.loads(result.stdout)["steps"] == 6
    assert [float(row["time_s"]) for row in rows] == [0, 1, 2, 3, 4, 5]
    assert [float(row["power_w"]) for row in rows] == pytest.approx([100, -50, 0] * 2, abs=1e-3)
    first = rows[0]
    assert (first["engine"], first["status"], first["trace_version"]) == ("search", "optimal", "1")
    assert float(first["current_a"]) * float(first["pack_voltage_v"]) == pytest.approx(100, abs=1e-3)
    assert sum(int(first[f"on_{cell}"]) for cell in range(1, 21)) == 14


def test_the_summary_is_readable(demand):
    result = simulate("--demand", demand, "--ranking", "steady", "--seed", 3, "--no-preview")
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert {"20 cells, 3 steps of 1 s", "Decided by search 3", "Limits broken none"} <= set(lines)


def test_the_energy_balances_what_the_cells_gave(tmp_path):
    (tmp_path / "steady.csv").write_text("time_s,power_w\n0,300\n")
    result = simulate(
        "--demand", tmp_path / "steady.csv", "--steps", 100, "--trace", tmp_path / "t.csv", "--json"
    )
    energy, rows = json.loads(result.stdout)["energy"], rows_of(tmp_path / "t.csv")
    config = load_sim_config()
    ocv = np.array(config.cell.ocv_table).T
    amps = np.array([float(row["current_a"]) for row in rows])
    on, soc = (
        np.array([[float(row[f"{name}_{n + 1}"]) for n in range(20)] for row in rows])
        for name in ("on", "soc")
    )
    given_wh = amps @ (on * np.interp(soc, *ocv)).sum(axis=1) / 3600
    assert (energy["out_wh"], energy["in_wh"]) == pytest.approx((300 * 100 / 3600, 0), abs=1e-3)
    assert energy["switch_loss_wh"] == pytest.approx(20 * config.pack.switch_ohm * amps @ amps / 3600)
    # What is missing is still in the RC branches.
    assert 0.6 < energy["cell_loss_wh"] / (given_wh - energy["out_wh"] - energy["switch_loss_wh"]) < 1


def test_a_demand_may_be_a_current(tmp_path):
    simulate(
        "--demand", Path(__file__).parents[1] / "inputs/tables/current.csv", "--trace", tmp_path / "t.csv"
    )
    rows = rows_of(tmp_path / "t.csv")
    assert [float(row["current_a"]) for row in rows] == [0.5, 1.5, -0.4]
    assert {float(row["shortfall_w"]) for row in rows} == {0}


def test_every_cell_starts_at_the_soc_given(tmp_path):
    (tmp_path / "rest.csv").write_text("time_s,power_w\n0,0\n")
    for soc in ("0.35", "35%"):
        simulate("--soc", soc, "--demand", tmp_path / "rest.csv", "--trace", tmp_path / "t.csv")
        assert {float(rows_of(tmp_path / "t.csv")[0][f"soc_{n + 1}"]) for n in range(20)} == {0.35}
    assert "write it like 0.8 or 80%" in simulate("--soc", 35).stderr


def test_it_says_what_it_simulates_and_what_it_passes_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not simulate("--steps", 1).stderr
    assert CliRunner().invoke(main, ["init"]).exit_code == 0
    result = simulate("--steps", 1)
    assert "the built-in study pack" in result.stdout
    assert "0.00812 times the power of a 1,830 kg car" in result.stdout
    assert "give --config ./packrank.toml" in result.stderr
    config = tmp_path / "packrank.toml"
    config.write_text(re.sub(r"capacity_ah = [\d.]+", "capacity_ah = 280.0", config.read_text()))
    result = simulate("--steps", 1, "--config", "packrank.toml")
    assert re.search("Configuration +packrank.toml", result.stdout)
    assert "r0_ohm" in result.stderr


def test_a_fixed_string_beside_it_has_no_switches_and_changes_nothing(demand):
    alone, beside = (
        json.loads(simulate("--demand", demand, "--json", *more).stdout) for more in ([], ["--compare"])
    )
    fixed = beside["fixed_string"]
    assert beside["energy"] == alone["energy"]
    assert (fixed["engaged_fraction"], fixed["energy"]["switch_loss_wh"], fixed["faults"]) == (1, 0, {})
    assert "a fixed string served the whole demand too" in simulate("--demand", demand, "--compare").stdout


def test_a_recording_holds_every_step(tmp_path):
    assert simulate("--steps", 5, "--record", tmp_path / "run").exit_code == 0
    assert len(list(read_steps(tmp_path / "run"))) == 5


def test_only_a_trace_is_overwritten(demand, tmp_path):
    refused = simulate("--demand", demand, "--trace", demand)
    assert (refused.exit_code, demand.read_text()) == (2, DEMAND)
    for steps in (2, 1):
        assert simulate("--steps", steps, "--trace", tmp_path / "t.csv").exit_code == 0
    assert simulate("--demand", tmp_path / "gone.csv", "--trace", tmp_path / "t.csv").exit_code == 2
    assert len(rows_of(tmp_path / "t.csv")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "gone.toml"], "gone.toml: No such file"),
        (["--initial", "a.csv", "--seed", 1], "use one"),
        (["--hold"], "give it with --demand"),
        (["--steps", 1, "--cycles", 1], "use one"),
        (["--trace", "gone/t.csv"], "cannot write the trace: No such file"),
        (["--trace", "/dev/full"], "cannot write the trace: No space left"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, message):
    result = simulate(*arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_ctrl_c_keeps_the_trace_and_summarises_it(tmp_path):
    trace = tmp_path / "t.csv"
    command = [sys.executable, "-m", "controller", "simulate", "--engine", "search", "--realtime", "--json"]
    with subprocess.Popen([*command, "--trace", trace], stdout=subprocess.PIPE) as process:
        give_up_s = time.monotonic() + 60
        while not (trace.exists() and rows_of(trace)) and time.monotonic() < give_up_s:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 130
    assert summary["steps"] == len(rows_of(trace)) > 0
