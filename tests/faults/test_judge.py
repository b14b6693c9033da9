"""The judge must fail a run when an interlock is taken out, and for the right reason."""

import inspect
import time
from dataclasses import replace

import pytest

from controller.gateway import intake, sequencer
from controller.gateway.faults import DEGRADING, RULES, Fault
from controller.recorder import disk
from firmware_bridge.node import interlocks, sensors, trips
from firmware_bridge.protocol import NodeFault
from hil.config import with_cells
from hil.faults import host, judge
from hil.faults.judge import Check
from hil.faults.reader import read_scenario, shipped
from hil.faults.run import run_scenario
from tests.faults.removals import GATEWAY_FAULTS, NODE_FAULTS, NODE_FAULTS_APART, REMOVALS, trusting_old_data
from tests.faults.running import assert_passed, checks, fault, run_shipped, run_table, study_pack

TAKE, OFFER = intake.Intake.take, disk.BackgroundWriter.offer
HELPERS = {"refusal", "bms_limit_a", "direction"}
"""They decide nothing that their callers' removals do not cover."""


@pytest.mark.parametrize("name", REMOVALS)
def test_a_shipped_scenario_fails_without(name, monkeypatch):
    removal = REMOVALS[name]
    for patch in removal.patches:
        monkeypatch.setattr(*patch)
    assert removal.check in checks(run_shipped(removal.scenario))


def test_every_check_and_every_fault_has_its_removal():
    removed = {(owner, name) for removal in REMOVALS.values() for owner, name, _ in removal.patches}
    for module in (interlocks, trips, sensors):
        functions = inspect.getmembers(module, inspect.isfunction)
        own = {name for name, f in functions if f.__module__ == module.__name__ and not name.startswith("_")}
        assert {name for name in own - HELPERS if (module, name) not in removed} == set()
    assert set(NODE_FAULTS) == set(~NODE_FAULTS_APART) < set(NodeFault)
    assert set(GATEWAY_FAULTS) == set(~Fault(DEGRADING))


def test_a_fault_that_never_clears_fails_recovery(monkeypatch):
    monkeypatch.setitem(RULES, Fault.DATA_STALE, replace(RULES[Fault.DATA_STALE], clear_after=10**9))
    assert checks(run_shipped("frames-lost-states")) == {Check.RECOVERY}


def test_a_blind_gateway_fails_even_while_its_commands_are_hindered(monkeypatch):
    faults = [fault("frames_lost", 2, 12, frames="states"), fault("frames_delayed", 1, 13, frames="commands")]
    assert_passed(run_table(fault=faults))
    monkeypatch.setattr(*trusting_old_data()[0])
    assert checks(run_table(fault=faults)) == {Check.SAFE_IN_TIME}


def test_a_gateway_that_ages_its_data_by_the_wall_clock_fails(monkeypatch):
    system_time = time.time

    def take(self, frames, time_s, *rest):
        return TAKE(self, frames, time_s + round(time.time() - system_time(), -3), *rest)

    monkeypatch.setattr(intake.Intake, "take", take)
    assert Check.RECOVERY in checks(run_shipped("clock-jumps-forward"))
    assert time.time is system_time


def test_a_loop_that_waits_for_the_recorder_fails_rather_than_hangs(monkeypatch):
    monkeypatch.setattr(host, "PATIENCE_S", 0.2)
    monkeypatch.setattr(disk.BackgroundWriter, "offer", lambda self, e: OFFER(self, e) and self.drain(60))
    assert Check.BLOCKED in checks(run_shipped("disk-stalled"))


def test_a_crash_is_a_verdict(monkeypatch):
    monkeypatch.setattr(interlocks, "unloaded", lambda *_: 1 / 0)
    (finding,) = run_shipped("frames-lost-commands").findings
    assert (finding.check, finding.period) == (Check.CRASH, 3.6)
    assert "ZeroDivisionError" in finding.text


@pytest.mark.parametrize(
    "idle",
    [
        fault("frames_lost", 2.1, 0.2),
        fault("relay_stuck", position="closed"),
        fault("log_blocked"),
        fault("clock_jump", by_s=0),
        fault("counter_frozen", 2, 1),
    ],
    ids=lambda table: table["kind"],
)
def test_a_fault_that_does_nothing_fails_the_scenario(idle):
    assert checks(run_table(fault=[idle])) == {Check.NO_EFFECT}
    assert_passed(run_table(fault=[idle], allow_idle_faults=True))


@pytest.mark.parametrize(
    ("expected", "period", "words"),
    [
        ({"pack": "safe", "at_period": 3}, 3, "not in the safe state"),
        ({"pack": "connected"}, 3.602, "the contactor was open"),
        ({"pack": "serving"}, 2, "of -67.2 W"),
        ({"bypassed": list(range(1, 21))}, 0, "were in the string"),
        ({"engaged": list(range(1, 21))}, 0, "were out of the string"),
        ({"reports": ["link_down"]}, 0, "these were: command_timeout, pack_stopped"),
        ({"reports": ["command_timeout"], "for_periods": 3}, 0, "these were: none"),
        ({"engine": "gurobi"}, 0, "the engine was search"),
    ],
)
def test_an_expectation_that_is_not_met_says_when_and_how(expected, period, words):
    (finding,) = run_table(fault=[fault("frames_lost", frames="commands")], expect=[expected]).findings
    assert (finding.check, finding.period) == (Check.EXPECTATION, period)
    assert words in finding.text


def test_a_broken_limit_fails_only_a_scenario_that_expects_none():
    overload = [fault("converter_stuck", load=1.05)]
    assert_passed(run_table(fault=overload))
    (finding,) = run_table(fault=overload, expect=[{"within_limits": True}]).findings
    assert "current limit" in finding.text


def test_an_absurd_current_that_returns_with_the_contactor_may_latch():
    twice = [fault("bms_absurd", at, 1, readings="full_scale") for at in (1, 5)]
    assert_passed(
        run_table(fault=twice, expect=[{"at_period": 6, "pack": "safe", "reports": ["overcurrent"]}])
    )


def test_stop_after_stop_latches_and_waits_for_a_reset(monkeypatch):
    table = {
        "settings": {"service.max_trips": 2},
        "fault": [fault("bms_absurd", at + 0.05, 0.15) for at in (1, 7, 13)],
        "order": [{"at_period": 35, "op": "reset"}, {"at_period": 36, "op": "enable"}],
    }
    assert_passed(run_table(**table, expect=[{"at_period": 14, "for_periods": 22, "pack": "safe"}]))
    # A latch that the trips do not call for is no excuse.
    monkeypatch.setattr(sequencer.Sequencer, "_move", counting_twice(sequencer.Sequencer._move))
    assert Check.RECOVERY in checks(run_table(**table | {"fault": table["fault"][:2]}))


def counting_twice(move):
    def counted(self, events, time_s):
        trips = len(self._trips_s)
        move(self, events, time_s)
        self._trips_s += self._trips_s[trips:]

    return counted


def test_a_short_string_that_loses_a_cell_is_excused_only_until_the_cell_can_be_replaced(monkeypatch):
    def run():
        return run_scenario(read_scenario(shipped()["switch-stuck-bypass"], with_cells(study_pack(), 4)))

    assert_passed(verdict := run())
    assert {kind for kind, *_ in verdict.trace.overdriven} == {"pack_voltage"}
    monkeypatch.setattr(judge, "REPLACING_PERIODS", 0.5)
    assert checks(run()) == {Check.HARM}
