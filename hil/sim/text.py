"""A run's summary, for a person to read."""

from collections.abc import Mapping

from hil.sim.metrics import Distribution, Summary


def describe(summary: Summary) -> str:
    costs = ", ".join(f"{name} {value:.4f}" for name, value in summary.costs.items())
    shortfall = f"{summary.shortfall_wh:.3f} Wh, {_steps(summary.shortfall_steps, summary.limited_by)}"
    timing = f"{summary.late_steps} late, {summary.missed_steps} missed"
    energy = summary.energy
    rows = {
        "Energy": f"out {watt_hours(energy.out_wh)}, in {watt_hours(energy.in_wh)}",
        "Losses": f"cells {watt_hours(energy.cell_loss_wh)}, switches {watt_hours(energy.switch_loss_wh)}",
        "Decided by": _counts(summary.engines),
        "Plans": _counts(summary.statuses),
        "Certified": _figure(summary.certified_pct, "{:.2f} % of active steps"),
        "Mean objective": _figure(summary.objective, f"{{:.4f}} ({costs})"),
        "Curtailed": _steps(summary.curtailed_steps, {}),
        "SOC standard deviation": _spread(summary.soc_std_pp, "{:.3f} pp", "mean", "p95", "max"),
        "Tracking error": _spread(summary.tracking_error_pct, "{:.4f} %", "p50", "p99", "max"),
        "Engaged fraction": _figure(summary.engaged_fraction, "{:.4f}"),
        "Transitions per step": _spread(summary.transitions, "{:.3g}", "mean", "p95", "max"),
        "Limits broken": _steps(summary.limits_broken, summary.violations),
        "Shortfall": shortfall if summary.shortfall_steps else "none",
        "Faults": _counts(summary.faults),
        "Step time": _spread(summary.step_ms, "{:.2f} ms", "p50", "p99", "max"),
        "Deadline": f"{1e3 * summary.deadline_s:g} ms; {timing}",
    }
    width = max(map(len, rows))
    title = f"{summary.cells} cells, {summary.steps:,} steps of {summary.period_s:g} s"
    return "\n".join([title, "", *(f"{name:<{width}}  {text}" for name, text in rows.items())])


def watt_hours(energy_wh: float) -> str:
    """Four significant digits, in Wh or kWh."""
    value, unit = (energy_wh / 1e3, "kWh") if abs(energy_wh) >= 1e3 else (energy_wh, "Wh")
    return f"{value:,.{max(0, 4 - len(str(int(abs(value)))))}f} {unit}"


def _figure(value: float | None, form: str) -> str:
    return "n/a" if value is None else form.format(value)


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items()) or "none"


def _steps(steps: int, causes: Mapping[str, int]) -> str:
    if not steps:
        return "none"
    return f"in {steps:,} step{'s' * (steps > 1)}" + (f" ({_counts(causes)})" if causes else "")


def _spread(distribution: Distribution | None, form: str, *statistics: str) -> str:
    if distribution is None:
        return "n/a"
    return ", ".join(f"{name} {form.format(getattr(distribution, name))}" for name in statistics)
