"""The page of plots that goes with a cell file."""

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import CellModel
from firmware_bridge.config.cell import Cell
from hil.fit.fitting import FAIR_V, GOOD_V, SCALE, Fit, Grade, grade
from hil.fit.solve import Run
from hil.fit.sweeps import GRID
from hil.report.page import Headline, Page, Plot, Tone
from hil.report.plots import AMBER, BLUE, GREEN, INK, MUTED, ORANGE, Figure, Trace, axis, figure, numbers

MOST_POINTS = 6000
TEMPERATURES_C = (0.0, 25.0, 45.0)
TONES: dict[Grade, Tone] = {"good": "good", "fair": "warning", "poor": "bad"}


def fit_page(name: str, fit: Fit) -> Page:
    cell, runs = fit.file.cell, [*fit.runs, *fit.checks]
    headlines = [
        Headline("Capacity", f"{cell.capacity_ah:.4g} Ah", f"at {fit.sweeps.main.c_rate:.2g} C"),
        Headline("Series resistance", f"{1e3 * np.mean(cell.r0_ohm):.3g} mΩ", "at 25 °C and 60 % SOC"),
    ]
    for label, group in (("Largest rms error", fit.runs), ("Largest rms error on a check log", fit.checks)):
        if worst := max(group, key=lambda run: run.rms_v, default=None):
            value = f"{1e3 * worst.rms_v:.1f} mV: {grade(worst)}"
            headlines.append(Headline(label, value, worst.trace.log.path.name, TONES[grade(worst)]))
    plots = [
        Plot("ocv", "Open-circuit voltage", "At rest, after a charge and after a discharge.", _ocv(cell)),
        Plot("resistance", "Resistance", "r0 + r1, as the planner takes them.", _resistance(cell)),
        *(
            Plot(f"log-{n}", line, "", _log(run))
            for n, (run, line) in enumerate(zip(runs, fit.errors(), strict=True))
        ),
    ]
    facts = {key: f"{value:.4g}" for key, value in cell.model_dump().items() if isinstance(value, float)}
    notices: list[tuple[Tone, str]] = [
        ("plain", f"The error is that of the model's voltage along a log. {SCALE}"),
        *(("warning", warning) for warning in fit.warnings()),
        *(("plain", f"Not determined. {note}") for note in fit.unknowns),
    ]
    subtitle = f"Fitted to {len(fit.runs)} of {len(runs)} logs" if fit.checks else ""
    return Page("Cell", name, subtitle, headlines, plots, facts=facts, notices=notices)


def _line(name: str, x: Floats, y: Floats, colour: str | None = None) -> Trace:
    line = {"width": 1.2} | ({"color": colour} if colour else {})
    return {"name": name, "x": numbers(x, 5), "y": numbers(y, 4), "mode": "lines", "line": line}


def _ocv(cell: Cell) -> Figure:
    soc, ocv_v = np.array(cell.ocv_table).T
    lines = [_line("OCV", 100 * soc, ocv_v, INK)]
    if cell.hysteresis_v:
        half_v = np.interp(soc, *np.array(cell.hysteresis_v).T)
        lines += [
            _line("Charged", 100 * soc, ocv_v + half_v, ORANGE),
            _line("Discharged", 100 * soc, ocv_v - half_v, BLUE),
        ]
    return figure(lines, axis("SOC (%)"), axis("Voltage (V)"), 320)


def _resistance(cell: Cell) -> Figure:
    model, lines = CellModel(cell, len(GRID)), []
    for celsius in TEMPERATURES_C:
        circuit = model.circuit(GRID, np.full(len(GRID), celsius))
        lines.append(_line(f"{celsius:g} °C", 100 * GRID, 1e3 * (circuit.r0_ohm + circuit.r1_ohm)))
    return figure(lines, axis("SOC (%)"), axis("Resistance (mΩ)", log=True, dtick="D2"), 320)


def _log(run: Run) -> Figure:
    """Of each stretch of a long log, the rows with the errors furthest each way."""
    log, error_v = run.trace.log, run.error_v
    stretches = np.array_split(np.arange(len(error_v)), min(len(error_v), MOST_POINTS // 2))
    rows = np.unique([each[pick(error_v[each])] for each in stretches for pick in (np.argmin, np.argmax)])
    hours = (log.time_s[rows] - log.time_s[0]) / 3600
    lines = [
        _line("Measured", hours, log.voltage_v[rows], INK),
        _line("Model", hours, run.voltage_v[rows], ORANGE),
        _line("Model less measured", hours, 1e3 * error_v[rows], MUTED) | {"yaxis": "y2"},
    ]
    x, y = axis("Time (h)", anchor="y2"), axis("Voltage (V)", domain=[0.36, 1])
    bands = [_band("Fair", FAIR_V, AMBER), _band("Good", GOOD_V, GREEN)]
    return figure(lines, x, y, 380, yaxis2=axis("Error (mV)", domain=[0, 0.3]), shapes=bands)


def _band(name: str, error_v: float, colour: str) -> dict[str, object]:
    place = {"xref": "paper", "x0": 0, "x1": 1, "yref": "y2", "y0": -1e3 * error_v, "y1": 1e3 * error_v}
    looks = {"type": "rect", "fillcolor": colour, "opacity": 0.15, "line": {"width": 0}, "layer": "below"}
    return {**place, **looks, "name": f"{name}: ±{1e3 * error_v:g} mV", "showlegend": True}
