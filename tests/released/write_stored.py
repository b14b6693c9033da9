"""Has a release write one small file of each stored format to tests/data/released.

python -m tests.released.write_stored COMMIT
"""

import shutil
import sys
import tempfile
from pathlib import Path

from tests.released.release import FIRST, STUDY, unpack

# The service's state and recording after a latched fault.
SERVICE = """
from pathlib import Path
from controller.gateway import Disable, Exclude, Power
from tests.service.simulated import World

world = World(Path("state"), {"control.voltage_correction": True, "control.ranking.kind": "steady"})
with world.service():
    world.run(6)
    world.run(3, Power((30.0, -20.0, 45.0), 40.0), Exclude(frozenset({2})))
    world.rig.emergency_stop = True
    world.run(3, Disable())
"""
FIRST_SOC = """
from pathlib import Path
import numpy as np
from firmware_bridge.estimator.store import save_soc

save_soc(Path("soc.json"), np.array([0.25, np.nan, 0.75]))
"""
# The estimator's state with a cell that it has not seen, and with all known; and the monitor's energy.
SECOND_FILES = """
from pathlib import Path
import numpy as np
from controller.monitor.energy import Meter
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator.store import save_state
from firmware_bridge.estimator.string import StringEstimator
from hil.config import load_sim_config

state = StringEstimator(load_sim_config().cell, 3, Estimator(initial_soc=(0.25, 0.5, 0.75))).state()
state["drain"][:] = 1 / np.array([0.8, 0.9, 0.95])
save_state(Path("learned.json"), state)
state["soc"][1] = np.nan
save_state(Path("soc.json"), state)

meter = Meter(Path("energy.json"))
meter.count(3000.0, 3600.0)
meter.count(-2000.0, 3600.0)
meter.save()
"""


def write(release):
    shutil.rmtree(release.stored, ignore_errors=True)
    (release.stored / "state").mkdir(parents=True)

    def python(*arguments):
        return release.python(*arguments, cwd=release.stored)

    def packrank(*words, codes=(0,)):
        return release.packrank(*words, cwd=release.stored, codes=codes)

    python("-c", SERVICE)
    packrank("init", "init")
    simulate = ("simulate", "--engine=search")
    summary = packrank(*simulate, "--steps=16", "--trace=trace.csv", "--json")
    (release.stored / "summary.json").write_text(summary)
    packrank(*simulate, "--steps=16" if release.commit == FIRST else "--steps=60", "--record=recording")
    counts = ("--steps=20", "--ticks=2", "--states=1")
    packrank("bench", "--engine=search", *counts, "--output", "bench.json", codes=(0, 1))
    packrank("study", "study", *STUDY)
    if release.commit == FIRST:
        python("-c", FIRST_SOC)
        return
    python("-c", SECOND_FILES)
    packrank("init", "home", "--cell=lfp", "--cells=16", "--capacity-ah=280", "--impedance-mohm=0.25")
    with tempfile.TemporaryDirectory() as folder:
        (demand := Path(folder, "demand.csv")).write_text("time_s,power_w\n0,3000\n5,-2000\n10,0\n")
        home = ("--config=home/packrank.toml", "--soc=0.5", "--hold", "--steps=10")
        packrank(*simulate, *home, "--demand", demand, "--record=home/recording")
        (release.stored / "outlets.txt").write_text(python(Path(__file__).with_name("outlets.py"), folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as sources:
        write(unpack(sys.argv[1], Path(sources)))
