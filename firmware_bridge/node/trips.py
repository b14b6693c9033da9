"""What in the measurements and the relays' feedback must stop the pack.

Empty, full, cold and hot are no faults. What trips is current in an engaged cell that cannot take it.
"""

import math

from firmware_bridge.node import curves, interlocks
from firmware_bridge.node.drivers import Feedback, Measurements
from firmware_bridge.node.phases import Outputs
from firmware_bridge.node.settings import Settings
from firmware_bridge.node.survey import Survey
from firmware_bridge.protocol import NodeFault

WORSENING_V = 0.05
"""More than noise, and than a cell relaxes by after a small current."""


def implausible(settings: Settings, measured: Measurements, unread: int) -> bool:
    """Readings that are missing, or that no pack could give: the BMS is at fault rather than a sensor."""
    low, high = settings.plausible_current_a
    return (
        2 * unread.bit_count() > settings.cells
        or not low <= measured.current_a <= high
        or not math.isfinite(measured.pack_voltage_v)
    )


def direction(settings: Settings, measured: Measurements, set_point_a: float) -> tuple[bool, bool]:
    """Whether the cells are being charged, and discharged. Both hold while a converter turns round."""
    asked_a = 0.0 if settings.load_leads else set_point_a
    idle_a = settings.idle_current_a
    return asked_a < 0 or measured.current_a < -idle_a, asked_a > 0 or measured.current_a > idle_a


def cell_voltage(settings: Settings, cells: Survey, charging: bool, discharging: bool) -> int:
    low, high = settings.trip_cell_voltage_v
    faults = 0
    if discharging and cells.lowest_v < low:
        faults |= NodeFault.CELL_UNDERVOLTAGE
    if charging and cells.highest_v > high:
        faults |= NodeFault.CELL_OVERVOLTAGE
    return faults


def temperature(settings: Settings, cells: Survey, charging: bool, discharging: bool) -> int:
    if not (charging or discharging):
        return 0
    low, high = settings.trip_charge_temperature_c if charging else settings.trip_temperature_c
    faults = 0
    if cells.hottest_c > high:
        faults |= NodeFault.OVERTEMPERATURE
    if cells.coldest_c < low:
        faults |= NodeFault.UNDERTEMPERATURE
    return faults


def runaway(cells: Survey, before: int) -> int:
    """The cells so hot that bypassing is not enough. One whose sensor has since failed is still hot."""
    return cells.runaway | before & cells.no_temperature


def pack_voltage(settings: Settings, measured: Measurements, discharging: bool) -> int:
    """A string that is too low may rest or be charged. One that is too high has cells to spare."""
    low, high = settings.trip_pack_voltage_v
    past = measured.pack_voltage_v > high or (discharging and measured.pack_voltage_v < low)
    return NodeFault.PACK_VOLTAGE if past else 0


def past_derating(settings: Settings, measured: Measurements, engaged: int) -> bool:
    """Whether the current is past the BMS's limit, or an engaged cell's at its temperature and SOC."""
    current_a = measured.current_a
    judged_a = (abs(current_a) - settings.idle_current_a) * 1000 / (1000 + settings.current_margin_permille)
    if judged_a <= 0:
        return False
    for curve, readings in (
        (settings.discharge_a_by_c if current_a > 0 else settings.charge_a_by_c, measured.temperature_c),
        (settings.discharge_a_by_soc if current_a > 0 else settings.charge_a_by_soc, measured.soc),
    ):
        if curve and judged_a > curves.least(curve, readings, engaged):
            return True
    return judged_a > interlocks.bms_limit_a(measured, current_a)


def relays(outputs: Outputs, feedback: Feedback) -> int:
    faults = 0
    if outputs.contactor and not feedback.contactor_closed:
        faults |= NodeFault.CONTACTOR_OPEN
    if (feedback.contactor_closed and not outputs.contactor) or (
        feedback.precharge_closed and not outputs.precharge
    ):
        faults |= NodeFault.CONTACTOR_WELDED
    return faults


class Drift:
    """A current that the sensor does not show still shows as a cell that keeps getting worse."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._resting = 0
        self._best_low_v, self._best_high_v = -math.inf, math.inf

    def update(self, cells: Survey, resting: int) -> tuple[bool, bool]:
        """Whether the cells that are `resting` in the string are being charged, and discharged, after all."""
        low, high = self._settings.cell_voltage_v
        if resting != self._resting:
            self._resting, self._best_low_v, self._best_high_v = resting, -math.inf, math.inf
        if not resting:
            return False, False
        self._best_low_v = max(self._best_low_v, cells.lowest_v) if cells.lowest_v < low else -math.inf
        self._best_high_v = min(self._best_high_v, cells.highest_v) if cells.highest_v > high else math.inf
        return (
            cells.highest_v > self._best_high_v + WORSENING_V,
            cells.lowest_v < self._best_low_v - WORSENING_V,
        )
