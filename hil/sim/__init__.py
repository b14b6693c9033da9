"""The closed loop: gateway and simulated pack in one process."""

from hil.sim.loop import ClosedLoop, Loop, Sample, requests
from hil.sim.metrics import Metrics, Summary
from hil.sim.run import open_loop, run, summarise

__all__ = ["ClosedLoop", "Loop", "Metrics", "Sample", "Summary", "open_loop", "requests", "run", "summarise"]
