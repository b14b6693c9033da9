"""What the logs could not determine, and which test would."""

from collections.abc import Iterator

import numpy as np

from hil.fit.heat import Heat
from hil.fit.solve import Solution
from hil.fit.sweeps import Sweeps

UNDETERMINED = 0.6
"""A value is, if the logs leave this share of its prior's spread."""
LEAST_SPAN_K = 12.0
KNEE_RATIO = 3.0
"""Near empty, the OCV of a lithium-ion cell is at least this many times as steep as in the middle."""
POOR_V = 0.1
MISCOUNT = 0.04


def unknowns(solution: Solution, sweeps: Sweeps, heat: Heat) -> list[str]:
    notes = [*_of_curves(solution, sweeps), *_of_dynamics(solution)]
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


def _of_dynamics(solution: Solution) -> Iterator[str]:
    doubtful = {name for name, doubt in solution.doubt.items() if doubt > UNDETERMINED}
    if doubtful & {"r0_ohm_ah", "r1_ohm_ah", "rc1_s"} or solution.doubt["r0_ohm_ah"] > UNDETERMINED / 2:
        yield (
            "Resistance: r0_ohm, r1_ohm and c1_farad are close to usual values for this size. "
            "Add a drive cycle, or pulses of 1 C for 30 s at every 10 % of SOC, logged each second."
        )
    elif doubtful >= {"r0@0.1", "r1@0.1"}:
        yield "Resistance near empty: it is carried on from higher SOC. Take a load test down to the cut-off."
    if "diffusion_lag_s" in doubtful or doubtful >= {"r2_ohm_ah", "diffusion_time_s"}:
        yield (
            "Slow polarisation and diffusion: they are close to usual values. "
            "Discharge at 1 C in steps of 10 %, with half an hour's rest after each."
        )
    traces = [run.trace for run in solution.runs]
    if unlogged := [trace.log.path.name for trace in traces if trace.log.temperature_c is None]:
        yield f"Temperature: 25 °C is assumed for {', '.join(unlogged)}. Log it."
    # Resistance shows only where there is current.
    loaded_c = [np.average(t.temperature_c, weights=t.held_a**2 * t.dt_s) for t in traces if t.given_ah.any()]
    if np.ptp(loaded_c) < LEAST_SPAN_K or doubtful >= {"r0_activation_k", "rc_activation_k"}:
        yield (
            "Resistance against temperature: the activation values are close to usual ones. "
            "Repeat the load test 20 K colder."
        )
    for run in solution.runs:
        if run.rms_v > POOR_V:
            yield (
                f"{run.trace.log.path.name} fits poorly, to {1e3 * run.rms_v:.0f} mV. "
                "Is it of the same cell, with its current in the unit that its header names?"
            )
