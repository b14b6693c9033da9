"""What one scenario expects, beyond the invariants."""

from collections.abc import Iterator

from hil.faults.judge import HAZARDS, Check, Finding, Judge, cell_numbers, delivery
from hil.faults.scenario import Expectation, Scenario
from hil.faults.trace import Trace
from hil.plant import Violation


def unmet(scenario: Scenario, trace: Trace, judge: Judge) -> Iterator[Finding]:
    """The first miss of each expectation."""
    for number, expected in enumerate(scenario.expectations, 1):
        if miss := min(_misses(expected, scenario, trace, judge), default=None):
            yield Finding(Check.EXPECTATION, miss[0], f"[[expect]] {number}: {miss[1]}")


def _misses(
    expected: Expectation, scenario: Scenario, trace: Trace, judge: Judge
) -> Iterator[tuple[float, str]]:
    start_s, end_s = trace.time_s(expected.at_period), trace.time_s(expected.end_period)
    # Switches are watched all the time. Power, reports and the engine are known for each period.
    periods = [period for period in trace.periods if expected.touches(period.number)]
    holds = [
        (trace.period_at(max(hold.start_s, start_s)), hold.hardware)
        for hold, until_s in trace.spans()
        if hold.start_s < end_s and until_s > start_s
    ]
    if expected.pack == "safe" and (time_s := judge.unsafe_within(start_s, end_s)) is not None:
        yield trace.period_at(time_s), "the pack was not in the safe state"
    for at, hardware in holds:
        if expected.pack in ("connected", "serving", "idle") and not hardware.contactor:
            yield at, "the contactor was open"
        if expected.pack == "idle" and hardware.current_a:
            yield at, f"{hardware.current_a:g} A flowed"
        if engaged := hardware.series & sum(1 << cell - 1 for cell in set(expected.bypassed)):
            yield at, f"these cells were in the string: {cell_numbers(engaged)}"
        if out := ~hardware.series & sum(1 << cell - 1 for cell in set(expected.engaged)):
            yield at, f"these cells were out of the string: {cell_numbers(out)}"
    for period in periods:
        if expected.pack == "serving" and not judge.served(period):
            yield period.number, delivery(period)
        if expected.engine not in (None, period.engine):
            yield period.number, f"the engine was {period.engine}, not {expected.engine}"
    for time_s, violation in trace.violations:
        if not start_s <= time_s < end_s:
            continue
        if expected.within_limits and violation not in HAZARDS:
            yield trace.period_at(time_s), f"the {violation} limit was broken"
        if expected.opens_unloaded and violation is Violation.BROKE_LOAD:
            yield trace.period_at(time_s), HAZARDS[violation][1]
    reported = sorted({name for period in periods for name in period.reports})
    for name in expected.reports:
        if name not in reported:
            yield expected.at_period, f"{name} was not reported; these were: {', '.join(reported) or 'none'}"
