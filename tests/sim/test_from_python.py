"""`packrank.simulate`, `--set`, and what the summary says of a run."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import packrank
from hil.period import period_warnings
from hil.settings import load_with, parse_settings
from packrank.cli import main
from tests.plant.test_judge import SLOW, slow
from tests.released.release import ROOT

SEARCH = {"control.engine": "search"}
ESTIMATED = {"plant.hide_state": True}


def command(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)])


def test_it_gives_the_commands_summary_and_trace(tmp_path):
    trace, options = tmp_path / "trace.csv", ("--soc", 0.6, "--steps", 30, "--compare", "--json")
    printed = command(
        "--set", "control.engine=search", "--set", "plant.hide_state=true", "--trace", trace, *options
    )
    result = packrank.simulate(soc=0.6, steps=30, compare=True, settings=SEARCH | ESTIMATED)

    def untimed(summary):
        return summary | {"step_ms": 0, "fixed_string": summary["fixed_string"] | {"step_ms": 0}}

    assert untimed(result.summary) == untimed(json.loads(printed.stdout))
    ours, written = (
        pd.DataFrame(result.trace),
        pd.read_csv(trace, keep_default_na=False),
    )
    written["step_ms"] = ours["step_ms"]
    pd.testing.assert_frame_equal(ours, written, check_dtype=False, atol=1e-3)
    assert repr(result).startswith("Bypassing")


def test_a_loaded_configuration_keeps_its_plant(tmp_path):
    (path := tmp_path / "pack.toml").write_text(SLOW.read_text() + "[plant]\nhide_state = true\n")
    (tmp_path / "cell.toml").write_text(SLOW.with_name("cell.toml").read_text())
    assert packrank.simulate(packrank.load_config(path), [500.0] * 3).summary["soc_error_pp"]
    assert packrank.simulate(packrank.load_config(SLOW), [500.0] * 3).summary["soc_error_pp"] is None


def test_a_demand_may_be_a_series_a_file_or_amperes(tmp_path):
    (path := tmp_path / "load.csv").write_text("time_s,power_w\n0,1000\n120,-500\n")
    for demand in ({"demand_w": pd.Series([1000, 1000, -500, -500])}, {"demand_w": path, "hold": True}):
        assert packrank.simulate(SLOW, **demand).trace["request_w"].tolist() == [1000, 1000, -500, -500]
    assert packrank.simulate(SLOW, demand_a=20, steps=3).trace["current_a"] == pytest.approx([20] * 3)


@pytest.mark.parametrize("quick", [False, True])
def test_a_users_score_chooses_the_cells(quick):
    seen = []

    def last_first(pack):
        seen.append(pack.soc[0])
        return np.arange(20)

    trace = packrank.simulate(soc=0.6, demand_w=[50.0], settings=SEARCH, score=last_first, quick=quick).trace
    engaged = [trace[f"on_{cell}"][0] for cell in range(1, 21)]
    assert (seen, engaged[0], engaged) == ([0.6], 0, sorted(engaged))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"config": 3}, "config must name a file"),
        ({"config": "gone.toml"}, "gone.toml"),
        ({"demand_w": [1.0, np.nan]}, r"demand_w\[1\] is nan"),
        ({"demand_w": []}, "a flat list"),
        ({"demand_w": [1.0], "demand_a": [1.0]}, "either"),
        ({"demand_w": [1.0], "hold": True}, "how to read a file"),
        ({"soc": 80}, "a fraction"),
        ({"soc": np.nan}, "NaN"),
        ({"soh": [1.0, 0.9]}, "2 values"),
        ({"steps": 0}, "steps"),
        ({"score": 3, "settings": SEARCH}, "function"),
        ({"settings": {"pack.swich_ohm": 1}}, "did you mean switch_ohm"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(packrank.InputError, match=message):
        packrank.simulate(**arguments)


def test_set_takes_values_as_people_write_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.toml").write_text(SLOW.with_name("cell.toml").read_text().replace("585.77", "100.0"))
    texts = [
        "pack.switch_ohm = 1e-3",
        "limits.soc=[0.1,0.9]",
        "plant.hide_state=True",
        "plant.hardware=lagging",
    ]
    config = load_with(SLOW, parse_settings([*texts, "control.period_s=", "cell.file=other.toml"]))
    assert (config.pack.switch_ohm, config.limits.soc, config.plant.hide_state) == (0.001, (0.1, 0.9), True)
    assert (config.plant.hardware, config.control.period_s, config.cell.diffusion_lag_s) == (
        "lagging",
        1,
        100,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pack.cells", "write KEY=VALUE"),
        ("a." * 2000 + "b=1", "write KEY=VALUE"),
        ("pack.swich_ohm=1", "did you mean switch_ohm"),
        ("pack.swich_ohm=", "did you mean switch_ohm"),
        ("pack.switch_ohm=-1", "--set: pack.switch_ohm"),
        ("pack.switch_ohm=" + "[" * 5000, "--set: pack.switch_ohm"),
        ("pack.cells.more=1", "has no keys"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_set_exits_2(text, message):
    result = command("--set", text)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_set_to_nothing_gives_the_default_of_a_key_that_is_not_written():
    assert load_with(SLOW, parse_settings(["plant.seed="])).plant.seed == 0


@pytest.mark.parametrize(
    ("changes", "reasons"),
    [
        ({}, []),
        ({"control.period_s": 0.05}, []),
        ({"control.period_s": 600.0}, [("for this pack", 60)]),
        ({"limits.current_a": [-140.0, 1680.0]}, [("for this pack", 20)]),
        ({"load.leads": True, "control.period_s": 10.0}, []),
        ({"load.leads": True}, [("for a load that leads", 10)]),
    ],
)
def test_a_period_that_is_too_long_is_warned_of(changes, reasons):
    found = list(period_warnings(slow(changes)))
    assert [
        (sentence.split(":")[0].split("too long ")[1], longest_s) for sentence, longest_s in found
    ] == reasons


def test_simulate_and_check_give_that_warning(tmp_path):
    (path := tmp_path / "pack.toml").write_text(
        SLOW.read_text().replace("period_s = 60.0", "period_s = 600.0")
    )
    (tmp_path / "cell.toml").write_text(SLOW.with_name("cell.toml").read_text())
    with path.open("a") as file:
        file.write(f'[bus]\nchannel = "{tmp_path}/bus"\n[service]\nstate_dir = "state"\n')
    assert "too long for this pack" in command("--config", path, "--steps", 1).stderr
    checked = CliRunner().invoke(main, ["check", "--config", str(path), "--listen", "0.1"])
    assert "too long for this pack" in checked.stdout


def test_round_trip_is_energy_out_over_energy_in_and_allows_for_an_open_cycle():
    def summary(*minutes):
        demand_a = np.repeat([0.0, -100.0, 100.0], [1, *minutes])
        return packrank.simulate(
            SLOW,
            demand_a=demand_a,
            soc=0.3,
            settings={"pack.cells": 2, "limits.pack_voltage_v": [4.0, 8.0]},
            quick=True,
        ).summary

    closed = summary(60, 60)
    assert closed["round_trip_pct"] == pytest.approx(
        100 * closed["energy"]["out_wh"] / closed["energy"]["in_wh"]
    )
    assert summary(60, 45)["round_trip_pct"] == pytest.approx(closed["round_trip_pct"], abs=0.5)
    assert summary(60, 5)["round_trip_pct"] is None


def test_the_busiest_switch_and_the_capacitys_error_are_those_of_the_trace():
    settings = ESTIMATED | {"plant.capacity_ah": 266.0}
    result = packrank.simulate(
        SLOW,
        np.repeat([3000.0, -3000.0], 150),
        soc=np.linspace(0.7, 0.9, 16),
        soh=0.9,
        settings=settings,
        quick=True,
    )
    trace, summary = pd.DataFrame(result.trace), result.summary
    moves = trace.filter(regex="^on_").diff().abs().sum().to_numpy()
    assert summary["busiest_switch"] == pytest.approx(
        {"cell": moves.argmax() + 1, "operations": moves.max(), "per_day": moves.max() * 1440 / 300}
    )
    assert trace["soh_3"].to_numpy() == pytest.approx(0.855)
    errors_pp = 100 * (trace.filter(regex="^estimated_soh_") - 0.855).abs().max(axis=1)
    assert trace["capacity_error_pp"].to_numpy() == pytest.approx(errors_pp)
    assert summary["final_capacity_error_pp"] == pytest.approx(errors_pp.iloc[-1], rel=1e-5)


def test_the_summary_keeps_a_finding_that_has_passed_and_one_that_stands():
    temperature_c = np.r_[55.5, 25.0, 62.0, np.full(13, 25.0)]
    result = packrank.simulate(SLOW, 0.0, steps=8, temperature_c=temperature_c)
    found = [
        (each["cell"], each["kind"], each["first_s"], each["at_end"]) for each in result.summary["findings"]
    ]
    assert found == [(3, "temperature", 0, True), (1, "temperature", 0, False)]
    assert "From 0 s, for a time: Cell 1 is at" in result.text


def test_the_estimator_goes_on_from_its_state_file(tmp_path):
    path = tmp_path / "learned.json"

    def first_estimate(**more):
        settings = ESTIMATED | {"plant.estimator.state_file": path} | more
        return packrank.simulate(SLOW, 0.0, steps=2, soc=0.5, settings=settings).trace["estimated_soc_1"][0]

    assert first_estimate(**{"plant.estimator.initial_soc": 0.42}) == pytest.approx(0.42, abs=0.01)
    assert first_estimate() == pytest.approx(0.42, abs=0.02)
    path.write_text("time_s,power_w\n")
    with pytest.raises(packrank.InputError, match="is not an estimator's state"):
        first_estimate()
    assert path.read_text() == "time_s,power_w\n"
    path.unlink()
    assert first_estimate() == pytest.approx(0.5, abs=0.05)


def test_the_manuals_example_runs(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "guides" / "simulation.md").read_text()
    example = re.search(r"(?s)```python\n(.*?)```", page)[1]
    monkeypatch.chdir(tmp_path)
    init = re.search(r"`packrank (init .*?)`", example)[1].split()
    assert CliRunner().invoke(main, init).exit_code == 0
    exec(example, {})
    good, poor = map(float, re.findall(r"([-+][\d.]+)% of energy", capsys.readouterr().out))
    assert good > max(poor, 0)
    with (tmp_path / "packrank.toml").open("a") as file:
        file.write(re.search(r"(?s)```toml\n(.*?)```", page)[1])
    assert packrank.simulate("packrank.toml", 100.0, settings=SEARCH).summary["steps"] == 1
    assert (tmp_path / "learned.json").exists()
