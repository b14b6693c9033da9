"""The live view's picture of the service."""

import math
from collections import deque
from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from controller.operator.client import Heard
from controller.operator.freshness import why_old
from controller.operator.summary import outside_a_limit, summary
from controller.operator.wire import Message
from firmware_bridge.logs import printable

HISTORY_STEPS = 300
EVENTS_SHOWN = 2
FINDINGS_SHOWN = 2
LEVELS = "▁▂▃▄▅▆▇█"
CELL_WIDTH = 25
STATE_STYLES = {"running": "green", "degraded": "yellow", "precharge": "cyan", "fault": "red"}
SHOWN = ("faults", "power", "available", "plan", "pack", "timing")


class View:
    """Takes each step's telemetry, and draws the newest with a little history."""

    def __init__(self) -> None:
        self._telemetry: Message | None = None
        self._trouble: str | None = None
        self._power_w: deque[float] = deque(maxlen=HISTORY_STEPS)
        self._step_ms: deque[float] = deque(maxlen=HISTORY_STEPS)
        self._events: deque[str] = deque(maxlen=EVENTS_SHOWN)

    def add(self, heard: Heard) -> None:
        telemetry, self._trouble = heard.telemetry, heard.trouble
        if telemetry is None or telemetry["time_s"] == (self._telemetry or {}).get("time_s"):
            return
        before, self._telemetry = self._telemetry, telemetry
        self._power_w.append(telemetry["power_w"])
        self._step_ms.append(telemetry["timings_ms"]["step"])
        old_faults = before["faults"] if before else []
        self._events.extend(
            f"{name} at step {telemetry['step']}" for name in telemetry["faults"] if name not in old_faults
        )

    def draw(self, width: int, height: int) -> RenderableType:
        trouble = self._trouble and printable(self._trouble)
        if self._telemetry is None:
            return Text(trouble or "waiting for the first step")
        telemetry, lines = self._telemetry, summary(self._telemetry)
        style = (
            "red" if trouble or outside_a_limit(telemetry) else STATE_STYLES.get(telemetry["state"], "blue")
        )
        facts = Table.grid(padding=(0, 2))
        facts.add_column(style="dim", no_wrap=True, min_width=11)
        facts.add_column(no_wrap=True)
        for subject in SHOWN:
            alarming = {"faults": telemetry["faults"], "pack": why_old(telemetry)}.get(subject)
            facts.add_row(subject, Text(lines[subject], "bold red" if alarming else ""))
        for line in lines.get("findings", "").splitlines()[:FINDINGS_SHOWN]:
            facts.add_row("finding", Text(line.strip(), "bold yellow"))
        facts.add_row("power trend", _trend(self._power_w, "W", width - 17, "cyan"))
        facts.add_row("latency", _trend(self._step_ms, "ms", width - 17, "magenta"))
        facts.add_row("last faults", Text(printable("; ".join(reversed(self._events))) or "none"))
        title = Text(f"NOT LIVE: {trouble}" if trouble else f"packrank: {lines['state']}", f"bold {style}")
        cells = _cells(telemetry, width - 4, height - facts.row_count - 4)
        legend = Text("● engaged  ○ bypassed  x lost  - excluded", "dim")
        faded = "dim" if trouble or why_old(telemetry) else "none"
        return Group(
            Panel(facts, title=title, title_align="left", border_style=style),
            Panel(cells, title=Text(lines["cells"]), title_align="left", subtitle=legend, style=faded),
        )


def _trend(history: Sequence[float], unit: str, width: int, style: str) -> Text:
    values = list(history)[-max(width - 24, 1) :]
    low, high = min(0.0, *values), max(0.0, *values)
    bars = "".join(LEVELS[round((value - low) / ((high - low) or 1) * (len(LEVELS) - 1))] for value in values)
    return Text.assemble((bars, style), f" {min(values):.1f} to {max(values):.1f} {unit}")


def _cells(telemetry: Message, width: int, height: int) -> RenderableType:
    pack = telemetry["pack"]
    if pack is None:
        return Text("the pack has not been heard")
    count = len(pack["engaged"])
    marks = [_mark(number, pack, telemetry["excluded"]) for number in range(1, count + 1)]
    rows = math.ceil(count / max(1, (width + 1) // (CELL_WIDTH + 1)))
    if rows > height:  # too many for their readings: the switches alone, in tens
        return Text(" ").join(Text.assemble(*marks[first : first + 10]) for first in range(0, count, 10))
    entries = [
        Text.assemble(
            (f"{index + 1:>3} ", "dim"),
            marks[index],
            f"{100 * pack['soc'][index]:6.1f}%{pack['voltage_v'][index]:6.3f}V",
            f"{pack['temperature_c'][index]:5.1f}°",
        )
        for index in range(count)
    ]
    return Group(*(Text(" ").join(entries[row::rows]) for row in range(rows)))


def _mark(number: int, pack: Message, excluded: list[int]) -> tuple[str, str]:
    if pack["engaged"][number - 1]:
        return "●", "green"
    if number in pack["lost"]:
        return "x", "bold red"
    return ("-", "bold yellow") if number in excluded else ("○", "dim")
