import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.gateway import Disable, Enable, Exclude, Fault, Inputs, Mode, Power, Reset, Source, Start
from firmware_bridge.protocol import (
    Command,
    CommandEncoder,
    Frame,
    PowerRequest,
    RequestEncoder,
    StatusAssembler,
    can_ids,
)
from tests.gateway.harness import CELLS, Wired, lose, running, small_config


def modes(steps):
    return [step.mode.value for step in steps]


def test_it_listens_then_commands_safe_then_precharges_with_no_current():
    wired = Wired()
    steps = wired.run(5, Power((30.0,), 10.0))
    assert modes(steps) == ["starting", "starting", "standby", "precharge", "running"]
    assert [step.frames for step in steps[:2]] == [[], []]
    assert not steps[2].command.connect
    assert (steps[3].command.connect, steps[3].command.current_a, steps[3].command.power_w) == (True, 0, 0)
    assert steps[3].decision.current_a == 0
    assert (steps[3].status.shortfall_w, steps[3].status.available_discharge_w) == (30.0, 0.0)
    assert steps[4].command.power_w == pytest.approx(30.0, rel=0.011)
    assert wired.rig.current_a > 0


def test_a_connected_pack_is_adopted_at_the_first_step():
    step = Wired(start=Start(enabled=True, connected=True)).step(Power((30.0,), 1.0))
    assert step.mode is Mode.RUNNING
    assert step.command.power_w == pytest.approx(30.0, rel=0.011)


def test_it_stays_in_standby_until_enabled_and_disable_forgets_the_request():
    wired = Wired(start=Start())
    assert wired.run(8)[-1].mode is Mode.STANDBY
    assert modes([wired.step(Enable()), wired.step(Power((30.0,), 99.0))]) == ["precharge", "running"]
    assert not wired.step(Disable()).command.connect
    assert wired.rig.safe
    wired.step(Enable())
    assert wired.until(Mode.RUNNING).request_w == 0


@pytest.mark.parametrize("spoil", [lose, lambda frames: frames[1:]], ids=["lost", "partial"])
def test_one_missing_set_is_ridden_through(spoil):
    wired = running()
    steps = [wired.step(inbound=spoil), wired.step(), wired.step(inbound=spoil), wired.step()]
    assert {(step.mode, step.faults) for step in steps} == {(Mode.RUNNING, Fault.NONE)}
    assert all(step.command.current_a > 0 for step in steps)


def test_riding_through_counts_the_charge_that_has_flowed():
    wired = running()
    before, ridden = wired.step(), wired.step(inbound=lose)
    assert before.decision.problem.state.soc.tolist() == before.pack.soc.tolist()
    drawn = before.command.engaged * before.command.current_a / (3600 * 3.0 * 0.98)
    assert ridden.decision.problem.state.soc == pytest.approx(before.pack.soc - drawn, abs=1e-12)


def test_two_missing_sets_make_the_pack_safe_and_it_reconnects_by_itself():
    wired = running()
    steps = wired.run(2, inbound=lose)
    assert modes(steps) == ["running", "standby"]
    assert steps[1].faults == Fault.DATA_STALE
    assert wired.rig.safe
    assert wired.until(Mode.RUNNING).command.current_a > 0


def test_a_frozen_counter_is_stale_data():
    wired = running()
    frozen = list(wired.bench.sent)
    assert wired.run(3, inbound=lambda _: frozen)[-1].faults == Fault.DATA_STALE
    assert wired.rig.safe


def test_a_set_that_waited_in_a_queue_is_not_fresh():
    wired = running()
    now_s = wired.bench.now_s
    step = wired.gateway.step(Inputs(now_s + 5, [(now_s, frame) for frame in wired.bench.sent]))
    assert (step.mode, step.faults) == (Mode.STANDBY, Fault.DATA_STALE)


def one_cell(ordinary, value):
    return np.array([value] + [ordinary] * (CELLS - 1))


ABSURD = {  # in all cells but one
    "NaN voltage": {"voltage_v": one_cell(math.nan, 3.3)},
    "zero volts": {"voltage_v": np.zeros(CELLS)},
    "full-scale volts": {"voltage_v": one_cell(6.5535, 3.3)},
    "NaN SOC": {"soc": one_cell(math.nan, 0.5)},
    "zero SOH": {"soh": np.zeros(CELLS)},
    "open thermistor": {"temperature_c": one_cell(-40.0, 25.0)},
    "NaN current": {"current_a": math.nan},
    "huge current": {"current_a": 655.0},
    "NaN pack voltage": {"pack_voltage_v": math.nan},
}


@pytest.mark.parametrize("changes", ABSURD.values(), ids=ABSURD)
def test_it_never_energises_on_implausible_data(changes):
    wired = Wired()
    steps = wired.run(8, inbound=wired.forged(**changes))
    assert not any(step.command and step.command.connect for step in steps)
    assert Fault.DATA_IMPLAUSIBLE in steps[-1].faults
    assert next(iter(changes)) in steps[-1].data_problem
    assert wired.until(Mode.RUNNING).data_problem is None


@pytest.mark.parametrize(
    ("changes", "problem"),
    [({"pack_voltage_v": 5.0}, "add up to"), ({"soc": np.zeros(CELLS)}, "SOC of 6 cells jumped")],
)
def test_readings_in_range_that_contradict_the_rest_stop_the_pack(changes, problem):
    wired = running()
    wired.run(4)  # until no BMS could still show the open string
    steps = wired.run(2, inbound=wired.forged(**changes))
    assert modes(steps) == ["running", "standby"]
    assert steps[0].decision.problem.state.soc.min() > 0.49
    assert problem in steps[1].data_problem


def test_an_open_thermistor_costs_only_its_own_cell():
    wired = running()
    steps = wired.run(3, inbound=wired.forged(temperature_c=one_cell(25.0, -40.0)))
    assert (steps[-1].mode, steps[-1].faults) == (Mode.DEGRADED, Fault.CELLS_OUT)
    assert steps[-1].data_problem == "cell 1 reads temperature_c = -40"
    assert not any(step.command.engaged[0] for step in steps)


def test_a_jump_in_soc_that_lasts_is_believed():
    wired = running()
    wired.rig.readings["soc"] = np.full(CELLS, 0.9)
    wired.until(Mode.STANDBY)
    assert wired.until(Mode.RUNNING, within=15).pack.soc[0] == 0.9


def test_a_pack_of_another_size_is_named():
    wired = Wired()
    wired.bench = Wired(small_config({"pack.cells": 5})).bench
    step = wired.run(5)[-1]
    assert (step.mode, step.faults) == (Mode.STARTING, Fault.CELL_COUNT | Fault.DATA_STALE)
    assert step.data_problem == "the pack reports 5 cells, but 6 are configured"


def test_lost_commands_stop_the_pack_and_it_reconnects():
    wired = running()
    assert Fault.PACK_STOPPED in wired.run(4, outbound=lose)[-1].faults
    assert wired.until(Mode.RUNNING).command.current_a > 0


def test_link_down_is_debounced():
    wired = running()
    assert modes([wired.step(link_up=False), wired.step()]) == ["running", "running"]
    assert wired.run(2, link_up=False)[-1].faults == Fault.LINK_DOWN
    assert wired.rig.safe


def test_a_latched_fault_needs_its_cause_gone_then_reset_then_enable():
    wired = running()
    wired.rig.emergency_stop = True
    assert wired.until(Mode.FAULT).faults & Fault.PACK_LATCHED
    wired.step(Reset())
    assert set(modes(wired.run(8))) == {"fault"}
    wired.rig.emergency_stop = False
    assert set(modes(wired.run(8, Enable()))) == {"fault"}
    assert wired.step(Reset()).command.reset
    assert modes(wired.run(8))[-1] == "standby"
    assert not wired.steps[-1].pack.faults
    wired.step(Enable())
    wired.until(Mode.RUNNING)


def test_a_reset_survives_one_lost_command():
    wired = running()
    wired.rig.emergency_stop = True
    wired.until(Mode.FAULT)
    wired.rig.emergency_stop = False
    wired.step()
    wired.step(Reset(), Enable(), outbound=lose)
    wired.until(Mode.RUNNING)


def test_repeated_trips_latch_and_old_ones_are_forgotten():
    wired = running(small_config({"service.max_trips": 2, "service.trip_window_s": 30.0}))
    for pause in (30, 0, 0):
        wired.run(2, inbound=lose)
        wired.until(Mode.RUNNING)
        wired.run(pause)
    wired.run(2, inbound=lose)
    assert wired.run(5)[-1].faults == Fault.REPEATED_TRIPS
    wired.step(Reset(), Enable())
    wired.until(Mode.RUNNING)


def test_a_pack_that_never_connects_times_out_and_is_tried_again():
    wired = Wired(small_config({"service.connect_timeout_s": 2.0, "node.precharge_s": 4.0}))
    wired.until(Mode.PRECHARGE)
    assert wired.until(Mode.STANDBY).faults == Fault.CONNECT_TIMEOUT
    wired.until(Mode.PRECHARGE)


def another_controller():
    encoder = CommandEncoder()
    return lambda frames: frames + encoder.encode(Command(False, np.zeros(CELLS, bool), 0.0, 0.0, sender=2))


def test_a_second_gateway_stays_silent_until_the_first_has_gone():
    wired = Wired()
    steps = wired.run(10, inbound=another_controller())
    assert not any(step.frames for step in steps)
    assert steps[-1].faults == Fault.SECOND_CONTROLLER
    wired.until(Mode.RUNNING)


def test_a_running_gateway_stops_for_foreign_commands_but_not_for_its_own_echo():
    wired = running()
    assert wired.step(inbound=lambda frames: frames + wired.steps[-1].frames).mode is Mode.RUNNING
    step = wired.step(inbound=another_controller())
    assert (step.mode, step.faults) == (Mode.STANDBY, Fault.SECOND_CONTROLLER)


def test_excluded_cells_stay_out_and_too_many_stop_the_pack():
    wired = running()
    step = wired.step(Exclude(frozenset({4, 5})))
    assert (step.mode, step.faults) == (Mode.DEGRADED, Fault.CELLS_OUT)
    assert step.command.engaged.tolist() == [True] * 4 + [False] * 2
    steps = wired.run(15, Exclude(frozenset({3})))
    assert {(step.mode, step.faults, step.command.connect) for step in steps} == {
        (Mode.STANDBY, Fault.NO_PLAN, False)
    }
    assert not any(step.command.engaged.any() for step in steps)
    wired.step(Exclude(frozenset({3, 4, 5}), out=False))
    assert wired.until(Mode.RUNNING).faults == Fault.NONE


def test_a_lost_cell_may_read_anything():
    wired = running()
    unread = {"voltage_v": one_cell(3.3, math.nan), "soc": one_cell(0.5, math.nan)}
    wired.rig.readings["faulty"] = one_cell(False, True)
    wired.run(2)
    step = wired.run(3, inbound=wired.forged(**unread))[-1]
    assert (step.mode, step.faults, step.command.engaged[0]) == (Mode.DEGRADED, Fault.CELLS_OUT, False)
    assert step.command.power_w == pytest.approx(30.0, rel=0.011)


@pytest.mark.parametrize("reading", [{"temperature_c": one_cell(25.0, 45.0)}, {"soc": one_cell(0.5, 0.04)}])
def test_a_hot_or_empty_cell_is_left_out_and_power_flows(reading):
    wired = running()
    wired.rig.readings |= reading
    for step in wired.run(5)[1:]:
        assert not step.command.engaged[0]
        assert step.command.power_w == pytest.approx(30.0, rel=0.011)


def test_the_status_frames_tell_the_shortfall_and_its_cause():
    step = running(power_w=-500.0).steps[-1]
    status = StatusAssembler().latest(step.frames)
    assert (status.state, status.plan, status.limited_by) == ("running", "relaxed", "current")
    assert status.faults == Fault.NONE
    assert status.shortfall_w == pytest.approx(500 + step.command.power_w, abs=0.1)
    assert 0 < status.available_charge_w < 3.0 * 21.6


def test_a_silent_solver_degrades():
    class Silent:
        def propose(self, task):
            return None

    step = running(small_config({"control.engine": "gurobi"}), Silent()).steps[-1]
    assert (step.mode, step.faults, step.status.engine) == (Mode.DEGRADED, Fault.FALLBACK, "search")


def test_a_preview_is_played_and_its_last_value_holds_until_the_expiry():
    wired = running()
    steps = [wired.step(Power((10.0, 20.0), 4.0)), *wired.run(4)]
    assert [step.request_w for step in steps] == [10, 20, 20, 20, 0]
    assert steps[0].decision.problem.power_w.tolist() == [10, 20, 20]
    assert (steps[-1].source, steps[-1].command.current_a) == (None, 0)


def test_power_by_can_yields_to_the_operator_and_falls_to_zero_when_quiet():
    wired, encoder = running(), RequestEncoder()

    def asking(watts):
        return lambda frames: frames + encoder.encode(PowerRequest((watts,)))

    steps = [wired.step(Power((5.0,), 1.0), Power((7.0,), 1.0, Source.FILE), inbound=asking(12.0))]
    steps += [wired.step(inbound=asking(math.nan)), *wired.run(2)]
    assert [(step.source, step.request_w) for step in steps] == [
        ("operator", 5),
        ("can", 12),
        ("can", 12),
        (None, 0),
    ]


FRAMES = st.builds(
    Frame,
    st.sampled_from(sorted(can_ids())) | st.integers(0, 2**29 - 1),
    st.binary(min_size=8, max_size=8) | st.binary(max_size=64),
    st.booleans(),
)


@settings(max_examples=40)
@given(st.lists(st.lists(FRAMES, max_size=30), min_size=3, max_size=5))
def test_arbitrary_frames_are_no_data(batches):
    wired = Wired(start=Start(enabled=True, connected=True))
    wired.step()
    steps = [wired.step(inbound=lambda _, batch=batch: batch) for batch in batches]
    assert not any(step.command.connect for step in steps[1:])


@settings(max_examples=60)
@given(st.sampled_from(["voltage_v", "soc", "soh", "temperature_c"]), st.data())
def test_any_readings_under_a_valid_checksum_give_a_command_within_the_current_limits(name, data):
    low, high = {"voltage_v": (0, 5), "soc": (-0.2, 1.2), "soh": (0, 1.6), "temperature_c": (-50, 130)}[name]
    values = data.draw(st.lists(st.floats(low, high), min_size=CELLS, max_size=CELLS))
    config = small_config({"control.voltage_correction": True, "control.ranking.kind": "steady"})
    wired = Wired(config, Start(enabled=True, connected=True))
    power = Power((data.draw(st.floats(-1e9, 1e9)),), 9.0)
    for step in wired.run(2, power, inbound=wired.forged(**{name: np.array(values)})):
        assert -3.0 <= step.command.current_a <= 18.0
