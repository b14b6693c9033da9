"""What a step tells of itself, and that a snapshot holds all that the next one depends on."""

import math
from dataclasses import replace

import msgpack
import numpy as np
import pytest

from controller.control.step import Controller
from controller.gateway import Current, Enable, Exclude, Fault, Gateway, Inputs, Mode, Power, Reset, Start
from controller.gateway.account import outcome, pack_summary
from firmware_bridge.protocol import (
    CommandAssembler,
    CurrentRequest,
    CurrentRequestAssembler,
    CurrentRequestEncoder,
    LimitsAssembler,
    RequestAssembler,
    StateAssembler,
    StatusAssembler,
)
from tests.gateway.harness import CELLS, Wired, lose, running, small_config


def test_a_step_that_only_listens_has_no_command():
    step = Wired(start=Start(excluded=frozenset({2, 0}))).step(Current((2.0,), 1.0))
    assert outcome(step) == {
        "state": "starting",
        "enabled": False,
        "faults": [],
        "excluded": [1, 3],
        "source": "operator",
        "request_w": 0.0,
        "request_a": 2.0,
        "connect": False,
        "engaged": [],
        "current_a": 0.0,
        "power_w": 0.0,
        "engine": "none",
        "plan": "none",
        "shortfall_w": 0.0,
        "limited_by": "none",
        "available_discharge_w": 0.0,
        "available_charge_w": 0.0,
        "limits": {"current_a": [0.0, 0.0], "voltage_v": [11.0, 21.6]},
    }


def test_a_step_that_serves_tells_what_it_commanded_and_what_the_pack_said():
    wired = running()
    wired.rig.readings["faulty"] = np.arange(CELLS) == 5
    wired.run(3)
    step = wired.step(Current((-5.0,), 1.0))
    told, decision = outcome(step), step.decision
    volts = told["power_w"] / -3.0
    assert volts == pytest.approx(5 * 3.3, abs=0.5)
    assert told == {
        "state": "degraded",
        "enabled": True,
        "faults": ["cells_out"],
        "excluded": [],
        "source": "operator",
        "request_w": pytest.approx(-5 * volts),
        "request_a": -5.0,
        "connect": True,
        "engaged": decision.engaged.tolist(),
        "current_a": pytest.approx(-3.0),
        "power_w": decision.power_w,
        "engine": "search",
        "plan": "relaxed",
        "shortfall_w": pytest.approx(2 * volts),
        "limited_by": "current",
        "available_discharge_w": decision.available_discharge_w,
        "available_charge_w": decision.available_charge_w,
        "limits": {"current_a": [-3.0, 18.0], "voltage_v": [11.0, 21.6]},
    }
    assert pack_summary(step.pack) == {
        "mode": "connected",
        "faults": [],
        "contactor_closed": True,
        "current_a": pytest.approx(wired.steps[-2].command.current_a, abs=1e-6),
        "pack_voltage_v": step.pack.pack_voltage_v,
        "engaged": wired.steps[-2].command.engaged.tolist(),
        "lost": [6],
    }
    assert {type(bit) for bit in told["engaged"] + pack_summary(step.pack)["engaged"]} == {int}
    assert step.number == len(wired.steps) - 1 == wired.gateway.steps - 1
    assert (step.data_age_s, wired.step(inbound=lose).data_age_s) == (0.0, pytest.approx(1.0))


def test_a_current_by_can_is_served_for_the_timeout():
    wired = running(small_config({"control.period_s": 2.0}))
    wired.step(Power((0.0,), 1.0))
    frames = CurrentRequestEncoder().encode(CurrentRequest((1.5, 2.5)))
    steps = [wired.step(inbound=lambda heard: heard + frames), *wired.run(3)]
    assert [step.command.current_a for step in steps] == pytest.approx([1.5, 2.5, 2.5, 0.0])
    assert [(step.source, step.request_a) for step in steps[2:]] == [("can", 2.5), (None, None)]


def test_every_frame_carries_the_gateways_number_and_each_stage_is_marked():
    config, stages = small_config({"load.leads": True}), []
    assert Gateway(config, Controller(config)).sender == 1
    gateway = Gateway(config, Controller(config), 0x0A0B, Start(connected=True))
    frames = gateway.step(Inputs(0.0), stages.append).frames
    assert stages == ["decode", "decide", "encode"]
    assert sum(frame.data[4:6] == b"\x0b\x0a" for frame in frames) == 3  # the three headers
    assert all(kind().latest(frames) for kind in (CommandAssembler, StatusAssembler, LimitsAssembler))


def test_abort_commands_the_safe_state_unless_the_gateway_only_listens():
    assert Wired().gateway.abort() == []
    command = CommandAssembler().latest(running().gateway.abort())
    assert (command.connect, command.reset, command.current_a, command.power_w) == (False, False, 0, 0)
    assert (command.engaged.tolist(), command.sender) == ([False] * CELLS, 1)


def test_a_safe_command_can_pick_cells_like_any_other():
    config = small_config()
    command = Gateway(config, Controller(config), start=Start(connected=True)).step(Inputs(0.0)).command
    assert not command.connect
    assert np.arange(CELLS)[~command.engaged].tolist() == list(range(CELLS))


def test_the_controller_is_told_the_time_between_states_and_who_is_excluded():
    seen = []

    class Watched(Controller):
        def observe(self, memory, state, elapsed_s, excluded):
            seen.append((round(elapsed_s, 6), excluded))
            return super().observe(memory, state, elapsed_s, excluded)

    wired = Wired()
    wired.gateway = Gateway(wired.config, Watched(wired.config))
    wired.run(2)
    wired.step(inbound=lose)
    wired.step(Exclude(frozenset({1})))
    assert seen == [(0, set()), (1, set()), (2, {1})]


def test_a_stop_for_want_of_a_plan_counts_from_its_own_time():
    wired = running()
    step = wired.step(Exclude(frozenset({0, 1, 2})))
    assert wired.gateway.snapshot()["sequencer"]["trips_s"] == [step.inputs.time_s]


def test_a_pack_out_of_balance_is_degraded():
    wired = running()
    wired.rig.readings["soc"] = np.linspace(0.45, 0.6, CELLS)
    assert wired.run(2)[-1].faults == Fault.RELAXED_PLAN
    assert wired.step(Exclude(frozenset({2}))).faults == Fault.RELAXED_PLAN | Fault.CELLS_OUT


@pytest.mark.parametrize("leads", [False, True])
def test_a_gateway_restored_from_a_snapshot_takes_the_same_next_step(leads):
    changes = {"service.max_trips": 1, "service.connect_timeout_s": 1.5, "node.precharge_s": 0.2}
    config = small_config(changes | {"control.voltage_correction": True, "load.leads": leads})
    wired, states = Wired(config), set()

    def step(*orders, **how):
        twin = Gateway(config, Controller(config), 1)
        twin.restore(msgpack.unpackb(msgpack.packb(wired.gateway.snapshot())))
        ours = wired.step(*orders, **how)
        theirs = twin.step(ours.inputs)
        assert (theirs.number, theirs.frames, outcome(theirs)) == (ours.number, ours.frames, outcome(ours))
        assert msgpack.packb(twin.snapshot()) == msgpack.packb(wired.gateway.snapshot())
        states.add(ours.mode)

    for _ in range(3):
        for _ in range(5):
            step()
        step(Current((1.0, 2.0, 3.0), 4.0), Exclude(frozenset({5})))
        step(inbound=wired.forged(current_a=math.nan))
        step(link_up=False)
        step(Exclude(frozenset({5}), out=False), link_up=False)
        step()
    step(Reset())
    for _ in range(8):
        step(Enable())
    assert states == set(Mode)


@pytest.mark.parametrize(("engine", "named"), [("gurobi", "gurobi"), ("cyclic", "none")])
def test_the_status_names_only_the_gateways_own_engines(engine, named):
    class Renamed(Controller):
        def plan(self, problem):
            plan, proposal = super().plan(problem)
            return replace(plan, engine=engine), proposal

    wired = Wired(start=Start(enabled=True, connected=True))
    wired.gateway = Gateway(wired.config, Renamed(wired.config), start=Start(enabled=True, connected=True))
    assert wired.step().status.engine == named


def test_a_new_gateway_has_commanded_nothing_and_takes_a_snapshot_from_before_loads_could_lead():
    gateway = Wired().gateway
    assert gateway.sender == Gateway(gateway.config, Controller(gateway.config)).sender
    snapshot = gateway.snapshot()
    assert (snapshot["current_a"], snapshot["sequencer"]["precharge_since_s"]) == (0, 0)
    gateway.restore({key: value for key, value in snapshot.items() if key != "load"})
    assert msgpack.packb(gateway.snapshot()) == msgpack.packb(snapshot)


def test_the_gateway_listens_to_the_node_to_requests_and_to_other_controllers():
    heard = (StateAssembler(), RequestAssembler(), CurrentRequestAssembler(), CommandAssembler())
    assert Wired().gateway.can_ids == {can_id for assembler in heard for can_id in assembler.can_ids}


def test_an_estimate_that_was_unsure_may_jump_further():
    wired = running()
    unsure = {"soc_sigma": np.full(CELLS, 0.05)}
    wired.run(3, inbound=wired.forged(**unsure))
    assert wired.step(inbound=wired.forged(soc=np.full(CELLS, 0.8), **unsure)).data_problem is None
    assert "jumped" in wired.step(inbound=wired.forged(soc=np.full(CELLS, 0.4), **unsure)).data_problem
