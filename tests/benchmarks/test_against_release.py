"""The gateway's whole step, and `simulate`, against the first release, in turns and in CPU time."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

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
    command = [sys.executable, "-P", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.Popen(command, cwd=tree, env=environment, stdin=PIPE, stdout=PIPE, text=True)


def cpu_s(tree, *arguments):
    """Of the whole process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with python(tree, *arguments) as process:
        process.communicate()
    assert process.returncode == 0
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def next_steps_ms(process):
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def wltc_in_turns(trees, cells):
    """For each tree, every step's time. Short turns put them through the same slow spells of the machine."""
    script, turns = Path(__file__).with_name("whole_step.py"), []
    with python(trees["release"], script, cells) as then, python(trees["now"], script, cells) as now:
        while all(turn := [next_steps_ms(then), next_steps_ms(now)]):
            turns.append(turn)
    assert turn == [[], []]
    return np.hstack(turns)


@pytest.fixture(scope="module")
def step_ms(trees):
    """The median over WLTC, each step counting with the least of its repeats."""
    medians = {}
    for cells in 20, 200:
        least_ms = np.min([wltc_in_turns(trees, cells) for _ in range(REPEATS)], axis=0)
        medians["release", cells], medians["now", cells] = np.median(least_ms, axis=1)
    return medians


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
    runs = [[cpu_s(tree, *command) for tree in trees.values()] for _ in range(REPEATS)]
    then, now = np.min(runs, axis=0)
    show(f"simulate, two cycles: {now:.2f} s against {then:.2f} s, {then / now:.1f} times faster")
    assert then / now >= 3
