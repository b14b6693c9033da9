"""A household's year at 60 s with SOC estimated: the quick loop against 5401547, and against the CAN loop.

Without `--full`, one week of each season stands for the year. The three run side by side, so that they meet
the same machine, and each is timed in CPU seconds, start-up included.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.needs import SHARED, needs_shared
from tests.released.release import ROOT, SECOND, unpack

PACKS = ROOT / "tests" / "data" / "field" / "packs"
YEAR = "field/household-year.csv"
WEEK_ROWS = 7 * 48
SENSORS = "\n[plant]\nhide_state = true\nvoltage_noise_v = 0.001\n"

pytestmark = needs_shared(YEAR)


def start(tree, *arguments):
    command = [sys.executable, "-P", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def finish(process):
    """What it printed, and its CPU time."""
    with process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return output, usage.ru_utime + usage.ru_stime


def compiled_release(folder):
    """Its builds are named by their source's hash, and are kept from one run to the next."""
    tree, builds = unpack(SECOND, folder).root, ROOT / "build" / f"compiled-{SECOND}"
    builds.mkdir(parents=True, exist_ok=True)
    (tree / "build").mkdir()
    (tree / "build" / "compiled").symlink_to(builds)
    for each in tree, ROOT:
        finish(start(each, "-c", "import firmware_bridge.compiled as c; assert c.is_compiled()"))
        finish(start(each, "-m", "controller", "simulate", "--engine", "search", "--steps", 1))
    return tree


def demand_file(folder, whole):
    if whole:
        return SHARED / YEAR
    header, *rows = (SHARED / YEAR).read_text().splitlines()
    weeks = [row for week in (2, 15, 28, 41) for row in rows[week * WEEK_ROWS :][:WEEK_ROWS]]
    lines = [f"{time.split(',')[0]},{row.split(',')[1]}" for time, row in zip(rows, weeks, strict=False)]
    (path := folder / "weeks.csv").write_text("\n".join([header, *lines]))
    return path


@pytest.fixture(scope="module")
def runs(request, tmp_path_factory):
    """The summary and the CPU time of the quick loop, of the release, and of the loop over CAN."""
    tmp_path = tmp_path_factory.mktemp("household")
    release = compiled_release(tmp_path / "release")
    shutil.copy(PACKS / "cell.toml", tmp_path)
    (config := tmp_path / "pack.toml").write_text((PACKS / "slow.toml").read_text() + SENSORS)
    demand = demand_file(tmp_path, request.config.getoption("full"))
    simulate = ("-m", "controller", "simulate", "--config", config, "--demand", demand, "--hold", "--json")
    simulate += ("--initial", PACKS / "used-cells.csv", "--soc", 0.5)

    started = [start(ROOT, *simulate, "--quick"), start(release, *simulate), start(ROOT, *simulate)]
    return [(json.loads(output), cpu_s) for output, cpu_s in map(finish, started)]


def test_the_quick_loop_gives_the_energy_of_the_loop_over_can(runs, show):
    (quick, _), _, (can, _) = runs
    error = max(abs(quick["energy"][way] / can["energy"][way] - 1) for way in ("out_wh", "in_wh"))
    show(f"{quick['steps']:,} steps: the quick loop's energy is within {error:.3%} of the CAN loop's")
    assert (quick["violations"], can["violations"]) == ({}, {})
    assert error <= 0.005


@pytest.mark.parametrize(
    "times",
    [
        2,
        pytest.param(
            5, marks=pytest.mark.xfail(reason="the controller and estimator alone take over a fifth")
        ),
    ],
)
def test_the_quick_loop_is_faster_than_the_release(runs, show, times):
    quick_s, then_s, can_s = (cpu_s for _, cpu_s in runs)
    show(f"quick {quick_s:.1f} s, {SECOND} {then_s:.1f} s, over CAN {can_s:.1f} s")
    show(f"{then_s / quick_s:.2f} times faster than {SECOND}")
    assert then_s / quick_s >= times
