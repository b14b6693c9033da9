"""No single fault does harm in any phase, and the manual's table of them is what the sweep finds."""

import re
from pathlib import Path

import pytest

from firmware_bridge.config.bridge import INPUT_ROLES
from firmware_bridge.config.loader import override
from firmware_bridge.node.phases import Phase
from hil.faults import sweep
from hil.faults.judge import Check
from hil.faults.kinds.sensors import SENSORS
from tests.faults.running import assert_passed, checks, run_table, study_pack

MANUAL = (Path(__file__).parents[2] / "docs" / "guides" / "hardware.md").read_text()
TABLE = MANUAL.partition("| Failure | Detection | Reaction | On charge |\n")[2].partition("\n\n")[0]
ROWS = re.findall(r"^\| (.*) \| (.*) \| (.*) \| (.*) \|$", TABLE, re.M)[1:]
FAILURES = sweep.failures(study_pack())
PARTS = {failure.part for failure in FAILURES}
SHARE = 5


def name(failure):
    return f"{failure.part} {failure.how}"


def in_the_manual():
    """For each failure, how it ends under discharge and under charge."""
    for names, detection, reaction, on_charge in ROWS:
        part = max((part for part in PARTS if names.startswith(f"{part} ")), key=len)
        for how in names.removeprefix(f"{part} ").split(", "):
            ending = detection, reaction
            yield (
                f"{part} {how}",
                (ending, ending if on_charge == "the same" else tuple(on_charge.split("; "))),
            )


@pytest.mark.parametrize("failure", FAILURES, ids=name)
def test_no_failure_does_harm_and_each_ends_as_the_manual_says(failure, request):
    """`make test` takes turns: it runs each failure connected one way, and in a fifth of the other phases."""
    turn, runs = FAILURES.index(failure), list(sweep.runs(failure, study_pack()))
    connected = [run for run in runs if run.when == "connected"]
    others = [run for run in runs if run.when != "connected" and "soc" not in run.table]
    if not request.config.getoption("full"):
        connected, others = connected[turn % 2 :: 2], others[turn % SHARE :: SHARE]
    for run in connected + others:
        assert_passed(verdict := run_table(**run.table))
        assert verdict.effects[0].began
        if run.when == "connected":
            assert (verdict.trace.periods[0].hardware.current_a < 0) == run.charging
            assert sweep.ending(run, verdict) == dict(in_the_manual())[name(failure)][run.charging]


def test_the_manual_s_table_is_laid_out_as_the_command_prints_it():
    stated = dict(in_the_manual())
    runs = [run for each in FAILURES for run in sweep.runs(each, study_pack()) if run.when == "connected"]
    assert sweep.outcomes([(run, stated[name(run.failure)][run.charging]) for run in runs]) == ROWS


@pytest.mark.parametrize(
    "failure",
    [
        pytest.param(
            each, id=name(each), marks=() if each.how in ("frozen", "creeping") else pytest.mark.full
        )
        for each in FAILURES
        if each.slow
    ],
)
def test_no_failure_takes_a_cell_past_empty_or_full(failure):
    for run in sweep.runs(failure, study_pack()):
        if "soc" in run.table:
            assert_passed(verdict := run_table(**run.table))
            assert any(hold.hardware.current_a for hold in verdict.trace.holds)


def test_the_sweep_covers_every_line_sensor_phase_and_direction():
    faults = [failure.fault for failure in FAILURES]
    stuck = {(fault["line"], fault["reads"]) for fault in faults if "line" in fault}
    assert stuck == {(line, reads) for line in INPUT_ROLES for reads in ("active", "inactive")}
    kinds = ("frozen", "offset", "reversed", "dead", "noisy")
    sensed = {(fault["kind"], fault.get("sensor")) for fault in faults}
    assert sensed >= {(f"sensor_{kind}", sensor) for kind in kinds for sensor in SENSORS}
    each_way = {(phase.name.lower(), charging) for phase in Phase for charging in (False, True)}
    for failure in FAILURES:
        tables = [run.table for run in sweep.runs(failure, study_pack()) if "soc" not in run.table]
        assert {(t["fault"][0].get("in_phase", "connected"), t["load"][1] < 0) for t in tables} == each_way


def test_the_sweep_shows_what_a_rig_with_less_feedback_cannot_survive():
    config = override(study_pack(), {"plant.unwired": ["contactor_feedback"]})
    failures = {(failure.part, failure.how): failure for failure in sweep.failures(config)}
    assert ("`contactor_feedback` stuck", "active") not in failures
    table = next(sweep.runs(failures["Contactor", "welded"], config)).table
    assert Check.EMPTY_STRING in checks(
        run_table(**table | {"settings": {"plant.unwired": ["contactor_feedback"]}})
    )
