"""Prints the CPU time of each of the gateway's steps on WLTC. It also runs on the first release."""

import json
import sys
import time

from firmware_bridge.config.loader import override
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run


def step_times_ms(cells):
    config = with_cells(override(load_sim_config(), {"control.engine": "search"}), cells)
    spent_ms = []
    with open_loop(config, initial_cells(config)) as loop:
        step = loop.gateway.step

        def timed(*args):
            started_s = time.thread_time()
            result = step(*args)
            spent_ms.append(1e3 * (time.thread_time() - started_s))
            return result

        loop.gateway.step = timed
        for sample in run(loop, wltc(config)):
            assert sample.decision.plan.status == "optimal"
    return spent_ms


if __name__ == "__main__":
    print(json.dumps(step_times_ms(int(sys.argv[1]))))
