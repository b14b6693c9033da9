"""Faults and the state machine, a condition at a time."""

from types import SimpleNamespace

import pytest

from controller.gateway import Disable, Enable, Exclude, Fault, Mode, Reset, Start
from controller.gateway.faults import DEGRADING, RULES, Debouncer, Reaction, faults_that, flag_names
from controller.gateway.intake import News
from controller.gateway.sequencer import Sequencer
from firmware_bridge.protocol import NodeFault, NodeMode
from tests.gateway.harness import small_config

CONFIG = small_config(
    {"service.max_trips": 1, "service.trip_window_s": 10.0, "service.connect_timeout_s": 5.0}
)
EVERY = int(Fault(sum(Fault)))


class Driven:
    def __init__(self, **start):
        self.sequencer = Sequencer(CONFIG, Start(**start))

    def __call__(self, time_s=0.0, mode=NodeMode.CONNECTED, faults=0, fresh=True, link_up=True, **seen):
        news = {
            "usable": True,
            "implausible": False,
            "wrong_cell_count": False,
            "other_controller": False,
        } | seen
        pack = None if mode is None else SimpleNamespace(mode=mode, faults=NodeFault(faults))
        self.sequencer.judge_inputs(News(fresh=fresh, request=None, **news), pack, link_up, False, time_s)
        return self.sequencer.mode, self.sequencer.faults


def test_faults_are_named_and_grouped():
    assert faults_that(Reaction.DEGRADE) == DEGRADING == Fault.FALLBACK | Fault.RELAXED_PLAN | Fault.CELLS_OUT
    flag_names.cache_clear()
    assert flag_names(Fault.NO_PLAN | Fault.LINK_DOWN) == ("link_down", "no_plan")


@pytest.mark.parametrize("fault", Fault)
def test_a_fault_sets_and_clears_after_its_steps_in_a_row(fault):
    rule, debouncer = RULES[fault], Debouncer()

    def active_after(seen, steps, **how):
        for _ in range(steps):
            debouncer.update(seen, EVERY, **how)
        return debouncer.active

    for _ in range(2):
        assert not active_after(fault, rule.set_after - 1) | active_after(0, 1)
    assert active_after(fault, rule.set_after) == fault
    if rule.reaction is Reaction.LATCH:
        assert active_after(0, 9) == fault
    assert active_after(0, rule.clear_after - 1, resetting=True) == fault
    assert not active_after(0, 1, resetting=True)


def test_faults_are_debounced_apart_and_only_where_they_are_judged():
    debouncer = Debouncer(Fault.PACK_LATCHED)
    both = Fault.LINK_DOWN | Fault.LOAD_OVERRUN
    debouncer.update(both | Fault.NO_PLAN, EVERY & ~Fault.NO_PLAN)
    debouncer.update(0, Fault.NO_PLAN)
    restored = Debouncer()
    restored.restore(debouncer.snapshot())
    restored.update(both, EVERY)
    assert restored.active == both | Fault.PACK_LATCHED


def test_only_latches_survive_a_restart():
    step = Driven(latched=Fault.REPEATED_TRIPS | Fault.LINK_DOWN)
    assert step.sequencer.faults == Fault.REPEATED_TRIPS
    assert step.sequencer.resetting_node is False


def test_listening_starts_again_while_the_link_is_down_and_nothing_is_overdue_meanwhile():
    step, spoke = Driven(), []
    for link_up in (True, True, False, True, True, True):
        assert step(mode=None, fresh=False, usable=False, link_up=link_up) == (Mode.STARTING, Fault.NONE)
        spoke.append(step.sequencer.speaking)
    assert spoke == [False] * 5 + [True]
    assert Driven()(faults=NodeFault.COMMAND_TIMEOUT)[1] == Fault.NONE


@pytest.mark.parametrize(
    ("seen", "fault"),
    [
        ({"faults": NodeFault.BMS_ALARM}, Fault.PACK_STOPPED),
        ({"mode": NodeMode.STOPPING}, Fault.PACK_STOPPED),
        ({"mode": None}, Fault.PACK_STOPPED),
        ({"faults": NodeFault.OVERCURRENT}, Fault.PACK_LATCHED),
        ({"faults": NodeFault.CURRENT_REFUSED}, Fault.NONE),
    ],
)
def test_what_the_node_reports_becomes_a_fault(seen, fault):
    assert Driven(enabled=True, connected=True)(**seen)[1] == fault


def test_connecting_needs_a_fresh_report_of_a_safe_pack_and_no_fault():
    step = Driven(connected=True)
    assert step()[0] is Mode.STANDBY
    step.sequencer.obey(Enable())
    assert step(mode=NodeMode.SAFE, fresh=False)[0] is Mode.STANDBY
    assert step(mode=NodeMode.STOPPING)[0] is Mode.STANDBY
    assert step(mode=NodeMode.SAFE, faults=NodeFault.BMS_ALARM)[0] is Mode.STANDBY
    assert step(100.0, NodeMode.SAFE)[0] is Mode.PRECHARGE
    assert step(105.0, NodeMode.PRECHARGE) == (Mode.PRECHARGE, Fault.NONE)
    assert step(106.0, fresh=False) == (Mode.PRECHARGE, Fault.NONE)
    assert step(105.1, NodeMode.PRECHARGE) == (Mode.STANDBY, Fault.CONNECT_TIMEOUT)


def test_a_reset_is_sent_twice_and_waits_six_steps_for_the_node():
    def after_waiting(steps):
        step = Driven(connected=True)
        step(faults=NodeFault.OVERCURRENT)
        step.sequencer.obey(Reset())
        sent = [step(faults=NodeFault.OVERCURRENT) and step.sequencer.resetting_node for _ in range(steps)]
        assert sent == [True, True] + [False] * (steps - 2)
        return step()[0]

    assert [after_waiting(5), after_waiting(6)] == [Mode.STANDBY, Mode.FAULT]


def test_a_latch_from_before_the_start_waits_for_a_reset():
    assert Driven(connected=True, latched=Fault.PACK_LATCHED)()[0] is Mode.FAULT


def test_orders_that_withdraw_the_permission_say_so():
    sequencer = Driven(enabled=True, excluded=frozenset({1})).sequencer
    assert [sequencer.obey(order) for order in (Reset(), Enable(), Exclude(frozenset({2})))] == [False] * 3
    assert (sequencer.enabled, sequencer.excluded) == (True, {1, 2})
    assert sequencer.obey(Disable())
    assert sequencer.enabled is False


@pytest.mark.parametrize(("second_s", "latches"), [(109.9, True), (110.0, False)])
def test_stops_for_faults_count_within_the_window_whichever_half_of_the_step_finds_them(second_s, latches):
    step = Driven(enabled=True, connected=True)
    step(100.0)
    step.sequencer.judge_plan(Fault.NO_PLAN, 100.0)
    step(101.0, NodeMode.SAFE)
    step(102.0)
    step.sequencer.judge_plan(Fault.NONE, 102.0)
    step(second_s, faults=NodeFault.BMS_ALARM)
    assert (step(111.0, NodeMode.SAFE)[0] is Mode.FAULT) == latches


def test_a_disable_or_an_attempt_with_no_plan_is_no_stop():
    step = Driven(enabled=True, connected=True)
    for _ in range(3):
        step.sequencer.obey(Disable())
        step()
        step.sequencer.obey(Enable())
        assert step(mode=NodeMode.SAFE)[0] is Mode.PRECHARGE
        step.sequencer.judge_plan(Fault.NO_PLAN, 0.0)
        assert step(mode=NodeMode.SAFE)[0] is Mode.PRECHARGE
    assert step.sequencer.snapshot()["trips_s"] == []


def test_the_plans_faults_end_with_the_connection():
    step = Driven(enabled=True, connected=True)
    step.sequencer.judge_plan(Fault.FALLBACK, 0.0)
    assert step() == (Mode.DEGRADED, Fault.FALLBACK)
    step.sequencer.obey(Disable())
    assert step() == (Mode.STANDBY, Fault.NONE)


def test_only_a_pack_that_is_connecting_can_time_out():
    step = Driven(enabled=True, connected=True)
    step.sequencer = Sequencer(small_config({"service.connect_timeout_s": 0.5}), Start(True, True))
    assert step(9.0) == (Mode.RUNNING, Fault.NONE)
