"""A run's headline figures, under the names and in the digits of `simulate`'s summary."""

from collections.abc import Iterator

import numpy as np

from hil.fixed_string import Outcome, gain
from hil.report.cells import Cells
from hil.report.history import LATE, History
from hil.report.page import Headline, Tone
from hil.report.steps import Run, Severity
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


def tiles(history: History, run: Run, cells: Cells) -> list[Headline]:
    return [
        *_energy(history),
        *_trouble(history, run),
        *cells.headlines(),
        *_balance(history),
        *_controller(history),
    ]


def _energy(history: History) -> Iterator[Headline]:
    if (out_wh := history.total("out_wh")) is not None:
        yield Headline("Energy out", watt_hours(out_wh), f"{watt_hours(history.total('in_wh') or 0)} went in")
    cells_wh, switches_wh = history.total("cell_loss_wh"), history.total("switch_loss_wh")
    if cells_wh is not None and switches_wh is not None:
        yield Headline("Losses", watt_hours(cells_wh + switches_wh), losses(cells_wh, switches_wh))
    if (shortfall_wh := history.total("shortfall_wh")) is not None:
        short = history.total("short")
        value = watt_hours(shortfall_wh) if short else "none"
        yield Headline("Shortfall", value, "asked for, but not served", "warning" if short else "good")


def _trouble(history: History, run: Run) -> Iterator[Headline]:
    for label, column, total, severities in (
        ("Limits broken", "violations", "broken", {Severity.BROKEN_LIMIT}),
        ("Faults", "faults", "faulty", {Severity.FAULT, Severity.WARNING}),
    ):
        if column in run.absent:
            yield Headline(label, "unknown", f"this source has no {column}")
            continue
        seen = sorted(event for event in history.lanes if event.severity in severities and event != LATE)
        tone: Tone = "good" if not seen else "warning" if seen[0].severity is Severity.WARNING else "bad"
        names = [event.name.removeprefix("broken: ") for event in seen]
        detail = ", ".join(names[:2]) + f" and {len(names) - 2} more" * (len(names) > 2)
        if run.measured and total == "broken":
            detail = f"{detail}, as measured" if detail else "by the measured readings"
        yield Headline(label, in_steps(int(history.total(total) or 0)), detail, tone)


def _balance(history: History) -> Iterator[Headline]:
    for label, name in (("SOC standard deviation", "soc_std_pp"), ("SOC estimate's error", "worst_error_pp")):
        if (mean_pp := history.mean(name)) is not None:
            yield Headline(label, points(mean_pp), f"on average; at most {points(history.highest(name))}")
    if (transitions := history.mean("transitions")) is not None:
        busiest = int(history.moves.argmax())
        most = f"; cell {busiest + 1} had the most, {history.moves[busiest]:,.0f}" * bool(history.moves.any())
        detail = f"in steps with a request. The pack made {history.moves.sum():,.0f} in all{most}"
        yield Headline("Transitions per step", f"{transitions:.3g}", detail)


def _controller(history: History) -> Iterator[Headline]:
    if (certified := history.mean("certified")) is not None:
        yield Headline(
            "Certified", percent(100 * certified), "of the steps with a request had a plan proved optimal"
        )
    if history.latency_ms:
        late, slowest = history.lanes.get(LATE), f"{max(history.latency_ms):.2f} ms"
        if history.deadline_ms > 0:
            detail = f"{late.steps:,} past" if late else "within"
            yield Headline(
                "Slowest step", slowest, f"{detail} {history.deadline_ms:,g} ms", "bad" if late else "good"
            )
        else:
            yield Headline("Slowest step", slowest)
