"""How the search's time, from ranking to checked plan, grows with cells, horizon and difficulty.

Every figure is a ratio within one run. The cases take turns, and each problem counts with the least CPU time
of its repeats, so other work on the machine does not skew them.
"""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import make_plan
from firmware_bridge.config.loader import override
from hil.bench.hard import KINDS, hard_states
from hil.bench.staging import inputs_for, limits_bind, memory_for
from hil.bench.stopwatch import Stopwatch, TimedGateway
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run

STATES = 300
"""Of each case: every sixth WLTC step, and as many hard states."""
REPEATS = 3
SEARCH = override(load_sim_config(), {"control.engine": "search"})


def closed_loop(config):
    with open_loop(config, initial_cells(config)) as loop:
        return [sample.decision for sample in run(loop, wltc(config))]


def outcomes(decisions):
    return Counter((decision.plan.engine, decision.plan.status.value) for decision in decisions)


@pytest.fixture(scope="module")
def loops():
    return {cells: closed_loop(with_cells(SEARCH, cells)) for cells in (20, 96, 200)}


@pytest.fixture(scope="module")
def hard():
    def decide(state):
        gateway = TimedGateway(state.config, None, Stopwatch(), memory_for(state))
        return gateway.step(inputs_for(state)).decision

    return [(state.kind, decide(state)) for state in hard_states(SEARCH, STATES // len(KINDS))]


@pytest.fixture(scope="module")
def cases(loops, hard):
    demand_w = wltc(SEARCH)
    steps = range(0, len(demand_w), len(demand_w) // STATES)
    far = override(SEARCH, {"control.horizon": 100}).control
    cases = {f"{cells} cells": [loops[cells][step].problem for step in steps] for cells in (20, 200)}
    cases["horizon 100"] = [
        replace(loops[20][step].problem, control=far, power_w=np.roll(demand_w, -step)[: far.horizon])
        for step in steps
    ]
    cases["hard"] = [decision.problem for _, decision in hard]
    return cases


@pytest.fixture(scope="module")
def cpu_ms(cases):
    spent_ms = {name: np.full(STATES, np.inf) for name in cases}
    for index in list(range(STATES)) * REPEATS:
        for name, problems in cases.items():
            problem = replace(problems[index])  # a copy has nothing cached
            started_s = time.thread_time()
            make_plan(problem)
            spent_ms[name][index] = min(spent_ms[name][index], 1e3 * (time.thread_time() - started_s))
    return spent_ms


@pytest.fixture
def show(capsys):
    def show(*lines):
        with capsys.disabled():
            print("", *lines, sep="\n")

    return show


def percentiles(name, spent_ms):
    return "{:12} p50 {:.2f}  p95 {:.2f}  p99 {:.2f}  max {:.2f} ms".format(
        name, *np.percentile(spent_ms, [50, 95, 99, 100])
    )


@pytest.mark.parametrize("cells", [20, 96, 200])
def test_the_search_certifies_every_wltc_step(loops, cells):
    assert outcomes(loops[cells]) == {("search", "optimal"): 1800}


@pytest.mark.parametrize(("case", "most"), [("200 cells", 5), ("horizon 100", 20)])
def test_ten_times_the_size_costs_a_bounded_factor(cases, cpu_ms, show, case, most):
    ratio = np.percentile(cpu_ms[case], 95) / np.percentile(cpu_ms["20 cells"], 95)
    statuses = Counter(make_plan(problem).plan.status.value for problem in cases[case])
    show(
        *(percentiles(name, cpu_ms[name]) for name in ("20 cells", case)),
        f"{case}: {ratio:.1f} times the p95 (at most {most}); {dict(statuses)}",
    )
    assert ratio <= most


def test_hard_states_cost_a_bounded_factor_of_the_wltc_median(cpu_ms, hard, show):
    lines = []
    for kind in KINDS:
        decisions = [decision for name, decision in hard if name == kind]
        statuses = Counter(decision.plan.status.value for decision in decisions)
        spent = percentiles(kind, cpu_ms["hard"][[name == kind for name, _ in hard]])
        lines.append(f"{spent}  limits bind in {sum(map(limits_bind, decisions))}; {dict(statuses)}")
    ratio = np.percentile(cpu_ms["hard"], 99) / np.median(cpu_ms["20 cells"])
    show(*lines, f"hard states: the p99 is {ratio:.1f} times the WLTC median (at most 20)")
    assert ratio <= 20


def test_gurobi_decides_every_wltc_step_at_96_cells():
    config = override(with_cells(SEARCH, 96), {"control.engine": "gurobi"})
    assert outcomes(closed_loop(config)) == {("gurobi", "optimal"): 1800}
