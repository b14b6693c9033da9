"""The gateway's whole step, and `simulate`, against the first release, in turns and in CPU time."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.compiled.units import PACKAGES

RELEASE = "7c1172b"
CHECKOUT = Path(__file__).parents[2]
REPEATS = 5


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    release = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history does not reach {RELEASE}")
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    folders = [release, *(CHECKOUT / package for package in (*PACKAGES, "packrank"))]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *folders], check=True)
    return {"release": release, "now": CHECKOUT}


def python(tree, *arguments):
    """Its output, and the CPU time of its whole process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-P", *map(str, arguments)]
    done = subprocess.run(command, cwd=tree, env=environment, stdout=subprocess.PIPE, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return done.stdout, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


@pytest.fixture(scope="module")
def step_ms(trees):
    """The median over WLTC, each step counting with the least of its repeats."""
    runs = {(name, cells): [] for cells in (20, 200) for name in trees}
    for name, cells in list(runs) * REPEATS:
        output, _ = python(trees[name], Path(__file__).with_name("whole_step.py"), cells)
        runs[name, cells].append(json.loads(output))
    return {case: float(np.median(np.min(times, axis=0))) for case, times in runs.items()}


@pytest.mark.parametrize("cells", [20, 200])
def test_the_whole_step_is_five_times_faster(step_ms, show, cells):
    then, now = step_ms["release", cells], step_ms["now", cells]
    show(f"whole step, {cells} cells: {now:.3f} ms against {then:.3f} ms, {then / now:.1f} times faster")
    assert then / now >= 5


def test_ten_times_the_cells_costs_at_most_ten_times_as_much(step_ms, show):
    ratio = step_ms["now", 200] / step_ms["now", 20]
    show(f"whole step: 200 cells take {ratio:.1f} times as long as 20")
    assert ratio <= 10


def test_simulate_is_three_times_faster(trees, show):
    command = ("-m", "controller", "simulate", "--engine", "search", "--cycles", 2, "--json")
    runs = [[python(tree, *command)[1] for tree in trees.values()] for _ in range(REPEATS)]
    then, now = np.min(runs, axis=0)
    show(f"simulate, two cycles: {now:.2f} s against {then:.2f} s, {then / now:.1f} times faster")
    assert then / now >= 3
