"""A run's headline figures, under the names and in the digits of `simulate`'s summary."""

from collections.abc import Iterator

import numpy as np

from hil.fixed_string import Outcome, gain
from hil.report.history import LATE, History
from hil.report.page import Headline, Tone
from hil.report.steps import Severity
from hil.sim.metrics import Energy
from hil.sim.text import in_steps, losses, percent, points, watt_hours


def answer(history: History) -> str:
    """What bypassing gained, if a fixed string ran beside it."""
    ours = _outcome(history, "", ("cell_loss_wh", "switch_loss_wh"), "soc_range_pp")
    fixed = _outcome(history, "fixed_", ("fixed_loss_wh",), "fixed_spread_pp")
    return gain(ours, fixed) if ours and fixed else ""


def _outcome(history: History, side: str, heats: tuple[str, ...], spread: str) -> Outcome | None:
    totals = [
        history.total(name) for name in (f"{side}shortfall_wh", f"{side}out_wh", f"{side}in_wh", *heats)
    ]
    shortfall_wh, *energies = (total or 0.0 for total in totals)
    complete = None not in totals and np.isfinite(history.last[spread])
    return Outcome(Energy(*energies), shortfall_wh, history.last[spread]) if complete else None


def tiles(history: History, absent: set[str]) -> list[Headline]:
    return [*_energy(history), *_trouble(history, absent), *_cells(history), *_controller(history)]


def _energy(history: History) -> Iterator[Headline]:
    if (out_wh := history.total("out_wh")) is not None:
        yield Headline("Energy out", watt_hours(out_wh), f"in {watt_hours(history.total('in_wh') or 0)}")
    cells_wh, switches_wh = history.total("cell_loss_wh"), history.total("switch_loss_wh")
    if cells_wh is not None and switches_wh is not None:
        yield Headline("Losses", watt_hours(cells_wh + switches_wh), losses(cells_wh, switches_wh))
    if (shortfall_wh := history.total("shortfall_wh")) is not None:
        short = history.total("short")
        value = watt_hours(shortfall_wh) if short else "none"
        yield Headline("Shortfall", value, "asked for, but not served", "warning" if short else "good")


def _trouble(history: History, absent: set[str]) -> Iterator[Headline]:
    for label, column, total, severities in (
        ("Limits broken", "violations", "broken", {Severity.BROKEN_LIMIT}),
        ("Faults", "faults", "faulty", {Severity.FAULT, Severity.WARNING}),
    ):
        if column in absent:
            yield Headline(label, "unknown", f"this source has no {column}")
            continue
        seen = sorted(event for event in history.lanes if event.severity in severities and event != LATE)
        tone: Tone = "good" if not seen else "warning" if seen[0].severity is Severity.WARNING else "bad"
        names = [event.name.removeprefix("broken: ") for event in seen]
        detail = ", ".join(names[:2]) + f" and {len(names) - 2} more" * (len(names) > 2)
        yield Headline(label, in_steps(int(history.total(total) or 0)), detail, tone)


def _cells(history: History) -> Iterator[Headline]:
    for label, name in (("SOC standard deviation", "soc_std_pp"), ("SOC estimate's error", "worst_error_pp")):
        if (mean_pp := history.mean(name)) is not None:
            yield Headline(label, points(mean_pp), f"max {points(history.highest(name))}")
    if (transitions := history.mean("transitions")) is not None:
        busiest = int(history.moves.argmax())
        detail = f"cell {busiest + 1} most, {history.moves[busiest]:,.0f} in all" * bool(history.moves.any())
        yield Headline("Transitions per step", f"{transitions:.3g}", detail)
    if np.isfinite(low_v := history.lowest("voltage_v_{}")):
        yield Headline(
            "Lowest cell voltage", f"{low_v:.3f} V", f"highest {history.highest('voltage_v_{}'):.3f} V"
        )
    if np.isfinite(hottest_c := history.highest("temperature_c_{}")):
        yield Headline(
            "Hottest cell", f"{hottest_c:.1f} °C", f"coldest {history.lowest('temperature_c_{}'):.1f} °C"
        )


def _controller(history: History) -> Iterator[Headline]:
    if (certified := history.mean("certified")) is not None:
        yield Headline("Certified", percent(100 * certified), "of plans proved optimal")
    if history.latency_ms:
        late, slowest = history.lanes.get(LATE), f"{max(history.latency_ms):.2f} ms"
        if history.deadline_ms > 0:
            detail = f"{late.steps:,} past" if late else "within"
            yield Headline(
                "Slowest step", slowest, f"{detail} {history.deadline_ms:,g} ms", "bad" if late else "good"
            )
        else:
            yield Headline("Slowest step", slowest)
