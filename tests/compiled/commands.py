"""Prints which form of the code is running, then every digit of its plans on WLTC and hard states."""

import sys

from controller.control.planner import make_plan
from firmware_bridge.compiled import status
from firmware_bridge.config.loader import override
from hil.bench.hard import hard_states
from hil.bench.staging import problem_for
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run


def described(plan):
    figures = [plan.objective, plan.bound or 0.0, *plan.current_a]
    return f"{plan.status} {plan.nodes} {plan.engaged.tobytes().hex()} {[float(each) for each in figures]}"


def main(steps, each):
    print(status())
    config = override(load_sim_config(), {"control.engine": "search"})
    with open_loop(config, initial_cells(config)) as loop:
        for sample in run(loop, wltc(config), steps=steps):
            print(described(sample.decision.plan))
    for state in hard_states(config, each):
        print(described(make_plan(problem_for(state)).plan))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
