# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Interval reasoning: which counts, at which currents, the plans of a box could use.

Nothing here ever loses a plan that keeps the constraints: whatever is dropped is dropped by proof.
"""

import cython
import numpy as np

from controller.mpc.cell import FAR
from controller.mpc.pack import NO_VOLTAGE_V, Pack
from firmware_bridge.compiled.native import Bool, Doubles2, Int, Ints

ROUNDING = cython.declare(cython.double, 1e-9)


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
        box.append(new_span(max(floor, pack.fewest, 0 if t else held), pack.most, 0.0, stage.max_slack_a))
    return box


@cython.final
@cython.cclass
class Option:
    """One count at one stage, and what is known of every plan in the box that takes it."""

    stage: Int
    count: Int
    direction: float
    ohm: float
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
class Reach:
    """A box's options, and the extremes of each cell's state at the start of each stage."""

    pack: Pack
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

    def __init__(self, pack: Pack) -> None:
        self.pack, self.options = pack, []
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
    def _list_options(self, t: Int) -> None:
        pack, stage, span = self.pack, self.pack.stages[t], self.box[t]
        low_v = high_v = 0.0
        ceiling_a = stage.rated_a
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
            ceiling_a = min(
                ceiling_a, cell.ceiling_a(own_high_v if stage.direction > 0 else own_low_v, stage.direction)
            )
            if i + 1 >= span.fewest:
                self._consider(t, i + 1, max(low_v, NO_VOLTAGE_V), max(high_v, NO_VOLTAGE_V), ceiling_a)

    @cython.cfunc
    def _consider(self, t: Int, count: Int, low_v: float, high_v: float, ceiling_a: float) -> None:
        pack, stage, span, ohm = self.pack, self.pack.stages[t], self.box[t], self.pack.prefix_ohm[count]
        # Current moves the string towards one voltage limit, and must be enough to clear the other.
        if stage.direction > 0:
            floor_a, by_pack_a = (low_v - pack.highest_v) / ohm, pack.ceiling_a(high_v, ohm, 1.0)
        else:
            floor_a, by_pack_a = (pack.lowest_v - high_v) / ohm, pack.ceiling_a(low_v, ohm, -1.0)
        least_a = max(floor_a, stage.current_a(high_v, ohm, span.most_slack_a), 0.0)
        most_a = min(ceiling_a, by_pack_a, stage.current_a(low_v, ohm, span.least_slack_a))
        if not least_a <= most_a + ROUNDING:
            return
        if self.size == len(self.options):
            self.options.append(Option())
        option = self.options[self.size]
        self.size += 1
        option.stage, option.count, option.direction, option.ohm = t, count, stage.direction, ohm
        option.low_v, option.high_v, option.least_a, option.most_a = (
            low_v,
            high_v,
            least_a,
            max(most_a, least_a),
        )
        # Slack is power / voltage - current: least at the highest voltage, and convex in the current.
        option.full_a = min(max(stage.current_a(high_v, ohm, span.least_slack_a), least_a), option.most_a)
        voltage = max(high_v - stage.direction * ohm * option.full_a, NO_VOLTAGE_V)
        needed_a = stage.power_w / voltage
        option.full_slack_a = max(needed_a - option.full_a, span.least_slack_a)
        option.slack_per_amp = 1 - stage.direction * ohm * needed_a / voltage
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
