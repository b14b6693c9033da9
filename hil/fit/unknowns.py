"""What the logs could not determine, and which test would."""

from collections.abc import Iterator

import numpy as np

from firmware_bridge.cell.trace import ROOM_C
from hil.fit.heat import Heat
from hil.fit.loads import is_pulse_test, loaded, temperature_span_k
from hil.fit.solve import Solution
from hil.fit.sweeps import Sweeps

UNDETERMINED = 0.6
"""A value is, if the logs leave this share of its prior's spread."""
LEAST_SPAN_K = 12.0
KNEE_RATIO = 3.0
"""Near empty, the OCV of a lithium-ion cell is at least this many times as steep as in the middle."""
MISCOUNT = 0.04


def unknowns(solution: Solution, sweeps: Sweeps, heat: Heat) -> list[str]:
    notes = [
        *_of_curves(solution, sweeps),
        *_of_dynamics(solution, sweeps),
        *_of_temperature(solution, sweeps),
    ]
    if heat.measured:
        notes.append(
            "Cooling in the pack: conductance_w_per_k is that of the test's chamber. "
            "Log a cell's temperature under load in its place in the pack."
        )
    else:
        notes.append(
            "Heat capacity and cooling: no log shows the cell warming itself, so they are usual for its "
            "size in still air. Log its surface temperature through a hard discharge and the rest after it."
        )
    return notes


def _of_curves(solution: Solution, sweeps: Sweeps) -> Iterator[str]:
    main = sweeps.main
    if not main.is_slow:
        yield (
            f"Open-circuit voltage and capacity: they come from {main.trace.log.path.name}, at "
            f"{main.c_rate:.2g} C, so are rough, and the cell may hold more. "
            "Discharge a full cell at C/20 to its lowest voltage."
        )
    empty_v, low_v, middle_v, high_v = np.interp((0, 0.05, 0.3, 0.7), *np.array(solution.cell.ocv_table).T)
    if (low_v - empty_v) / 0.05 < KNEE_RATIO * (high_v - middle_v) / 0.4:
        yield (
            f"Capacity: the curve ends at {empty_v:.2f} V with no knee, so the cell may hold more than "
            f"{sweeps.capacity_ah:.4g} Ah. Discharge it slowly all the way to its lowest voltage."
        )
    if not sweeps.charge:
        missing = "charge" if main.discharges else "discharge"
        yield f"Hysteresis: it is taken as none. Add a {missing} at C/20 between empty and full."
    elif abs(sweeps.charge.span_ah / sweeps.capacity_ah - 1) > MISCOUNT:
        yield (
            f"Hysteresis is uncertain: the slow charge counted {sweeps.charge.span_ah:.4g} Ah and the "
            f"discharge {sweeps.capacity_ah:.4g} Ah. Check the cycler's zero, and charge from empty to full."
        )
    elif solution.doubt["hysteresis_soc"] > UNDETERMINED:
        yield (
            "How fast hysteresis turns: hysteresis_soc is close to a usual value. "
            "At half charge, charge and discharge by 2, 5 and 10 %, with an hour's rest after each."
        )


def _doubtful(solution: Solution) -> set[str]:
    return {name for name, doubt in solution.doubt.items() if doubt > UNDETERMINED}


def _of_dynamics(solution: Solution, sweeps: Sweeps) -> Iterator[str]:
    doubtful = _doubtful(solution)
    fast = doubtful & {"r1_ohm_ah", "rc1_s"}
    pulsed = any(is_pulse_test(run.trace, sweeps.capacity_ah) for run in solution.runs)
    if solution.doubt["r0_ohm_ah"] > UNDETERMINED / (1 if pulsed else 2) or (fast and not pulsed):
        yield (
            "Resistance: r0_ohm, r1_ohm and c1_farad are close to usual values for this size. Add a drive "
            "cycle, an HPPC test, or pulses of 1 C for 30 s at every 10 % of SOC, logged each second."
        )
    elif doubtful >= {"r0@0.1", "r1@0.1"}:
        yield "Resistance near empty: it is carried on from higher SOC. Take a load test down to the cut-off."
    if fast and pulsed:
        names = (
            "r1_ohm and c1_farad are close to usual values" if "r1_ohm_ah" in fast else "c1_farad is rough"
        )
        yield f"Fast polarisation: {names}, as it is small in these logs. A higher current would show more."
    if "diffusion_lag_s" in doubtful or doubtful >= {"r2_ohm_ah", "diffusion_time_s"}:
        yield (
            "Slow polarisation and diffusion: they are close to usual values. "
            "Discharge at 1 C in steps of 10 %, with half an hour's rest after each."
        )


def _of_temperature(solution: Solution, sweeps: Sweeps) -> Iterator[str]:
    """A rest or a slow sweep at a second temperature says nothing of resistance there."""
    runs = solution.runs
    if unlogged := [run.trace.log.path.name for run in runs if run.trace.log.temperature_c is None]:
        yield f"Temperature: 25 °C is assumed for {', '.join(unlogged)}. Log it."
    rows = [loaded(run.trace, sweeps.capacity_ah) for run in runs]
    socs = [run.soc[each] for run, each in zip(runs, rows, strict=True)]
    temperatures_c = [run.trace.temperature_c[each] for run, each in zip(runs, rows, strict=True)]
    celsius = np.concatenate(temperatures_c)
    usual_c = float(np.median(celsius)) if celsius.size else ROOM_C
    away = celsius.size and np.abs(celsius - ROOM_C).min() >= LEAST_SPAN_K
    if temperature_span_k(socs, temperatures_c) < LEAST_SPAN_K:
        known = (
            f"the cell is under load only at about {usual_c:z.0f} °C" if celsius.size else "no log has a load"
        )
        guess = ", and r0_ohm and r1_ohm, which are stated for 25 °C, may be far off" if away else ""
        second = "at 25 °C" if abs(usual_c - ROOM_C) >= LEAST_SPAN_K else "20 K colder"
        yield (
            f"Resistance against temperature: {known}, so the activation values are guesses{guess}. "
            f"A load at a second temperature is needed: repeat the load test {second}."
        )
    elif _doubtful(solution) >= {"r0_activation_k", "rc_activation_k"}:
        yield (
            "Resistance against temperature: the activation values are close to usual ones. "
            "Repeat the whole load test at a second temperature, 20 K colder."
        )
    elif away and not celsius.min() < ROOM_C < celsius.max():
        yield (
            f"Resistance at room temperature: it is carried on from loads at {celsius.min():z.0f} to "
            f"{celsius.max():z.0f} °C. Repeat the load test at 25 °C."
        )
