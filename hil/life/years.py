"""One pack through one year: a few days in the real loop for each stretch, and a jump over the rest."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from hil.ageing.laws import DAY_S
from hil.ageing.stress import History, StressLog, damage
from hil.ageing.wear import Wear, ambient_c
from hil.life.duty import SAMPLE_DAYS, Reservoir, nominal_v
from hil.life.packs import CapacityTest, Case, Contents, Kind, capacity_test, open_pack
from hil.life.record import Biography, Checkup, Totals
from hil.sim import Loop
from hil.sim.metrics import fault_names

YEAR_DAYS = 365
MONTH_DAYS = YEAR_DAYS / 12
LONGEST_DAYS, LONGEST_WHOLE_DAYS = 92, 7
"""Of a stretch with a jump, and of one in which every step is run."""
STRETCH_SOH = 0.01
"""A stretch is cut so that the mean cell loses no more than this in it."""
TEST_SOH = 0.04
"""The capacity is tested when this much has gone, each year, and after each stretch near the end."""


class Sampled(NamedTuple):
    out_wh: float
    loss_wh: float
    switch_loss_wh: float
    transitions: Floats
    damage: Floats


def next_year(case: Case, kind: Kind, past: Biography | None) -> Biography:
    """Take a pack on by a year, or to the end of its life or of the case."""
    life = past.model_copy(deep=True) if past else _new_life(case, kind)
    _Year(case, kind, life).run()
    return life


def _new_life(case: Case, kind: Kind) -> Biography:
    cells, count = case.cells, case.config.pack.cells
    tests = {each: _tested(case, each, cells, np.ones(count), None) for each in {_string(kind), "fixed"}}
    if tests["fixed"].usable_wh < 0.01 * tests["fixed"].span_wh or tests["fixed"].span_wh < 1e-6:
        raise InputError(
            "the fixed string gives no energy even at the start, so its life has no end to measure; "
            "check the initial cells, the limits and pack.ambient_c with `packrank simulate --compare`"
        )
    first = Checkup(
        day=0,
        test=tests[_string(kind)],
        totals=Totals(transitions=[0.0] * count),
        soh=cells.soh.tolist(),
        resistance=[1.0] * count,
        damage=np.zeros((4, count)).tolist(),
    )
    end_wh = case.end_share * tests["fixed"].usable_wh
    return Biography(end_wh=end_wh, checkups=[first], soc=cells.soc.tolist())


def _string(kind: Kind) -> Kind:
    return "bypass" if kind == "bypass" else "fixed"


def _tested(
    case: Case, kind: Kind, cells: CellStates, resistance: Floats, learned: dict[str, Any] | None
) -> CapacityTest:
    """The test is run on a copy of the pack, so that the estimator learns nothing from it."""
    with open_pack(kind, case.config, cells, learned) as copy:
        _install(case, copy, resistance)
        return capacity_test(case, copy, Contents(kind, case.config))


def _install(case: Case, loop: Loop, resistance: Floats) -> None:
    loop.pack.set_ambient(ambient_c(case.config))
    loop.pack.age(loop.pack.state.soh, resistance)


class _Year:
    def __init__(self, case: Case, kind: Kind, life: Biography) -> None:
        self._case, self._kind, self._life = case, kind, life
        self._contents = Contents(kind, case.config)
        self._wear = Wear(case.config, case.cells.soh)
        self._wear.damage = np.array(life.checkups[-1].damage)
        self._totals = life.checkups[-1].totals.model_copy(deep=True)
        self._day, self._resistance = life.day, self._wear.resistance()

    def run(self) -> None:
        case, life, wear = self._case, self._life, self._wear
        last_day = min(self._day + YEAR_DAYS, case.days)
        cells = self._at_rest(np.array(life.soc)) if self._day else case.cells
        with open_pack(self._kind, case.config, cells, life.learned) as self._loop:
            _install(case, self._loop, wear.resistance())
            while self._day < last_day and not life.ended:
                self._stretch(self._stretch_days(last_day - self._day))
                fallen = np.mean(life.checkups[-1].soh) - wear.soh().mean()
                near_end = self._expected_wh() < life.end_wh * (1 + STRETCH_SOH)
                if self._day == last_day or fallen > TEST_SOH or near_end:
                    self._check_up()

    def _at_rest(self, soc: Floats) -> CellStates:
        return CellStates(soc, self._wear.soh(), 0 * soc, ambient_c(self._case.config))

    def _stretch_days(self, left: int) -> int:
        if self._life.daily_damage is None:
            return min(SAMPLE_DAYS, left)
        daily, wear = np.array(self._life.daily_damage), self._wear
        most = min(LONGEST_WHOLE_DAYS if self._case.every_step else LONGEST_DAYS, 3 * self._day)
        while most > 1 and (wear.soh() - wear.soh(most * daily)).mean() > STRETCH_SOH:
            most = int(0.9 * most)
        return math.ceil(left / math.ceil(left / most))

    def _stretch(self, length: int) -> None:
        """The sample is run on the cells as they will be in the middle of the stretch."""
        life, wear, totals = self._life, self._wear, self._totals
        halfway = length / 2 * np.array(life.daily_damage or 0.0)
        self._age(halfway)
        days = range(self._day, self._day + length)
        if self._case.every_step or length <= SAMPLE_DAYS:
            stretch, skipped, life.level = self._sample(days), 0, None
        else:
            stretch, skipped = self._jump(days), length - SAMPLE_DAYS
        wear.damage += stretch.damage
        life.daily_damage = (stretch.damage / length).tolist()
        soc, bled_wh = self._drifted(length, skipped)
        self._age(0.0, soc)
        self._day += length
        totals.out_wh += stretch.out_wh
        totals.loss_wh += stretch.loss_wh + bled_wh
        totals.switch_loss_wh += stretch.switch_loss_wh
        totals.asked_wh += (
            24 * sum(self._case.duty.day(day).clip(0).mean() for day in days) * self._case.duty.volts
        )
        totals.transitions = (totals.transitions + stretch.transitions).tolist()
        if stretch.out_wh > 0:
            life.efficiency = min(max(stretch.out_wh / (stretch.out_wh + stretch.loss_wh), 0.5), 1.0)

    def _age(self, further: Floats | float, soc: Floats | None = None) -> None:
        """In a jump the estimator keeps its errors in proportion. Otherwise it must follow by itself."""
        pack, before = self._loop.pack, self._resistance
        self._resistance = self._wear.resistance(further)
        jump = not self._case.every_step
        if jump and pack.estimator:
            pack.estimator.scale_resistance(self._resistance / before)
        pack.age(self._wear.soh(further), self._resistance, soc, jump=jump)

    def _jump(self, days: range) -> Sampled:
        """Run typical days, and scale them by how the reservoir fared on all the days and on those."""
        life, duty, config = self._life, self._case.duty, self._case.config
        low_a, high_a = config.limits.current_a
        power_w = (low_a * nominal_v(config), high_a * nominal_v(config))
        reservoir = Reservoir(
            max(self._expected_wh(), 1e-9), life.efficiency, power_w, DAY_S / duty.day_slots
        )
        level, asked_w = self._level(), duty.slots_w(days)
        every = reservoir.levels(asked_w, level if life.level is None else life.level)
        life.level = float(every[-1])
        chosen = reservoir.typical_days(asked_w, every, level)
        chosen = days[chosen.start : chosen.stop]
        few = reservoir.levels(duty.slots_w(chosen), level)
        sample, by_time = self._sample(chosen), len(days) / len(chosen)
        out_wh = _scaled(sample.out_wh, reservoir.out_wh(few), reservoir.out_wh(every), by_time)
        by_energy = min(float(out_wh) / sample.out_wh, 3 * by_time) if sample.out_wh > 0 else by_time
        return Sampled(
            float(out_wh),
            by_energy * sample.loss_wh,
            by_energy * sample.switch_loss_wh,
            by_energy * sample.transitions,
            _scaled(
                sample.damage, self._damage_of(few, reservoir), self._damage_of(every, reservoir), by_time
            ),
        )

    def _damage_of(self, levels: Floats, reservoir: Reservoir) -> Floats:
        """To one cell that fills and empties as the reservoir does."""
        config, wear = self._case.config, self._wear
        low, high = config.limits.soc
        soc = (low + levels * (high - low))[:, None]
        c_rate = np.abs(np.diff(soc, axis=0)) * 3600 / reservoir.slot_s
        air_c = np.full_like(c_rate, config.pack.ambient_c)
        history = History(np.full(len(c_rate), reservoir.slot_s), soc, air_c, c_rate)
        return damage(wear.law, wear.ocv_table, history, wear.soh().mean(keepdims=True))

    def _sample(self, days: range) -> Sampled:
        loop, duty, pack = self._loop, self._case.duty, self._loop.pack
        horizon, unit = loop.config.control.horizon, duty.unit
        log = StressLog(pack.state.soc, pack.capacity_ah / pack.state.soh, duty.period_s)
        stored_wh = self._contents.stored_wh(pack.state.soc, pack.capacity_ah)
        out_w = net_w = squares = 0.0
        transitions, trouble = np.zeros(len(pack.capacity_ah)), Counter(self._life.trouble)
        engaged = pack.operation.engaged
        for day in days:
            asked = tuple(np.concatenate((duty.day(day), duty.day(day + 1)[:horizon])).tolist())
            for step in range(duty.day_steps):
                sample = loop.step(asked[step : step + horizon], unit=unit)
                operation, after = sample.operation, sample.after
                current_a, power_w = operation.current_a, operation.power_w
                log.add(current_a, after.soc, after.temperature_c)
                out_w += max(power_w, 0.0)
                net_w += power_w
                squares += current_a * current_a
                if operation.engaged.tobytes() != engaged.tobytes():
                    transitions += operation.engaged != engaged
                    engaged = operation.engaged
                if names := [*(each.value for each in sample.violations), *fault_names(sample)]:
                    trouble.update(names)
        self._life.trouble = dict(trouble)
        self._life.sampled_days += len(days)
        hours, switches = duty.period_s / 3600, loop.config.pack
        gained_wh = self._contents.stored_wh(pack.state.soc, pack.capacity_ah) - stored_wh
        return Sampled(
            out_w * hours,
            -net_w * hours - gained_wh,
            switches.cells * switches.switch_ohm * squares * hours,
            transitions * (self._kind == "bypass"),
            self._wear.damage_of(log.history(), pack.state.soh),
        )

    def _drifted(self, length: int, skipped: int) -> tuple[Floats | None, float]:
        """A fixed string's SOC after self-discharge and its balancer's work, and the energy that was bled.

        The duty makes up for what all cells lose alike. A bypassed pack makes up for the rest as well.
        """
        if self._kind == "bypass":
            return None, 0.0
        config, pack = self._case.config, self._loop.pack
        soc, capacity_ah = pack.state.soc, pack.capacity_ah
        leaked_ah = (
            capacity_ah * np.array(config.plant.self_discharge_per_month or 0.0) * skipped / MONTH_DAYS
        )
        bled_ah = 0 * soc
        if self._kind == "balanced":
            headroom_ah = (config.limits.soc[1] - soc) * capacity_ah + leaked_ah
            bled_ah = np.minimum(headroom_ah.max() - headroom_ah, self._case.balancer_a * 24 * length)
        lost_ah = leaked_ah + bled_ah
        # As much is made up as leaves the emptiest cell where it was, unless that overfills another.
        made_up_ah = (((soc.min() - soc) * capacity_ah) + lost_ah).max()
        ceiling = max(config.limits.soc[1] - config.control.margins.soc, soc.max())
        made_up_ah = min(made_up_ah, ((ceiling - soc) * capacity_ah + lost_ah).min())
        drifted = soc + (made_up_ah - lost_ah) / capacity_ah
        return drifted.clip(0), float(bled_ah.mean()) * nominal_v(config)

    def _room_wh(self) -> tuple[float, float]:
        return self._contents.room_wh(self._loop.pack.state.soc, self._loop.pack.capacity_ah)

    def _expected_wh(self) -> float:
        """The last test's usable energy, less what the cells have lost since."""
        test = self._life.checkups[-1].test
        return test.usable_wh * self._room_wh()[1] / test.span_wh

    def _level(self) -> float:
        test, (held_wh, span_wh) = self._life.checkups[-1].test, self._room_wh()
        return min(max((held_wh / span_wh - test.empty) / max(test.full - test.empty, 1e-9), 0.0), 1.0)

    def _check_up(self) -> None:
        life, wear, pack = self._life, self._wear, self._loop.pack
        life.soc = pack.state.soc.tolist()
        life.learned = pack.estimator.saved() if pack.estimator else None
        test = _tested(self._case, self._kind, self._at_rest(pack.state.soc), wear.resistance(), life.learned)
        before = life.checkups[-1]
        checkup = Checkup(
            day=self._day,
            test=test,
            totals=self._totals.model_copy(deep=True),
            soh=wear.soh().tolist(),
            resistance=wear.resistance().tolist(),
            damage=wear.damage.tolist(),
        )
        life.ended = test.usable_wh <= life.end_wh
        if life.ended:
            spare_wh = max(before.test.usable_wh - life.end_wh, 0.0)
            checkup = before.toward(checkup, spare_wh and spare_wh / (before.test.usable_wh - test.usable_wh))
        life.checkups.append(checkup)


def _scaled(sample: Floats | float, few: Floats | float, every: Floats | float, by_time: float) -> Floats:
    """`sample` times `every` over `few`.

    Where the sampled days had next to none of the quantity, the reservoir's own figure stands. Where all the
    days had none, as with cycles that are quicker than the reservoir's step, the sample is scaled by time.
    """
    prior = 1e-5 * every
    return np.where(every > 0, every * (sample + prior) / (few + prior + 1e-300), by_time * sample)
