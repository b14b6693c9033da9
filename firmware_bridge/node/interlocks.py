"""The rules that keep the pack safe, one function each. A set of cells is an integer, one bit a cell.

Callers reach them through this module, so that a test can take one out and see that it is missed.
"""

import math

from firmware_bridge.node.drivers import Feedback, Measurements
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol.bits import to_bits
from firmware_bridge.protocol.messages import Command, NodeFault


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


def isolated(feedback: Feedback) -> bool:
    """Whether the string is off the DC link, so that every cell may be bypassed."""
    return not (feedback.contactor_closed or feedback.precharge_closed)


def unloaded(settings: Settings, measured: Measurements, waited_us: int) -> bool:
    """Whether the contactor may open: a reading since the set-point fell shows no current, or time is up."""
    if waited_us >= settings.unload_timeout_us:
        return True
    return measured.age_s <= waited_us / 1e6 and abs(measured.current_a) <= settings.idle_current_a


def precharged(settings: Settings, measured: Measurements, waited_us: int) -> bool:
    """Whether the contactor may close without an inrush."""
    if waited_us < settings.precharge_us:
        return False
    gap_v = abs(measured.pack_voltage_v - measured.link_voltage_v)
    allowed_v = measured.pack_voltage_v * settings.precharge_tolerance_permille / 1000
    return math.isnan(measured.link_voltage_v) or gap_v <= allowed_v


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


def refusal(settings: Settings, command: Command, lost: int) -> NodeFault:
    """Why a command must not be carried out; no fault if it may."""
    if wrong_cell_count(settings, command):
        return NodeFault.CELL_COUNT
    if command.connect and empty_string(command):
        return NodeFault.EMPTY_STRING
    if command.connect and current_past_limits(settings, command):
        return NodeFault.CURRENT_REFUSED
    if command.connect and engages_lost_cell(command, lost):
        return NodeFault.LOST_CELL_ENGAGED
    return NodeFault(0)
