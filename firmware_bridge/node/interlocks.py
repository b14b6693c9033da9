"""The rules that keep the pack safe, one function each. A set of cells is an integer, one bit a cell.

Callers reach them through this module, so that a test can take one out and see that it is missed.
"""

import math

from firmware_bridge.node.drivers import Feedback, Measurements
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol.bits import to_bits
from firmware_bridge.protocol.messages import Command, NodeFault

_CURRENT_IN_DOUBT = int(
    NodeFault.MEASUREMENT_INVALID | NodeFault.MEASUREMENT_FROZEN | NodeFault.CURRENT_MISMATCH
)


def break_before_make(wanted: int, partner_closed: int, in_dead_time: int) -> int:
    """The switches that may be closed: those whose partner reports open, and has had the dead time."""
    return wanted & ~partner_closed & ~in_dead_time


def shorts_link(live: bool, conducting: int) -> bool:
    """Whether closed bypass switches could short the DC link, as no cell is known to be in the string."""
    return live and not conducting


def wave_room(engaged: int, old: int, new: int) -> tuple[int, int]:
    """How many of the `engaged` cells may leave a live string at once, and how many may join it.

    A cell in its dead time may count as in or out, depending on which diode conducts. Either way the string
    stays within one cell of the range from `old` to `new`, and keeps at least one.
    """
    fewest, most = max(min(old, new) - 1, 1), max(old, new) + 1
    return engaged - fewest, most - engaged


def wave_due(settings: Settings, since_last_us: float) -> bool:
    """Whether the DC link has had time to follow the last step of the string's voltage."""
    return since_last_us >= settings.wave_interval_us


def step_must_wait(
    settings: Settings, count: int, new_count: int, cell_v: float, current_a: float, set_point_a: float
) -> bool:
    """Whether one cell more, or less, would take the string past a limit until the current is the new one.

    Half a cell is kept in hand, as `cell_v` is a mean of readings that may predate the last waves.
    """
    low, high = settings.pack_voltage_v
    string_v = count * cell_v - settings.switches_ohm * current_a
    if new_count < count:
        return current_a > set_point_a + settings.idle_current_a and string_v - 1.5 * cell_v < low
    if new_count > count:
        return current_a < set_point_a - settings.idle_current_a and string_v + 1.5 * cell_v > high
    return False


def relay_moved(settings: Settings, waited_us: int) -> bool:
    """Feedback alone is not believed: a broken wire reports a relay open the moment that it is told to."""
    return waited_us >= settings.relay_time_us


def arc_out(settings: Settings, open_for_us: int) -> bool:
    return open_for_us >= settings.arc_time_us


def isolated(feedback: Feedback) -> bool:
    """Whether both relays report the string off the DC link."""
    return not (feedback.contactor_closed or feedback.precharge_closed)


def unloaded(settings: Settings, measured: Measurements, faults: int, waited_us: int) -> bool:
    """Whether the contactor may open: a reading since the set-point fell shows no current, or time is up.

    An overcurrent is not waited out, as it may be a short. A reading that is in doubt shows nothing.
    """
    if waited_us >= settings.unload_timeout_us:
        return True
    if waited_us >= settings.fast_trip_delay_us and surge(settings, measured):
        return True
    if faults & _CURRENT_IN_DOUBT:
        return False
    return measured.age_s <= waited_us / 1e6 and abs(measured.current_a) <= settings.idle_current_a


def surge(settings: Settings, measured: Measurements) -> bool:
    """An overcurrent, whether or not the readings are plausible: a dead short gives absurd ones too."""
    low, high = settings.trip_current_a
    past = measured.current_a < low or measured.current_a > high
    return past and not measurements_stale(settings, measured)


def precharged(settings: Settings, measured: Measurements, feedback: Feedback, waited_us: int) -> bool:
    """Whether the contactor may close without an inrush."""
    if waited_us < settings.precharge_us:
        return False
    if math.isnan(measured.link_voltage_v):
        return feedback.precharge_closed
    gap_v = abs(measured.pack_voltage_v - measured.link_voltage_v)
    return gap_v <= measured.pack_voltage_v * settings.precharge_tolerance_permille / 1000


def bms_limit_a(measured: Measurements, current_a: float) -> float:
    """The most that the BMS allows in the direction of `current_a`, as a size."""
    if measured.current_limit_a is None:
        return math.inf
    charge_a, discharge_a = measured.current_limit_a
    most_a = discharge_a if current_a > 0 else -charge_a
    return most_a if most_a > 0 else 0.0


def within_bms_limit(measured: Measurements, set_point: tuple[float, float]) -> tuple[float, float]:
    """The current and power to pass on. The BMS may lower its limit between two commands."""
    current_a, power_w = set_point
    most_a = bms_limit_a(measured, current_a)
    if abs(current_a) <= most_a:
        return set_point
    return math.copysign(most_a, current_a), power_w * most_a / abs(current_a)


def command_expired(settings: Settings, age_us: int) -> bool:
    return age_us >= settings.command_timeout_us


def measurements_stale(settings: Settings, measured: Measurements) -> bool:
    return not measured.age_s <= settings.measurement_timeout_us / 1e6


def wrong_cell_count(settings: Settings, command: Command) -> bool:
    return len(command.engaged) != settings.cells


def empty_string(command: Command) -> bool:
    return not command.engaged.any()


def current_past_limits(settings: Settings, command: Command) -> bool:
    low, high = settings.command_current_a
    return not low <= command.current_a <= high or math.isnan(command.power_w)


def engages_lost_cell(command: Command, lost: int) -> bool:
    return bool(lost and to_bits(command.engaged) & lost)


def refusal(settings: Settings, command: Command, lost: int) -> int:
    """Why a command must not be carried out; 0 if it may."""
    if wrong_cell_count(settings, command):
        return NodeFault.CELL_COUNT
    if command.connect and empty_string(command):
        return NodeFault.EMPTY_STRING
    if command.connect and current_past_limits(settings, command):
        return NodeFault.CURRENT_REFUSED
    if command.connect and engages_lost_cell(command, lost):
        return NodeFault.LOST_CELL_ENGAGED
    return 0
