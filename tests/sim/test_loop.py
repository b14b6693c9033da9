import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest

from controller.control.step import Controller
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import NodeFault, NodeMode
from hil.config import load_sim_config
from hil.inputs.cells import at_rest, initial_cells
from hil.plant import Defects
from hil.sim import ClosedLoop, Metrics, open_loop, requests, run, summarise

GUROBI = load_sim_config()
STUDY = override(GUROBI, {"control.engine": "search"})
CELLS = initial_cells(STUDY)


def test_the_preview_wraps_round():
    assert list(requests(np.array([1.0, 2.0, 3.0]), 2, 4)) == [(1, 2), (2, 3), (3, 1), (1, 2)]


@pytest.mark.parametrize(("preview", "seen_w"), [(True, [50, -20, 50]), (False, [50, 50, 50])])
def test_the_controller_sees_the_preview_only_if_it_is_sent(preview, seen_w):
    with open_loop(STUDY, CELLS) as loop:
        sample = next(run(loop, np.array([50.0, -20.0]), preview=preview))
    assert sample.decision.problem.power_w[:3] == pytest.approx(seen_w)


@pytest.mark.parametrize(
    "changes",
    [
        {"control.period_s": 0.05},
        {"control.period_s": 1 / 3},
        {"control.period_s": 10.0, "control.margins.pack_voltage_v": 0.4},  # the string sags by 0.3 V in 10 s
        {"node.dead_time_s": 0.002},
        {"node.state_period_s": 0.25},
        {"plant.delay_steps": 1},
        {"plant.converter": "power"},
    ],
)
def test_power_is_served_from_the_first_step(changes):
    summary = summarise(override(STUDY, changes), CELLS, np.array([200.0, -100, 0, 30, 250] * 4))
    assert summary.tracking_error_pct.max < 0.5
    assert (summary.active_steps, summary.violations, summary.faults) == (16, {}, {})


@pytest.mark.parametrize("delay", [0, 1])
def test_a_delayed_state_is_a_step_old(delay):
    with open_loop(override(STUDY, {"plant.delay_steps": delay}), CELLS) as loop:
        samples = list(run(loop, np.full(4, 300.0)))
    assert samples[3].step.pack.soc == pytest.approx(samples[2 - delay].after.soc, abs=1e-6)


def test_a_safe_pack_is_precharged_and_connected():
    with ClosedLoop(STUDY, CELLS, Controller(STUDY), connected=False) as loop:
        samples = list(run(loop, np.full(15, 100.0)))
    assert samples[0].operation.power_w == 0
    assert samples[-1].operation.power_w == pytest.approx(100, abs=0.01)
    assert not loop.plant.pack.violations


def test_nothing_but_frames_reaches_the_pack():
    with open_loop(STUDY, CELLS) as loop:
        loop.step([100.0])
        loop.to_pack = lambda frames: []
        last = [loop.step([-50.0]) for _ in range(3)]
    assert last[0].operation.power_w == pytest.approx(100, rel=0.01)
    assert (last[-1].node_mode, last[-1].node_faults) == (NodeMode.SAFE, NodeFault.COMMAND_TIMEOUT)
    assert not loop.plant.pack.violations


def test_the_summary_counts_what_went_wrong():
    metrics = Metrics(STUDY)
    with open_loop(STUDY, at_rest(STUDY, 0.8)) as loop:
        metrics.add(served := loop.step([-400.0]))
        loop.plant.pack.inject(Defects(converter_stuck_a=-3.1))
        metrics.add(loop.step([-100.0]))
        metrics.add(loop.step([0.0], missed=True))
    summary = metrics.summary()
    assert (summary.steps, summary.active_steps, summary.missed_steps) == (3, 2, 1)
    assert (summary.certified_pct, summary.limited_by) == (50, {"current": 1})
    assert summary.shortfall_wh == pytest.approx((400 + served.operation.power_w) / 3600, rel=1e-4)
    assert (summary.limits_broken, summary.violations) == (2, {"current": 2})


def test_a_run_with_no_request_has_no_figures_for_active_steps():
    summary = summarise(STUDY, replace(CELLS, soc=np.array([0.79, 0.81] * 10)), np.zeros(2))
    assert (summary.objective, summary.certified_pct, summary.tracking_error_pct) == (None, None, None)
    assert summary.soc_std_pp.mean == pytest.approx(1.0)


def test_real_time_skips_the_ticks_that_it_slept_through():
    with open_loop(override(STUDY, {"control.period_s": 0.05}), CELLS) as loop:
        samples = run(loop, np.full(4, 100.0), realtime=True)
        next(samples)
        time.sleep(0.16)
        assert [next(samples).step, next(samples).step] == [None, None]
        assert next(samples).time_s == pytest.approx(0.15)


@pytest.mark.parametrize("blow", [signal.SIGSTOP, signal.SIGKILL])
def test_a_stopped_or_killed_worker_costs_no_step(blow):
    engines = []
    with open_loop(GUROBI, CELLS, realtime=True) as loop:
        samples = run(loop, np.full(6, 100.0), realtime=True)
        assert next(samples).decision.plan.engine == "gurobi"
        os.kill(loop.supervisor.pid, blow)
        for sample in samples:
            assert sample.operation.power_w == pytest.approx(100, abs=0.01)
            engines.append(sample.decision.plan.engine)
            if engines[-1] == "gurobi":
                break
    assert (engines[0], engines[-1]) == ("search", "gurobi")
