"""The paper's equations written out again, sharing no code with the controller: the engines' judge.

Arrays have one row for each candidate plan, so that every plan of a small pack can be tried at once.
"""

import math
from dataclasses import dataclass

import numpy as np

TOLERANCE = 2e-7


@dataclass
class Rows:
    soc: np.ndarray
    rc: np.ndarray
    temperature: np.ndarray
    cost: np.ndarray

    def take(self, rows):
        return Rows(self.soc[rows], self.rc[rows], self.temperature[rows], self.cost[rows])


class Paper:
    def __init__(self, config, state, power_w, spread_bound):
        self.config, self.state, self.power_w, self.spread_bound = config, state, power_w, spread_bound
        self.limits, self.n = config.limits, config.pack.cells
        cell = config.cell
        self.r0, self.r1, self.h = (np.array(v) for v in (cell.r0_ohm, cell.r1_ohm, cell.conductance_w_per_k))
        dt = config.control.period_s
        self.a1 = np.exp(-dt / (self.r1 * np.array(cell.c1_farad)))
        self.a_t = np.exp(-self.h * dt / np.array(cell.heat_capacity_j_per_k))
        self.k = dt / (3600 * np.array(cell.capacity_ah) * state.soh)

    def start(self):
        return Rows(
            self.state.soc[None], self.state.rc_current_a[None], self.state.temperature_c[None], np.zeros(1)
        )

    def rest(self, rows):
        return np.interp(rows.soc, *np.array(self.config.cell.ocv_table).T) - self.r1 * rows.rc

    def scale(self, p):
        return self.limits.current_a[1] if p >= 0 else -self.limits.current_a[0]

    def cap(self, p):
        return self.config.control.max_curtailment * abs(p) / self.limits.pack_voltage_v[0]

    def floor(self, p):
        top = self.limits.cell_voltage_v[1]
        by_voltage = math.ceil(self.limits.pack_voltage_v[0] / top - 1e-9)
        return min(max(by_voltage, math.ceil(abs(p) / (top * self.scale(p)) - 1e-9)), self.n)

    def step(self, rows, on, current, p):
        """The next rows, and for each constraint whether each row keeps it."""
        control, pack, limits = self.config.control, self.config.pack, self.limits
        i = on * current[:, None]
        v = self.rest(rows) - self.r0 * i
        v_pack = (on * v).sum(axis=1) - self.n * pack.switch_ohm * current
        slack = (p - current * v_pack) / ((1 if p >= 0 else -1) * v_pack)
        heat = self.r0 * i**2 + self.r1 * rows.rc**2 + pack.switch_ohm * current[:, None] ** 2
        soc = rows.soc - self.k * i
        temperature = (
            pack.ambient_c + self.a_t * (rows.temperature - pack.ambient_c) + (1 - self.a_t) / self.h * heat
        )
        cost = (
            control.weights.soh * (control.end_of_life_soh / self.state.soh * on).mean(axis=-1)
            + control.weights.soc * soc.var(axis=1) / self.spread_bound**2
            + control.weights.curtailment * np.maximum(slack, 0) / self.scale(p)
        )

        def within(values, low, high, tolerance=TOLERANCE):
            return (
                ((values >= low - tolerance) & (values <= high + tolerance))
                .reshape(len(values), -1)
                .all(axis=1)
            )

        keeps = {
            "soc": within(soc, *limits.soc, tolerance=2e-11),
            "temperature": within(temperature, *limits.temperature_c),
            "cell voltage": within(v, *limits.cell_voltage_v),
            "pack voltage": within(v_pack, *limits.pack_voltage_v),
            "current": within(current, limits.current_a[0] * (p < 0), limits.current_a[1] * (p > 0)),
            "curtailment": within(slack, 0, self.cap(p)),
        }
        rc = self.a1 * rows.rc + (1 - self.a1) * i
        return Rows(soc, rc, temperature, rows.cost + cost / len(self.power_w)), keeps, current * v_pack

    def judge(self, engaged, current_a):
        """A plan's objective, the names of the constraints it breaks, and its rows after each stage."""
        rows, broken, path = self.start(), set(), []
        for on, current, p in zip(np.array(engaged), current_a, self.power_w, strict=True):
            rows, keeps, _ = self.step(rows, on, np.array([current]), p)
            broken |= {name for name, kept in keeps.items() if not kept[0]}
            broken |= {"count floor"} if on.sum() < self.floor(p) else set()
            path.append(rows)
        broken |= {"spread"} if np.ptp(rows.soc) > self.spread_bound + 2e-11 else set()
        return float(rows.cost[0]), broken, path

    def largest_current(self, rows, on, p):
        """The most that this stage's own request and limits allow, as a magnitude."""
        limits, d, rs = self.limits, 1 if p >= 0 else -1, self.config.pack.switch_ohm
        side = 0 if d > 0 else 1
        rest = self.rest(rows)
        e, r = (on * rest).sum(axis=1), (on * self.r0).sum() + self.n * rs
        ambient = self.config.pack.ambient_c
        heat = (
            (limits.temperature_c[1] - ambient - self.a_t * (rows.temperature - ambient))
            * self.h
            / (1 - self.a_t)
        )
        by_heat = np.sqrt(np.maximum(heat - self.r1 * rows.rc**2, 0) / (on * self.r0 + rs + 1e-30))
        by_cell = np.minimum(
            d * (rows.soc - limits.soc[side]) / self.k, d * (rest - limits.cell_voltage_v[side]) / self.r0
        )
        return np.maximum(0, np.min([
            d * (e - np.sqrt(np.maximum(e**2 - 4 * r * p, 0))) / (2 * r),
            d * (e - limits.pack_voltage_v[side]) / r,
            np.full(len(e), self.scale(p)),
            by_heat.min(axis=1),
            by_cell[:, on].min(axis=1),
        ], axis=0))  # fmt: skip

    def enumerate(self, order, shares=(0.0, 0.2, 0.9), width=None):
        """The least cost of any prefix plan that, at each stage, curtails one of `shares` of the cap more
        than it must. Infinite if there is none. With `width`, only that many of the cheapest are followed."""
        rows = self.start()
        for p in self.power_w:
            grown = []
            for count in range(self.floor(p), self.n + 1):
                on = np.isin(np.arange(self.n), order[:count])
                largest = self.largest_current(rows, on, p)
                for share in shares if p else (0.0,):
                    after, keeps, _ = self.step(rows, on, np.sign(p) * (largest - share * self.cap(p)), p)
                    grown.append(after.take(np.all(list(keeps.values()), axis=0)))
            rows = Rows(
                *(
                    np.concatenate([getattr(r, f) for r in grown])
                    for f in ("soc", "rc", "temperature", "cost")
                )
            )
            if not len(rows.cost):
                return math.inf
            rows = rows.take(rows.cost.argsort()[:width]) if width else rows
        return float(rows.cost.min(where=np.ptp(rows.soc, axis=1) <= self.spread_bound, initial=math.inf))
