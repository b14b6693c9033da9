"""`packrank study`, on a pack and a demand small enough to take seconds."""

import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.config import STUDY_PACK
from firmware_bridge.errors import InputError
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.study.jobs import jobs_of
from hil.study.result import read_result
from hil.study.settings import PRESETS, Case
from hil.study.store import open_store

SMALL = "--states 2 --draws 2 --sizes 4,8 --horizons 1,3 --spreads 2 --online-limit 60 --reference-limit 60"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    shutil.copy(STUDY_PACK.with_name("lfp-ocv.csv"), folder)
    text = STUDY_PACK.read_text().replace("cells = 20", "cells = 4").replace("horizon = 10", "horizon = 2")
    (folder / "pack.toml").write_text(text.replace("[44.8, 72.0]", "[8.96, 14.4]"))
    (folder / "demand.csv").write_text("time_s,power_w\n0,20\n1,40\n2,0\n3,-20\n4,30\n")
    return ["--config", str(folder / "pack.toml"), "--demand", str(folder / "demand.csv"), *SMALL.split()]


def study(folder, inputs, *more, solver="scip"):
    where = () if "--cluster" in more else ("--jobs", "1")
    chosen = ("--solver", solver) if solver else ()
    return CliRunner().invoke(main, ["study", str(folder), *inputs, *where, *chosen, *more])


@pytest.fixture(scope="module")
def finished(tmp_path_factory, inputs):
    folder = tmp_path_factory.mktemp("finished")
    outcome = study(folder, inputs)
    assert outcome.exit_code == 0, outcome.output
    return folder, outcome.stdout


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "study")


def figures(folder, key):
    table = next(table for table in read_result(folder).tables if table.key == key)
    return {name: {row.key: row.values[at] for row in table.rows} for at, name in enumerate(table.columns)}


def written(folder):
    return {path.name: path.stat().st_ino for path in (folder / "jobs").glob("[!.]*")}


def test_each_table_stands_beside_the_papers(finished):
    folder, text = finished
    keys = [
        "solver",
        "gap",
        "loop",
        "monte-carlo-weighted",
        "monte-carlo-steady",
        "sizes",
        "horizons",
        "spreads",
    ]
    assert [table.key for table in read_result(folder).tables] == keys
    assert all(f"## {table.title}" in text for table in read_result(folder).tables)

    solver = figures(folder, "solver")
    assert solver["Paper, full subset"]["certified_pct"] == 77.83
    assert [column["solves"] for column in solver.values()] == [1800, 4, 1800, 2, 2, 4]  # one step is idle
    assert solver["Full subset, SCIP"]["ms_p50"] > 0
    gap = figures(folder, "gap")["Cyclic trajectory"]
    assert gap["paired"] == 2
    assert gap["gap_mean"] > -0.01
    loop = figures(folder, "loop")
    assert (loop["Fixed string"]["engaged_fraction"], loop["Prefix"]["engaged_fraction"]) == (1, 0.75)
    draws = figures(folder, "monte-carlo-steady")
    assert draws["Minimum"]["objective"] < draws["Mean"]["objective"] < draws["Maximum"]["objective"]
    assert list(figures(folder, "sizes")) == ["Cells 4", "Cells 8"]


def test_a_finished_study_is_shown_again_without_any_work(copy, inputs):
    before = written(copy)
    outcome = study(copy, inputs, "--json")
    assert json.loads(outcome.stdout) == json.loads((copy / "study.json").read_text())
    assert written(copy) == before


def test_only_what_is_missing_or_damaged_is_done_again(copy, inputs, finished):
    (copy / "jobs" / "fixed.json").unlink()
    cyclic = copy / "jobs" / "cyclic.json"
    cyclic.write_text(cyclic.read_text().replace('"steps": 5', '"steps": 6'))
    (copy / "jobs" / "steady.1.json").write_text('{"version": 1, "sett')
    outcome = study(copy, inputs)
    assert outcome.stderr.count("finished") == 4  # with the pairs that were drawn from the cyclic trajectory
    assert outcome.stderr.count("damaged") == 2
    assert figures(copy, "loop") == figures(finished[0], "loop")


def test_a_job_does_not_outlive_the_one_it_built_on(copy, inputs):
    (copy / "jobs" / "cyclic.json").unlink()
    assert study(copy, inputs, "--only", "loop").exit_code == 0
    assert "cyclic.json" in written(copy)
    assert "cyclic-pairs.0.json" not in written(copy)


@pytest.mark.parametrize(
    ("change", "named"), [(["--draws", "3"], "draws '2', not '3'"), (["--seed", "4"], "initial")]
)
def test_other_settings_are_not_mixed_in(copy, inputs, change, named):
    before = written(copy)
    outcome = study(copy, inputs, *change)
    assert outcome.exit_code == 2
    assert f"was started with {named}" in outcome.stderr
    assert written(copy) == before


def test_a_job_from_another_study_is_refused(copy, inputs, tmp_path):
    with open_store(tmp_path / "other", {"draws": 7}) as store:
        store.save("fixed", {})
    shutil.copy(tmp_path / "other" / "jobs" / "fixed.json", copy / "jobs")
    assert "a study with other settings" in study(copy, inputs).stderr


def test_a_newer_study_is_refused(copy, inputs):
    for path in (copy / "settings.json", copy / "study.json"):
        path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    assert "has version 2; upgrade packrank" in study(copy, inputs).stderr
    with pytest.raises(InputError, match="has version 2"):
        read_result(copy)


@pytest.mark.parametrize("text", ["", "[]", '{"format": "packrank-study", "version": 1}'])
def test_what_is_not_a_result_is_refused(tmp_path, text):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(InputError, match=r"study\.json: "):
        read_result(tmp_path)


def test_a_folder_with_other_files_is_left_alone(tmp_path, inputs):
    (tmp_path / "study.json").write_text("mine")
    assert "holds other files" in study(tmp_path, inputs).stderr
    assert "cannot hold a study" in study(tmp_path / "study.json", inputs).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_two_studies_do_not_share_a_folder(tmp_path, inputs):
    with open_store(tmp_path, {}):
        assert "another study is running" in study(tmp_path, inputs).stderr


@pytest.mark.parametrize(
    "option",
    [
        "--sizes=1",
        "--sizes=4,x",
        "--sizes=,",
        "--horizons=121",
        "--spreads=nan",
        "--online-limit=0",
        "--draws=1",
    ],
)
def test_a_bad_option_is_named_before_anything_is_written(tmp_path, inputs, option):
    outcome = study(tmp_path / "new", inputs, option)
    assert outcome.exit_code == 2
    assert option.partition("=")[0] in outcome.stderr
    assert not (tmp_path / "new").exists()


def test_without_scip_the_study_says_what_to_install(tmp_path, inputs, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert "-m pip install 'pyscipopt" in study(tmp_path, inputs).stderr


def test_gurobi_is_taken_where_its_licence_allows_and_its_times_are_not_kept(tmp_path, inputs):
    assert study(tmp_path, inputs, "--only", "solver", "--only", "gap", solver=None).exit_code == 0
    solver = figures(tmp_path, "solver")
    assert solver["Full subset, Gurobi"]["certified_pct"] == 100
    assert solver["Prefix, search"]["speedup_p50"] is None
    for path in (tmp_path / "jobs").glob("*.*.json"):
        assert path.read_text().count('"ms": ') == path.read_text().count('"ms": null') > 0
        assert "step_ms" not in path.read_text()


def test_an_interrupted_study_resumes(tmp_path, inputs):
    options = [*inputs, "--only", "monte-carlo", "--draws", "10", "--steps", "30", "--solver", "scip"]
    command = [sys.executable, "-m", "controller", "study", str(tmp_path), *options, "--jobs", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not written(tmp_path) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert "the same command resumes" in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    kept = written(tmp_path)
    assert 0 < len(kept) < 20

    assert study(tmp_path, options).exit_code == 0
    assert len(written(tmp_path)) == 20
    assert kept.items() <= written(tmp_path).items()


def test_a_cluster_gives_the_same_figures(tmp_path, inputs, finished):
    from distributed import LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        outcome = study(
            tmp_path, inputs, "--only", "gap", "--only", "loop", "--cluster", cluster.scheduler_address
        )
    assert outcome.exit_code == 0, outcome.output
    for key in ("gap", "loop"):
        assert figures(tmp_path, key) == figures(finished[0], key)


def test_a_cluster_that_does_not_answer_is_bad_input(tmp_path, inputs):
    outcome = study(tmp_path, inputs, "--cluster", "nonsense://127.0.0.1:1")
    assert outcome.exit_code == 2
    assert "no Dask scheduler answers" in outcome.stderr


def test_any_key_is_swept_and_its_energy_reported(tmp_path, inputs):
    swept = ["--sweep", "pack.switch_ohm=0.002,0,0.001", "--sweep", "control.ranking.kind=weighted,steady"]
    assert study(tmp_path, inputs, *swept, "--set", "pack.ambient_c=30").exit_code == 0
    ohms = figures(tmp_path, "pack.switch_ohm")
    assert ohms["0"]["switch_loss_wh"] == 0
    assert ohms["0.002"]["switch_loss_wh"] == pytest.approx(2 * ohms["0.001"]["switch_loss_wh"], rel=0.05)
    assert ohms["0"]["out_wh"] == pytest.approx(90 / 3600, rel=0.02)
    assert list(figures(tmp_path, "control.ranking.kind")) == ["weighted", "steady"]
    result = read_result(tmp_path)
    assert len(result.tables) == 2
    assert [figure.series[0].x for figure in result.figures] == [[0, 0.001, 0.002]]


@pytest.mark.parametrize(
    ("swept", "cause"),
    [
        ("pack.switch_ohm", "give a key and"),
        ("pack.ohm=1,2", "pack.ohm"),
        ("pack.switch_ohm=0,-1", "switch_ohm"),
    ],
)
def test_a_bad_sweep_is_named_before_anything_is_written(tmp_path, inputs, swept, cause):
    outcome = study(tmp_path / "new", inputs, "--sweep", swept)
    assert outcome.exit_code == 2
    assert "--sweep" in outcome.stderr
    assert cause in outcome.stderr
    assert not (tmp_path / "new").exists()


def test_the_size_sweep_repeats_the_cells_that_were_given():
    config = load_sim_config()
    given = at_rest(config, np.linspace(0.3, 0.6, 20), np.linspace(0.7, 0.9, 20))
    settings = replace(PRESETS["quick"], sizes=(10, 48))
    small, large = (
        job.work.args[0].cells for job in jobs_of("sweeps", settings, Case(config, given, np.ones(3), 3))[:2]
    )
    assert small.soc.tolist() == given.soc[:10].tolist()
    assert large.soh.tolist() == [*given.soh, *given.soh, *given.soh[:8]]
