"""Verdicts, for a person to read."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from firmware_bridge.logs import printable
from hil.faults.run import Verdict
from hil.faults.trace import Period

TIMELINE_PERIODS = 60
"""How much of a long run is shown round its first failure."""


def columns(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> str:
    """Aligned text. `right` holds the columns of numbers."""
    rows = [[printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.rjust(width) if at in right else text.ljust(width)
            for at, (text, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def table(scenarios: Sequence[Verdict], suites: Mapping[str, Sequence[Verdict]]) -> str:
    """A row for each scenario and each generated run that failed, and one for each suite's passes."""
    rows = [("Scenario", "Result", "Periods", "Safe after", "Hardware", "Effect of the faults")]
    for verdict in (*scenarios, *(v for suite in suites.values() for v in suite if v.findings)):
        figures = f"{verdict.periods:,}", _stop([verdict]), _hardware([verdict])
        rows.append((verdict.scenario.name, verdict.result, *figures, verdict.skipped or effects(verdict)))
    for name, suite in suites.items():
        if passed := [verdict for verdict in suite if not verdict.findings]:
            acted = [effect.count > 0 for verdict in passed for effect in verdict.effects]
            figures = f"{sum(verdict.periods for verdict in passed):,}", _stop(passed), _hardware(passed)
            effect = f"{sum(acted):,} of {len(acted):,} faults took effect"
            rows.append((f"{len(passed):,} {name}", "pass", *figures, effect))
    return columns(rows, right=(2, 3))


def outcomes(rows: Sequence[Sequence[str]]) -> str:
    head = "Failure", "Detection", "Reaction", "On charge"
    return columns([head, *([text.replace("`", "") for text in row] for row in rows)])


def _hardware(verdicts: Sequence[Verdict]) -> str:
    return ", ".join(sorted({verdict.scenario.config.plant.hardware for verdict in verdicts}, reverse=True))


def _stop(verdicts: Sequence[Verdict]) -> str:
    slowest = max((v.stop_periods for v in verdicts if v.stop_periods is not None), default=None)
    return "" if slowest is None else f"{slowest:.2f}"


def effects(verdict: Verdict) -> str:
    counts: Counter[str] = Counter()
    for fault, effect in zip(verdict.scenario.faults, verdict.effects, strict=True):
        counts[fault.counts] += effect.count
    return "; ".join(f"{what}: {count:,}" for what, count in counts.items())


def totals(verdicts: Sequence[Verdict]) -> str:
    results = Counter(verdict.result for verdict in verdicts)
    skipped = f", {results['skip']:,} skipped" if results["skip"] else ""
    return f"{results['pass']:,} passed, {results['FAIL']:,} failed{skipped}"


def findings(verdict: Verdict) -> str:
    return "\n".join(printable(line) for finding in verdict.findings for line in str(finding).split("\n"))


def timeline(verdict: Verdict) -> str:
    """The true state at the end of each period, beside what was injected and reported in it."""
    periods = verdict.trace.periods
    if verdict.findings and len(periods) > TIMELINE_PERIODS:
        first = max(0, int(min(finding.period for finding in verdict.findings)) - TIMELINE_PERIODS // 2)
        periods = periods[first : first + TIMELINE_PERIODS]
    rows = [("Period", "Asked W", "True W", "Contactor", "Cells", "Gateway", "Injected", "Reported")]
    rows += [
        (
            str(period.number),
            f"{period.request_w:.1f}",
            f"{period.power_w + 0.0:.1f}",
            "closed" if period.hardware.contactor else "open",
            str(period.hardware.series.bit_count()),
            period.state,
            " ".join(_injected(verdict, period)),
            " ".join(sorted(period.reports)),
        )
        for period in periods
    ]
    return columns(rows, right=(0, 1, 2, 4))


def _injected(verdict: Verdict, period: Period) -> Iterator[str]:
    yield from (fault.kind for fault in verdict.scenario.faults if fault.touches(period.number))
    yield from (order.op for order in verdict.scenario.orders if int(order.at_period) == period.number)
