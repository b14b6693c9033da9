"""Figures for plotly.js, as plain values, in one style."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.logs import printable

Figure = dict[str, Any]
Trace = dict[str, Any]

INK, MUTED, GRID = "#1c2733", "#66727f", "#e8ecf0"
BLUE, ORANGE, GREEN, RED, AMBER = "#1f6fb2", "#d9650f", "#16866b", "#c42b3a", "#d99a06"
PALETTE = (BLUE, ORANGE, GREEN, "#8558b8", AMBER, "#4aa8d8", "#c95c9b", MUTED)


def text(label: str) -> str:
    """plotly.js reads tags and links in any label, but shows entities as their characters."""
    return html.escape(printable(label), quote=False)


def numbers(values: ArrayLike, decimals: int = 3) -> list[Any]:
    """For JSON, which has no NaN. plotly.js leaves a gap at a null."""
    rounded = np.round(np.asarray(values, dtype=float), decimals)
    listed: list[Any] = np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()
    return listed


def axis(title: str, *, log: bool = False, **more: Any) -> dict[str, Any]:
    return {
        "title": {"text": text(title), "standoff": 8},
        "type": "log" if log else "linear",
        "gridcolor": GRID,
        "zerolinecolor": "#c9d1d9",
        "exponentformat": "none",
        "minorloglabels": "complete",
        **more,
    }


def figure(traces: Sequence[Trace], x: dict[str, Any], y: dict[str, Any], height: int, **more: Any) -> Figure:
    layout = {
        "xaxis": x,
        "yaxis": y,
        "height": height,
        "margin": {"l": 70, "r": 16, "t": 30, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": MUTED},
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 1,
            "yanchor": "bottom",
            "traceorder": "normal",
            "maxheight": 1000,
        },
        "hoverlabel": {"namelength": -1},
        "showlegend": True,
        "colorway": PALETTE,
    }
    return {"data": traces, "layout": layout | more}


def rule(direction: str, value: float, label: str) -> dict[str, Any]:
    """A limit: a dashed line across the plot, at `value` on the axis `direction` ("x" or "y")."""
    across = "y" if direction == "x" else "x"
    return {
        "type": "line",
        **{f"{direction}{end}": value for end in "01"},
        **{f"{across}ref": "paper", f"{across}0": 0, f"{across}1": 1},
        "line": {"color": RED, "width": 1.5, "dash": "dash"},
        "name": text(label),
        "showlegend": True,
    }


def latency_tails(tails: Mapping[str, Sequence[tuple[float, float]]], deadline_ms: float) -> Figure:
    """Both axes are logarithmic, since the rarest steps are the ones that miss a deadline."""
    traces = [
        {
            "name": text(name),
            "x": [ms for ms, _ in points],
            "y": [100 * share for _, share in points],
            "mode": "lines+markers",
            "marker": {"size": 4},
            "hovertemplate": "%{y:.3~g} % took %{x:.3~g} ms or more",
        }
        for name, points in tails.items()
    ]
    shown_ms = [ms for points in tails.values() for ms, _ in points if ms > 0]
    rules = [rule("x", deadline_ms, f"Deadline, {deadline_ms:,g} ms")] if deadline_ms > 0 else []
    shown_ms += [deadline_ms] * len(rules)
    span = [math.log10(min(shown_ms, default=1) / 1.3), math.log10(max(shown_ms, default=1) * 1.3)]
    x, y = axis("Time (ms)", log=True, range=span, dtick="D2"), axis("Steps as slow (%)", log=True, dtick=1)
    return figure(traces, x, y, 340, shapes=rules)
