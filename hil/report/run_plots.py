"""The plots of a run over time."""

import math
from typing import Any

import numpy as np

from firmware_bridge.arrays import Floats
from hil.report.history import History
from hil.report.plots import (
    AMBER,
    BLUE,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    RED,
    Figure,
    Trace,
    axis,
    figure,
    numbers,
    rule,
    text,
)
from hil.report.steps import Severity

MAX_TILES = 300_000
"""In the engagement map. A browser redraws this many without a pause."""
HOURS_FROM_S = 3 * 3600
COLOURS = {
    Severity.BROKEN_LIMIT: "#7a1020",
    Severity.FAULT: RED,
    Severity.WARNING: AMBER,
    Severity.NOTE: MUTED,
}


class RunPlots:
    """Each method returns None if the run has nothing to draw there."""

    def __init__(self, history: History) -> None:
        self._history, self._buckets = history, history.buckets
        self._unit, self._unit_s = (
            ("h", 3600) if history.end_s - self._buckets.start_s > HOURS_FROM_S else ("s", 1)
        )
        self._times = self._buckets.time_s / self._unit_s

    def power(self) -> Figure | None:
        """Delivered is drawn over requested, so the request shows only where it was not served."""
        traces = self._curve("request_w", "Requested", ORANGE, 1.2)
        delivered = self._curve("power_w", "Delivered", BLUE, 1.5)
        if delivered and self._buckets.periods == 1:
            # A trace of its own, since plotly.js would fill across a gap.
            area = {"y": [power_w or 0 for power_w in delivered[0]["y"]], "fill": "tozeroy"}
            traces.append(
                delivered[0] | area | {"fillcolor": f"{BLUE}45", "hoverinfo": "skip", "showlegend": False}
            )
            traces[-1]["line"] = {"width": 0}
            for trace in (*traces, *delivered):
                trace["line"]["shape"] = "hv"
        return self._figure([*traces, *delivered], axis("Power (W)"), 260)

    def engagement(self) -> Figure | None:
        buckets, cells = self._buckets, self._history.cells
        merged = math.ceil(buckets.used * cells / MAX_TILES)
        firsts = np.arange(0, buckets.used, merged)
        engaged, steps = (np.add.reduceat(buckets.get(key, np.add), firsts) for key in ("engaged", "steps"))
        share = 100 * engaged.T / np.where(steps, steps, np.nan)
        width = merged * buckets.width_s / self._unit_s
        tiles = {
            "type": "heatmap",
            "z": [[value and round(value) for value in row] for row in numbers(share, 0)],
            **{"x0": self._times[0] + width / 2, "dx": width, "y0": 1, "dy": 1, "zmin": 0, "zmax": 100},
            "colorscale": [[0, "#f1f4f7"], [1, BLUE]],
            "showscale": False,
            "ygap": 1 if cells <= 40 else 0,
            "hoverongaps": False,
            "hovertemplate": "Cell %{y}: engaged %{z} %<extra></extra>",
        }
        y = axis(
            "Cell", range=[0.5, cells + 0.5], showgrid=False, zeroline=False, dtick=1 if cells < 10 else None
        )
        return self._figure(
            [tiles], y, min(max(90 + 10 * cells, 160), 480), hovermode="closest", showlegend=False
        )

    def soc(self, limits: tuple[float, float] | None) -> Figure | None:
        in_percent = [100 * limit for limit in limits or ()]
        return self._band("soc_pct", "SOC (%)", ("Emptiest cell", "Fullest cell"), GREEN, in_percent)

    def spread(self) -> Figure | None:
        traces = [
            *self._curve("soc_range_pp", "Fullest less emptiest", GREEN),
            *self._curve("soc_std_pp", "Standard deviation", INK),
        ]
        return self._figure(traces, axis("Spread (points)", rangemode="tozero"), 210)

    def temperature(self, limits: tuple[float, float] | None) -> Figure | None:
        names = ("Coldest cell", "Hottest cell")
        return self._band("temperature_c", "Temperature (°C)", names, ORANGE, list(limits or ()))

    def latency(self) -> Figure | None:
        traces = self._curve("latency_ms", "Step time", BLUE, width=1)
        return self._figure(traces, axis("Time (ms)", rangemode="tozero"), 190, showlegend=False)

    def events(self) -> Figure | None:
        lanes, traces, width = sorted(self._history.lanes), [], self._buckets.width_s / self._unit_s
        for number, event in enumerate(lanes):
            held = self._buckets.get(event, np.add) > 0
            starts, ends = np.flatnonzero(np.diff(held, prepend=False, append=False)).reshape(-1, 2).T
            colour = COLOURS[event.severity]
            traces.append(
                {
                    "type": "bar",
                    "orientation": "h",
                    "name": text(event.name),
                    "base": numbers(self._times[starts], 6),
                    "x": numbers((ends - starts) * width, 6),
                    "y": [number + 0.7] * len(starts),
                    "width": 0.3,
                    # The outline keeps a single step visible in a day.
                    "marker": {"color": colour, "line": {"color": colour, "width": 1.5}},
                    "hovertemplate": f"%{{base:,.6~g}} to %{{x:,.6~g}} {self._unit}",
                }
            )
        # Names go above their lanes: beside them, they would push this time axis out of line with the others.
        names = [
            {"text": trace["name"], "xref": "paper", "x": 0, "xanchor": "left", "y": number + 0.28}
            | {"showarrow": False, "font": {"color": INK}}
            for number, trace in enumerate(traces)
        ]
        y = axis("", range=[len(lanes), 0], dtick=1, showticklabels=False, fixedrange=True, zeroline=False)
        looks = {"annotations": names, "barmode": "overlay", "hovermode": "closest", "showlegend": False}
        return self._figure(traces, y, 74 + 36 * len(lanes), **looks)

    def _figure(self, traces: list[Trace], y: dict[str, Any], height: int, **more: Any) -> Figure | None:
        span = [self._buckets.start_s / self._unit_s, self._history.end_s / self._unit_s]
        x = axis(f"Time ({self._unit})", range=span, zeroline=False, hoverformat=",.6~g")
        return figure(traces, x, y, height, **{"hovermode": "x unified"} | more) if traces else None

    def _extremes(self, key: str) -> tuple[Floats, Floats]:
        return self._buckets.get(key, np.fmin), self._buckets.get(key, np.fmax)

    def _line(self, name: str, times: Floats, values: Floats, colour: str, width: float) -> list[Trace]:
        if np.isnan(values).all():
            return []
        mode = "lines" if len(values) > 2 else "lines+markers"
        line = {"color": colour, "width": width}
        return [{"name": name, "x": numbers(times, 6), "y": numbers(values), "mode": mode, "line": line}]

    def _curve(self, key: str, name: str, colour: str, width: float = 1.5) -> list[Trace]:
        """Through the lowest and the highest value of every bucket."""
        times, (lowest, highest) = self._times, self._extremes(key)
        if np.array_equal(lowest, highest, equal_nan=True):
            return self._line(name, times, highest, colour, width)
        return self._line(name, times.repeat(2), np.column_stack([lowest, highest]).ravel(), colour, width)

    def _band(
        self, key: str, title: str, names: tuple[str, str], colour: str, limits: list[float]
    ) -> Figure | None:
        times, (lowest, highest) = self._times, self._extremes(key)
        traces = self._line(names[0], times, lowest, MUTED, 1.2) + self._line(
            names[1], times, highest, colour, 1.5
        )
        if not traces:
            return None
        if not np.isnan(lowest).any():  # plotly.js would fill across a gap
            traces[1] |= {"fill": "tonexty", "fillcolor": f"{colour}30"}
        # A limit that is far away would flatten the curves.
        low, high = np.nanmin(lowest), np.nanmax(highest)
        near = [limit for limit in limits if 2 * low - high <= limit <= 2 * high - low]
        rules = [rule("y", limit, f"Limit, {limit:g}") for limit in near]
        return self._figure(traces, axis(title), 210, shapes=rules)
