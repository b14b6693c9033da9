"""The page of a simulation or a recording."""

import math
from collections import Counter
from pathlib import Path

from firmware_bridge.errors import InputError
from firmware_bridge.progress import progress
from hil.bench.result import LICENCE_NOTICE, Percentiles, tail
from hil.report.history import History
from hil.report.page import Page, Plot, Tone
from hil.report.plots import latency_tails
from hil.report.run_plots import RunPlots
from hil.report.steps import Run
from hil.report.tiles import answer, tiles
from hil.study.result import Row, Table


class _EventRow(Row):
    """Two times, then two counts."""

    @property
    def texts(self) -> list[str]:
        return [*super().texts[:2], *(f"{count:,.0f}" for count in self.values[2:])]


def run_page(path: Path, name: str, run: Run, from_s: float, to_s: float) -> Page:
    history = _history(path, run, from_s, to_s)
    buckets, draw = history.buckets, RunPlots(history, run.limits)
    subtitle = f"{history.cells} cells, {history.steps:,} steps, {_duration(history.end_s - buckets.start_s)}"
    notices: list[tuple[Tone, str]] = [("warning", warning) for warning in run.warnings]
    if buckets.periods > 1:
        merged = f"Curves show the lowest and highest value of every {_duration(buckets.width_s)}."
        part = f"--from and --to, as in --from {buckets.start_s / draw.unit_s + 1:.0f}{draw.unit}"
        notices.append(("plain", f"{merged} For single steps, make a report of a part with {part}."))
    if history.engines["gurobi"] and history.latency_ms:
        notices.append(("plain", LICENCE_NOTICE))
    facts = run.facts | {"Decided by": _counts(history.engines), "Plans": _counts(history.plans)}
    first_line = answer(history)
    if run.kind == "Simulation" and not first_line:
        facts["Fixed string"] = "Not run. `packrank simulate --compare` says what bypassing gained."
    plots, tables = _plots(run, history, draw), _tables(history, draw)
    return Page(
        run.kind, name, subtitle, tiles(history, run.absent), plots, tables, facts, notices, first_line
    )


def _history(path: Path, run: Run, from_s: float, to_s: float) -> History:
    history, last_s = None, None
    with progress(f"Reading {path.name}", None) as reached:
        for whole in run.blocks:
            block, last_s = whole.between(from_s, to_s), whole["time_s"][-1]
            if block.events and history:
                history.add(block)
            elif block.events:
                history = History(block, run.period_s)
            reached(history.steps if history else 0)
            if last_s > to_s:
                break
    if history is None:
        where = "" if last_s is None else " between --from and --to"
        end = f"; the last is at {last_s:g} s" if last_s is not None and last_s < from_s else ""
        raise InputError(f"{path}: there are no steps{where}{end}")
    return history


def _plots(run: Run, history: History, draw: RunPlots) -> list[Plot]:
    event_note = (
        "Red is a fault or a broken limit. With amber the pack runs on; blue is a limit that held it."
    )
    unbound = "The fixed string is not held to the limits." * (history.total("fixed_out_wh") is not None)
    over_time = [
        ("power", "Power", " ".join(run.power_notes), draw.power()),
        ("energy", "Beside a fixed string", "The same cells and demand, with no switches.", draw.energy()),
        ("faults", "Faults and events", event_note, draw.events()),
        ("pack-voltage", "Pack voltage", unbound, draw.pack_voltage()),
        ("current", "Current", "What is available follows temperature, SOC and voltage.", draw.current()),
        ("cell-voltage", "Cell voltages", "Bypassed cells included.", draw.cell_voltage()),
        ("engagement", "Engagement", "The darker, the more of the time in the string.", draw.engagement()),
        ("spread", "SOC spread", "Between the cells, in percentage points.", draw.spread()),
        ("soc", "State of charge", "", draw.soc()),
        ("soc-error", "Estimated against true SOC", "Over all cells.", draw.soc_error()),
        ("losses", "Losses", "", draw.losses()),
        ("temperature", "Temperature", "", draw.temperature()),
    ]
    plots = [
        Plot(key, title, note, drawn, on_time_axis=True) for key, title, note, drawn in over_time if drawn
    ]
    plots.append(Plot("moves", "Switch count", "Each time a cell went in or out, at rest too.", draw.moves()))
    if history.latency_ms:
        note = ", ".join(f"{name} {ms:,.2f} ms" for name, ms in Percentiles.of(history.latency_ms))
        tails = latency_tails({"Steps": tail(history.latency_ms)}, history.deadline_ms)
        plots.append(Plot("latency", "Latency against the deadline", note, tails))
    return plots


def _tables(history: History, draw: RunPlots) -> list[Table]:
    # Enough decimals to tell one step from the next.
    decimals = min(max(math.ceil(math.log10(draw.unit_s / history.buckets.period_s)), 0), 6)
    rows = [
        _EventRow(
            key=event.name,
            label=event.name,
            decimals=decimals,
            values=[lane.first_s / draw.unit_s, lane.last_s / draw.unit_s, lane.episodes, lane.steps],
        )
        for event, lane in sorted(history.lanes.items(), key=lambda item: item[1].first_s)
    ]
    columns = [f"First ({draw.unit})", f"Last ({draw.unit})", "Episodes", "Steps"]
    return (
        [Table(key="faults", title="Faults and events", note="", columns=columns, rows=rows)] if rows else []
    )


def _counts(counts: Counter[str]) -> str:
    return ", ".join(f"{name} {steps:,}" for name, steps in counts.most_common(8)) or "not stated"


def _duration(seconds: float) -> str:
    if seconds >= 10 * 86400:
        return f"{seconds / 86400:,.1f} days"
    if seconds >= 7200:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.3g} min" if seconds >= 120 else f"{seconds:.3g} s"
