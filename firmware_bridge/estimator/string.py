# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""The estimator of a whole string: it counts charge, has the voltages weighed, and says what it knows."""

from collections.abc import Iterable

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import follow
from firmware_bridge.compiled.native import (
    Bool,
    ConstDoubles,
    ConstFlags,
    Doubles,
    Doubles2,
    Int,
    fabs,
    isfinite,
    isnan,
    sqrt,
)
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator import priors
from firmware_bridge.estimator.diagnosis import Diagnosis
from firmware_bridge.estimator.filter import CURRENT_OFFSET, DAY_S, DRAIN, SOC, ChargeFilter
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.estimator.gauge import Gauge
from firmware_bridge.estimator.learned import Learned
from firmware_bridge.estimator.readings import Readings
from firmware_bridge.estimator.saved import State, decoded, encoded

MAX_SIGMA = cython.declare(cython.double, 0.5)
FINEST_OFFSET = cython.declare(cython.double, 0.05)
"""Reading the current sensor at no current leaves this share of the doubt of its offset."""
ZERO_S = cython.declare(cython.double, 0.1)
"""Its mean over this time is as noisy as its offset is unsure."""
REVIEW_S = cython.declare(cython.double, 900.0)
WANDER_S = cython.declare(cython.double, 7200.0)


@cython.final
@cython.cclass
class StringEstimator:
    """Arrays have one value for each cell, and NaN for no reading. Results change in place."""

    filter: ChargeFilter
    gauge: Gauge
    readings: Readings
    diagnosis: Diagnosis
    learned: Learned
    replacements = cython.declare(cython.long, visibility="readonly")
    """How often `replace` has been called."""
    cells: Int
    time_constant_s: float
    short_circuit_a: float
    """A larger current is no reading."""
    no_doubt_v: ConstDoubles
    temperature_c: Doubles
    """As last read."""
    results: Doubles2
    rows: list[Floats]
    """Those of `results`, and the resistance."""
    unreviewed_s: float
    unwandered_s: float
    unpublished_s: float

    def __init__(self, cell: Cell, cells: int, settings: Estimator | None = None) -> None:
        settings = settings or Estimator()
        self.cells, self.time_constant_s = cells, settings.time_constant_s
        values, offset_a = cell.per_cell(cells), settings.current_offset_a
        self.short_circuit_a = np.max(cell.ocv_table) / values["r0_ohm"].mean()
        offset_a = priors.OFFSET_C_RATE * values["capacity_ah"].mean() if offset_a is None else offset_a
        self.filter, self.gauge = ChargeFilter(cells, offset_a), Gauge(cell, cells, settings)
        self.readings = Readings(self.filter, self.gauge, settings.time_constant_s)
        self.diagnosis = Diagnosis(cells)
        arrays = self.filter.arrays | {"gauge": self.gauge.table, "diagnosis": self.diagnosis.table}
        self.learned = Learned(arrays, cell, settings, offset_a)
        results = np.zeros((4, cells))
        self.results, self.rows = results, [*results, self.gauge.table[0]]
        self.no_doubt_v, self.temperature_c = np.zeros(cells), np.full(cells, np.nan)
        self.replacements, self.unreviewed_s, self.unwandered_s, self.unpublished_s = 0, 0.0, 0.0, 0.0
        self.start(range(cells))

    def state(self) -> State:
        """A copy of all that has been learned, and of the settings from which it was."""
        return self.learned.state()

    def restore(self, state: State) -> None:
        """Go on from a `state`. If its cell's size or its first SOH differed, only its SOC is taken."""
        self.learned.restore(state)
        self.start(range(self.cells))

    def saved(self) -> dict[str, object]:
        """All that has been learned, as data that `json.dumps` takes."""
        return encoded(self.state())

    def load(self, saved: object) -> None:
        """Go on from what `saved` gave, or from a state file's parsed JSON, whatever the first guesses."""
        self.restore(self.learned.adopted(decoded(saved, self.cells)))

    def replace(self, cell: int) -> None:
        """Forget that cell alone. Its SOC is NaN until its next voltage."""
        if not 0 <= cell < self.cells:
            raise IndexError(f"there is no cell {cell} among {self.cells}, counted from 0")
        self.learned.forget(cell)
        self.gauge.resistance.forget(cell)
        self.replacements += 1
        self.start([cell])

    def scale_soh(self, factor: Floats) -> None:
        """The cells have aged by these factors, as the estimate would have followed. SOC stays."""
        self.learned.scale_soh(factor)
        self.diagnosis.earlier_soh *= factor
        self.publish(True)

    def scale_resistance(self, factor: Floats) -> None:
        self.gauge.table[0] *= factor

    def flaws(self) -> tuple[Flaw, ...]:
        return self.diagnosis.flaws

    @property
    def wanted_end(self) -> Floats:
        """1 for a cell that should be taken to full for evidence, -1 to empty, and otherwise 0."""
        return self.diagnosis.wanted_end

    @property
    def soc(self) -> Floats:
        """NaN until it is given, or a first voltage comes."""
        return self.rows[0]

    @property
    def soc_sigma(self) -> Floats:
        return self.rows[1]

    @property
    def soh(self) -> Floats:
        return self.rows[2]

    @property
    def soh_sigma(self) -> Floats:
        return self.rows[3]

    @property
    def resistance(self) -> Floats:
        """As a factor on the described r0, with any bad joint."""
        return self.rows[4]

    @property
    def current_offset_a(self) -> float:
        """What the sensor reads at no current."""
        return self.filter.offset_a()

    def step(
        self,
        dt_s: float,
        voltage_v: ConstDoubles,
        temperature_c: ConstDoubles,
        current_a: float,
        engaged: ConstFlags,
    ) -> None:
        """For readings taken together, at the end of `dt_s` under one load."""
        self.count(dt_s, current_a, engaged, temperature_c)
        self.weigh(voltage_v, current_a, engaged, self.no_doubt_v)

    def advance(
        self, dt_s: float, current_a: float, engaged: ConstFlags, temperature_c: ConstDoubles
    ) -> None:
        """The measured `current_a` has flowed through the `engaged` cells for `dt_s`."""
        self.count(dt_s, current_a, engaged, temperature_c)
        self.publish(False)

    def correct(
        self,
        voltage_v: ConstDoubles,
        current_a: float,
        engaged: ConstFlags,
        doubt_v: ConstDoubles | None = None,
    ) -> None:
        """Learn from voltages that hold now, under this load, to within `doubt_v`."""
        self.weigh(voltage_v, current_a, engaged, self.no_doubt_v if doubt_v is None else doubt_v)

    def drop_v(self, current_a: float, engaged: ConstFlags) -> Floats:
        """How far each cell would now read below its open-circuit voltage under this load."""
        gauge: Gauge = self.gauge
        gauge.model.require(len(engaged))
        result = np.empty(self.cells)
        out: Doubles = result
        i: Int
        for i in range(self.cells):
            cell_a: float = self.cell_a(current_a, engaged[i])
            out[i] = gauge.drop_v(i, cell_a)
        return result

    def set_soh(self, soh: ConstDoubles) -> None:
        """Take capacities that are known from elsewhere. NaN leaves a cell's to be learned."""
        self.gauge.model.require(len(soh))
        i: Int
        for i in range(self.cells):
            if soh[i] > 0:
                self.filter.fix(i, DRAIN, 1 / soh[i], 0.0)
                self.results[2, i], self.results[3, i] = soh[i], 0.0

    @cython.cfunc
    def start(self, cells: Iterable[int]) -> cython.void:
        """Take the filter's state as it stands for what these cells' first readings must agree with."""
        self.gauge.ocv.reshape(self.filter.shared)
        i: Int
        for i in cells:
            self.gauge.move(i, 0.0, 0.0, self.filter.own[i, SOC], self.gauge.temperature_c[i])
            self.readings.start(i)
            self.results[0, i] = np.nan
        self.publish(True)
        self.review(0.0)

    @cython.cfunc
    def count(
        self, dt_s: float, current_a: float, engaged: ConstFlags, temperature_c: ConstDoubles
    ) -> cython.void:
        gauge: Gauge = self.gauge
        gauge.model.require(len(engaged))
        gauge.model.require(len(temperature_c))
        if not (dt_s >= 0 and isfinite(dt_s)):
            raise ValueError(f"time cannot move on by {dt_s} s")
        measured: Bool = fabs(current_a) < self.short_circuit_a
        any_engaged: Bool = False
        gauge.running_s += dt_s
        i: Int
        for i in range(self.cells):
            any_engaged |= engaged[i] != 0
            carries: Bool = engaged[i] and measured and current_a != 0
            fall_per_a: float = dt_s / gauge.model.capacity_as[i] if carries else 0.0
            fall: float = self.filter.count(i, current_a if carries else 0.0, fall_per_a, dt_s)
            self.results[0, i] -= fall
            cell_a: float = self.cell_a(current_a, carries)
            moved: float = gauge.move(i, cell_a, dt_s, self.results[0, i], temperature_c[i])
            self.readings.wait(i, dt_s, fall, moved)
            self.temperature_c[i] = temperature_c[i]
        if measured and not any_engaged:
            self.zero(dt_s, current_a)
        self.unpublished_s += dt_s
        self.unreviewed_s += dt_s
        self.unwandered_s += dt_s
        if self.unwandered_s >= WANDER_S:
            days, self.unwandered_s = self.unwandered_s / DAY_S, 0.0
            self.learned.wander(days)
            self.gauge.ocv.reshape(self.filter.shared)

    @cython.cfunc
    @cython.exceptval(check=False)
    def cell_a(self, current_a: float, engaged: Bool) -> float:
        """A sensor that reads exactly nothing has a dead band, which hides its offset too."""
        return current_a - self.filter.offset_a() if engaged and current_a else 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def zero(self, dt_s: float, current_a: float) -> cython.void:
        """With no cell in the string, the sensor reads its offset."""
        variance: float = self.filter.shared_covariance[CURRENT_OFFSET, CURRENT_OFFSET]
        if dt_s > 0 and fabs(current_a) < 5 * self.filter.offset_sigma_a and sqrt(variance) > FINEST_OFFSET:
            self.filter.observe_offset(current_a, ZERO_S / min(dt_s, self.time_constant_s))
            self.filter.settle()

    @cython.cfunc
    def weigh(
        self, voltage_v: ConstDoubles, current_a: float, engaged: ConstFlags, doubt_v: ConstDoubles
    ) -> cython.void:
        gauge: Gauge = self.gauge
        for values in (len(voltage_v), len(engaged), len(doubt_v)):
            gauge.model.require(values)
        i: Int
        for i in range(self.cells):
            cell_a: float = self.cell_a(current_a, engaged[i])
            if not (isfinite(voltage_v[i] + doubt_v[i]) and fabs(cell_a) < self.short_circuit_a):
                continue
            if gauge.read(i, voltage_v[i], cell_a, self.results[0, i], doubt_v[i]) and self.readings.take(i):
                self.results[0, i] = np.nan
        learned: Bool = self.filter.settle()
        if learned:
            gauge.ocv.reshape(self.filter.shared)
        self.publish(learned)
        if gauge.resistance.surprised or self.unreviewed_s >= REVIEW_S:
            self.review(self.unreviewed_s)

    @cython.cfunc
    def review(self, dt_s: float) -> cython.void:
        self.unreviewed_s, self.gauge.resistance.surprised = 0.0, False
        evidence = self.learned.evidence(
            self.soc, self.soc_sigma, np.asarray(self.temperature_c), self.readings.misfit
        )
        self.diagnosis.review(dt_s, evidence)
        usual: Doubles = self.diagnosis.usual_resistance
        i: Int
        for i in range(self.cells):
            self.gauge.resistance.set_usual(i, usual[i])

    @cython.cfunc
    @cython.exceptval(check=False)
    def publish(self, learned: Bool) -> cython.void:
        """The SOC that is given follows the filter's, as far as the last voltage allows."""
        kalman: ChargeFilter = self.filter
        left: float = follow(1.0, 0.0, self.unpublished_s / self.time_constant_s)
        misfit: float = max(self.readings.misfit, 1.0)
        self.unpublished_s = 0.0
        i: Int
        for i in range(self.cells):
            if isnan(kalman.own[i, SOC]):
                self.results[0, i], self.results[1, i] = kalman.own[i, SOC], MAX_SIGMA
            else:
                soc: float = self.readings.allowed(i)
                ruled_out: float = (soc - kalman.own[i, SOC]) / 3
                if not isnan(self.results[0, i]):
                    soc += left * (self.results[0, i] - soc)
                self.results[0, i] = min(max(soc, 0.0), 1.0)
                variance: float = misfit * kalman.variance(i, SOC) + ruled_out * ruled_out
                self.results[1, i] = min(sqrt(variance), MAX_SIGMA)
            if learned:
                soh: float = 1 / kalman.own[i, DRAIN]
                self.results[2, i] = soh
                self.results[3, i] = soh * soh * sqrt(kalman.variance(i, DRAIN))
