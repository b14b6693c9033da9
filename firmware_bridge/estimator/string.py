# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""The estimator of a whole string: it counts charge, and decides how far to believe each voltage."""

import cython
import numpy as np

from firmware_bridge.arrays import Floats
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
from firmware_bridge.estimator.filter import ChargeFilter
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.estimator.gauge import Gauge
from firmware_bridge.estimator.resistance import UNKNOWN, square
from firmware_bridge.estimator.saved import decoded, encoded

LEARNED = (
    *("soc", "drain", "soc_variance", "covariance", "drain_variance", "soc_per_a", "drain_per_a"),
    *("resistance", "resistance_variance", "side", "side_doubt", "offset_a", "offset_variance"),
)
PREMISES = ("capacity_ah", "r0_ohm", "first_soh", "first_soh_sigma", "first_offset_sigma_a")
OFFSET_C_RATE = 0.005
PATIENCE_S = cython.declare(cython.double, 300.0)
"""How long a voltage that has jumped must last before it is believed."""
FINEST_SIGMA = cython.declare(cython.double, 0.002)
FRESH_SOC = cython.declare(cython.double, 0.25)
"""Readings this far apart in SOC have errors of their own..."""
MOST_READINGS = cython.declare(cython.double, 16.0)
"""...but a cell comes back to the same ones, so that all together count as this many at most."""
FOLLOW_S = cython.declare(cython.double, 300.0)
"""The time constant with which an estimate that is no surer than the readings follows them."""
CONTRARY_S = cython.declare(cython.double, 300.0)
CONTRARY_SIGMAS = cython.declare(cython.double, 2.5)
EDGE_S = cython.declare(cython.double, 60.0)
"""The time constant with which an estimate that the voltage rules out is drawn back."""
MAX_SIGMA = cython.declare(cython.double, 0.5)


@cython.final
@cython.cclass
class StringEstimator:
    """Arrays have one value for each cell, and NaN for no reading. Results change in place."""

    filter: ChargeFilter
    gauge: Gauge
    cells: Int
    time_constant_s: float
    short_circuit_a: float
    """A larger current is no reading."""
    no_doubt_v: ConstDoubles
    results: Doubles2
    rows: list[Floats]
    """Those of `results`, and the resistance."""
    premises: Floats
    # Of each cell's last believed reading: the surface SOC that it allowed, widened by the charge since.
    lowest: Doubles
    highest: Doubles
    last_sigma: Doubles
    since_s: Doubles
    since_soc: Doubles
    trusted_s: Doubles
    """How long readings had agreed by then. Negative while the SOC rests on that one reading."""
    contrary: Doubles
    """By how many standard deviations readings have lately lain above the estimate."""
    travelled: Doubles
    """The SOC that the cell has gone through since the start."""

    def __init__(self, cell: Cell, cells: int, settings: Estimator | None = None) -> None:
        settings = settings or Estimator()
        self.cells, self.time_constant_s = cells, settings.time_constant_s
        self.gauge = Gauge(cell, cells, settings)
        values, offset_a = cell.per_cell(cells), settings.current_offset_a
        self.short_circuit_a = np.max(cell.ocv_table) / values["r0_ohm"].mean()
        offset_a = OFFSET_C_RATE * values["capacity_ah"].mean() if offset_a is None else offset_a
        soc = np.full(cells, np.nan if settings.initial_soc is None else settings.initial_soc, dtype=float)
        soh = np.full(cells, settings.soh, dtype=float)
        self.filter = ChargeFilter(soc, settings.initial_soc_sigma, soh, settings.soh_sigma, offset_a)
        premises = values["capacity_ah"], values["r0_ohm"], soh, settings.soh_sigma, offset_a
        self.premises = np.array(np.broadcast_arrays(*premises))
        results = np.zeros((5, cells))
        self.results, self.rows = results, [*results, self.gauge.table[0]]
        self.lowest, self.highest, self.last_sigma, self.since_s, self.since_soc, self.trusted_s = np.zeros(
            (6, cells)
        )
        self.contrary, self.travelled, self.no_doubt_v = np.zeros((3, cells))
        self.start()

    def state(self) -> dict[str, Floats]:
        """A copy of all that has been learned, and of the settings from which it was."""
        shared = np.outer([self.filter.offset_a, self.filter.offset_variance], np.ones(self.cells))
        rows = np.vstack([self.filter.table, self.gauge.table, shared, self.premises])
        return dict(zip((*LEARNED, *PREMISES), rows, strict=True))

    def restore(self, state: dict[str, Floats]) -> None:
        """Go on from a `state`. If it had other premises, or lacks the rest, only its SOC is taken."""
        kalman: ChargeFilter = self.filter
        if state.keys() >= {*LEARNED, *PREMISES} and np.array_equal(
            [state[name] for name in PREMISES], self.premises
        ):
            rows = np.array([state[name] for name in LEARNED])
            kalman.table[:], self.gauge.table[:] = rows[:7], rows[7:11]
            kalman.offset_a, kalman.offset_variance = rows[11:, 0]
        else:
            from_offset = state.get("soc_per_a", 0.0) ** 2 * state.get("offset_variance", 0.0)
            kalman.table[0], kalman.table[2] = state["soc"], state["soc_variance"] + from_offset
        self.start()

    def saved(self) -> dict[str, object]:
        """All that has been learned, as data that `json.dumps` takes."""
        return encoded(self.state())

    def load(self, saved: object) -> None:
        """Go on from what `saved` gave, or from a state file's parsed JSON."""
        self.restore(decoded(saved, self.cells))

    def replace(self, cell: int) -> None:
        """Forget that cell alone. Its SOC is NaN until its next voltage."""
        if not 0 <= cell < self.cells:
            raise IndexError(f"there is no cell {cell} among {self.cells}, counted from 0")
        self.filter.table[:, cell] = np.nan, 1.0, 0.0, 0.0, self.premises[3, cell] ** 2, 0.0, 0.0
        self.gauge.table[:, cell] = 1.0, self.gauge.resistance_error**2, 0.0, 1.0
        self.publish()

    def scale_soh(self, factor: Floats) -> None:
        """The cells have aged by these factors, as the estimate would have followed. SOC stays."""
        self.filter.table[1] /= factor
        self.publish()

    def scale_resistance(self, factor: Floats) -> None:
        self.gauge.table[0] *= factor

    def flaws(self) -> tuple[Flaw, ...]:
        factor, usual = self.resistance, np.median(self.resistance)
        extra_ohm = (factor - usual) * self.premises[1]
        high = np.flatnonzero(factor > 2 * usual).tolist()
        return tuple(Flaw(cell, "resistance", float(extra_ohm[cell])) for cell in high)

    @property
    def wanted_end(self) -> Floats:
        """1 for a cell that should be taken to full for evidence, -1 to empty, and otherwise 0."""
        return self.rows[4]

    @cython.cfunc
    def start(self) -> cython.void:
        """Take the filter's state as it stands for what the first readings must agree with."""
        i: Int
        for i in range(self.cells):
            reach: float = 3 * sqrt(self.filter.variance(i))
            self.lowest[i], self.highest[i] = self.filter.soc[i] - reach, self.filter.soc[i] + reach
            self.last_sigma[i], self.trusted_s[i] = UNKNOWN, PATIENCE_S
            self.gauge.move(i, 0.0, 0.0, self.filter.soc[i], self.gauge.temperature_c[i])
        self.publish()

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
        """As a factor on the described r0 and r1."""
        return self.rows[5]

    @property
    def current_offset_a(self) -> float:
        """What the sensor reads at no current."""
        return self.filter.offset_a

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
        self.publish()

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
            cell_a: float = current_a - self.filter.offset_a if engaged[i] else 0.0
            out[i] = gauge.drop_v(i, cell_a)
        return result

    def set_soh(self, soh: ConstDoubles) -> None:
        """Take capacities that are known from elsewhere. NaN leaves a cell's to be learned."""
        self.gauge.model.require(len(soh))
        i: Int
        for i in range(self.cells):
            if soh[i] > 0:
                self.filter.fix_soh(i, soh[i])
        self.publish()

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
        self.filter.age(dt_s)
        gauge.running_s += dt_s
        i: Int
        for i in range(self.cells):
            cell_a: float = 0.0
            if engaged[i] and measured:
                any_engaged, cell_a = True, current_a - self.filter.offset_a
                self.filter.count(i, current_a, dt_s / gauge.model.capacity_as[i])
            lead: float = gauge.response.lead[i]
            gauge.move(i, cell_a, dt_s, self.filter.soc[i], temperature_c[i])
            fall: float = cell_a * dt_s / gauge.model.capacity_as[i] * self.filter.drain[i]
            surface_fall: float = fall + gauge.response.lead[i] - lead
            self.lowest[i] -= 2 * max(surface_fall, 0.0)
            self.highest[i] -= 2 * min(surface_fall, 0.0)
            self.since_s[i] += dt_s
            self.since_soc[i] += fabs(fall)
            self.travelled[i] += fabs(fall)
        if measured and not any_engaged:
            self.zero(dt_s, current_a)

    @cython.cfunc
    @cython.exceptval(check=False)
    def zero(self, dt_s: float, current_a: float) -> cython.void:
        """With no cell in the string, the sensor reads its offset."""
        variance: float = self.filter.first_offset_variance
        if dt_s > 0 and current_a * current_a < 25 * variance and self.filter.offset_variance > variance / 25:
            self.filter.observe_offset(current_a, variance * max(self.time_constant_s / dt_s, 1.0))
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
            cell_a: float = current_a - self.filter.offset_a if engaged[i] else 0.0
            if not (isfinite(voltage_v[i] + doubt_v[i]) and fabs(cell_a) < self.short_circuit_a):
                continue
            if gauge.read(i, voltage_v[i], cell_a, self.filter.soc[i], doubt_v[i]):
                self.believe(i)
        self.filter.settle()
        self.publish()

    @cython.cfunc
    @cython.exceptval(check=False)
    def believe(self, i: Int) -> cython.void:
        """Use the gauge's reading, unless it has jumped. It counts for no more than the one before it."""
        gauge: Gauge = self.gauge
        lowest: float = gauge.surface_at(i, -1.0, 0.0)
        highest: float = gauge.surface_at(i, 1.0, 0.0)
        dt_s: float = self.since_s[i]
        agrees: Bool = lowest <= self.highest[i] + FINEST_SIGMA and highest >= self.lowest[i] - FINEST_SIGMA
        if not (agrees or dt_s > self.trusted_s[i] or isnan(self.filter.soc[i])):
            return
        read: float = gauge.soc(i, 0.0)
        below: float = max((read - gauge.soc(i, -1.0)) / 2, FINEST_SIGMA)
        above: float = max((gauge.soc(i, 1.0) - read) / 2, FINEST_SIGMA)
        sigma: float = max(below, above)
        if isnan(self.filter.soc[i]) or (self.trusted_s[i] < 0 and not agrees):
            self.filter.restart(i, read, square(sigma))
            self.trusted_s[i] = -1.0
        elif agrees and not isnan(self.last_sigma[i]):
            self.trusted_s[i] = min(max(self.trusted_s[i], 0.0) + dt_s, PATIENCE_S)
            sigmas: float = self.question(i, read, below if read > self.filter.soc[i] else above, dt_s)
            if fabs(sigmas) < 2 * CONTRARY_SIGMAS:
                self.tighten(i, read, max(sigma, self.last_sigma[i]), dt_s)
                if not read - 2 * below <= self.filter.soc[i] <= read + 2 * above:
                    self.confine(i, -1.0 if read > self.filter.soc[i] else 1.0, dt_s)
        else:
            self.trusted_s[i] = 0.0
        self.lowest[i], self.highest[i], self.last_sigma[i] = lowest, highest, sigma
        self.since_s[i] = self.since_soc[i] = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def question(self, i: Int, read: float, sigma: float, dt_s: float) -> float:
        """Return how many standard deviations off the reading is. Minutes of that show a wrong estimate.

        Straight after a start the cell may have been charged elsewhere. Later, its capacity is in doubt too.
        """
        off: float = read - self.filter.soc[i]
        sigmas: float = off / sqrt(square(sigma) + self.filter.variance(i))
        sigmas = min(max(sigmas, -2 * CONTRARY_SIGMAS), 2 * CONTRARY_SIGMAS)
        self.contrary[i] += (sigmas - self.contrary[i]) * min(dt_s / CONTRARY_S, 0.4)
        if fabs(self.contrary[i]) > CONTRARY_SIGMAS:
            self.filter.widen(i, off, off * min(self.travelled[i], 1.0))
            self.contrary[i] = 0.0
        return sigmas

    @cython.cfunc
    @cython.exceptval(check=False)
    def tighten(self, i: Int, read: float, sigma: float, dt_s: float) -> cython.void:
        """Readings share their errors. They make the estimate as sure as one, and surer only as SOC moves."""
        ratio: float = square(sigma) / max(self.filter.variance(i), 1e-12)
        weight: float = min(dt_s / self.time_constant_s, 1.0) * max(1 - ratio, 0.0)
        weight += min(self.since_soc[i] / FRESH_SOC, 1.0) * max(1 - ratio / MOST_READINGS, 0.0)
        following: float = min(dt_s / FOLLOW_S, 1.0) * max(1 - ratio / 2, 0.0)
        if weight + following > 0:
            self.filter.observe(i, read, sigma * sigma / (weight + following), weight / (weight + following))

    @cython.cfunc
    @cython.exceptval(check=False)
    def confine(self, i: Int, way: float, dt_s: float) -> cython.void:
        """Even a range too wide to teach anything rules SOC out. The estimate lies this `way` from it."""
        edge: float = self.gauge.soc(i, 1.5 * way)
        if (self.filter.soc[i] - edge) * way <= 0 or dt_s == 0:
            return
        share: float = min(dt_s / EDGE_S, 0.5)
        blur: float = max(fabs(self.gauge.soc(i, 2 * way) - edge), FINEST_SIGMA)
        variance: float = self.filter.variance(i)
        self.filter.observe(i, edge, (variance + blur * blur) / share - variance, 0.0)

    @cython.cfunc
    @cython.exceptval(check=False)
    def publish(self) -> cython.void:
        kalman: ChargeFilter = self.filter
        i: Int
        for i in range(self.cells):
            unknown: Bool = isnan(kalman.soc[i])
            soh: float = 1 / kalman.drain[i]
            from_offset: float = kalman.drain_per_a[i] * kalman.drain_per_a[i] * kalman.offset_variance
            self.results[0, i] = kalman.soc[i] if unknown else min(max(kalman.soc[i], 0.0), 1.0)
            self.results[1, i] = MAX_SIGMA if unknown else min(sqrt(kalman.variance(i)), MAX_SIGMA)
            self.results[2, i] = soh
            self.results[3, i] = soh * soh * sqrt(max(kalman.drain_variance[i], 0.0) + from_offset)
