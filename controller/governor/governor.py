# cython: language_level=3, annotation_typing=False
"""From the pack's state and a request to the problems that the planner is given."""

import math
from dataclasses import replace

import numpy as np

from controller.config import Config
from controller.config.control import Margins
from controller.governor.ceilings import Ceilings
from controller.governor.cells import Cells
from controller.governor.chooser import Choice
from controller.governor.holds import Holds, Hysteresis
from controller.governor.leading import LoadChooser
from controller.governor.taper import Taper, knee_v
from controller.mpc.bounds import Bounds
from controller.mpc.model import CellStates, PackModel
from controller.mpc.plan import Limit
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.protocol import LoadLimits, PackState

ROUNDING = Margins(cell_voltage_v=1e-4, pack_voltage_v=1e-3, soc=2e-6, temperature_c=0.02)
"""States arrive rounded to the bus's resolution. A plan that rides a limit keeps this far inside it."""
CAUSES = tuple(Limit)
ABSOLUTE_ZERO_C = -273.15
ANY_SPREAD = 2.0


class Governor:
    """Call `look` first in each step. With `whole_string`, no cell is ever left out."""

    def __init__(self, config: Config, model: PackModel, whole_string: bool = False) -> None:
        control, load = config.control, config.load
        self._leads, self._idle_a = load.leads, config.load_tolerance_a / 2
        self._window_v = config.string_voltage_v
        self._control, self._positions = control, np.arange(model.cells)
        self.no_current = LoadLimits((0.0, 0.0), self._window_v)
        self._knee_v = knee_v(config, model)
        self._low_loss = control.count == "low_loss"
        self._guides_count = self._low_loss or whole_string or control.margins.pack_voltage_v > 0

        bounds = Bounds.from_config(config, control.margins, ROUNDING)
        margin_v = control.margins.pack_voltage_v + ROUNDING.pack_voltage_v
        # No plan can keep a cell from cooling. The governor leaves out those that are too cold.
        temperature_c = bounds.temperature_c.copy()
        temperature_c[0] = ABSOLUTE_ZERO_C
        window_v = (self._window_v[0] + margin_v, self._window_v[1] - margin_v)
        self._bounds = replace(bounds, temperature_c=temperature_c, pack_voltage_v=window_v)
        anywhere = np.outer([-1e3, 1e3], np.ones(model.cells))
        self._at_rest = Bounds(anywhere, anywhere, anywhere, (1e-3, 1e3 * model.cells), bounds.current_a)

        self._cells = cells = Cells(config, model, self._bounds, whole_string)
        self._hysteresis = Hysteresis(config, cells, bounds.cell_voltage_v[:, 0])
        self._chooser = LoadChooser(config, cells)
        ahead_s = max(
            control.horizon * control.period_s, (load.response_s + 2 * control.period_s) * load.leads
        )
        margin_c = control.margins.temperature_c + ROUNDING.temperature_c
        self._now = [Ceilings(config, model, cells, way, control.period_s, margin_c) for way in (0, 1)]
        self._lasting = [Ceilings(config, model, cells, way, ahead_s, margin_c) for way in (0, 1)]

    def look(
        self, model: PackModel, state: PackState, rc_current_a: Floats, in_play: Bools, dwelling: Bools
    ) -> None:
        self._cells.load(model, state, rc_current_a, in_play, dwelling)
        self._model, self._engaged, self._dwelling = model, state.engaged, dwelling
        self._state = CellStates(state.soc, state.soh, rc_current_a, state.temperature_c)
        self._voltage_v = state.voltage_v

    def updated(self, holds: Holds, elapsed_s: float) -> Holds:
        return self._hysteresis.updated(holds, elapsed_s)

    def judge(
        self, holds: Holds, taper: Taper | None, request: float, in_amperes: bool
    ) -> tuple[Choice | None, LoadLimits, float, float]:
        """What can be done about the present request; a load that leads makes its own. There is no choice if
        no string is safe even at rest. Then the currents and the two powers that the horizon allows."""
        chooser, (out, back) = self._chooser, self._lasting
        out.work_out(holds)
        back.work_out(holds)
        if self._leads:
            choice, discharge, charge = chooser.following(out, back, self._idle_a)
        else:
            discharge, charge = chooser.most(out), chooser.most(back)
            allowed, cause = (math.inf, math.inf), 0
            if taper and request > 0 and (self._voltage_v[self._engaged] < self._knee_v).any():
                allowed, cause = taper.allows(discharge), taper.cause
            if request > allowed[in_amperes]:
                discharge = min(discharge[0], allowed[0]), min(discharge[1], allowed[1])
            if request:
                now = self._now[1 if request < 0 else 0]
                now.work_out(holds)
                choice = chooser.serving(now, abs(request), in_amperes, allowed[in_amperes], cause)
            else:
                choice = chooser.resting(0)
        self._available_w = (discharge[0], charge[0])
        return choice, LoadLimits((-charge[1], discharge[1]), self._window_v), discharge[0], charge[0]

    def taper(self, choice: Choice) -> Taper | None:
        """What the next step must know of this one's choice."""
        if choice.current_a > 0 and CAUSES[choice.cause] in (Limit.CELL_VOLTAGE, Limit.PACK_VOLTAGE):
            return Taper(
                float(choice.current_a * choice.voltage_v), float(choice.current_a), int(choice.cause)
            )
        return None

    def open_problem(
        self, choice: Choice, power_w: list[float], spread_bound: float, holds: Holds
    ) -> Problem:
        """For a request that can be served: the able cells, and the preview as far as it could be too."""
        for way, peak_w in enumerate((max(power_w), -min(power_w))):
            if peak_w > self._available_w[way]:
                self._now[way].work_out(holds)
                most_w, sign = self._chooser.most(self._now[way])[0], 1 - 2 * way
                beyond = [stage for stage in range(1, len(power_w)) if sign * power_w[stage] > most_w]
                power_w = power_w[: beyond[0]] if beyond else power_w
        if self._low_loss:  # the count itself sees to balance, and by the time that it matters
            spread_bound = max(spread_bound, choice.spread + spread_bound / 2)
        counts = (choice.cells if self._guides_count else 0, len(self._positions))
        return self._problem(choice, choice.able, power_w, spread_bound, counts)

    def fixed_problem(self, choice: Choice) -> Problem:
        """One period on the chosen string. It leaves the planner only the exact current and the check."""
        power_w = [choice.current_a * choice.voltage_v]
        return self._problem(choice, choice.string, power_w, ANY_SPREAD, (choice.cells, choice.cells))

    def _problem(
        self,
        choice: Choice,
        cells: Bools | None,
        power_w: list[float],
        spread_bound: float,
        counts: tuple[int, int],
    ) -> Problem:
        problem = Problem(
            self._control,
            self._model,
            self._bounds_for(choice) if choice.current_a else self._at_rest,
            self._state,
            np.array(power_w, float),
            spread_bound,
            self._positions,
            self._engaged,
            self._dwelling,
            counts,
        )
        return problem if cells is None else problem.take(cells.nonzero()[0])

    def _bounds_for(self, choice: Choice) -> Bounds:
        """The margins yield to a cell or a flat pack that is inside them, so none forbids its recovery."""
        usual, cells = self._bounds, len(self._positions)
        voltage_v, soc = np.empty((2, cells)), np.empty((2, cells))
        charging_floor_v = self._cells.widen(voltage_v, soc)
        (floor_v, top_v), (charge_a, discharge_a) = usual.pack_voltage_v, usual.current_a
        if choice.current_a < 0:
            floor_v, charge_a = charging_floor_v, max(charge_a, -choice.able_a)
        else:
            discharge_a = min(discharge_a, choice.able_a)
        return Bounds(voltage_v, soc, usual.temperature_c, (floor_v, top_v), (charge_a, discharge_a))
