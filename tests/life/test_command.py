"""`packrank life`, on four cells of which one is weak, and which lose 4 points a day."""

import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner

from hil.inputs.demand import WLTC_SPEED
from hil.life import jobs
from hil.life.result import Life
from hil.life.verdict import verdict
from packrank.cli import main

LAW = """
import packrank
class Brief(packrank.AgeingLaw):
    calendar_exponents = (1, 1)
    def calendar(self, storage):
        return 0.04, 0.0
    def cycling(self, cycles):
        return 0.0, 0.0
"""
KEYS = ("control.period_s=600", "plant.ageing.spread=0", "plant.hide_state=false", "control.horizon=2")


@pytest.fixture(scope="module", autouse=True)
def in_this_process(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hil.cli.workers.local_workers", ThreadPoolExecutor)
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module")
def pack(packs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "law.py").write_text(LAW)
    (folder / "cells.csv").write_text("soc,soh\n0.5,0.9\n0.5,1\n0.5,1\n0.5,1\n")
    keys = [f"--set={key}" for key in (*KEYS, f"plant.ageing.model={folder}/law.py:Brief")]
    return ["--config", packs["nmc"], "--initial", folder / "cells.csv", "--end", 0.92, "--jobs", 1, *keys]


def life(pack, *more):
    return CliRunner().invoke(main, ["life", *map(str, (*pack, *more))])


@pytest.fixture(scope="module")
def kept(pack, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    outcome = life(pack, "--keep", folder, "--json")
    assert outcome.exit_code == 0, outcome.output
    return folder, json.loads(outcome.stdout)


def test_all_three_lives_end_at_the_same_usable_energy(kept):
    result = kept[1]
    assert result["end_kwh"] == pytest.approx(0.92 * result["fixed"]["history"][0]["usable_kwh"])
    for kind in ("bypass", "fixed", "balanced"):
        each = result[kind]
        assert each["history"][-1]["usable_kwh"] == pytest.approx(result["end_kwh"])
        assert each["out_kwh"] / (365 * each["life_years"]) == pytest.approx(result["end_kwh"], rel=0.2)
        assert 0.9 < each["round_trip_efficiency"] < 0.99
        assert len(each["soh"]) == 4
    # The weakest cell has 0.08 x 0.9 to lose, and the mean cell 0.075 more.
    assert 365 * result["balanced"]["life_years"] == pytest.approx(0.072 / 0.04, rel=0.15)
    assert 365 * result["bypass"]["life_years"] == pytest.approx(0.147 / 0.04, rel=0.15)
    assert result["gain"]["ideal_life"] == pytest.approx(0.075 / 0.072, rel=0.15)
    assert min(result["bypass"]["soh"]) < min(result["balanced"]["soh"])
    assert result["fixed"]["switch_loss_kwh"] == 0 < result["bypass"]["switch_loss_kwh"]


@pytest.mark.full
def test_the_gain_is_gone_at_the_break_even_resistance(pack):
    finer = ("--set", "control.period_s=60", "--json")
    first = json.loads(life(pack, *finer).stdout)
    second = json.loads(
        life(pack, *finer, "--set", f"pack.switch_ohm={first['switches']['break_even_ohm']}").stdout
    )
    assert abs(second["gain"]["life"]) < 0.15 * first["gain"]["life"]


@pytest.mark.parametrize(("switch_price", "pays"), [(1, True), (500, False)])
def test_prices_need_no_new_run(pack, kept, switch_price, pays):
    prices = f"--cell-price 100 --switch-price {switch_price} --balancer-price 2 --energy-price 0.5"
    outcome = life(pack, "--keep", kept[0], *prices.split(), "--json")
    result = json.loads(outcome.stdout)
    assert "finished" not in outcome.stderr
    for kind, extra in (("bypass", switch_price), ("fixed", 0), ("balanced", 2)):
        each = result[kind]
        cost = 4 * (100 + extra) + 0.5 * (each["in_kwh"] - each["out_kwh"])
        assert each["cost_per_kwh"] == pytest.approx(cost / each["out_kwh"])
    assert result["pays"] is pays
    assert result["answer"].startswith("Bypassing pays" if pays else "Bypassing does not pay")


def test_worn_switches_are_named_and_paid_for_again(pack, kept):
    rating = 0.6 * min(kept[1]["switches"]["operations"])
    prices = ["--cell-price", 0, "--switch-price", 1, "--switch-rating", rating]
    result = json.loads(life(pack, "--keep", kept[0], *prices, "--json").stdout)
    assert result["bypass"]["cost_per_kwh"] * result["bypass"]["out_kwh"] >= 8
    assert "passes its rating after" in result["answer"]


def test_no_gain_does_not_pay_and_an_unfinished_life_says_nothing(kept):
    result = Life.model_validate(kept[1])
    level = result.model_copy(update={"gain": result.gain.model_copy(update={"energy": 0.002})})
    assert verdict(level, rated=False)[0] is False
    young = {kind: pack.model_copy(update={"life_years": None}) for kind, pack in result.packs.items()}
    pays, answer = verdict(result.model_copy(update=young), rated=False)
    assert pays is None
    assert "too early to tell" in answer


def test_a_gain_in_energy_alone_or_over_an_unfinished_rival_is_not_called_more(kept):
    result = Life.model_validate(kept[1])
    shorter = result.model_copy(update={"gain": result.gain.model_copy(update={"life": -0.02})})
    assert verdict(shorter, rated=False)[1].startswith("Bypassing delivers more energy, but adds no life.")
    packs = {"bypass": result.bypass.model_copy(update={"cost_per_kwh": 1.0})}
    for kind in ("fixed", "balanced"):
        packs[kind] = result.packs[kind].model_copy(update={"life_years": None, "cost_per_kwh": 2.0})
    assert verdict(result.model_copy(update=packs), rated=False)[0] is None


def test_the_text_and_both_reports_give_the_answer(pack, kept, tmp_path):
    text = life(pack, "--keep", kept[0], "--report", tmp_path / "direct.html").stdout
    assert kept[1]["answer"] in " ".join(text.split())
    assert "no knee" in text
    (tmp_path / "life.json").write_text(json.dumps(kept[1] | {"facts": {"Demand": "<img src=x>"}}))
    CliRunner().invoke(main, ["report", str(tmp_path / "life.json"), "-o", str(tmp_path / "later.html")])
    for name in ("direct.html", "later.html"):
        page = (tmp_path / name).read_text()
        assert kept[1]["answer"][:60] in page
        assert page.count('class="plot"') == 4
    assert "<dd>&lt;img src=x&gt;</dd>" in page


def test_a_draw_is_added_to_those_that_were_kept(pack, kept, tmp_path):
    outcome = life(pack, "--keep", shutil.copytree(kept[0], tmp_path / "more"), "--draws", 2)
    assert [f"{kind}.{seed}" in outcome.stderr for kind in ("bypass", "fixed") for seed in (0, 1)] == [
        False,
        True,
    ] * 2
    assert "Life, least of the draws" in outcome.stdout
    assert "Over 2 draws of the cells" in " ".join(outcome.stdout.split())
    assert "was started with end" in life(pack, "--keep", kept[0], "--end", 0.9).stderr


def test_an_interrupted_run_resumes_to_the_same_result(pack, monkeypatch):
    monkeypatch.setattr("hil.life.years.YEAR_DAYS", 1)
    options, calls, one_year = ("--years", 2 / 365, "--json"), [], jobs.next_year

    def interrupted(case, kind, past):
        calls.append((kind, past and past.day))
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return one_year(case, kind, past)

    whole = life(pack, *options)
    assert json.loads(whole.stdout)["bypass"]["life_years"] is None
    monkeypatch.setattr(jobs, "next_year", interrupted)
    assert life(pack, *options).exit_code == 130
    assert life(pack, *options).stdout == whole.stdout
    assert calls[:2] == [("bypass", None), ("bypass", 1)]
    assert calls[2] != ("bypass", None)
    assert not list(Path(os.environ["XDG_CACHE_HOME"]).glob("packrank/*"))


@pytest.mark.parametrize(
    ("options", "rows", "cause"),
    [
        ("", "0,100\n3600,50", "never charges the pack"),
        ("", "0,-100\n3600,0.1", "hardly discharges the pack"),
        ("", "0,0\n3600,0", "zero throughout"),
        ("--hold", "", "give it with --demand"),
        ("--set plant.ageing.model=lead", "", "plant.ageing.model"),
        ("--set plant.ageing.model=absent.py:Law", "", "cannot load"),
        ("--set plant.ageing.spread=8", "", "plant.ageing.spread"),
        ("--set pack.ambient_c=-40", "", "does not let the pack charge"),
        ("--cell-price -1 --switch-price 1", "", "--cell-price"),
        ("--cell-price 1 --switch-price nan", "", "--switch-price"),
        ("--cell-price 90", "", "needs both"),
        ("--years 0", "", "--years"),
        ("--end 1", "", "--end"),
        ("--report absent/page.html", "", "folder does not exist"),
        ("--cluster tcp://127.0.0.1:1", "", "use one"),
    ],
)
def test_bad_input_is_named(pack, tmp_path, options, rows, cause):
    (tmp_path / "duty.csv").write_text(f"time_s,power_w\n{rows}\n")
    outcome = life(pack, *options.split(), *(["--demand", tmp_path / "duty.csv"] if rows else []))
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert cause in outcome.stderr


def test_a_drive_without_its_charge_is_refused(pack):
    outcome = life(pack, "--demand", WLTC_SPEED)
    assert outcome.exit_code == 2
    assert "never plugs the car in" in outcome.stderr
