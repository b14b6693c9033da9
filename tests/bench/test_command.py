import json
import subprocess
import sys

import can
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.config import STUDY_PACK
from hil.bench.result import read_result
from hil.bench.stopwatch import STAGES

SHORT = ["--steps", "20", "--ticks", "2", "--states", "1"]
EXTRAS = ("plotly", "jinja2", "pyscipopt", "distributed", "gpiod", "serial", "selenium", "pytest")


def bench(*arguments, engine="search"):
    return CliRunner().invoke(main, ["bench", *SHORT, "--engine", engine, *map(str, arguments)])


def config_with(folder, more, period_s=60.0):
    """The long period keeps the verdict from depending on this machine's load."""
    text = STUDY_PACK.read_text().replace("lfp-ocv.csv", str(STUDY_PACK.with_name("lfp-ocv.csv")))
    (folder / "pack.toml").write_text(text.replace("period_s = 1.0", f"period_s = {period_s}") + more)
    return folder / "pack.toml"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """From a process in which no extra can be imported."""
    folder = tmp_path_factory.mktemp("bench")
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS})); import controller.cli.root as r; r.main()"
    )
    arguments = ["bench", *SHORT, "--engine", "search", "--config", config_with(folder, ""), "--json"]
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, check=True)
    (folder / "saved.json").write_bytes(done.stdout)
    return folder / "saved.json"


def test_the_gateway_install_alone_gives_every_figure(saved):
    result = read_result(saved)
    steps = {name: workload.steps for name, workload in result.workloads.items()}
    assert steps.items() >= {"wltc": 20, "paced": 2, "hard": 5, "near_empty": 1, "infeasible": 1}.items()
    for workload in result.workloads.values():
        assert tuple(workload.stages_ms) == STAGES
        assert workload.total_ms.max >= max(stage.max for stage in workload.stages_ms.values())
        assert workload.tail_ms[0][0] == workload.total_ms.max
    slowest_ms = max(workload.total_ms.max for workload in result.workloads.values())
    assert result.verdict.worst_ms == pytest.approx(slowest_ms + result.jitter_ms.max + 5 * 0.27, abs=1e-3)
    assert result.memory_mb > 10
    assert result.notice is None


def test_the_configured_bus_is_judged_but_never_opened(tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(can, "Bus", lambda *args, **options: opened.append(options))
    bus = f'\n[bus]\ninterface = "slcan"\nchannel = "{tmp_path}/adapter"\nbitrate = 10000\n'
    result = bench("--config", config_with(tmp_path, bus, period_s=0.1))
    assert not opened
    assert result.exit_code == 1
    assert "The period of 0.1 s is missed" in result.stdout
    assert "688.5 % of 10 kbit/s; 51 frames a period" in result.stdout


def test_a_comparison_gives_ratios_and_says_what_else_changed(saved, tmp_path):
    before = json.loads(saved.read_text())
    before["machine"] = "an older \x1b[2Jboard"
    (tmp_path / "run.json").write_text(json.dumps(before))
    arguments = ["--config", saved.with_name("pack.toml"), "--compare", tmp_path / "run.json"]
    assert "Not the same: machine was an older \\x1b[2Jboard" in bench(*arguments).stdout

    printed = json.loads(bench(*arguments, "--json", "--output", tmp_path / "run.json").stdout)
    new_ms, old_ms = (run["workloads"]["wltc"]["total_ms"]["p50"] for run in (printed, before))
    assert printed["comparison"]["tables"][0]["rows"][0]["values"][0] == pytest.approx(new_ms / old_ms)
    assert read_result(tmp_path / "run.json").workloads["wltc"].total_ms.p50 == new_ms


def test_gurobis_timings_come_with_the_licence_notice(tmp_path):
    result = bench("--config", STUDY_PACK, "--output", tmp_path / "run.json", engine="gurobi")
    assert "trial licence forbids publishing" in result.stdout
    saved = read_result(tmp_path / "run.json")
    assert saved.workloads["wltc"].engines["gurobi"] > 0
    assert saved.notice
    assert saved.worker_memory_mb


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2 needs a newer packrank"),
        (lambda text: text.replace('"jitter_ms"', '"other"'), "'jitter_ms': Field required"),
        (lambda text: text[:500], "Invalid JSON"),
        (lambda text: "[]", "no result of `packrank bench`"),
    ],
)
def test_a_saved_run_that_cannot_be_read_is_refused(saved, tmp_path, spoil, cause):
    (tmp_path / "run.json").write_text(spoil(saved.read_text()))
    result = bench("--compare", tmp_path / "run.json")
    assert result.exit_code == 2
    assert cause in result.stderr


def test_the_output_never_replaces_another_file(tmp_path):
    config = config_with(tmp_path, "")
    before = config.read_text()
    assert bench("--output", config).exit_code == 2
    assert config.read_text() == before


def test_a_pack_that_cannot_run_gets_no_verdict(tmp_path):
    config = config_with(tmp_path, "")
    config.write_text(config.read_text().replace("[44.8, 72.0]", "[71.0, 72.0]"))
    result = bench("--config", config)
    assert result.exit_code == 2
    assert "cannot run" in result.stderr
