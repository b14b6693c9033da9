"""No single fault does harm in any phase, and the manual's table of them is what the sweep finds."""

import re
from itertools import groupby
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
TABLE = MANUAL.partition("| Failure | Detection | Reaction |\n")[2].partition("\n\n")[0]
ROWS = re.findall(r"^\| (.*) \| (.*) \| (.*) \|$", TABLE, re.M)[1:]
FAILURES = sweep.failures(study_pack())
PARTS = {part: list(failures) for part, failures in groupby(FAILURES, lambda failure: failure.part)}


@pytest.mark.parametrize("part", PARTS)
def test_no_failure_does_harm_and_each_ends_as_the_manual_says(part, request):
    """`make test` begins each failure of a sensor or the converter in only a third of the other phases."""
    every = 1 if request.config.getoption("full") or len(PARTS[part]) == 2 else 3
    results = []
    for number, failure in enumerate(PARTS[part]):
        connected, *others = (table for table in sweep.runs(failure, study_pack()) if "soc" not in table)
        verdicts = [run_table(**table) for table in (connected, *others[number % every :: every])]
        for verdict in verdicts:
            assert_passed(verdict)
            assert verdict.effects[0].began
        results.append((failure, verdicts[0]))
    assert [tuple(row) for row in sweep.outcomes(results)] == [row for row in ROWS if part_of(row) == part]


def part_of(row):
    return max((part for part in PARTS if row[0].startswith(f"{part} ")), key=len)


@pytest.mark.parametrize("failure", [f for f in FAILURES if f.slow], ids=lambda f: f"{f.part} {f.how}")
def test_no_failure_takes_a_cell_past_empty_or_full(failure, request):
    if not request.config.getoption("full") and failure.how not in ("frozen", "creeping"):
        pytest.skip("`make test-full` runs the rest")
    for table in sweep.runs(failure, study_pack()):
        if "soc" in table:
            verdict = run_table(**table)
            assert_passed(verdict)
            assert any(hold.hardware.current_a for hold in verdict.trace.holds)


def test_the_sweep_covers_every_line_sensor_and_phase():
    faults = [failure.fault for failure in FAILURES]
    stuck = {(fault["line"], fault["reads"]) for fault in faults if "line" in fault}
    assert stuck == {(line, reads) for line in INPUT_ROLES for reads in ("active", "inactive")}
    kinds = ("frozen", "offset", "reversed", "dead", "noisy")
    sensed = {(fault["kind"], fault.get("sensor")) for fault in faults}
    assert sensed >= {(f"sensor_{kind}", sensor) for kind in kinds for sensor in SENSORS}
    phases = {
        table["fault"][0].get("in_phase", "connected") for table in sweep.runs(FAILURES[0], study_pack())
    }
    assert phases == {phase.name.lower() for phase in Phase}


def test_the_sweep_shows_what_a_rig_with_less_feedback_cannot_survive():
    config = override(study_pack(), {"plant.unwired": ["contactor_feedback"]})
    failures = {(failure.part, failure.how): failure for failure in sweep.failures(config)}
    assert ("`contactor_feedback` stuck", "active") not in failures
    table = next(sweep.runs(failures["Contactor", "welded"], config))
    assert Check.EMPTY_STRING in checks(
        run_table(**table | {"settings": {"plant.unwired": ["contactor_feedback"]}})
    )
