"""Running the workloads and summing them up."""

import gc
import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from controller.control.step import Controller
from controller.engines.supervisor import open_solver
from controller.recorder.records import RECORDED_CONFIG
from controller.service.trial import trial_decision
from firmware_bridge.compiled import status
from firmware_bridge.version import __version__
from hil.bench.hard import KINDS
from hil.bench.result import FORMAT, LICENCE_NOTICE, VERSION, Percentiles, Result, Settings, Workload, tail
from hil.bench.stopwatch import STAGES, TOTAL, Stopwatch, attached
from hil.bench.verdict import bus_load, judge
from hil.bench.workloads import Timed, drive, hard
from hil.config import SimConfig
from hil.study.workers import machine, usable_cores


def measure(
    config: SimConfig, steps: int, states: int, ticks: int, seed: int, stepped: Callable[[], object]
) -> Result:
    """`states` is the number of each hard kind. `stepped` is called between steps, outside their time."""
    timed: list[Timed] = []
    with ExitStack() as stack:
        solver = stack.enter_context(open_solver(config))
        solver = None if solver and solver.unusable else solver
        # As the service does before its first tick.
        trial_decision(config, Controller(config, solver))
        gc.collect()
        gc.freeze()
        stack.callback(gc.unfreeze)
        watch = stack.enter_context(attached(Stopwatch()))
        for step in chain(
            drive(config, solver, watch, steps, ticks), hard(config, solver, watch, states, seed)
        ):
            timed.append(step)
            stepped()
        worker_mb = _peak_mb(solver.pid) if solver and solver.pid else None

    groups = {"wltc": {"wltc"}, "paced": {"paced"}, "hard": set(KINDS)} | {kind: {kind} for kind in KINDS}
    jitter_ms = Percentiles.of([step.late_ms for step in timed if step.late_ms is not None])
    bus = bus_load(config, max(step.frames for step in timed), max(step.command_frames for step in timed))
    control = config.control
    return Result(
        format=FORMAT,
        version=VERSION,
        packrank=__version__,
        machine=machine(),
        cores=usable_cores(),
        load_average=round(os.getloadavg()[0], 2),
        settings=Settings(
            cells=config.pack.cells,
            horizon=control.horizon,
            period_s=control.period_s,
            deadline_ms=1e3 * control.deadline_s,
            engine=control.engine if solver else "search",
            ranking=control.ranking.kind,
            code=status(),
            config=hashlib.sha256(config.model_dump_json(include=RECORDED_CONFIG).encode()).hexdigest()[:12],
            steps=steps,
            states=states,
            ticks=ticks,
            seed=seed,
        ),
        workloads={
            name: _workload([step for step in timed if step.workload in members])
            for name, members in groups.items()
        },
        jitter_ms=jitter_ms,
        bus=bus,
        memory_mb=_peak_mb("self") or 0.0,
        worker_memory_mb=worker_mb,
        verdict=judge(config, max(step.spent_ms[TOTAL] for step in timed), jitter_ms.max, bus),
        notice=LICENCE_NOTICE if solver else None,
    )


def _workload(steps: Sequence[Timed]) -> Workload:
    total_ms = [step.spent_ms[TOTAL] for step in steps]
    judged = [step.limits_bind for step in steps if step.limits_bind is not None]
    return Workload(
        steps=len(steps),
        plans=Counter(step.plan for step in steps),
        engines=Counter(step.engine for step in steps),
        limits_bind=sum(judged) if judged else None,
        stages_ms={stage: Percentiles.of([step.spent_ms[stage] for step in steps]) for stage in STAGES},
        total_ms=Percentiles.of(total_ms),
        tail_ms=tail(total_ms),
    )


def _peak_mb(process: int | str) -> float | None:
    """Peak resident memory. `getrusage` would count what the parent had before `exec`."""
    found = re.findall(r"Vm(?:HWM|RSS):\s*(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return round(max(map(int, found)) * 1024 / 1e6, 1) if found else None
