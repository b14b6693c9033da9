"""The page of a simulation or a recording."""

import math
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_bridge.errors import InputError
from firmware_bridge.progress import progress
from hil.bench.result import LICENCE_NOTICE, Percentiles, tail
from hil.report.cells import Cells
from hil.report.history import History
from hil.report.page import Page, Plot, Tone
from hil.report.plots import latency_tails
from hil.report.run_plots import RunPlots
from hil.report.steps import Block, Run
from hil.report.tiles import answer, tiles
from hil.sim.text import in_steps
from hil.study.result import Row, Table


class _EventRow(Row):
    """Two times, then two counts."""

    @property
    def texts(self) -> list[str]:
        return [*super().texts[:2], *(f"{count:,.0f}" for count in self.values[2:])]


class _Part(NamedTuple):
    history: History
    left_out: list[str]
    """Which steps the run has beside these: earlier ones, later ones, or both."""
    whole: History | None
    """Kept where a fixed string ran as well, since a part says nothing of what bypassing gained."""


def run_page(path: Path, name: str, run: Run, from_s: float, to_s: float) -> Page:
    history, left_out, whole = _read(path, run, from_s, to_s)
    buckets, draw, cells = history.buckets, RunPlots(history, run.limits), Cells(history, run.measured)
    subtitle = f"{history.cells} cells, {history.steps:,} steps, {_duration(history.end_s - buckets.start_s)}"
    notices: list[tuple[Tone, str]] = [("warning", warning) for warning in run.warnings]
    notices += [("bad", breach) for breach in cells.breaches(run.limits)]
    notices += [("warning", sentence) for sentence in history.findings.sentences()]
    if buckets.periods > 1:
        merged = f"Curves show the lowest and highest value of every {_duration(buckets.width_s)}."
        part = f"--from and --to, as in --from {buckets.start_s / draw.unit_s + 1:.0f}{draw.unit}"
        notices.append(("plain", f"{merged} For single steps, make a report of a part with {part}."))
    if history.engines["gurobi"] and history.latency_ms:
        notices.append(("plain", LICENCE_NOTICE))
    facts = run.facts | {"Decided by": _counts(history.engines), "Plans": _counts(history.plans)}
    first_line = answer(whole or history)
    if run.kind == "Simulation" and not first_line:
        facts["Fixed string"] = "Not run. `packrank simulate --compare` says what bypassing gained."
    if left_out:
        span = f"from {buckets.start_s:,.10g} s to {history.end_s:,.10g} s"
        subtitle += f": the part {span}"
        part = f"This page shows only the part of the run {span}."
        part += f" Its figures and plots leave out all {' and '.join(left_out)} steps."
        first_line = f"{part} Over the whole run, b{first_line[1:]}" if first_line else part
    headlines, plots, tables = tiles(history, run, cells), _plots(run, history, draw), _tables(history, draw)
    return Page(run.kind, name, subtitle, headlines, plots, tables, facts, notices, first_line, cells.table())


def _read(path: Path, run: Run, from_s: float, to_s: float) -> _Part:
    def added(history: History | None, block: Block) -> History:
        if history is None:
            return History(block, run.period_s)
        history.add(block)
        return history

    history, whole, last_s, earlier = None, None, None, False
    with progress(f"Reading {path.name}", None) as reached:
        for block in run.blocks:
            earlier, last_s = earlier or block["time_s"][0] < from_s, block["time_s"][-1]
            if (shown := block.between(from_s, to_s)).events:
                history = added(history, shown)
            if "fixed_power_w" in block.values and (from_s, to_s) != (-math.inf, math.inf):
                whole = added(whole, block)
            reached(history.steps if history else 0)
            if last_s > to_s and not whole:
                break
    if history is None:
        where = "" if last_s is None else " between --from and --to"
        end = f"; the last is at {last_s:g} s" if last_s is not None and last_s < from_s else ""
        raise InputError(f"{path}: there are no steps{where}{end}")
    later = last_s is not None and last_s > to_s
    return _Part(history, ["earlier"] * bool(earlier) + ["later"] * bool(later), whole)


def _plots(run: Run, history: History, draw: RunPlots) -> list[Plot]:
    event_note = (
        "Red is a fault or a broken limit. With amber the pack runs on; blue is a limit that held it."
    )
    unbound = "The fixed string is not held to the limits." * (history.total("fixed_out_wh") is not None)
    available = (
        "The dashed lines are the limits. Available is what the pack could keep up for the controller's "
        "whole horizon, which is what it tells a load."
    )
    if over := int(history.total("over_available") or 0):
        available += (
            f" The current was more than that {in_steps(over)}: near a limit, the pack can carry for one "
            "step what it could not keep up."
        )
    over_time = [
        ("power", "Power", " ".join(run.power_notes), draw.power()),
        ("energy", "Beside a fixed string", "The same cells and demand, with no switches.", draw.energy()),
        ("faults", "Faults and events", event_note, draw.events()),
        ("pack-voltage", "Pack voltage", unbound, draw.pack_voltage()),
        ("current", "Current", available, draw.current()),
        ("cell-voltage", "Cell voltages", "Bypassed cells included.", draw.cell_voltage()),
        ("engagement", "Engagement", "The darker, the more of the time in the string.", draw.engagement()),
        ("spread", "SOC spread", "Between the cells, in percentage points.", draw.spread()),
        ("soc", "State of charge", "", draw.soc()),
        ("soc-map", "Each cell's SOC", *draw.cell_map("soc_pct", np.fmin, "%", "pp")),
        ("soc-error", "Estimated against true SOC", "Over all cells.", draw.soc_error()),
        ("losses", "Losses", "", draw.losses()),
        ("temperature", "Temperature", "", draw.temperature()),
        (
            "temperature-map",
            "Each cell's temperature",
            *draw.cell_map("temperature_c_{}", np.fmax, "°C", "K"),
        ),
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
