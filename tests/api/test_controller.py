"""`import packrank`, as a user of a notebook or another simulator meets it."""

import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import packrank
from controller.control.step import Controller
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.sim.loop import ClosedLoop
from packrank.cli import main

ROOT = Path(__file__).parents[2]
EXAMPLES = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/guides/python.md").read_text("utf-8"), re.DOTALL)
CELLS = 20
RESTING = {"voltage_v": [3.28] * CELLS, "temperature_c": 25.0, "current_a": 0.0}


def controller(changes=None, **start):
    config = override(packrank.load_config(), {"control.engine": "search"} | (changes or {}))
    return packrank.Controller(config, **start)


def test_the_manuals_examples_run_on_what_init_writes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(main, ["init", "."]).exit_code == 0
    loop, keeping, ranking, ranking_key, cells, keys = EXAMPLES
    exec(loop, names := {})
    assert re.fullmatch(r"optimal \d+ 1(19|20)\n", capsys.readouterr().out)
    np.testing.assert_allclose(names["decision"].soc, names["soc"], atol=0.01)
    exec(keeping, names)

    Path("mine.py").write_text(ranking)
    Path("my_cells.py").write_text(cells)
    written = Path("packrank.toml").read_text().replace("[control.ranking]\n", ranking_key)
    Path("own.toml").write_text(written.partition("[plant]")[0] + keys)
    assert packrank.load_config("own.toml").control.ranking.score
    done = CliRunner().invoke(
        main, ["simulate", "--config", "own.toml", "--engine", "search", "--steps", "30"]
    )
    assert done.exit_code == 0, done.output


def test_it_decides_as_the_gateway_does():
    config = override(load_sim_config(), {"control.engine": "search"})
    cells = at_rest(config, 0.6)
    cells.soc[:] += np.linspace(-0.02, 0.02, CELLS)
    ours = packrank.Controller(config)
    with ClosedLoop(config, cells, Controller(config)) as loop:
        for watts in (100.0, 150.0, -60.0, 0.0, 300.0, 120.0):
            theirs = loop.step([watts, 80.0]).step
            read = {key: getattr(theirs.pack, key) for key in (*RESTING, "soc", "soh")}
            decision = ours.step(**read, request_w=[watts, 80.0])
            assert decision.engaged.tolist() == theirs.command.engaged.tolist()
            assert decision.current_a == pytest.approx(theirs.command.current_a)
            assert (decision.status, decision.soc_sigma) == (theirs.status.plan, None)


def test_soc_is_counted_under_the_previous_decision():
    pack = controller(initial_soc=0.6, initial_soh=0.8)
    resting_v = np.interp(0.6, *np.array(pack.config.cell.ocv_table).T)
    first = pack.step(**RESTING | {"voltage_v": resting_v}, request_a=4.0)
    assert first.current_a == pytest.approx(4.0)
    engaged = first.engaged.copy()
    first.engaged[:] = False  # the caller's own copy
    volts = resting_v - 4.0 * pack.config.cell.r0_ohm * engaged
    second = pack.step(voltage_v=volts, temperature_c=25.0, current_a=4.0, request_a=4.0)
    taken = 4.0 / 3600 / pack.config.cell.capacity_ah / 0.8
    np.testing.assert_allclose(first.soc - second.soc, taken * engaged, atol=0.2 * taken)
    assert (second.soc_sigma > 0).all()


def test_missing_readings_and_excluded_cells_are_left_out():
    readings = RESTING | {"voltage_v": [math.nan] + [3.28] * 19, "temperature_c": [25, math.nan] + [25] * 18}
    decision = controller().step(**readings, soc=np.linspace(0.62, 0.6, CELLS), request_w=150, exclude=[2])
    assert not decision.engaged[:3].any()
    assert decision.power_w == pytest.approx(150, rel=0.011)
    nothing = controller().step(**RESTING | {"voltage_v": math.nan}, request_w=150)
    assert (nothing.status, nothing.current_a, nothing.engaged.any()) == ("safe", 0, False)


def test_a_load_that_leads_needs_no_request():
    charge_a, discharge_a = controller({"load.leads": True}).step(**RESTING, soc=0.5).current_limit_a
    assert charge_a < 0 < discharge_a


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"voltage_v": [3.3] * 19}, "voltage_v has 19 values, but the pack has 20 cells"),
        ({"voltage_v": np.full((20, 1), 3.3)}, "voltage_v has 20 × 1 values"),
        ({"voltage_v": 3300}, r"voltage_v\[0\] is 3300; it must be in volts"),
        ({"voltage_v": None}, "voltage_v is None"),
        ({"temperature_c": 298.15}, "must be in °C"),
        ({"temperature_c": "warm"}, "temperature_c must hold numbers"),
        ({"soc": 80}, "must be a fraction"),
        ({"soh": math.inf}, "must be a fraction"),
        ({"current_a": math.nan}, "current_a must be one finite number"),
        ({"current_a": [1, 2]}, "current_a must be one finite number"),
        ({"request_w": []}, "request_w must be a finite number"),
        ({"request_w": [1, math.nan]}, "request_w must be a finite number"),
        ({"request_w": None}, "either request_w or request_a"),
        ({"request_a": 1.0}, "either request_w or request_a"),
        ({"exclude": [20]}, "from 0 to 19"),
        ({"exclude": np.ones(20, bool)}, "indices of cells"),
    ],
)
def test_a_bad_argument_is_named_and_changes_nothing(changes, message):
    spoiled, clean, good = controller(), controller(), RESTING | {"request_w": 100.0}
    with pytest.raises(packrank.InputError, match=message):
        spoiled.step(**good | changes)
    np.testing.assert_equal(vars(spoiled.step(**good)), vars(clean.step(**good)))


def test_it_refuses_what_is_no_configuration_and_a_step_after_closing(tmp_path):
    with pytest.raises(packrank.InputError, match="load_config, not be a str"):
        packrank.Controller("packrank.toml")
    with pytest.raises(packrank.InputError, match=r"absent\.toml"):
        packrank.load_config(str(tmp_path / "absent.toml"))
    with controller() as pack:
        pass
    with pytest.raises(packrank.InputError, match="closed"):
        pack.step(**RESTING, request_w=0)


@pytest.mark.parametrize(
    ("shadow", "arguments", "code"),
    [
        ("controller.py", ["controller.py"], 1),
        ("controller/__init__.py", ["-c", "from packrank import Controller"], 1),
        ("hil.py", ["-m", "packrank", "simulate"], 2),
    ],
)
def test_a_users_file_that_hides_our_package_is_named(tmp_path, shadow, arguments, code):
    (tmp_path / shadow).parent.mkdir(exist_ok=True)
    (tmp_path / shadow).write_text("import packrank\npackrank.load_config()\n")
    done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == code
    assert f"{tmp_path / shadow.partition('/')[0]} hides packrank's own package" in done.stderr


def test_the_api_imports_no_bus_and_no_extra_and_logs_to_standard_error():
    script = (
        "import packrank, structlog, sys; packrank.Controller; structlog.get_logger().warning('mind');"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = run.stdout
    assert "mind" in run.stderr
    assert "controller" in loaded.split()
    assert not {"can", "cantools", "hil", "scipy", "pybamm", "casadi"} & set(loaded.split())
