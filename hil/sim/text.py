"""A run's summary, for a person to read. The report's tiles spell their figures with the same functions."""

import math
from collections.abc import Mapping

from hil.sim.metrics import Distribution, Summary

MOST_FINDINGS = 8


def describe(summary: Summary, facts: Mapping[str, str] | None = None) -> str:
    """`facts` are rows to put first."""
    costs = ", ".join(f"{name} {value:.4f}" for name, value in summary.costs.items())
    shortfall = f"{watt_hours(summary.shortfall_wh)}, {_steps(summary.shortfall_steps, summary.limited_by)}"
    timing = f"{summary.late_steps} late, {summary.missed_steps} missed"
    energy, certified = summary.energy, summary.certified_pct
    rows = {
        **(facts or {}),
        "Energy": f"out {watt_hours(energy.out_wh)}, in {watt_hours(energy.in_wh)}",
        "Losses": f"{watt_hours(energy.loss_wh)} ({losses(energy.cell_loss_wh, energy.switch_loss_wh)})",
        "Round trip": _figure(summary.round_trip_pct, "{:.1f} %"),
        "Shortfall": shortfall if summary.shortfall_steps else "none",
        "Limits broken": _steps(summary.limits_broken, summary.violations),
        "Faults": _steps(summary.fault_steps, summary.faults),
        "Findings": f"{len(summary.findings)}, below" if summary.findings else "none",
        "SOC standard deviation": _spread(summary.soc_std_pp, "{:.3f} pp", "mean", "p95", "max"),
    }
    if summary.soc_error_pp:
        rows["SOC estimate's error"] = _spread(summary.soc_error_pp, "{:.3f} pp", "mean", "p95", "max")
    if summary.capacity_error_pp:
        worst_pp, final_pp = summary.capacity_error_pp.max, summary.final_capacity_error_pp
        rows["Capacity's error"] = f"{final_pp:.2f} pp at the end, max {worst_pp:.2f} pp"
    rows |= {
        "Transitions per step": _spread(summary.transitions, "{:.3g}", "mean", "p95", "max"),
        "Busiest switch": _busiest(summary),
        "Engaged fraction": _figure(summary.engaged_fraction, "{:.4f}"),
        "Tracking error": _spread(summary.tracking_error_pct, "{:.4f} %", "p50", "p99", "max"),
        "Decided by": _counts(summary.engines),
        "Plans": _counts(summary.statuses),
        "Certified": "n/a" if certified is None else f"{percent(certified)} of active steps",
        "Mean objective": _figure(summary.objective, f"{{:.4f}} ({costs})"),
        "Curtailed": in_steps(summary.curtailed_steps),
        "Step time": _spread(summary.step_ms, "{:.2f} ms", "p50", "p99", "max"),
        "Deadline": f"{1e3 * summary.deadline_s:g} ms; {timing}",
    }
    width = max(map(len, rows))
    title = f"{summary.cells} cells, {summary.steps:,} steps of {summary.period_s:g} s"
    table = (f"{name:<{width}}  {text}" for name, text in rows.items())
    return "\n".join([title, "", *table, *_findings(summary)])


def watt_hours(energy_wh: float) -> str:
    """To four significant digits, or to the mWh."""
    value, unit = (energy_wh / 1e3, "kWh") if abs(energy_wh) >= 1e3 else (energy_wh, "Wh")
    return f"{value:z,.{max(0, 4 - len(str(int(abs(value)))))}f} {unit}"


def losses(cells_wh: float, switches_wh: float) -> str:
    return f"cells {watt_hours(cells_wh)}, switches {watt_hours(switches_wh)}"


def points(value_pp: float) -> str:
    return f"{value_pp:.3f} pp"


def percent(share_pct: float) -> str:
    """Rounded down, so that 100 % means all."""
    return f"{math.floor(100 * share_pct + 1e-6) / 100:.2f} %"


def in_steps(steps: int) -> str:
    return f"in {steps:,} step{'s' * (steps > 1)}" if steps else "none"


def _busiest(summary: Summary) -> str:
    if not (switch := summary.busiest_switch):
        return "none moved"
    return f"cell {switch.cell}, {switch.operations:,} times ({switch.per_day:,.0f} a day)"


def _findings(summary: Summary) -> list[str]:
    lines = [
        f"From {finding['first_s']:,.0f} s{'' if finding['at_end'] else ', for a time'}: {finding['text']}"
        for finding in summary.findings
    ]
    if len(lines) > MOST_FINDINGS:
        lines[MOST_FINDINGS:] = [f"There are {len(lines) - MOST_FINDINGS} more, which --json lists."]
    return ["", *lines] if lines else []


def _figure(value: float | None, form: str) -> str:
    return "n/a" if value is None else form.format(value)


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items()) or "none"


def _steps(steps: int, causes: Mapping[str, int]) -> str:
    return in_steps(steps) + (f" ({_counts(causes)})" if causes else "")


def _spread(distribution: Distribution | None, form: str, *statistics: str) -> str:
    if distribution is None:
        return "n/a"
    return ", ".join(f"{name} {form.format(getattr(distribution, name))}" for name in statistics)
