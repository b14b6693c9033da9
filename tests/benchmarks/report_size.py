"""`python -m tests.benchmarks.report_size CELLS [PAGE]`: what a report of a day's recording costs.

The day is one simulated WLTC cycle, recorded 48 times over with the clocks moved on.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from controller.control.step import Controller
from controller.recorder.records import head_record, step_record
from controller.recorder.segment import MAGIC, pack_record, segment_name
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import ClosedLoop, run

CYCLES = 48
MEASURED = """
import sys, time
from pathlib import Path
from controller.cli.root import main
main(["report", *sys.argv[1:]], standalone_mode=False)
peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
print(f"{time.process_time():.0f} s of CPU, peak memory {int(peak.split()[1]) * 1024 / 1e6:.0f} MB")
"""


def record_a_day(folder, cells):
    config = with_cells(load_sim_config(), cells)
    with ClosedLoop(config, initial_cells(config), Controller(config)) as loop:
        head = MAGIC + pack_record(head_record(loop.gateway, "day"))
        records = [step_record(s.step, 0.0, {"step": s.step_ms}) for s in run(loop, wltc(config))]
    for cycle in range(CYCLES):
        steps = (
            pack_record(record | {"step": number, "time_s": float(number)})
            for number, record in enumerate(records, cycle * len(records))
        )
        (folder / segment_name(cycle + 1)).write_bytes(head + b"".join(steps))


def main(cells, page=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        record_a_day(folder, int(cells))
        recorded_mb = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
        page = Path(page or folder / "day.html")
        subprocess.run([sys.executable, "-c", MEASURED, folder, "--output", page], check=True)
        print(f"{cells} cells: recording {recorded_mb:.0f} MB, page {page.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
