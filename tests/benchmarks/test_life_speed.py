"""Ten years of three packs against one bypassed pack's year in the quick loop, on a household's load.

Life is made to end late, so that every pack runs all the years. Times are CPU seconds, workers included.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from hil.life.jobs import KINDS
from tests.life.cases import HOUSEHOLD, case_of, lived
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


def test_the_jumps_agree_with_a_year_of_every_step_and_do_ten_in_its_time(tmp_path, show):
    packrank("init", tmp_path, "--cell", "lfp", "--cells", 16, "--capacity-ah", 280, "--resistance-mohm", 0.4)
    config = tmp_path / "packrank.toml"
    life = ("life", "--config", config, "--demand", HOUSEHOLD, "--hold", "--jobs", 1, "--end", 0.4, "--json")
    lived(case_of(config, days=1), "bypass")  # so that nothing is left to compile

    first, one_s, one_mb = packrank(*life, "--years", 1)
    printed, ten_s, ten_mb = packrank(*life, "--years", 10)
    case, started_s = (
        case_of(config, HOUSEHOLD, period_s=60.0, days=365, every_step=True),
        time.process_time(),
    )
    stepped = lived(case, "bypass").checkups[-1]
    year_s = time.process_time() - started_s
    jumped = json.loads(first)["bypass"]
    soh_error = np.abs(np.subtract(jumped["soh"], stepped.soh)).max()
    energy_error = abs(1e3 * jumped["out_kwh"] / stepped.totals.out_wh - 1)
    show(
        f"{jumped['sampled_days']} days give SOH within {100 * soh_error:.3f} points, "
        f"and energy within {energy_error:.2%}"
    )

    show(
        f"ten years take {ten_s:.0f} s: {ten_s / year_s:.2f} of a year of every step, and "
        f"{ten_s / one_s:.1f} times one year; {ten_mb:.0f} MB against {one_mb:.0f} MB"
    )
    assert [json.loads(printed)[kind]["history"][-1]["years"] for kind in KINDS] == [10] * 3
    assert soh_error <= 0.003
    assert energy_error <= 0.01
    assert ten_s <= year_s
    assert ten_s <= 10 * one_s
    assert ten_mb <= 1.03 * one_mb
