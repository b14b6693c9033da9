"""What in the measurements and the relays' feedback must stop the pack, and how long it must last first."""

import math

from firmware_bridge.arrays import Floats
from firmware_bridge.node import interlocks
from firmware_bridge.node.drivers import Feedback, Measurements
from firmware_bridge.node.phases import Outputs
from firmware_bridge.node.settings import Settings, Span
from firmware_bridge.protocol.bits import to_bits
from firmware_bridge.protocol.messages import NodeFault


def _outside(values: Floats, span: Span) -> int:
    """The cells whose value is outside the span, or NaN."""
    return to_bits(~((values >= span[0]) & (values <= span[1])))


def implausible(settings: Settings, measured: Measurements, lost: int) -> bool:
    """A reading that is missing, or that no pack could give: the BMS is at fault rather than the cells."""
    cells = _outside(measured.voltage_v, settings.plausible_cell_voltage_v)
    cells |= _outside(measured.temperature_c, settings.plausible_temperature_c)
    low, high = settings.plausible_current_a
    return (
        bool(cells & ~lost)
        or not low <= measured.current_a <= high
        or not math.isfinite(measured.pack_voltage_v)
    )


def cell_voltage(settings: Settings, measured: Measurements, engaged: int, set_point_a: float) -> int:
    """Only current that makes it worse trips: an empty cell may be charged, and a full one discharged."""
    low, high = settings.trip_cell_voltage_v
    discharging = set_point_a > 0 or measured.current_a > settings.idle_current_a
    charging = set_point_a < 0 or measured.current_a < -settings.idle_current_a
    faults = 0
    if discharging and to_bits(measured.voltage_v < low) & engaged:
        faults |= NodeFault.CELL_UNDERVOLTAGE
    if charging and to_bits(measured.voltage_v > high) & engaged:
        faults |= NodeFault.CELL_OVERVOLTAGE
    return faults


def temperature(settings: Settings, measured: Measurements, engaged: int, faulty: int) -> int:
    """A bypassed cell trips only when it is so hot that bypassing is no longer enough."""
    low, high = settings.trip_temperature_c
    runaway = to_bits(measured.temperature_c > settings.runaway_c) & ~faulty
    faults = 0
    if runaway or to_bits(measured.temperature_c > high) & engaged:
        faults |= NodeFault.OVERTEMPERATURE
    if to_bits(measured.temperature_c < low) & engaged:
        faults |= NodeFault.UNDERTEMPERATURE
    return faults


def overcurrent(settings: Settings, measured: Measurements) -> int:
    low, high = settings.trip_current_a
    return 0 if low <= measured.current_a <= high else NodeFault.OVERCURRENT


def surge(settings: Settings, measured: Measurements) -> bool:
    """An overcurrent, whether or not the readings are plausible: a dead short gives absurd ones too."""
    if interlocks.measurements_stale(settings, measured) or math.isnan(measured.current_a):
        return False
    return bool(overcurrent(settings, measured))


def pack_voltage(settings: Settings, measured: Measurements) -> int:
    low, high = settings.trip_pack_voltage_v
    return 0 if low <= measured.pack_voltage_v <= high else NodeFault.PACK_VOLTAGE


def relays(outputs: Outputs, feedback: Feedback) -> int:
    faults = 0
    if outputs.contactor and not feedback.contactor_closed:
        faults |= NodeFault.CONTACTOR_OPEN
    if (feedback.contactor_closed and not outputs.contactor) or (
        feedback.precharge_closed and not outputs.precharge
    ):
        faults |= NodeFault.CONTACTOR_WELDED
    return faults


def readings(
    settings: Settings,
    measured: Measurements,
    outputs: Outputs,
    engaged: int,
    faulty: int,
    set_point_a: float,
) -> int:
    """Readings that cannot be trusted raise a fault of their own, which does not latch, and no other."""
    if interlocks.measurements_stale(settings, measured):
        return NodeFault.MEASUREMENT_STALE
    if implausible(settings, measured, faulty):
        return NodeFault.MEASUREMENT_INVALID
    loaded = engaged & ~faulty if outputs.current else 0
    return (
        cell_voltage(settings, measured, loaded, set_point_a)
        | temperature(settings, measured, loaded, faulty)
        | overcurrent(settings, measured)
        | (pack_voltage(settings, measured) if outputs.current else 0)
    )


class Debounce:
    """A condition becomes a fault once it has lasted its delay without a break."""

    def __init__(self, settings: Settings) -> None:
        # The slow delay leaves the controller time to see a cell's trouble and bypass it.
        self._delay_us = {
            NodeFault.CELL_OVERVOLTAGE: settings.trip_delay_us,
            NodeFault.CELL_UNDERVOLTAGE: settings.trip_delay_us,
            NodeFault.OVERTEMPERATURE: settings.trip_delay_us,
            NodeFault.UNDERTEMPERATURE: settings.trip_delay_us,
            NodeFault.PACK_VOLTAGE: settings.trip_delay_us,
            NodeFault.OVERCURRENT: settings.fast_trip_delay_us,
            NodeFault.MEASUREMENT_INVALID: settings.fast_trip_delay_us,
            NodeFault.CONTACTOR_OPEN: settings.contactor_timeout_us,
            NodeFault.CONTACTOR_WELDED: settings.contactor_timeout_us,
        }
        self._due_us: dict[NodeFault, int] = {}

    def update(self, conditions: int, now_us: int) -> int:
        self._due_us = {
            fault: self._due_us.get(fault, now_us + self._delay_us.get(fault, 0))
            for fault in (NodeFault(conditions) if conditions else ())
        }
        return sum(fault for fault, due_us in self._due_us.items() if now_us >= due_us)

    def next_step_us(self, now_us: int) -> int | None:
        return min((due_us for due_us in self._due_us.values() if due_us > now_us), default=None)
