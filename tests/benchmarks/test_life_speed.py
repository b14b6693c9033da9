"""Ten years of three packs against one year of every step, and against one year of the three.

Life is made to end late, so that every pack runs all the years. Times are CPU seconds, workers included.
"""

import json
import os
import subprocess
import sys

import pytest

from tests.life.cases import HOUSEHOLD
from tests.needs import needs_shared

pytestmark = [pytest.mark.full, needs_shared("field/household-year.csv")]


def packrank(*arguments):
    """What it printed, its CPU time, and the peak memory of its largest process in MB."""
    command = [sys.executable, "-m", "controller", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def test_ten_years_take_no_longer_than_one_year_of_every_step(tmp_path, show):
    packrank("init", tmp_path, "--cell", "lfp", "--cells", 16, "--capacity-ah", 280, "--resistance-mohm", 0.4)
    shared = ("--config", tmp_path / "packrank.toml", "--demand", HOUSEHOLD, "--hold", "--soc", 0.5, "--json")
    shared += ("--set=control.period_s=60", "--set=plant.hide_state=true", "--set=control.engine=search")
    packrank("simulate", *shared, "--quick", "--steps", 1)  # so that nothing is left to compile

    _, year_s, _ = packrank("simulate", *shared, "--quick")
    _, one_s, one_mb = packrank("life", *shared, "--jobs", 1, "--end", 0.4, "--years", 1)
    printed, ten_s, ten_mb = packrank("life", *shared, "--jobs", 1, "--end", 0.4, "--years", 10)
    show(
        f"ten years take {ten_s:.0f} s: {ten_s / year_s:.2f} of a year of every step, and "
        f"{ten_s / one_s:.1f} times one year; {ten_mb:.0f} MB against {one_mb:.0f} MB"
    )
    assert [
        json.loads(printed)[kind]["history"][-1]["years"] for kind in ("bypass", "fixed", "balanced")
    ] == [10] * 3
    assert ten_s <= year_s
    assert ten_s <= 10 * one_s
    assert ten_mb <= 1.03 * one_mb
