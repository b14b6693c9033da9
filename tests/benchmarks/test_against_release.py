"""The gateway's whole step, and `simulate`, against the releases, in turns and in CPU time."""

import json
import os
import resource
import subprocess
import sys
from functools import cache
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest

from firmware_bridge.compiled.units import PACKAGES
from tests.released.release import COMMITS, FIRST, SECOND, unpack

CHECKOUT = Path(__file__).parents[2]
REPEATS = 3


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    """The second release compiles its step when it is first imported."""
    trees = {commit: unpack(commit, tmp_path_factory.mktemp(commit)).root for commit in COMMITS}
    folders = [*trees.values(), *(CHECKOUT / package for package in (*PACKAGES, "packrank"))]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *folders], check=True)
    (trees[SECOND] / "build").symlink_to(CHECKOUT / "build")
    return trees | {"now": CHECKOUT}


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


def wltc_in_turns(trees, release, *case):
    """For each tree, every step's time. Short turns put them through the same slow spells of the machine."""
    script, turns = Path(__file__).with_name("whole_step.py"), []
    with python(trees[release], script, *case) as then, python(trees["now"], script, *case) as now:
        while all(turn := [next_steps_ms(then), next_steps_ms(now)]):
            turns.append(turn)
    assert turn == [[], []]
    return np.hstack(turns)


@pytest.fixture(scope="module")
def step_ms(trees):
    """A release's and today's median over WLTC, each step counting with the least of its repeats."""

    @cache
    def medians(release, cells, settings):
        least_ms = np.min([wltc_in_turns(trees, release, cells, settings) for _ in range(REPEATS)], axis=0)
        return np.median(least_ms, axis=1)

    return medians


@pytest.mark.parametrize("cells", [20, 200])
def test_the_whole_step_is_five_times_faster_than_the_first_releases(step_ms, show, cells):
    then, now = step_ms(FIRST, cells, "paper")
    show(f"whole step, {cells} cells: {now:.3f} ms against {then:.3f} ms, {then / now:.1f} times faster")
    assert then / now >= 5


@pytest.mark.parametrize("settings", ["paper", "init"])
@pytest.mark.parametrize("cells", [20, 200])
def test_the_whole_step_takes_no_longer_than_the_second_releases(step_ms, show, cells, settings):
    then, now = step_ms(SECOND, cells, settings)
    show(f"whole step, {cells} cells, {settings}: {now:.3f} ms against {then:.3f} ms, {now / then:.2f} times")
    assert now <= then


def test_ten_times_the_cells_costs_at_most_ten_times_as_much(step_ms, show):
    ratio = step_ms(SECOND, 200, "paper")[1] / step_ms(SECOND, 20, "paper")[1]
    show(f"whole step: 200 cells take {ratio:.1f} times as long as 20")
    assert ratio <= 10


def test_simulate_is_three_times_faster(trees, show):
    command = ("-m", "controller", "simulate", "--engine", "search", "--cycles", 2, "--json")
    runs = [[cpu_s(tree, *command) for tree in (trees[FIRST], CHECKOUT)] for _ in range(REPEATS)]
    then, now = np.min(runs, axis=0)
    show(f"simulate, two cycles: {now:.2f} s against {then:.2f} s, {then / now:.1f} times faster")
    assert then / now >= 3
