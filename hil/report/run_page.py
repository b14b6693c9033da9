"""The page of a simulation or a recording."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firmware_bridge.errors import InputError
from hil.bench.result import LICENCE_NOTICE, Percentiles, tail
from hil.report.history import LATE, History
from hil.report.page import Headline, Page, Plot, Tone
from hil.report.plots import latency_tails
from hil.report.run_plots import RunPlots
from hil.report.steps import Run, Severity
from hil.study.result import Row, Table


def run_page(path: Path, name: str, run: Run, from_s: float, to_s: float) -> Page:
    history = _history(path, run, from_s, to_s)
    buckets = history.buckets
    subtitle = f"{history.cells} cells, {history.steps:,} steps, {_duration(history.end_s - buckets.start_s)}"
    notices: list[tuple[Tone, str]] = [("warning", warning) for warning in run.warnings]
    if buckets.periods > 1:
        merged = f"Curves show the lowest and highest value of every {buckets.width_s:g} s."
        notices.append(("plain", f"{merged} For single steps, make a report of a part with --from and --to."))
    if history.engines["gurobi"] and history.latency_ms:
        notices.append(("plain", LICENCE_NOTICE))
    facts = {"Decided by": _counts(history.engines), "Plans": _counts(history.plans)} | run.facts
    return Page(
        run.kind,
        name,
        subtitle,
        [*_headlines(history), _faults(history, run.absent)],
        _plots(run, history),
        _tables(history),
        facts,
        notices,
    )


def _history(path: Path, run: Run, from_s: float, to_s: float) -> History:
    history, last_s = None, None
    for whole in run.blocks:
        block, last_s = whole.between(from_s, to_s), whole.time_s[-1]
        if len(block.time_s) and history:
            history.add(block)
        elif len(block.time_s):
            history = History(block, run.period_s)
        if last_s > to_s:
            break
    if history is None:
        where = "" if last_s is None else " between --from and --to"
        end = f"; the last is at {last_s:g} s" if last_s is not None and last_s < from_s else ""
        raise InputError(f"{path}: there are no steps{where}{end}")
    return history


def _headlines(history: History) -> Iterator[Headline]:
    def highest(key: str) -> float:
        return float(np.fmax.reduce(history.buckets.get(key, np.fmax)))

    if (discharged_wh := history.total("discharged_wh")) is not None:
        yield Headline(
            "Discharged", _energy(discharged_wh), f"{_energy(history.total('charged_wh') or 0)} charged"
        )
    if (shortfall_wh := history.total("shortfall_wh")) is not None:
        short = shortfall_wh >= 5e-4
        value = _energy(shortfall_wh) if short else "none"
        yield Headline("Shortfall", value, "asked for, but not served", "warning" if short else "good")
    if (certified := history.mean("certified")) is not None:
        percent = np.floor(1000 * certified) / 10  # so that 100 % means every step
        yield Headline("Certified optimal", f"{percent:g} %", "of steps with a request")
    if (transitions := history.mean("transitions")) is not None:
        yield Headline(
            "Transitions a step",
            f"{transitions:.2f}",
            f"{100 * (history.mean('engaged') or 0):.1f} % of cells engaged",
        )
    if (std_pp := history.mean("soc_std_pp")) is not None:
        yield Headline("SOC deviation", f"{std_pp:.3f} pp", f"mean; {highest('soc_std_pp'):.3f} at most")
    if np.isfinite(hottest_c := highest("temperature_c")):
        coldest_c = np.fmin.reduce(history.buckets.get("temperature_c", np.fmin))
        yield Headline("Hottest cell", f"{hottest_c:.1f} °C", f"coldest {coldest_c:.1f} °C")
    if history.latency_ms:
        late, slowest = history.lanes.get(LATE), f"{max(history.latency_ms):,.1f} ms"
        if history.deadline_ms > 0:
            detail = f"{late.steps:,} past" if late else "within"
            yield Headline(
                "Slowest step", slowest, f"{detail} {history.deadline_ms:,g} ms", "bad" if late else "good"
            )
        else:
            yield Headline("Slowest step", slowest)


def _faults(history: History, absent: set[str]) -> Headline:
    if absent:
        return Headline("Faults", "unknown", f"no column {' or '.join(sorted(absent))}")
    episodes: Counter[Severity] = Counter()
    for event, lane in history.lanes.items():
        episodes[event.severity] += lane.episodes
    broken, faults, warnings = (
        episodes[each] for each in (Severity.BROKEN_LIMIT, Severity.FAULT, Severity.WARNING)
    )
    detail = (
        f"limits broken: {broken:,}"
        if broken
        else f"warnings: {warnings:,}"
        if warnings
        else "and no warning"
    )
    tone: Tone = "bad" if broken or faults else "warning" if warnings else "good"
    return Headline("Faults", f"{faults:,}" if faults else "none", detail, tone)


def _plots(run: Run, history: History) -> list[Plot]:
    draw = RunPlots(history)
    over_time = [
        ("power", "Power", run.power_note, draw.power()),
        (
            "faults",
            "Faults",
            "Red is a fault or a broken limit; with amber, the pack runs on.",
            draw.events(),
        ),
        (
            "engagement",
            "Engagement",
            "The darker, the more of the time a cell is in the string.",
            draw.engagement(),
        ),
        ("spread", "SOC spread", "Between the cells, in percentage points.", draw.spread()),
        ("soc", "State of charge", "", draw.soc(run.limits.get("soc"))),
        ("temperature", "Temperature", "", draw.temperature(run.limits.get("temperature_c"))),
        ("step-time", "Step time", "", draw.latency()),
    ]
    plots = [
        Plot(key, title, note, drawn, on_time_axis=True) for key, title, note, drawn in over_time if drawn
    ]
    if history.latency_ms:
        note = ", ".join(f"{name} {ms:,.2f} ms" for name, ms in Percentiles.of(history.latency_ms))
        tails = latency_tails({"Steps": tail(history.latency_ms)}, history.deadline_ms)
        plots.append(Plot("latency", "Latency against the deadline", note, tails))
    return plots


def _tables(history: History) -> list[Table]:
    decimals = 0 if history.buckets.period_s >= 1 else 2
    rows = [
        Row(
            key=event.name,
            label=event.name,
            decimals=decimals,
            values=[lane.first_s, lane.last_s, lane.episodes, lane.steps],
        )
        for event, lane in sorted(history.lanes.items(), key=lambda item: item[1].first_s)
    ]
    columns = ["First (s)", "Last (s)", "Episodes", "Steps"]
    return (
        [Table(key="faults", title="Faults and events", note="", columns=columns, rows=rows)] if rows else []
    )


def _counts(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {steps:,}" for name, steps in counts.most_common(8)) or "not stated"


def _energy(energy_wh: float) -> str:
    if energy_wh >= 999.5:
        return f"{energy_wh / 1e3:,.2f} kWh"
    return f"{1e3 * energy_wh:.1f} mWh" if 0 < energy_wh < 0.1 else f"{energy_wh:.3g} Wh"


def _duration(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.3g} min" if seconds >= 120 else f"{seconds:.3g} s"
