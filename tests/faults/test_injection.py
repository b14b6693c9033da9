"""Each fault must reach the code under test. These look from that code's side."""

import os
from contextlib import contextmanager
from itertools import pairwise

import pytest

from controller.recorder import read_steps
from controller.recorder.replay import replay
from hil.faults import run
from hil.faults.kinds.processes import LICENCE_VARIABLE
from tests.faults.running import assert_passed, fault, run_shipped, run_table


@pytest.fixture
def seen(monkeypatch):
    """What the bench held just before it was taken down."""
    found, open_bench = {}, run.open_bench

    def note_telemetry(bench):
        if bench.service.loop and bench.service.loop.desk.telemetry:
            found.update(bench.service.loop.desk.telemetry)

    @contextmanager
    def looking(*arguments):
        with open_bench(*arguments) as bench:
            bench.period_watchers.append(lambda: note_telemetry(bench))
            yield bench
            found["rejected"] = bench.pack.node.rejected
            if bench.service.recording.exists():
                found["replay"] = replay(bench.service.recording)
                found["dates_s"] = [step.wall_time_s for step in read_steps(bench.service.recording)]

    monkeypatch.setattr(run, "open_bench", looking)
    return found


@pytest.mark.parametrize(
    ("name", "rejections"),
    [
        ("frames-repeated", {"repeat", "stale"}),
        ("frames-corrupted", {"crc", "length"}),
        ("frames-lost-some", {"incomplete"}),
        ("frames-delayed", {"stale"}),
        ("counter-frozen-commands", {"stale"}),
        ("send-queue-full", {"incomplete"}),
    ],
)
def test_the_node_had_to_reject_frames(seen, name, rejections):
    assert_passed(run_shipped(name))
    assert rejections <= set(seen["rejected"])


@pytest.mark.parametrize(
    ("name", "count", "least"),
    [
        ("foreign-flood", "foreign", 17_000),
        ("error-frames", "error_frames", 600),
        ("send-queue-full", "queue_full", 10),
        ("bus-off", "error_frames", 201),
        ("adapter-unplugged", "opens", 2),
        ("link-down-at-start", "opens", 5),
    ],
)
def test_the_link_counted_the_trouble(seen, name, count, least):
    assert_passed(run_shipped(name))
    assert seen["link"][count] >= least


def test_a_kill_in_mid_command_leaves_that_command_unfinished():
    commands = run_shipped("controller-sigkill-mid-command").trace.commands
    (cut,) = (sent for sent in commands if sent.arrived_s is None)
    assert cut.command.connect
    assert {sent.command.sender for sent in commands} == {1, 2}


def test_a_hung_loop_misses_its_ticks(seen):
    run_shipped("controller-hung")
    assert seen["missed_ticks"] == 7


def test_a_full_disk_leaves_a_gap_and_then_a_new_segment(seen):
    run_shipped("disk-full")
    assert (seen["replay"].segments, len(seen["replay"].cut)) == (2, 1)
    assert seen["replay"].dropped_steps >= 14


def test_a_stalled_disk_loses_nothing(seen):
    run_shipped("disk-stalled")
    assert (seen["replay"].dropped_steps, seen["replay"].steps) == (0, seen["step"] + 2)


def test_the_recording_shows_the_clock_jump(seen):
    run_shipped("clock-jumps-back")
    dates_s = seen["dates_s"]
    assert {round(after - before) for before, after in pairwise(dates_s)} == {1, -3599}


def test_a_licence_that_breaks_later_is_met_by_the_next_worker(seen):
    before = dict(os.environ)
    expected = {"at_period": 2, "pack": "serving", "engine": "search"}
    verdict = run_table(
        fault=[fault("licence_unusable", 1, 6), fault("worker_killed", 2, 2)], expect=[expected]
    )
    if verdict.skipped:
        pytest.skip(verdict.skipped)
    assert_passed(verdict)
    assert os.environ.get(LICENCE_VARIABLE) == before.get(LICENCE_VARIABLE)


def test_a_worker_scenario_is_skipped_where_gurobi_is_unusable(monkeypatch, tmp_path):
    (tmp_path / "gurobi.lic").write_text("nothing\n")
    monkeypatch.setenv(LICENCE_VARIABLE, str(tmp_path / "gurobi.lic"))
    assert run_shipped("worker-killed").result == "skip"


def test_a_bms_goes_on_giving_its_limits_after_it_has_lowered_them():
    assert_passed(run_table(settings={"plant.hardware": "lagging"}, version=2, fault=[fault("bms_limit")]))
