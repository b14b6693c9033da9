"""Running one scenario, from its first period to its verdict."""

import math
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

from controller.gateway.machine import SERVING, Mode
from controller.recorder.recorder import RETRY_STEPS
from controller.recorder.replay import replay
from controller.recorder.segment import list_segments
from hil.faults.bench import Bench, open_bench
from hil.faults.expectations import unmet
from hil.faults.hooks import among
from hil.faults.judge import Check, Finding, Judge, is_served
from hil.faults.kinds import Effect, Fault
from hil.faults.kinds.processes import LicenceUnusable
from hil.faults.promises import SAFE_PERIODS, Promises
from hil.faults.scenario import Scenario
from hil.faults.trace import Disturbance, Trace
from hil.sim.loop import requests

STEADY_PERIODS = 3
"""A run of no stated length ends once power has flowed for this long after its last event."""


@dataclass(eq=False)
class Verdict:
    scenario: Scenario
    trace: Trace
    effects: list[Effect]
    """One for each of the scenario's faults."""
    findings: list[Finding] = field(default_factory=list)
    """The first of each invariant, and every other failure."""
    skipped: str | None = None
    stop_periods: float | None = None
    """The longest from a loss of commands or data to the safe state."""
    periods: int = 0
    took_s: float = 0.0

    def without_trace(self) -> "Verdict":
        """What is worth keeping of a pass, in a campaign of thousands."""
        return replace(self, trace=Trace(self.trace.period_s))

    @property
    def result(self) -> str:
        return "FAIL" if self.findings else "skip" if self.skipped else "pass"


def run_scenario(scenario: Scenario, interrupted: Callable[[], bool] = lambda: False) -> Verdict:
    started_s, head = time.perf_counter(), scenario.head
    if scenario.unfit:
        effects = [Effect() for _ in scenario.faults]
        return Verdict(scenario, Trace(scenario.config.control.period_s), effects, skipped=scenario.unfit)
    with open_bench(scenario.config, scenario.cells, head.tick_phase, head.seed, head.request_by) as bench:
        verdict = Verdict(scenario, bench.trace, [Effect() for _ in scenario.faults])
        try:
            _play(bench, verdict, interrupted)
        except Exception:  # a crash of the code under test is a result, and the other scenarios go on
            text = traceback.format_exc().strip()
            verdict.findings.append(Finding(Check.CRASH, bench.trace.period_at(bench.now_s), text))
        if not verdict.skipped:
            _judge(bench, verdict)
    verdict.periods, verdict.took_s = len(bench.trace.periods), time.perf_counter() - started_s
    return verdict


def _play(bench: Bench, verdict: Verdict, interrupted: Callable[[], bool]) -> None:
    scenario, trace = verdict.scenario, bench.trace
    if scenario.head.start == "running" and (reports := _warm_up(bench)) is not None:
        text = (
            f"the pack did not connect before any fault; reported: {', '.join(sorted(reports)) or 'nothing'}"
        )
        verdict.findings.append(Finding(Check.RECOVERY, 0, text))
        return
    if scenario.head.start == "cold" or scenario.config.load.leads:  # which waits for its first limits
        trace.disturbances.append(Disturbance(0.0, trace.origin_s))
    if scenario.config.load.leads and not scenario.config.plant.load_obeys:
        trace.disturbances.append(Disturbance(0.0, math.inf, may_latch=True, may_overdrive=True))
    with ExitStack() as in_force:
        for fault, effect in zip(scenario.faults, verdict.effects, strict=True):
            _schedule(bench, fault, effect, in_force.enter_context(ExitStack()))
            trace.disturbances.append(_disturbance(trace, fault, scenario))
        for order in scenario.orders:
            bench.at(trace.time_s(order.at_period), partial(bench.order, order.for_gateway()))
        last, steady, latched = _last_event(scenario), 0, 0
        periods = (
            scenario.head.periods
            or last + Promises.from_config(scenario.config).recovery_periods + STEADY_PERIODS
        )
        for number, request_w in enumerate(
            requests(scenario.demand_w, scenario.config.control.horizon, periods)
        ):
            trace.periods.append(period := bench.run_period(number, request_w))
            if number == 0 and _lacks_gurobi(bench, scenario):
                verdict.skipped = "Gurobi is unusable here; `packrank check` says why"
            if interrupted():
                verdict.skipped = "interrupted"
            if verdict.skipped:
                return
            served = number >= last and is_served(scenario.config, period, scenario.head.power_tolerance)
            steady = steady + 1 if served else 0
            if steady == STEADY_PERIODS and not scenario.head.periods:
                break
            latched = latched + 1 if period.state == Mode.FAULT else 0
            if latched > SAFE_PERIODS and _stays_latched(scenario):
                break


def _stays_latched(scenario: Scenario) -> bool:
    """Whether nothing is left to see once the pack has latched: no fault to come or go, and no reset."""
    one_lasting_fault = len(scenario.faults) == 1 and not scenario.faults[0].for_periods
    resets = any(order.op == "reset" for order in scenario.orders)
    return one_lasting_fault and not (resets or scenario.expectations)


def _warm_up(bench: Bench) -> frozenset[str] | None:
    """Let the service connect the pack, and count periods from there. If it will not, return its faults."""
    for number in range(Promises.from_config(bench.config).recovery_periods):
        if (period := bench.run_period(number, (0.0,))).state in SERVING:
            bench.trace.origin_s = bench.trace.time_s(number + 1)
            return None
    return period.reports


def _schedule(bench: Bench, fault: Fault, effect: Effect, in_force: ExitStack) -> None:
    start_s, end_s = bench.trace.time_s(fault.at_period), bench.trace.time_s(fault.end_period)
    waiting = in_force.enter_context(ExitStack())

    def begin_if_due() -> None:
        if fault.in_phase in (None, bench.pack.node.phase.name.lower()):
            waiting.close()
            effect.began = True
            in_force.enter_context(fault.inject(bench, effect))

    def arm() -> None:
        waiting.enter_context(among(bench.pack.watchers, begin_if_due))
        begin_if_due()

    bench.at(start_s, arm)
    bench.at(end_s, in_force.close)


def _disturbance(trace: Trace, fault: Fault, scenario: Scenario) -> Disturbance:
    return Disturbance(
        trace.time_s(fault.at_period),
        trace.time_s(fault.end_period + fault.lingers_periods),
        fault.may_stop,
        fault.may_latch_among(scenario.faults),
        fault.hinders_commands,
        fault.may_break_load,
        fault.may_overdrive,
        fault.blurs_commands,
    )


def _last_event(scenario: Scenario) -> int:
    times = [order.at_period for order in scenario.orders]
    for fault in scenario.faults:
        times += fault.at_period, fault.end_period + fault.lingers_periods
    for expected in scenario.expectations:
        times += expected.at_period, expected.end_period
    return math.ceil(max(period for period in times if period < math.inf))


def _lacks_gurobi(bench: Bench, scenario: Scenario) -> bool:
    """Through no fault of the scenario's."""
    service = bench.service
    spoilt = any(isinstance(fault, LicenceUnusable) and not fault.at_period for fault in scenario.faults)
    spoilt &= scenario.head.start == "cold"
    unusable = not service.solver or bool(service.solver.unusable)
    return bench.config.control.engine == "gurobi" and bool(service.loop) and unusable and not spoilt


def _judge(bench: Bench, verdict: Verdict) -> None:
    scenario, trace = verdict.scenario, verdict.trace
    crashed = bool(verdict.findings)
    judge = Judge(scenario.config, trace, scenario.head.power_tolerance)
    firsts: dict[Check, Finding] = {}
    for finding in sorted(judge.findings(), key=lambda finding: finding.period):
        firsts.setdefault(finding.check, finding)
    if scenario.head.version == 1:
        firsts.pop(Check.HARM, None)  # its author could not reckon with that check
    verdict.findings += firsts.values()
    verdict.stop_periods = judge.slowest_stop_periods()
    if not crashed:
        verdict.findings += [*_host_findings(bench), *_idle_faults(verdict), *unmet(scenario, trace, judge)]


def _idle_faults(verdict: Verdict) -> Iterator[Finding]:
    for fault, effect in zip(verdict.scenario.faults, verdict.effects, strict=True):
        if fault.in_phase and not effect.began:
            yield Finding(Check.NO_EFFECT, fault.at_period, f"the node was never {fault.in_phase}")
        elif not (effect.count or verdict.scenario.head.allow_idle_faults):
            yield Finding(Check.NO_EFFECT, fault.at_period, f"{fault.kind} did nothing: 0 {fault.counts}")


def _host_findings(bench: Bench) -> Iterator[Finding]:
    trace, service = bench.trace, bench.service
    for name, gate in (("disk", bench.disk.gate), ("log pipe", bench.log_pipe.gate)):
        if gate.held_the_loop_s is not None:
            text = f"the control loop waited for the {name}"
            yield Finding(Check.BLOCKED, trace.period_at(gate.held_the_loop_s), text)
    end = len(trace.periods)
    quiet_s = trace.end_s - max((disturbance.end_s for disturbance in trace.disturbances), default=0.0)
    recorder = service.loop.recorder if service.loop else None
    if recorder and recorder.error and quiet_s > (RETRY_STEPS + 2) * trace.period_s:
        yield Finding(Check.RECORDING, end, f"recording has not resumed: {recorder.error}")
    service.kill()
    if service.recording.is_dir() and list_segments(service.recording):
        replayed = replay(service.recording)
        if replayed.mismatches or replayed.damaged:
            text = (
                f"replay finds {replayed.mismatches} mismatches and {len(replayed.damaged)} damaged segments"
            )
            yield Finding(Check.RECORDING, end, text)
