"""The plots of a run over time."""

import math
from typing import Any

import numpy as np

from firmware_bridge.arrays import Floats
from hil.report.history import BY_CELL, History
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
MAP_COLUMNS = 200
"""In the maps of SOC and temperature, which change slowly."""
TIME_UNITS = ((10 * 86400, "d", 86400), (3 * 3600, "h", 3600), (0, "s", 1))
"""The shortest run for each unit, its name, and its seconds."""
FIXED = "#8558b8"
COLOURS = {
    Severity.BROKEN_LIMIT: "#7a1020",
    Severity.FAULT: RED,
    Severity.WARNING: AMBER,
    Severity.LIMITED: BLUE,
    Severity.NOTE: MUTED,
}


class RunPlots:
    """Each method returns None if the run has nothing to draw there."""

    def __init__(self, history: History, limits: dict[str, tuple[float, float]]) -> None:
        self._history, self._buckets, self._limits = history, history.buckets, limits
        length_s = history.end_s - self._buckets.start_s
        _, self.unit, self.unit_s = next(unit for unit in TIME_UNITS if length_s >= unit[0])
        self._times = self._buckets.time_s / self.unit_s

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

    def energy(self) -> Figure | None:
        """Only beside a fixed string, where the two curves part as that one runs out."""
        if self._history.total("fixed_out_wh") is None:
            return None
        ours, fixed = (
            self._running(f"{side}out_wh") - self._running(f"{side}in_wh") for side in ("", "fixed_")
        )
        return self._energies("Net energy out", {"With bypass": (ours, BLUE), "Fixed string": (fixed, FIXED)})

    def pack_voltage(self) -> Figure | None:
        traces = self._curve("pack_voltage_v", "Pack", BLUE, 1.2)
        traces += self._curve("fixed_pack_voltage_v", "Fixed string", FIXED, 1.2)
        return self._figure(traces, axis("Voltage (V)"), 230, shapes=self._rules("pack_voltage_v", "V"))

    def current(self) -> Figure | None:
        traces = [
            *self._line(
                "Available to give", self._times, self._extremes("available_discharge_a")[0], MUTED, 1
            ),
            *self._line("Available to take", self._times, self._extremes("available_charge_a")[1], MUTED, 1),
            *self._curve("current_a", "Current", BLUE, 1.2),
        ]
        return self._figure(traces, axis("Current (A)"), 230, shapes=self._rules("current_a", "A"))

    def cell_voltage(self) -> Figure | None:
        traces = self._band("voltage_v_{}", ("Lowest cell", "Highest cell"), BLUE)
        return self._figure(traces, axis("Voltage (V)"), 230, shapes=self._rules("cell_voltage_v", "V"))

    def losses(self) -> Figure | None:
        kinds = {
            "cell_loss_wh": ("In the cells", ORANGE),
            "switch_loss_wh": ("In the switches", MUTED),
            "fixed_loss_wh": ("In a fixed string's cells", FIXED),
        }
        known = (key for key in kinds if self._history.total(key) is not None)
        return self._energies(
            "Heat so far", {kinds[key][0]: (self._running(key), kinds[key][1]) for key in known}
        )

    def moves(self) -> Figure:
        moves = self._history.moves
        bars = {"type": "bar", "x0": 1, "dx": 1, "y": numbers(moves, 0), "marker": {"color": BLUE}}
        bars["hovertemplate"] = "Cell %{x}: %{y:,} times<extra></extra>"
        x = axis("Cell", dtick=1 if len(moves) <= 24 else None, showgrid=False)
        return figure([bars], x, axis("Transitions", rangemode="tozero"), 210, showlegend=False)

    def engagement(self) -> Figure | None:
        buckets, cells = self._buckets, self._history.cells
        merged = math.ceil(buckets.used * cells / MAX_TILES)
        firsts = np.arange(0, buckets.used, merged)
        engaged, steps = (np.add.reduceat(buckets.get(key, np.add), firsts) for key in ("engaged", "steps"))
        share = 100 * engaged.T / np.where(steps, steps, np.nan)
        tiles = {
            "z": [[value and round(value) for value in row] for row in numbers(share, 0)],
            **{"zmin": 0, "zmax": 100, "colorscale": [[0, "#f1f4f7"], [1, BLUE]]},
            "hovertemplate": "Cell %{y}: engaged %{z} %<extra></extra>",
        }
        return self._map(tiles, merged)

    def cell_map(self, key: str, worst: np.ufunc, unit: str, apart: str) -> tuple[str, Figure | None]:
        """Its note, and a map that is red where a cell is further towards `worst` than the median cell."""
        merged = math.ceil(self._buckets.used / MAP_COLUMNS)
        values = worst.reduceat(self._history.by_cell(key, worst), np.arange(0, self._buckets.used, merged))
        known = ~np.isnan(values).all(axis=1)
        if not known.any():
            return "", None
        offsets = values.copy()
        offsets[known] -= np.nanmedian(values[known], axis=1, keepdims=True)
        most = max(float(np.nanmax(np.abs(offsets))), 1.0)  # so that a level pack looks level
        tiles = {
            "z": numbers(offsets.T, 2),
            "customdata": numbers(values.T, 2),
            **{"zmin": -most, "zmax": most, "reversescale": worst is np.fmin},
            "colorscale": [[0, BLUE], [0.5, "#f1f4f7"], [1, RED]],
            "hovertemplate": f"Cell %{{y}}: %{{customdata}} {unit} (%{{z:+}} {apart})<extra></extra>",
        }
        red, blue = ("under", "over") if worst is np.fmin else ("over", "under")
        note = f"Red is {red} the median cell and blue is {blue} it. Full colour is {most:.3g} {apart}."
        return note, self._map(tiles, merged)

    def _map(self, tiles: Trace, merged: int) -> Figure | None:
        """A row for each cell, and a column for each `merged` buckets."""
        cells, width = self._history.cells, merged * self._buckets.width_s / self.unit_s
        tiles = tiles | {
            **{"type": "heatmap", "x0": self._times[0] + width / 2, "dx": width, "y0": 1, "dy": 1},
            **{"showscale": False, "ygap": 1 if cells <= 40 else 0, "hoverongaps": False},
        }
        y = axis(
            "Cell", range=[0.5, cells + 0.5], showgrid=False, zeroline=False, dtick=1 if cells < 10 else None
        )
        return self._figure(
            [tiles], y, min(max(90 + 10 * cells, 160), 480), hovermode="closest", showlegend=False
        )

    def soc(self) -> Figure | None:
        traces = self._band("soc_pct", ("Emptiest cell", "Fullest cell"), GREEN)
        for name, values in zip(("lowest", "highest"), self._extremes("estimated_pct"), strict=True):
            traces += self._line(f"Estimated, {name}", self._times, values, INK, 1.2, "dot")
        return self._figure(traces, axis("SOC (%)"), 230, shapes=self._rules("soc", "%", "soc_pct", 100))

    def soc_error(self) -> Figure | None:
        traces = self._band("soc_error_pp", ("Furthest below", "Furthest above"), GREEN)
        doubt_pp = self._extremes("three_sigma_pp")[1]
        for sign in (1, -1) if traces else ():
            for trace in self._line(
                "3 \u03c3, by the estimator", self._times, sign * doubt_pp, INK, 1, "dot"
            ):
                traces.append(trace | {"showlegend": sign > 0})
        return self._figure(traces, axis("Estimated less true (pp)"), 230)

    def spread(self) -> Figure | None:
        traces = [
            *self._curve("soc_range_pp", "Fullest less emptiest", GREEN),
            *self._curve("soc_std_pp", "Standard deviation", INK),
            *self._curve("fixed_spread_pp", "Fullest less emptiest in a fixed string", FIXED),
        ]
        return self._figure(traces, axis("Spread (pp)", rangemode="tozero"), 210)

    def temperature(self) -> Figure | None:
        traces = self._band("temperature_c_{}", ("Coldest cell", "Hottest cell"), ORANGE)
        rules = self._rules("temperature_c", "°C", "temperature_c_{}")
        return self._figure(traces, axis("Temperature (°C)"), 210, shapes=rules)

    def events(self) -> Figure | None:
        lanes, traces, width = sorted(self._history.lanes), [], self._buckets.width_s / self.unit_s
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
                    "hovertemplate": f"%{{base:,.6~g}} to %{{x:,.6~g}} {self.unit}",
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
        span = [self._buckets.start_s / self.unit_s, self._history.end_s / self.unit_s]
        x = axis(f"Time ({self.unit})", range=span, zeroline=False, hoverformat=",.6~g")
        return figure(traces, x, y, height, **{"hovermode": "x unified"} | more) if traces else None

    def _extremes(self, key: str) -> tuple[Floats, Floats]:
        return self._buckets.get(key, np.fmin), self._buckets.get(key, np.fmax)

    def _line(
        self, name: str, times: Floats, values: Floats, colour: str, width: float, dash: str = "solid"
    ) -> list[Trace]:
        if np.isnan(values).all():
            return []
        mode = "lines" if len(values) > 2 else "lines+markers"
        line = {"color": colour, "width": width, "dash": dash}
        return [{"name": name, "x": numbers(times, 6), "y": numbers(values), "mode": mode, "line": line}]

    def _curve(self, key: str, name: str, colour: str, width: float = 1.5) -> list[Trace]:
        """Through the lowest and the highest value of every bucket."""
        times, (lowest, highest) = self._times, self._extremes(key)
        if np.array_equal(lowest, highest, equal_nan=True):
            return self._line(name, times, highest, colour, width)
        return self._line(name, times.repeat(2), np.column_stack([lowest, highest]).ravel(), colour, width)

    def _band(self, key: str, names: tuple[str, str], colour: str) -> list[Trace]:
        lowest, highest = self._extremes(key)
        traces = self._line(names[0], self._times, lowest, MUTED, 1.2)
        traces += self._line(names[1], self._times, highest, colour, 1.5)
        for trace, extreme in zip(traces if key in BY_CELL else (), (np.fmin, np.fmax), strict=False):
            is_it = self._history.by_cell(key, extreme) == self._buckets.get(key, extreme)[:, None]
            trace["customdata"] = (1 + is_it.argmax(axis=1)).tolist()
            trace["hovertemplate"] = "%{y} (cell %{customdata})"
        if traces and not np.isnan(lowest[1:]).any():  # plotly.js would fill across a gap
            traces[1] |= {"fill": "tonexty", "fillcolor": f"{colour}30"}
        return traces

    def _running(self, key: str) -> Floats:
        return self._buckets.get(key, np.add).cumsum()

    def _energies(self, title: str, curves: dict[str, tuple[Floats, str]]) -> Figure | None:
        largest_wh = max((np.abs(wh).max() for wh, _ in curves.values()), default=0)
        unit, unit_wh = (
            ("kWh", 1e3) if largest_wh >= 2e3 else ("Wh", 1.0) if largest_wh >= 1 else ("mWh", 1e-3)
        )
        ends = self._times + self._buckets.width_s / self.unit_s
        lines = (self._line(name, ends, wh / unit_wh, colour, 1.8) for name, (wh, colour) in curves.items())
        return self._figure([trace for line in lines for trace in line], axis(f"{title} ({unit})"), 210)

    def _rules(self, limit: str, unit: str, near: str = "", scale: float = 1) -> list[dict[str, Any]]:
        """Both limits; or only those `near` this curve, where one that is far away would flatten it."""
        values = [scale * value for value in self._limits.get(limit, ())]
        if near:
            low, high = self._history.lowest(near), self._history.highest(near)
            values = [value for value in values if 2 * low - high <= value <= 2 * high - low]
        return [rule("y", value, f"Limit, {value:g} {unit}") for value in values]
