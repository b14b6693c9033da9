import csv
import json
import signal
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.recorder import read_steps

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
