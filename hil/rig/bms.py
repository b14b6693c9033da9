"""A BMS that samples the simulated pack a few cells at a time, and reports late."""

import math
from collections import deque
from collections.abc import Callable, Iterable

from firmware_bridge.arrays import Floats
from firmware_bridge.bus import Arrival, BusHealth
from firmware_bridge.node import Measurements
from firmware_bridge.protocol import Frame
from hil.plant.pack import SimulatedPack

Firmware = Callable[[Measurements, int], list[Frame]]
"""The frames that a BMS sends at its tick with that number, given the readings."""

PACK_ID, VOLTAGES_ID, TEMPERATURES_ID, LIMITS_ID = 0x300, 0x301, 0x302, 0x303
GROUP = 4
FIRST_TICK = 0.3
"""As a share of the BMS's period, which is not in step with the node."""


class Bms:
    """Also the bridge's link to it. Times are the pack's."""

    health = BusHealth(up=True)

    def __init__(self, pack: SimulatedPack, firmware: Firmware, period_s: float, delay_s: float) -> None:
        self._pack = pack
        self._firmware = firmware
        self._period_s = period_s
        self._delay_s = delay_s
        self._tick = 0
        self._on_wire: deque[tuple[float, list[Frame]]] = deque()
        pack.agenda.after(FIRST_TICK * period_s, self._sample)

    @property
    def next_arrival_s(self) -> float:
        return self._on_wire[0][0] if self._on_wire else self._arrival_s()

    def send(self, frames: Iterable[Frame], *, urgent: bool = False) -> None:
        """It listens to nothing."""

    def receive(self, wait_s: float = 0.0) -> list[Arrival]:
        arrived: list[Arrival] = []
        while self._on_wire and self._on_wire[0][0] <= self._pack.elapsed_s:
            at_s, frames = self._on_wire.popleft()
            arrived += [(at_s, frame) for frame in frames]
        return arrived

    def _arrival_s(self) -> float:
        return round((self._tick + FIRST_TICK) * self._period_s + self._delay_s, 6)

    def _sample(self) -> None:
        frames = [] if self._pack.defects.bms_silent else self._firmware(self._pack.measure(), self._tick)
        self._on_wire.append((self._arrival_s(), frames))
        self._tick += 1
        self._pack.agenda.after(self._period_s, self._sample)


class Sweeping:
    """The `Firmware` of rig.dbc: the pack's values at every tick, and each cell's once in `ticks`."""

    def __init__(self, cells: int, ticks: int, sensor_of_cell: list[int]) -> None:
        self._ticks = ticks
        self._cells = list(range(cells))
        served = [[c for c in self._cells if sensor_of_cell[c] == s] for s in range(max(sensor_of_cell) + 1)]
        self._cell_of_sensor = [cells[len(cells) // 2] if cells else 0 for cells in served]
        """A sensor that several cells share sits on the middle one."""

    def __call__(self, measured: Measurements, tick: int) -> list[Frame]:
        pack = (
            _raw(measured.current_a, 1000, -8_000_000, 8_000_000) & 0xFFFFFF
            | _raw(measured.pack_voltage_v, 100, 0, 1_000_000) << 24
            | _raw(measured.link_voltage_v, 100, 0, 1_000_000) << 44
        )
        charge_a, discharge_a = measured.current_limit_a or (-math.inf, math.inf)
        limits = _raw(-charge_a, 1000, 0, 8_000_000) | _raw(discharge_a, 1000, 0, 8_000_000) << 24
        frames = [
            Frame(PACK_ID, pack.to_bytes(8, "little")),
            Frame(LIMITS_ID, (limits | measured.alarm << 48).to_bytes(7, "little")),
        ]
        for can_id, cells, values, per_unit, offset in (
            (VOLTAGES_ID, self._cells, measured.voltage_v, 1000, 0),
            (TEMPERATURES_ID, self._cell_of_sensor, measured.temperature_c, 10, 100),
        ):
            for group in range(tick % self._ticks, math.ceil(len(cells) / GROUP), self._ticks):
                members = cells[GROUP * group : GROUP * (group + 1)]
                frames.append(Frame(can_id, _group(measured, group, members, values, per_unit, offset)))
        return frames


def _group(
    measured: Measurements, group: int, cells: list[int], values: Floats, per_unit: int, offset: int
) -> bytes:
    bits = group
    for slot, cell in enumerate(cells):
        bits |= _raw(values.item(cell) + offset, per_unit, 0, 8190) << 12 + 13 * slot
        if measured.faulty is not None and measured.faulty[cell]:
            bits |= 1 << 8 + slot
    return bits.to_bytes(8, "little")


def _raw(value: float, per_unit: int, lowest: int, highest: int) -> int:
    """A reading stops at the end of its range, and no reading is one step beyond that."""
    return highest + 1 if math.isnan(value) else round(min(max(value * per_unit, lowest), highest))
