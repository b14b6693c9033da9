"""The configuration as the node uses it. The C node's header is written from the same values."""

import math
from dataclasses import dataclass
from typing import Self

from firmware_bridge.config import PackConfig
from firmware_bridge.errors import InputError
from firmware_bridge.node import curves
from firmware_bridge.node.curves import Curve
from firmware_bridge.protocol.layout import message

Span = tuple[float, float]

OPEN_THERMISTOR_C = -39.5
"""Just above the −40 °C that a BMS reports for one."""
HOTTEST_C = 200.0
SLOW_CONVERTER_S = 0.75
"""What a slow converter needs to reach a set-point, and a slow BMS to show it."""
MOST_SWEEP_STATES = 30_000
"""The C node counts to twice this in 16 bits."""
OCV_TOLERANCE_V = 0.003


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def _span(low: float, high: float, decimals: int) -> Span:
    """Rounded as the bus rounds, so that a set-point exactly at a limit arrives within it."""
    steps = 10**decimals
    return round(low * steps) / steps, round(high * steps) / steps


def _beyond(limits: Span, margin: float, decimals: int) -> Span:
    return _span(limits[0] - margin, limits[1] + margin, decimals)


def _check_bus_carries(key: str, limits: Span, frame: str, signal: str) -> None:
    low, high = message(frame)[signal].span
    if not low < limits[0] < limits[1] < high:
        raise InputError(f"limits.{key}: the CAN protocol carries {low:g} to {high:g}, not {list(limits)}")


@dataclass(frozen=True)
class Settings:
    """Times are whole microseconds, so that a step at exactly a deadline meets it."""

    cells: int
    load_leads: bool
    holds_count: bool
    state_period_us: int
    command_timeout_us: int
    measurement_timeout_us: int
    poll_us: int
    dead_time_us: int
    wave_interval_us: int
    switch_timeout_us: int
    relay_time_us: int
    arc_time_us: int
    contactor_timeout_us: int
    unload_timeout_us: int
    converter_wait_us: int
    precharge_us: int
    precharge_timeout_us: int
    settling_us: int
    trip_delay_us: int
    fast_trip_delay_us: int
    derating_delay_us: int
    sweep_states: int
    """State periods in which every cell's voltage is read anew."""
    precharge_tolerance_permille: int
    tracking_tolerance_permille: int
    current_margin_permille: int
    idle_current_a: float
    tracking_tolerance_a: float
    creep_current_a: float
    creep_as: float
    capacity_as: float
    cell_ohm: float
    switches_ohm: float
    frozen_v: float
    sense_wire_v: float
    runaway_c: float
    command_current_a: Span
    cell_voltage_v: Span
    pack_voltage_v: Span
    trip_current_a: Span
    trip_cell_voltage_v: Span
    trip_pack_voltage_v: Span
    trip_temperature_c: Span
    trip_charge_temperature_c: Span
    plausible_current_a: Span
    plausible_cell_voltage_v: Span
    plausible_temperature_c: Span
    ocv_v_by_soc: Curve
    charge_a_by_c: Curve
    """This and the next three are the limits' curves, widened by the margins of temperature and SOC."""
    discharge_a_by_c: Curve
    charge_a_by_soc: Curve
    discharge_a_by_soc: Curve

    @classmethod
    def from_config(cls, config: PackConfig) -> Self:
        cells, limits, node, period_s = config.pack.cells, config.limits, config.node, config.control.period_s
        _check_bus_carries("current_a", limits.current_a, "StatePack", "Current")
        _check_bus_carries("pack_voltage_v", limits.pack_voltage_v, "StatePack", "Voltage")
        _check_bus_carries("cell_voltage_v", limits.cell_voltage_v, "StateVoltages", "Voltage0")
        _check_bus_carries("temperature_c", limits.temperature_c, "StateCell", "Temperature")

        def given(seconds: float | None, default_s: float) -> int:
            return microseconds(default_s if seconds is None else seconds)

        charge_a, discharge_a = limits.current_a
        largest_a = max(-charge_a, discharge_a)
        idle_a = round(node.idle_current_a or 0.02 * largest_a, 6)
        cell_v, pack_v, temperature_c = limits.cell_voltage_v, limits.pack_voltage_v, limits.temperature_c
        over = 1 + node.current_margin
        each_cell = config.cell.per_cell(cells)
        capacity_as = 3600 * float(each_cell["capacity_ah"].mean())
        response_s = config.load.response_s if config.load.leads else 0.0
        follow_s = max(SLOW_CONVERTER_S, response_s)
        state_period_us = given(node.state_period_s, period_s)
        unload_timeout_us = given(node.unload_timeout_s, max(0.15 * period_s, follow_s))
        trip_delay_us = given(node.trip_delay_s, max(2 * period_s, follow_s))
        return cls(
            cells=cells,
            load_leads=config.load.leads,
            holds_count=config.load.cells is not None,
            state_period_us=state_period_us,
            command_timeout_us=microseconds(node.command_timeout_periods * period_s),
            measurement_timeout_us=given(node.measurement_timeout_s, 2 * period_s),
            poll_us=microseconds(node.poll_s),
            dead_time_us=microseconds(node.dead_time_s),
            wave_interval_us=microseconds(node.wave_interval_s),
            switch_timeout_us=microseconds(node.switch_timeout_s),
            relay_time_us=microseconds(node.relay_time_s),
            arc_time_us=microseconds(node.arc_time_s),
            contactor_timeout_us=microseconds(node.contactor_timeout_s),
            unload_timeout_us=unload_timeout_us,
            converter_wait_us=microseconds(max(node.unload_timeout_s or 0, SLOW_CONVERTER_S)),
            precharge_us=microseconds(node.precharge_s),
            precharge_timeout_us=microseconds(node.precharge_timeout_s),
            settling_us=microseconds(node.settling_s),
            trip_delay_us=trip_delay_us,
            fast_trip_delay_us=given(node.fast_trip_delay_s, min(0.1, period_s)),
            derating_delay_us=trip_delay_us + microseconds(node.settling_s + response_s),
            sweep_states=min(math.ceil(microseconds(node.sweep_s) / state_period_us), MOST_SWEEP_STATES),
            precharge_tolerance_permille=round(1000 * node.precharge_tolerance),
            tracking_tolerance_permille=round(1000 * node.tracking_tolerance),
            current_margin_permille=round(1000 * node.current_margin),
            idle_current_a=idle_a,
            tracking_tolerance_a=round(node.tracking_tolerance_a or max(0.05 * largest_a, idle_a), 6),
            creep_current_a=round(node.creep_current_a or idle_a / 2, 6),
            creep_as=round(node.creep_soc * capacity_as, 3),
            capacity_as=round(capacity_as, 3),
            cell_ohm=round(float(each_cell["r0_ohm"].min()), 6),
            switches_ohm=round(cells * config.pack.switch_ohm, 6),
            frozen_v=round(node.frozen_v, 4),
            sense_wire_v=round(node.sense_wire_v, 4),
            runaway_c=round(temperature_c[1] + node.runaway_margin_c, 3),
            command_current_a=_span(charge_a, discharge_a, 6),
            cell_voltage_v=_span(*cell_v, 4),
            pack_voltage_v=_span(*pack_v, 4),
            trip_current_a=_span(charge_a * over - idle_a, discharge_a * over + idle_a, 6),
            trip_cell_voltage_v=_beyond(cell_v, node.cell_voltage_margin_v, 4),
            trip_pack_voltage_v=_span(
                pack_v[0] * (1 - node.pack_voltage_margin), pack_v[1] * (1 + node.pack_voltage_margin), 4
            ),
            trip_temperature_c=_beyond(temperature_c, node.temperature_margin_c, 3),
            trip_charge_temperature_c=_beyond(limits.charge_window_c, node.temperature_margin_c, 3),
            plausible_current_a=_span(-10 * largest_a, 10 * largest_a, 6),
            plausible_cell_voltage_v=_span(0.25 * cell_v[0], 1.35 * cell_v[1], 4),
            plausible_temperature_c=_span(min(OPEN_THERMISTOR_C, temperature_c[0] - 5), HOTTEST_C, 3),
            ocv_v_by_soc=curves.simplified(config.cell.ocv_table, OCV_TOLERANCE_V),
            charge_a_by_c=curves.widened(limits.charge_a_by_temperature_c, node.temperature_margin_c),
            discharge_a_by_c=curves.widened(limits.discharge_a_by_temperature_c, node.temperature_margin_c),
            charge_a_by_soc=curves.widened(limits.charge_a_by_soc, node.soc_margin),
            discharge_a_by_soc=curves.widened(limits.discharge_a_by_soc, node.soc_margin),
        )
