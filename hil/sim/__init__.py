"""The closed loop: gateway and simulated pack in one process, joined only by CAN frames."""

from hil.sim.loop import ClosedLoop, Sample, requests
from hil.sim.metrics import Metrics, Summary
from hil.sim.run import open_loop, run, summarise

__all__ = ["ClosedLoop", "Metrics", "Sample", "Summary", "open_loop", "requests", "run", "summarise"]
