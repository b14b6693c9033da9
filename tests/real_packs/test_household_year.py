"""A home battery of retired cells through a real household's year. `make test` runs four days of it."""

import csv
from collections import Counter

import numpy as np
import pytest

from controller.gateway import Mode
from hil.fixed_string import open_fixed_string
from hil.inputs.cells import at_rest
from hil.inputs.demand import read_demand
from hil.sim import open_loop
from tests.needs import SHARED, needs_shared
from tests.real_packs.driving import field_pack

YEAR, RETIRED = SHARED / "field" / "household-year.csv", SHARED / "cells" / "retired-soh.csv"
pytestmark = needs_shared(YEAR, RETIRED)

DAY = 1440
HOME = field_pack(
    "home",
    {
        "control.period_s": 60.0,
        "control.count": "low_loss",
        "limits.temperature_c": [-20.0, 55.0],
        "limits.charge_temperature_c": [0.0, 45.0],
        "plant.voltage_noise_v": 0.002,
        "plant.current_noise_a": 0.2,
        "plant.temperature_noise_c": 0.2,
    },
)


def ambient_c(minute):
    """From −10 °C on the coldest night, at the start, to 35 °C on the hottest afternoon."""
    return (
        12.5 - 17.5 * np.cos(2 * np.pi * minute / (365 * DAY)) - 5 * np.cos(2 * np.pi * (minute / DAY - 0.15))
    )


def retired_soh():
    with RETIRED.open() as file:
        measured = [float(row["soh"]) for row in csv.DictReader(file) if row["chemistry"] == "lfp"]
    return np.random.default_rng(0).choice(measured, HOME.pack.cells, replace=False)


def live_through(minutes, soc, opened=open_loop):
    demand_w, tally = read_demand(YEAR, HOME), Counter()
    cells = at_rest(HOME, soc, retired_soh(), ambient_c(minutes[0]))
    with opened(HOME, cells, quick=len(minutes) > 7 * DAY) as loop:
        before = loop.step([0.0])
        for minute in minutes:
            if not minute % 10:
                loop.pack.set_ambient(ambient_c(minute))
            sample = loop.step([demand_w[minute]])
            now, status = sample.operation, sample.step.status
            story = (minute, sample.step.faults, sample.node_faults, sample.violations)
            assert sample.step.mode is Mode.RUNNING, story
            assert not sample.violations, story
            assert now.current_a >= 0 or sample.after.temperature_c[now.engaged].min() >= 0, story
            moved = np.count_nonzero(now.engaged != before.operation.engaged)
            tally["transitions"] += moved
            tally["transitions at rest"] += 0 if now.current_a else moved
            tally["kWh out" if now.power_w > 0 else "kWh in"] += abs(now.power_w) / 60_000
            if sample.request_w and not now.current_a:
                asked = "charge" if sample.request_w < 0 else "load"
                tally[f"minutes of {asked} stopped by {status.limited_by}"] += 1
            before = sample
    return tally


@pytest.mark.parametrize(
    ("day", "soc", "stop"),
    [(20, 0.3, "charge stopped by temperature"), (170, 0.9, "charge stopped by soc")],
    ids=["winter", "summer"],
)
def test_two_days_need_no_help(day, soc, stop):
    tally = live_through(range(day * DAY, (day + 2) * DAY), soc)
    assert tally["kWh out"] > 2
    assert tally[f"minutes of {stop}"] > 30
    assert tally["transitions at rest"] == 0


def test_the_whole_year_needs_no_help_and_gives_more_than_a_fixed_string(request):
    if not request.config.getoption("full"):
        pytest.skip("`make test-full` runs the whole year")
    minutes = range(len(read_demand(YEAR, HOME)))
    ours, fixed = live_through(minutes, 0.5), live_through(minutes, 0.5, open_fixed_string)
    for name in sorted(ours | fixed):
        print(f">> {name}: {ours[name]:,.0f}, against a fixed string's {fixed[name]:,.0f}")
    assert ours["transitions at rest"] == 0
    assert ours["kWh out"] > fixed["kWh out"]
