"""A run's page tells what happened, from a trace and from a recording alike."""

import csv
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.control.step import Controller
from controller.recorder import Recorder
from firmware_bridge.config.loader import override
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.flaw_codes import read_flaws
from firmware_bridge.protocol import Learned
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.report.buckets import CAPACITY
from hil.report.measured_limits import outside
from hil.report.source import page_for
from hil.sim import ClosedLoop
from hil.sim.text import describe
from hil.sim.trace import open_trace
from tests.report.runs import (
    EXCLUDED_FROM,
    HOT,
    LOW,
    OVERLOADED,
    SILENT,
    STEPS,
    WEAK,
    figures,
    headlines,
    report,
    troubled_run,
)


def test_the_tiles_agree_with_the_simulations_own_summary(troubled):
    shown = headlines(page_for(troubled.trace))
    rows = dict(re.split("  +", line, maxsplit=1) for line in describe(troubled.summary).splitlines()[2:])
    rows |= {"Energy out": rows["Energy"].partition(",")[0]}
    assert shown.keys() - rows.keys() == {
        *("Weakest cell", "Emptiest cell", "Hottest cell", "Lowest cell voltage", "Highest cell voltage"),
        "Slowest step",
    }
    for label in shown.keys() & rows.keys():
        assert re.match(rf"(mean |out )?{re.escape(shown[label])}", rows[label]), label
    assert shown["Faults"] != "none" != shown["Shortfall"]


@pytest.mark.parametrize("source", ["trace", "recording"])
def test_voltage_and_current_stand_against_their_limits(troubled, source):
    rows = list(csv.DictReader(troubled.trace.read_text().splitlines()))
    page = page_for(getattr(troubled, source))
    drawn = figures(page)
    limits = {
        plot.key: [line["y0"] for line in plot.figure["layout"].get("shapes", ())] for plot in page.plots
    }
    configured = load_sim_config().limits
    assert limits["pack-voltage"] == list(configured.pack_voltage_v)
    assert limits["current"] == list(configured.current_a)
    assert limits["cell-voltage"] == list(configured.cell_voltage_v)
    peak = rows[OVERLOADED[1]]
    assert drawn["current"]["Current"]["y"][OVERLOADED[1]] == pytest.approx(configured.current_a[1], rel=1e-3)
    assert drawn["pack-voltage"]["Pack"]["y"][OVERLOADED[1]] == pytest.approx(
        float(peak["pack_voltage_v"]), rel=0.01
    )
    assert drawn["cell-voltage"]["Lowest cell"]["y"][OVERLOADED[1]] == pytest.approx(
        min(float(peak[f"voltage_v_{cell + 1}"]) for cell in range(20)), abs=0.02
    )


def test_each_cells_switch_count(troubled):
    table = np.genfromtxt(troubled.trace, delimiter=",", names=True)
    counts = [np.count_nonzero(np.diff(table[f"on_{cell + 1}"])) for cell in range(20)]
    assert figures(page_for(troubled.trace))["moves"][None]["y"] == counts != [0] * 20


@pytest.mark.parametrize("source", ["trace", "recording"])
def test_the_cells_that_stand_out_are_named(uneven, source):
    page = page_for(getattr(uneven, source))
    shown, drawn = headlines(page), figures(page)
    named = [shown[f"{kind} cell"] for kind in ("Weakest", "Emptiest", "Hottest")]
    assert named == [f"Cell {WEAK}", f"Cell {LOW}", f"Cell {HOT}"]
    assert set(drawn["temperature"]["Hottest cell"]["customdata"]) == {HOT}
    assert set(drawn["soc"]["Emptiest cell"]["customdata"]) == {LOW}
    assert np.argmin(drawn["soc-map"][None]["z"], axis=0).tolist() == [LOW - 1] * 10
    assert drawn["soc-map"][None]["customdata"][LOW - 1][0] == pytest.approx(79, abs=0.05)
    assert re.fullmatch(
        f"Cell {HOT} was over its limit of 44.0 °C, and reached 4(7.0|6.6) °C.", page.notices[0][1]
    )
    assert float(shown["Energy out"].split()[0]) == pytest.approx(uneven.summary.energy.out_wh, rel=0.002)


@pytest.mark.parametrize(
    ("changes", "broken"),
    [
        ({}, ()),
        ({"current_a": 18.1}, ()),
        ({"current_a": 19.0}, ("current",)),
        ({"pack_voltage_v": 40.0}, ("pack_voltage",)),
        ({"pack_voltage_v": 40.0, "current_a": -1.0}, ()),
        ({"volts": 1.9}, ("cell_voltage",)),
        ({"volts": np.nan, "celsius": np.nan}, ()),
        ({"celsius": 44.2, "current_a": 0.0}, ("temperature",)),
        ({"celsius": 40.0, "current_a": -1.0}, ("temperature",)),
        ({"celsius": 40.0, "current_a": -1.0, "engaged": [1, 0]}, ()),
    ],
)
def test_a_recordings_limits_are_judged_on_its_readings(changes, broken):
    config = override(load_sim_config(), {"limits.charge_temperature_c": [5.0, 35.0]})
    pack = {
        "current_a": 5.0,
        "pack_voltage_v": 55.0,
        "engaged": [1, 1],
        "volts": 3.3,
        "celsius": 25.0,
    } | changes
    assert outside(config, pack, np.array([25.0, pack["celsius"]]), np.array([3.3, pack["volts"]])) == broken


def test_only_a_true_part_is_called_one(compared, troubled):
    assert page_for(compared.trace, 0, 1e6).answer == compared.text.splitlines()[0]
    assert page_for(troubled.recording, to_s=9).answer == (
        "This page shows only the part of the run from 0 s to 10 s. "
        "Its figures and plots leave out all later steps."
    )


def test_the_first_line_is_what_bypassing_gained(compared):
    page = page_for(compared.trace)
    assert page.answer == compared.text.splitlines()[0]
    assert re.match(r"Bypassing delivered \d+\.\d % more energy than a fixed string", page.answer)
    ours, fixed = (trace["y"][-1] for trace in figures(page)["energy"].values())
    assert ours > 1.05 * fixed


def test_estimated_soc_is_drawn_against_the_true(compared):
    page = page_for(compared.trace)
    table = np.genfromtxt(compared.trace, delimiter=",", names=True)
    errors = [100 * (table[f"estimated_soc_{n}"][-1] - table[f"soc_{n}"][-2]) for n in range(1, 9)]
    drawn = figures(page)["soc-error"]
    assert [drawn[f"Furthest {side}"]["y"][-1] for side in ("below", "above")] == pytest.approx(
        [min(errors), max(errors)], abs=1e-3
    )
    assert max(errors) > min(errors)
    tile = headlines(page)["SOC estimate's error"]
    assert f"error  mean {tile}" in re.sub("  +", "  ", compared.text)


@pytest.mark.parametrize("source", ["trace", "recording"])
def test_the_plots_hold_the_runs_values(troubled, source):
    rows = list(csv.DictReader(troubled.trace.read_text().splitlines()))[: SILENT[0] - 1]
    drawn = figures(page_for(getattr(troubled, source)))
    delivered_w = drawn["power"]["Delivered"]["y"][: len(rows)]
    assert delivered_w == pytest.approx([float(row["power_w"]) for row in rows], rel=0.01, abs=0.01)
    assert drawn["power"]["Requested"]["y"][OVERLOADED[0]] == 1600 > 1.2 * delivered_w[OVERLOADED[0]]
    tiles = np.array(drawn["engagement"][None]["z"])
    assert tiles[:, : len(rows)].T.tolist() == [
        [100 * int(row[f"on_{n + 1}"]) for n in range(20)] for row in rows
    ]
    assert not tiles[2, EXCLUDED_FROM:].any()
    lanes = {name: (bars["base"], bars["x"]) for name, bars in drawn["faults"].items()}
    assert lanes["cells_out"] == ([EXCLUDED_FROM], [STEPS - EXCLUDED_FROM])
    assert lanes["limited by: current"] == ([OVERLOADED[0]], [len(OVERLOADED)])
    assert lanes["data_stale"][0] == [SILENT[1]]


def test_a_recording_shows_a_gap_where_the_pack_was_silent(troubled):
    drawn = figures(page_for(troubled.recording))
    assert drawn["soc"]["Fullest cell"]["y"][SILENT[2]] is None
    assert drawn["power"]["Delivered"]["y"][SILENT[2]] is None


def test_runs_with_different_packs_are_laid_end_to_end(troubled, tmp_path):
    shutil.copytree(troubled.recording, tmp_path / "recording")
    troubled_run(tmp_path, cells=6)
    page = page_for(tmp_path)
    assert page.subtitle.startswith(f"20 cells, {2 * STEPS} steps")
    assert figures(page)["faults"]["service restarted"]["base"] == [STEPS]
    assert "Run 2" in page.facts


def test_damage_is_said_on_the_page(troubled, tmp_path):
    data = bytearray(next(troubled.recording.glob("*.prec")).read_bytes())
    data[len(data) // 2] ^= 0xFF
    (tmp_path / "copy").write_bytes(data)
    page = page_for(tmp_path / "copy")
    assert "copy is damaged" in page.notices[0][1]
    assert 10 < len(figures(page)["power"]["Requested"]["y"]) < STEPS


@pytest.fixture(scope="module")
def long_trace(tmp_path_factory):
    """Level but for single steps: a peak and a fault at 777 s, a dip at 778 s, and a late step."""
    lines = ["time_s,request_w,power_w,faults,step_ms,deadline_ms,on_1,on_2"]
    for step in range(5 * CAPACITY):
        power_w, fault = {777: (900, "link_down"), 778: (-300, "")}.get(step, (10, ""))
        lines.append(f"{step},10,{power_w},{fault},{600 if step == 20_000 else 1},500,1,{step % 2}")
    path = tmp_path_factory.mktemp("long") / "long.csv"
    path.write_text("\n".join(lines))
    return path


def test_a_long_run_is_thinned_without_losing_a_single_step_extreme(long_trace):
    page = page_for(long_trace)
    drawn = figures(page)
    delivered = drawn["power"]["Delivered"]
    assert len(delivered["y"]) <= 2 * CAPACITY
    assert (min(delivered["y"]), max(delivered["y"])) == (-300, 900)
    assert 3600 * delivered["x"][delivered["y"].index(900)] == pytest.approx(777, abs=8)
    assert [set(row) for row in drawn["engagement"][None]["z"]] == [{100}, {50}]
    assert drawn["latency"]["Steps"]["x"][:2] == [600, 1]
    assert set(drawn["faults"]) == {"link_down", "deadline missed"}
    assert page.tables[0].columns[0] == "First (h)"
    assert {row.label: row.texts for row in page.tables[0].rows} == {
        "link_down": ["0.2158", "0.2158", "1", "1"],
        "deadline missed": ["5.5556", "5.5556", "1", "1"],
    }


def test_a_part_of_a_long_run_has_every_step(long_trace):
    delivered = figures(page_for(long_trace, 776, 779))["power"]["Delivered"]
    assert (delivered["x"], delivered["y"]) == ([776, 777, 778, 779], [10, 900, -300, 10])
    assert "5 steps" in report(long_trace, "--from", "0.5h", "--to", "1804 s")[1].read_text()


def test_a_drive_cycle_says_how_it_was_scaled(tmp_path):
    CliRunner().invoke(main, ["simulate", "--engine=search", "--steps=3", f"--trace={tmp_path}/t.csv"])
    assert "0.00812 times the car's power" in page_for(tmp_path / "t.csv").plots[0].note


@pytest.mark.parametrize("source", ["trace.csv", "recording"])
def test_what_the_estimator_found_is_said_with_its_time(tmp_path, source):
    joint, warm = Flaw(4, "resistance", 0.0012), Flaw(1, "temperature", 7.0)
    found = [(), (warm,), (warm, joint._replace(figure=0.001)), (joint, Flaw(None, "current_offset", 0.5))]
    config = override(load_sim_config(), {"control.engine": "search", "plant.hide_state": True})
    with (
        ClosedLoop(config, initial_cells(config), Controller(config)) as loop,
        Recorder(tmp_path / "recording", loop.gateway, lossless=True) as recorder,
        open_trace(tmp_path / "trace.csv", config) as append,
    ):
        for flaws in found:
            sample = loop.step([50.0])
            learned = Learned(np.ones(20), np.zeros(20), np.zeros(20), flaws)
            step = replace(sample.step, pack=replace(sample.step.pack, learned=learned))
            recorder.record(step, {})
            append(replace(sample, step=step))
    assert [text.partition(" the ")[0] for _, text in page_for(tmp_path / source).notices] == [
        "From 2 s: Cell 5 has 1.2 mΩ more resistance than",
        "From 3 s: The cells lose 0.5 A that",
        "From 1 s, for a time: Cell 2 runs 7 K hotter than",
    ]
    assert page_for(tmp_path / source, to_s=0).notices == []


def test_a_finding_that_is_not_understood_is_passed_over():
    codes = "<b>:1:1 capacity:0:1 capacity:7:1 capacity:2:nan capacity capacity:6:0.7"
    assert read_flaws(codes, 6) == (Flaw(5, "capacity", 0.7),)
