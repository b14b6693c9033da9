import math
from dataclasses import replace

import msgpack
import numpy as np
import pytest

from controller.control.step import Controller, Memory
from controller.mpc.plan import PlanStatus
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import NodeFault, NodeMode, PackState
from tests.engines.cases import STUDY

FIRST_14 = np.arange(20) < 14


def pack_state(**changes):
    values = {"voltage_v": 3.3008, "soc": 0.54, "soh": 1.0, "temperature_c": 25.0}
    state = PackState(
        **{key: np.full(20, value) for key, value in values.items()},
        engaged=FIRST_14,
        lost=np.zeros(20, dtype=bool),
        current_a=0.0,
        pack_voltage_v=46.2,
        contactor_closed=True,
        mode=NodeMode.CONNECTED,
        faults=NodeFault(0),
    )
    return replace(state, **changes)


def test_rc_currents_rise_with_the_time_constant_in_engaged_cells_only():
    controller = Controller(STUDY)
    memory = controller.start()
    for elapsed_s in (1.0, 24.0, 50.0):
        memory = controller.observe(memory, pack_state(current_a=10.0), elapsed_s)
    assert memory.rc_current_a == pytest.approx(FIRST_14 * 10 * (1 - 1 / math.e))


def test_the_spread_bound_tightens_slowly_and_loosens_at_once():
    controller = Controller(STUDY)
    memory, bounds = controller.start(), []
    for soc in [0.2] * 7 + [0.325, 0.9]:
        memory = controller.observe(memory, pack_state(soc=np.full(20, soc)), 1.0)
        bounds.append(memory.spread_bound)
    assert bounds == pytest.approx([0.055, 0.05, 0.045, 0.04, 0.035, 0.03, 0.03, 0.045, 0.06])


@pytest.mark.parametrize(
    ("request_w", "planned_w"), [([50], [50] * 10), ([1, 2], [1] + [2] * 9), (range(1, 30), range(1, 11))]
)
def test_a_preview_is_fitted_to_the_horizon(request_w, planned_w):
    controller = Controller(STUDY)
    decision = controller.decide(controller.start(), pack_state(), list(request_w))
    assert decision.plan.power_w == pytest.approx(list(planned_w), abs=1e-6)


def test_lost_unmeasured_and_excluded_cells_stay_out_and_do_not_count_in_the_spread():
    state = pack_state()
    state.lost[0], state.soc[0], state.temperature_c[1], state.soc[2] = True, 0.0, np.nan, 0.9
    controller = Controller(STUDY)
    decision = controller.decide(
        controller.observe(controller.start(), state, 0.0), state, [200.0], frozenset({2})
    )
    assert decision.plan.status is PlanStatus.OPTIMAL
    assert not decision.plan.engaged[:, :3].any()
    assert decision.power_w / decision.current_a == pytest.approx(14 * 3.3008 - 0.258 * decision.current_a)
    assert decision.available_charge_w == pytest.approx(3 * (17 * 3.3008 + 3 * (17 * 0.017 + 0.02)))


def test_margins_move_the_limits_in():
    config = override(STUDY, {"control.margins.pack_voltage_v": 2.0, "control.margins.current_a": 1.0})
    controller = Controller(config)
    assert controller.decide(controller.start(), pack_state(), [1.0]).engaged.sum() == 15
    assert controller.decide(controller.start(), pack_state(), [-500.0]).current_a == -2.0


def test_a_margin_that_leaves_no_room_is_refused():
    with pytest.raises(InputError, match=r"control.margins.soc.*below 0.475"):
        override(STUDY, {"control.margins.soc": 0.5})


def test_measured_voltages_correct_each_cells_offset_and_resistance():
    rng = np.random.default_rng(0)
    controller = Controller(override(STUDY, {"control.voltage_correction": True}))
    offset_v, r0_ohm = rng.uniform(-0.03, 0.03, 20), 0.017 * rng.uniform(0.7, 1.3, 20)
    memory = controller.start()
    for step in range(60):
        state = pack_state(current_a=rng.uniform(-3, 10), engaged=np.ones(20, dtype=bool))
        rc_current_a = controller.observe(memory, state, 1.0).rc_current_a
        voltage_v = (
            3.3008 + offset_v - 0.03 * rc_current_a - r0_ohm * state.current_a + rng.normal(0, 0.002, 20)
        )
        voltage_v[step % 20] = np.nan
        memory = controller.observe(memory, replace(state, voltage_v=voltage_v), 1.0)
    model = controller.problem(memory, state, [0.0]).model
    assert model.r0_ohm == pytest.approx(r0_ohm, rel=0.03)
    assert model.offset_v == pytest.approx(offset_v, abs=0.005)


@pytest.mark.parametrize(("reading_v", "request_w"), [(1.8, 100.0), (3.8, -100.0)])
def test_a_cell_read_past_its_limit_is_left_out_at_once(reading_v, request_w):
    controller = Controller(override(STUDY, {"control.voltage_correction": True}))
    memory, state = controller.start(), pack_state()
    for _ in range(20):
        memory = controller.observe(memory, state, 1.0)
    assert controller.decide(memory, state, [request_w]).engaged[0]
    state.voltage_v[0] = reading_v
    decision = controller.decide(controller.observe(memory, state, 1.0), state, [request_w])
    assert not decision.engaged[0]
    assert decision.power_w == pytest.approx(request_w)


def test_memory_survives_storage_exactly():
    controller = Controller(override(STUDY, {"control.voltage_correction": True}))
    memory = controller.observe(controller.start(), pack_state(current_a=math.pi), 1.0)
    restored = Memory.from_dict(msgpack.unpackb(msgpack.packb(memory.to_dict())))
    decisions = [controller.decide(each, pack_state(), [100.0]) for each in (memory, restored)]
    assert restored.to_dict() == memory.to_dict()
    assert decisions[0].current_a == decisions[1].current_a
