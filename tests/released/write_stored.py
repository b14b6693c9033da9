"""Has the release write one small file of each stored format to tests/data/released.

python -m tests.released.write_stored
"""

import shutil
import tempfile
from pathlib import Path

from tests.released.release import STORED, STUDY, unpack

# The service's state and recording after a latched fault, and the bridge's SOC.
SERVICE = """
import sys
from pathlib import Path
import numpy as np
from controller.gateway import Disable, Exclude, Power
from firmware_bridge.estimator.store import save_soc
from tests.service.simulated import World

world = World(Path("state"), {"control.voltage_correction": True, "control.ranking.kind": "steady"})
with world.service():
    world.run(6)
    world.run(3, Power((30.0, -20.0, 45.0), 40.0), Exclude(frozenset({2})))
    world.rig.emergency_stop = True
    world.run(3, Disable())
save_soc(Path("soc.json"), np.array([0.25, np.nan, 0.75]))
"""


def main():
    shutil.rmtree(STORED, ignore_errors=True)
    (STORED / "state").mkdir(parents=True)
    with tempfile.TemporaryDirectory() as folder:
        release = unpack(Path(folder))

        def packrank(*words, codes=(0,)):
            return release.packrank(*words, cwd=STORED, codes=codes)

        release.python("-c", SERVICE, cwd=STORED)
        packrank("init", "init")
        outputs = ("--trace", "trace.csv", "--record", "recording", "--json")
        (STORED / "summary.json").write_text(packrank("simulate", "--engine=search", "--steps=16", *outputs))
        counts = ("--steps=20", "--ticks=2", "--states=1")
        packrank("bench", "--engine=search", *counts, "--output", "bench.json", codes=(0, 1))
        packrank("study", "study", *STUDY)


if __name__ == "__main__":
    main()
