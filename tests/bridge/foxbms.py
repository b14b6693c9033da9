"""A stand-in for foxBMS 2 that sends what its firmware would, by its source at 308028fb13d0 under src/app/.

Nobody sends it state requests, so its state machine takes the string to be open throughout.
"""

from dataclasses import dataclass, field

import numpy as np

from tests.bridge.devices import FOXBMS_DBC, database, encode

INVALID_V = 1638.3
"""INT32_MAX, cut to the signal's range (application/redundancy/redundancy.c)."""
STRING_TOLERANCE_V, SPREAD_C = 3.0, 10.0
"""application/config/plausibility_cfg.h."""
RESTING_A = 0.2
MISSED_REQUESTS = 10
"""Tenths of a second until DIAG_ID_CAN_TIMING has counted its 100 events (engine/config/diag_cfg.c)."""


@dataclass
class FoxBms:
    """Called each tenth of a second with the true measurements. Cell count and limits fit the pack."""

    changed: bool = False
    """With the changes that docs/guides/bms.md asks for."""
    current_sensor_failed: bool = False
    limits_v: tuple = (1.9, 3.7)
    limit_c: float = 55.0
    _voltages: tuple = field(default=(), repr=False)
    _temperatures: tuple = field(default=(), repr=False)

    def __call__(self, measured, tick):
        cell_v, cell_c = measured.voltage_v, measured.temperature_c
        good_v = np.abs(cell_v - cell_v.mean()) <= (10.0 if self.changed else 0.3)
        good_c = np.abs(cell_c - cell_c.mean()) <= SPREAD_C
        # Each sweep is sent from a copy that is taken as it starts (can_cbs_tx_f_cell-voltages.c).
        group = tick % -(-len(cell_v) // 4)
        if group == 0:
            self._voltages = 1000 * cell_v, good_v
        frames = [_sweep("CellVoltage", group, 4, *self._voltages)]
        if tick % 3:  # the DBC gives 4.5 s for 30 frames
            group = 2 * tick // 3 % -(-len(cell_c) // 6)
            if group == 0:
                self._temperatures = np.clip(cell_c, -128, 127), good_c
            frames.append(_sweep("CellTemperature", group, 6, *self._temperatures))

        current_a, string_v = (
            0.0 if self.current_sensor_failed else measured.current_a,
            measured.pack_voltage_v,
        )
        mismatch = good_v.all() and abs(cell_v.sum() - string_v) >= STRING_TOLERANCE_V
        errors = {
            "StringCurrentMeasurementError": self.current_sensor_failed,
            "OvervoltageMslError": (cell_v[good_v] >= self.limits_v[1]).any(),
            "UndervoltageMslError": (cell_v[good_v] <= self.limits_v[0]).any(),
            "OvertemperatureDischargeMslError": current_a >= RESTING_A
            and (cell_c[good_c] >= self.limit_c).any(),
            "OvertemperatureChargeMslError": current_a < RESTING_A and (cell_c[good_c] >= self.limit_c).any(),
            "StringVoltagePlausibilityError": not self.changed and (mismatch or not good_v.all()),
        }
        unrequested = not self.changed and tick >= MISSED_REQUESTS
        on_open_string = not self.changed and abs(current_a) >= RESTING_A
        fatal = unrequested or on_open_string or any(errors.values())
        battery_v = INVALID_V if mismatch else string_v
        return [
            *frames,
            _frame("f_PackValuesP0", Current=current_a, BatteryVoltage=battery_v, BusVoltage=0.0),
            _frame("f_StringValuesP0", Current=current_a, Voltage=string_v),
            _frame("f_StringState", **errors),
            _frame("f_BmsState", GeneralError=fatal, CanTimingError=unrequested),
            _frame("f_PackLimits"),  # zero for a string that it has not closed (sof_trapezoid.c)
        ]


_unchanged = {}


def _frame(name, **values):
    key = name, *values.values()
    if key in _unchanged:
        return _unchanged[key]
    zeros = {signal.name: 0 for signal in database(FOXBMS_DBC).get_message_by_name(name).signals}
    frame = encode(FOXBMS_DBC, name, zeros | {signal: float(value) for signal, value in values.items()})
    if "Current" not in values:
        _unchanged[key] = frame
    return frame


def _sweep(signal, group, size, readings, valid):
    """An invalid reading keeps its value. The flags are 1 for valid."""
    values = {f"f_{signal}s_Mux": group}
    for cell in range(size * group, size * (group + 1)):
        present = cell < len(readings)
        values[f"{signal}_{cell:03}"] = int(readings[cell]) if present else 0
        values[f"{signal}_{cell:03}_invalidFlag"] = int(present and valid[cell])
    return encode(FOXBMS_DBC, f"f_{signal}s", values)
