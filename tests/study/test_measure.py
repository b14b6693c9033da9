import json

import numpy as np

from firmware_bridge.config.loader import override
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import draw_cells
from hil.study.measure import subset_stretch
from hil.study.settings import Case, Settings


def test_the_full_subset_loop_in_stretches_is_the_loop_in_one_go():
    config = override(with_cells(load_sim_config(), 4), {"control.engine": "search", "control.horizon": 2})
    case = Case(config, draw_cells(config, 0, spread=5), np.array([20.0, 60, -20, 0, 45, 30]), steps=6)
    settings = Settings(6, 1, 2, (), (), (), online_limit_s=60)
    stretches = []
    for until in (2, 5, 6):
        stretches.append(json.loads(json.dumps(subset_stretch(case, settings, until, *stretches))))
    assert [len(stretch["solves"]) for stretch in stretches] == [2, 2, 1]
    assert stretches[-1]["summary"] == subset_stretch(case, settings, 6)["summary"]
