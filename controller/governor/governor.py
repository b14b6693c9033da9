# cython: language_level=3, annotation_typing=False
"""From the pack's state and a request to the problems that the optimiser is given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.config import Config
from controller.config.control import Margins
from controller.governor.cells import Cells
from controller.governor.holds import Holds, Hysteresis
from controller.governor.limits import Limits
from controller.governor.supply import Supply, Survey
from controller.governor.taper import Taper, knee_v
from controller.mpc.bounds import Bounds
from controller.mpc.ceilings import Ceilings
from controller.mpc.model import CellStates, PackModel
from controller.mpc.plan import LIMITS, Limit
from controller.mpc.prices import POWER_FIRST, Pricer, Prices
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.protocol import LoadLimits, PackState

ROUNDING = Margins(cell_voltage_v=1e-4, pack_voltage_v=1e-3, soc=2e-6, temperature_c=0.02)
"""States arrive rounded to the bus's resolution. A plan that rides a limit keeps this far inside it."""
RESTING_MARGIN = 0.25
"""The share of the pack-voltage margin that a string keeps at rest, so that relaxing moves no switch."""
LEAST_SHARE = 0.5
"""Of the current that a pack at its limit could carry: what no price may take away."""


@dataclass(slots=True, eq=False)
class Outlook:
    """What the limits make of one step's request. Tables of two are for discharge and for charge."""

    request: Sequence[float]
    in_amperes: bool
    ceilings: Ceilings
    """For one period the way that the request goes, and otherwise, as for a load that leads, the horizon."""
    lasting: tuple[Supply, Supply]
    """Over the horizon."""
    now: Supply
    """For one period, the way that the request goes. It has no current if the pack must rest."""
    dwelling: Bools
    taper: Taper | None = None
    """The magnitudes that a taper allows, if they are less than the request."""

    @property
    def flow(self) -> int:
        return int(self.request[0] < 0)


class Governor:
    """Call `look` first in each step. With `whole_string`, no cell is ever left out."""

    def __init__(self, config: Config, model: PackModel, whole_string: bool = False) -> None:
        control, load = config.control, config.load
        self._leads, self._idle_a = load.leads, config.load_tolerance_a / 2
        self._window_v = np.array(config.string_voltage_v)
        self._control, self._positions = control, np.arange(model.cells)
        self._priced, self._dwells = control.objective == "energy", control.ranking.min_dwell_s > 0
        self._count = model.cells + 1 if whole_string else load.cells or 0
        self.no_current = LoadLimits((0.0, 0.0), config.string_voltage_v)
        self._knee_v, self._full_v = (
            knee_v(config, model),
            min(model.ocv_v[-1], config.limits.cell_voltage_v[1]),
        )

        bounds = Bounds.from_config(config, control.margins, ROUNDING)
        # No plan can keep a cell from cooling. One that is too cold has a ceiling, and a rating, of zero.
        bounds.temperature_c[0] = -np.inf
        inwards_v = (control.margins.pack_voltage_v + ROUNDING.pack_voltage_v) * np.array([1, -1])
        bounds.pack_voltage_v = tuple((self._window_v + inwards_v).tolist())
        self._bounds, self._resting_v = bounds, (self._window_v + RESTING_MARGIN * inwards_v).tolist()

        self._cells = cells = Cells(config, model, bounds, self._count)
        self._hysteresis, self._survey = Hysteresis(config, cells, bounds.cell_voltage_v[:, 0]), Survey(cells)
        self._pricer = Pricer(control, model, bounds, load.cells)
        ahead_s = max(
            control.horizon * control.period_s, (load.response_s + 2 * control.period_s) * load.leads
        )
        margin_c = control.margins.temperature_c + ROUNDING.temperature_c
        self._now, self._lasting = (
            Limits(config, model, cells, s, margin_c) for s in (control.period_s, ahead_s)
        )

    def look(
        self, model: PackModel, state: PackState, rc_current_a: Floats, in_play: Bools, dwelling: Bools
    ) -> None:
        self._cells.load(model, state, rc_current_a, in_play, dwelling)
        self._model, self._pack, self._in_play, self._dwelling = model, state, in_play, dwelling
        self._state = CellStates(state.soc, state.soh, rc_current_a, state.temperature_c)
        self._playing = int(np.count_nonzero(in_play))

    def updated(self, holds: Holds, elapsed_s: float) -> Holds:
        return self._hysteresis.updated(holds, elapsed_s)

    def outlook(
        self, holds: Holds, taper: Taper | None, request: Sequence[float], in_amperes: bool
    ) -> Outlook:
        """A load that leads makes its own request: the current that it draws."""
        pack, survey, ceilings = self._pack, self._survey, self._lasting.ceilings(holds)
        lasting = survey.most(ceilings, 0), survey.most(ceilings, 1)
        if self._leads:
            request, in_amperes = [pack.current_a if abs(pack.current_a) > self._idle_a else 0.0], True
        elif request[0]:
            ceilings = self._now.ceilings(holds, request[0] < 0, ceilings)
        flow, wanted, dwelling = int(request[0] < 0), abs(request[0]), self._dwelling
        if not wanted:
            return Outlook(request, in_amperes, ceilings, lasting, Supply(0.0, 0.0, 0.0, 0), dwelling)
        if self._dwells and not flow:  # a charge slows down for a dwelling cell, and a load does not
            dwelling = dwelling & ~(pack.engaged & (ceilings.cell_a[0] < pack.current_a))
        now = survey.most(ceilings, flow, wanted, in_amperes, dwelling)
        if self._dwells and not flow and not now.current_a:
            now, dwelling = survey.most(ceilings, flow, wanted, in_amperes), np.zeros_like(dwelling)
        outlook = Outlook(request, in_amperes, ceilings, lasting, now, dwelling)
        if taper and taper.flow == flow and (flow or (pack.voltage_v[pack.engaged] < self._knee_v).any()):
            allowed = taper.allows(now if flow else lasting[0])
            outlook.taper = Taper(*allowed, taper.cause) if wanted > allowed[in_amperes] else None
        return outlook

    def problems(self, outlook: Outlook, spread_bound: float, score: Floats | None) -> Iterator[Problem]:
        """The problem to solve, and then each that takes its place if it has no plan."""
        now, flow, request = outlook.now, outlook.flow, outlook.request
        needed_a = now.serving_a[0 if self._priced else 1] if now.serving_a else now.current_a
        problem = self._problem(outlook, spread_bound)
        if self._playing < self._count <= len(self._positions):
            # A shorter string would be a step of a cell's voltage. With no plan, the pack unloads and opens.
            yield problem.take(self._positions[:0])
            return
        problem.needed_a, problem.score = needed_a, score if needed_a else None
        if now.serving_a and not (self._leads or outlook.taper):
            all_able = not now.stopped and now.weakest_a >= needed_a
            able = self._in_play if all_able else outlook.ceilings.cell_a[flow] >= needed_a
            problem.bounds.rests_inside = self._priced or self._control.margins.pack_voltage_v > 0
            yield self._of(
                able, self._asked(problem, outlook, request[: self._foreseen(outlook)], self._priced)
            )

        problem = replace(problem, soft=True, bounds=replace(problem.bounds, rests_inside=True))
        if needed_a or (self._leads and any(supply.current_a for supply in outlook.lasting)):
            first = (1 - 2 * flow) * outlook.taper[outlook.in_amperes] if outlook.taper else request[0]
            self._asked(problem, outlook, [first], True)
            if not (self._leads or now.serving_a):
                most_a = min(needed_a, outlook.taper.current_a) if outlook.taper else needed_a
                yield self._of(self._in_play, replace(problem, least_a=LEAST_SHARE * most_a))
            yield self._of(self._in_play, problem)
            if self._count:  # one order gives one string, which may not fit where the standing one does
                yield self._of(self._in_play, replace(problem, score=self._pack.engaged.astype(float)))
        problem = self._at_rest(replace(problem, needed_a=0.0, score=None))
        yield self._of(self._in_play, problem)
        yield self._of(self._in_play, replace(problem, dwelling=np.zeros_like(problem.dwelling)))

    def published(self, outlook: Outlook, engaged: Bools) -> tuple[LoadLimits, float, float]:
        """The currents, and the powers out and in, that the horizon allows. For a load that leads, those are
        of the string as it stands, since the load may take them at any moment."""
        (out_w, out_a, *_), (in_w, in_a, *_) = outlook.lasting
        if self._leads and (out_a or in_a):
            out_w, out_a = self._survey.of_string(outlook.ceilings, 0, engaged)
            in_w, in_a = self._survey.of_string(outlook.ceilings, 1, engaged)
        elif outlook.taper and not outlook.flow:
            out_w, out_a = min(out_w, outlook.taper.power_w), min(out_a, outlook.taper.current_a)
        return LoadLimits((-in_a, out_a), self.no_current.voltage_v), out_w, in_w

    @staticmethod
    def obstacle(outlook: Outlook) -> Limit:
        """Why no string carries any current: what stops most cells, or else what stops the pack."""
        ceilings, flow = outlook.ceilings, outlook.flow
        causes = ceilings.cause[flow][ceilings.cell_a[flow] == 0]
        if causes.any():
            return LIMITS[np.bincount(causes[causes > 0]).argmax()]
        return Limit.PACK_VOLTAGE if ceilings.string_a[flow] else LIMITS[ceilings.string_cause[flow]]

    def _foreseen(self, outlook: Outlook) -> int:
        """How much of the preview could be served too. With prices it must be by any cells: the order is
        fixed over the horizon, so a plan cannot show one cell leaving the string at its limit."""
        request, unit, floor_v = outlook.request, outlook.in_amperes, self._bounds.pack_voltage_v[0]
        stages = len(request)
        for flow, peak in enumerate((max(request), -min(request))):
            lasting = outlook.lasting[flow]
            most = lasting.amount(unit)
            if peak > most:
                most = self._survey.most(outlook.ceilings, flow, peak, unit).amount(unit)
            if self._priced and lasting.stopped and flow != outlook.flow:
                most = 0.0
            elif self._priced and lasting.weakest_a < outlook.ceilings.string_a[flow]:
                most = min(most, lasting.weakest_a * (1.0 if unit else floor_v))
            if peak > most:
                beyond = next(t for t, each in enumerate(request) if (1 - 2 * flow) * each > most)
                stages = min(stages, max(beyond, 1))
        return stages

    def _problem(self, outlook: Outlook, spread_bound: float) -> Problem:
        usual, size, engaged = self._bounds, len(self._positions), self._pack.engaged
        voltage_v, soc = np.empty((2, size)), np.empty((2, size))
        self._cells.widen(voltage_v, soc)
        floor_v, top_v = usual.pack_voltage_v[0], self._cells.top_v(outlook.flow)
        if outlook.flow or self._leads:  # a pack that is too flat to reach its lowest voltage can be charged
            floor_v = min(floor_v, self._cells.flat_v())
        bounds = Bounds(
            voltage_v,
            soc,
            usual.temperature_c,
            (floor_v, top_v),
            usual.current_a,
            usual.ratings,
            outlook.ceilings,
        )
        if self._priced and not np.count_nonzero(engaged):  # any cell of a first string must move
            engaged = self._in_play
        count = min(self._count, self._playing)
        return Problem(
            self._control,
            self._model,
            bounds,
            self._state,
            _REST,
            spread_bound,
            self._positions,
            engaged,
            outlook.dwelling,
            (count, count or size),
            in_amperes=outlook.in_amperes,
        )

    def _asked(self, problem: Problem, outlook: Outlook, request: Sequence[float], priced: bool) -> Problem:
        if priced:
            nominal_v = self._pricer.nominal_v(min(problem.counts[1], self._playing))
            per_unit, most_a = 1.0 if outlook.in_amperes else 1 / nominal_v, outlook.now.current_a
            current_a = [each * per_unit for each in request]
            if not outlook.now.serving_a:
                current_a[0] = min(max(current_a[0], -most_a), most_a)
            problem.prices = self._prices(current_a, nominal_v)
            if self._leads:
                reserve_a = outlook.lasting[0].current_a, outlook.lasting[1].current_a
                problem.prices = problem.prices._replace(reserve_a=reserve_a)
            elif problem.soft and outlook.now.serving_a:  # a request that can be served is
                problem.prices = problem.prices._replace(unserved=POWER_FIRST)
            request = request[: len(problem.prices.nominal_a)]
        problem.power_w = np.array(request, float)
        return problem

    def _at_rest(self, problem: Problem) -> Problem:
        (floor_v, top_v), flat_v = self._resting_v, self._cells.flat_v()
        if flat_v < floor_v <= min(problem.counts[1], self._playing) * self._full_v:
            floor_v = flat_v  # a flat pack waits for the charge that brings it back
        top_v = max(top_v, self._cells.top_v(0))
        problem.bounds = replace(problem.bounds, pack_voltage_v=(floor_v, top_v))
        problem.power_w, problem.prices = _REST, self._prices([0.0], top_v)
        return problem

    def _prices(self, current_a: list[float], nominal_v: float) -> Prices:
        pack = self._pack
        # In a string of a held count, a cell that was kept back could never catch up.
        wanted_end = pack.learned.wanted_end if pack.learned and not self._count else None
        return self._pricer.prices(
            self._state, self._in_play, current_a, nominal_v, pack.soc_sigma, wanted_end, False
        )

    @staticmethod
    def _of(cells: Bools, problem: Problem) -> Problem:
        return problem if np.count_nonzero(cells) == len(cells) else problem.take(cells.nonzero()[0])


_REST = np.zeros(1)
