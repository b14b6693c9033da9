# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Interval reasoning: which counts, at which currents, the plans of a box could use.

Nothing here ever loses a plan that keeps the constraints: whatever is dropped is dropped by proof.
"""

import cython
import numpy as np

from controller.mpc.energy import Energy
from controller.mpc.pack import Pack
from controller.mpc.string import window_a
from controller.mpc.tolerances import CELL_TOLERANCE, FAR, INSET_V, NO_VOLTAGE_V, PACK_TOLERANCE, ROUNDING
from firmware_bridge.compiled.native import Bool, Doubles2, Int, Ints


@cython.final
@cython.cclass
class Span:
    """The counts and the slack allowed at one stage. A box is one for each stage. Boxes share them."""

    fewest: Int
    most: Int
    least_slack_a: float
    most_slack_a: float
    core: Int
    top_v: float
    """In any plan still of interest, the first `core` cells (at most `fewest`) rest at no more than this."""


@cython.cfunc
def part_of(whole: Span, fewest: Int, most: Int, least_slack_a: float, most_slack_a: float) -> Span:
    span = new_span(fewest, most, least_slack_a, most_slack_a)
    span.core, span.top_v = whole.core, whole.top_v
    return span


@cython.cfunc
def new_span(fewest: Int, most: Int, least_slack_a: float, most_slack_a: float) -> Span:
    span: Span = Span.__new__(Span)
    span.fewest, span.most, span.least_slack_a, span.most_slack_a = fewest, most, least_slack_a, most_slack_a
    span.core, span.top_v = 0, 0.0
    return span


@cython.cfunc
def whole_box(pack: Pack, held: Int) -> list[Span]:
    """Everything that the count floor, the problem's counts and the cells held by dwell allow."""
    box: list[Span] = []
    for t in range(pack.horizon):
        stage = pack.stages[t]
        floor: Int = int(stage.count_floor) if stage.count_floor < pack.size else pack.size
        box.append(
            new_span(
                max(floor, pack.fewest, 0 if t else held), pack.most, 0.0, stage.max_slack_a + PACK_TOLERANCE
            )
        )
    return box


@cython.final
@cython.cclass
class Option:
    """One count at one stage, and what is known of every plan in the box that takes it."""

    stage: Int
    count: Int
    direction: float
    ohm: float
    cost: float
    """The least that choosing it adds to the objective, apart from slack, balance and later transitions."""
    low_v: float
    """The string's voltage without its ohmic drop is between this and `high_v`."""
    high_v: float
    least_a: float
    most_a: float
    full_a: float
    """The current with the least slack, at `high_v`."""
    full_slack_a: float
    slack_per_amp: float
    """Slack is at least `full_slack_a`, and grows at least so fast as the current falls below `full_a`."""
    weight: float
    """The share of the stage that the relaxation last gave this option, and at what current."""
    amps: float

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def least_slack_a(self, amps: float) -> float:
        return self.full_slack_a + self.slack_per_amp * max(self.full_a - amps, 0.0)


@cython.final
@cython.cclass
class Tube:
    """A box's options, and the extremes of each cell's state at the start of each stage."""

    pack: Pack
    energy: Energy
    box: list[Span]
    options: list[Option]
    size: Int
    first: Ints
    """Stage t has the options from `first[t]` up to `first[t + 1]`, by rising count."""
    low_soc: Doubles2
    high_soc: Doubles2
    low_rc_a: Doubles2
    high_rc_a: Doubles2
    low_a: Doubles2
    """Each cell's own current, positive for discharge."""
    high_a: Doubles2

    def __init__(self, energy: Energy) -> None:
        pack = energy.pack
        self.pack, self.energy, self.options = pack, energy, []
        self.first = np.zeros(pack.most_stages + 1, np.int64)
        tables = np.zeros((6, pack.most_stages + 1, pack.most_cells))
        self.low_soc, self.high_soc, self.low_rc_a, self.high_rc_a, self.low_a, self.high_a = tables

    @cython.cfunc
    def follow(self, box: list[Span]) -> Bool:
        """Go through the stages in order. False if one is left with no option."""
        self.box, self.size = box, 0
        for i in range(self.pack.size):
            self.low_soc[0, i] = self.high_soc[0, i] = self.pack.cells[i].soc
            self.low_rc_a[0, i] = self.high_rc_a[0, i] = self.pack.cells[i].rc_a
        for t in range(self.pack.horizon):
            self._list_options(t)
            self.first[t + 1] = self.size
            if self.size == self.first[t]:
                return False
            self._advance(t)
        return True

    @cython.cfunc
    def list_unconstrained(self, box: list[Span]) -> Bool:
        """With prices: every count of the box at its own cost, as if it could serve. No state is followed."""
        self.size = 0
        for t in range(self.pack.horizon):
            for count in range(box[t].fewest, box[t].most + 1):
                self._new_option(t, count).cost = self.energy.cost(t, count)
            self.first[t + 1] = self.size
            if self.size == self.first[t]:
                return False
        return True

    @cython.cfunc
    def _new_option(self, t: Int, count: Int) -> Option:
        if self.size == len(self.options):
            self.options.append(Option())
        option = self.options[self.size]
        self.size += 1
        option.stage, option.count = t, count
        return option

    @cython.cfunc
    def _list_options(self, t: Int) -> None:
        pack, stage, span = self.pack, self.pack.stages[t], self.box[t]
        low_v = high_v = 0.0
        ceiling_a = sure_a = FAR
        low_soc, high_soc = self.low_soc[t], self.high_soc[t]
        low_rc_a, high_rc_a = self.low_rc_a[t], self.high_rc_a[t]
        for i in range(span.most):
            # The OCV never falls as SOC rises, so the most discharge leaves the least voltage.
            cell = pack.cells[i]
            own_low_v = cell.rest_v(low_soc[i], high_rc_a[i])
            own_high_v = cell.rest_v(high_soc[i], low_rc_a[i])
            low_v, high_v = low_v + own_low_v, high_v + own_high_v
            if i + 1 == span.core:
                high_v = max(min(high_v, span.top_v), low_v)
            best_v, worst_v = (own_high_v, own_low_v) if stage.direction > 0 else (own_low_v, own_high_v)
            ceiling_a = min(
                ceiling_a, cell.ceiling_a(best_v + stage.direction * CELL_TOLERANCE, stage.direction)
            )
            if pack.priced:
                sure_a = min(sure_a, cell.ceiling_a(worst_v - stage.direction * INSET_V, stage.direction))
            if i + 1 >= span.fewest:
                self._consider(
                    t, i + 1, max(low_v, NO_VOLTAGE_V), max(high_v, NO_VOLTAGE_V), ceiling_a, sure_a
                )

    @cython.cfunc
    def _consider(
        self, t: Int, count: Int, low_v: float, high_v: float, ceiling_a: float, sure_a: float
    ) -> None:
        """Its cells' voltages allow the string at most `ceiling_a`, and at least `sure_a`."""
        pack, stage, span, ohm = self.pack, self.pack.stages[t], self.box[t], self.pack.prefix_ohm[count]
        lowest_v, highest_v = pack.lowest_v - PACK_TOLERANCE, pack.highest_v + PACK_TOLERANCE
        best_v, worst_v = (high_v, low_v) if stage.direction > 0 else (low_v, high_v)
        allowed_a = pack.allowed_a(t, stage.flow, count)
        # Current moves the string towards one voltage limit, and must be enough to clear the other.
        floor_a = (low_v - highest_v if stage.direction > 0 else lowest_v - high_v) / ohm
        least_a = max(floor_a, stage.current_a(high_v, ohm, span.most_slack_a), pack.least_a)
        most_a = min(
            max(ceiling_a, 0.0) if pack.soft else ceiling_a,
            window_a(best_v, ohm, stage.direction, lowest_v, highest_v),
            allowed_a + PACK_TOLERANCE,
            stage.current_a(low_v, ohm, span.least_slack_a - PACK_TOLERANCE),
        )
        if pack.priced:  # the stage serves all that it can, which is at least this
            sure_a = min(sure_a, window_a(worst_v, ohm, stage.direction, pack.lowest_v, pack.highest_v))
            least_a = max(least_a, min(sure_a, allowed_a, stage.current_a(high_v, ohm, 0.0)))
        if not least_a <= most_a + ROUNDING:
            return
        option = self._new_option(t, count)
        option.direction, option.ohm = stage.direction, ohm
        option.low_v, option.high_v, option.least_a, option.most_a = (
            low_v,
            high_v,
            least_a,
            max(most_a, least_a),
        )
        # Slack is power / voltage - current: least at the highest voltage, and convex in the current.
        option.full_a = min(max(stage.current_a(high_v, ohm, span.least_slack_a), least_a), option.most_a)
        voltage = max(high_v - stage.direction * ohm * option.full_a, NO_VOLTAGE_V)
        option.full_slack_a = max(stage.whole_a(voltage) - option.full_a, span.least_slack_a)
        option.slack_per_amp = 1 - stage.direction * ohm * (stage.power_w / voltage) / voltage
        option.cost = pack.prefix_cost[count]
        if pack.priced:
            option.cost = self.energy.cost(t, count)
            option.cost += stage.unserved_cost(option.most_a, high_v - stage.direction * ohm * option.most_a)
        option.weight, option.amps = 0.0, option.full_a

    @cython.cfunc
    def _advance(self, t: Int) -> None:
        """A cell carries current in any option that reaches it, and is sure to only if the shortest does."""
        first, unseen, direction = self.first[t], self.size, self.pack.stages[t].direction
        least_a, most_a = FAR, 0.0
        for i in range(self.pack.size - 1, -1, -1):
            if unseen > first and self.options[unseen - 1].count > i:
                unseen -= 1
                least_a, most_a = (
                    min(least_a, self.options[unseen].least_a),
                    max(most_a, self.options[unseen].most_a),
                )
            sure_a = least_a if unseen == first else 0.0
            low_a = self.low_a[t, i] = sure_a if direction > 0 else -most_a
            high_a = self.high_a[t, i] = most_a if direction > 0 else -sure_a
            cell = self.pack.cells[i]
            self.low_soc[t + 1, i] = self.low_soc[t, i] - cell.soc_per_amp * high_a
            self.high_soc[t + 1, i] = self.high_soc[t, i] - cell.soc_per_amp * low_a
            self.low_rc_a[t + 1, i] = cell.rc_after(self.low_rc_a[t, i], low_a)
            self.high_rc_a[t + 1, i] = cell.rc_after(self.high_rc_a[t, i], high_a)
