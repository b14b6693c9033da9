"""For each line of input, prints the CPU time of the gateway's next steps on WLTC.

It also runs on the releases.
"""

import json
import sys
import time
from itertools import islice

from controller.cli.init import TEMPLATE
from firmware_bridge.config.loader import override
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run

STEPS_A_TURN = 100


def take_turns(cells, settings):
    config = load_sim_config(TEMPLATE) if settings == "init" else load_sim_config()
    config = with_cells(override(config, {"control.engine": "search"}), cells)
    spent_ms = []
    with open_loop(config, initial_cells(config)) as loop:
        step = loop.gateway.step

        def timed(*args):
            started_s = time.thread_time()
            result = step(*args)
            spent_ms.append(1e3 * (time.thread_time() - started_s))
            return result

        loop.gateway.step = timed
        samples = run(loop, wltc(config))
        for _ in sys.stdin:
            for sample in islice(samples, STEPS_A_TURN):
                assert sample.decision.plan.status == "optimal"
            print(json.dumps(spent_ms), flush=True)
            spent_ms.clear()


if __name__ == "__main__":
    take_turns(int(sys.argv[1]), sys.argv[2])
