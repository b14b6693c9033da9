"""The configuration as the node uses it. The C node's header is written from the same values."""

from dataclasses import dataclass
from typing import Self

from firmware_bridge.config import PackConfig
from firmware_bridge.config.node import Node
from firmware_bridge.config.pack import Limits
from firmware_bridge.errors import InputError
from firmware_bridge.protocol.layout import message

Span = tuple[float, float]

PLAUSIBLE_TEMPERATURE_C = (-60.0, 200.0)


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def _span(low: float, high: float, decimals: int) -> Span:
    """Rounded as the bus rounds, so that a set-point exactly at a limit arrives within it."""
    steps = 10**decimals
    return round(low * steps) / steps, round(high * steps) / steps


def _check_bus_carries(key: str, limits: Span, frame: str, signal: str) -> None:
    low, high = message(frame)[signal].span
    if not low < limits[0] < limits[1] < high:
        raise InputError(f"limits.{key}: the CAN protocol carries {low:g} to {high:g}, not {list(limits)}")


@dataclass(frozen=True)
class Settings:
    """Times are whole microseconds, so that a step at exactly a deadline meets it."""

    cells: int
    state_period_us: int
    command_timeout_us: int
    measurement_timeout_us: int
    poll_us: int
    dead_time_us: int
    switch_timeout_us: int
    contactor_timeout_us: int
    unload_timeout_us: int
    precharge_us: int
    precharge_timeout_us: int
    trip_delay_us: int
    fast_trip_delay_us: int
    precharge_tolerance_permille: int
    idle_current_a: float
    runaway_c: float
    command_current_a: Span
    trip_current_a: Span
    trip_cell_voltage_v: Span
    trip_pack_voltage_v: Span
    trip_temperature_c: Span
    plausible_current_a: Span
    plausible_cell_voltage_v: Span
    plausible_temperature_c: Span

    @classmethod
    def from_config(cls, config: PackConfig) -> Self:
        return cls.derive(config.pack.cells, config.limits, config.control.period_s, config.node)

    @classmethod
    def derive(cls, cells: int, limits: Limits, period_s: float, node: Node) -> Self:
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
        return cls(
            cells=cells,
            state_period_us=given(node.state_period_s, period_s),
            command_timeout_us=microseconds(node.command_timeout_periods * period_s),
            measurement_timeout_us=given(node.measurement_timeout_s, 2 * period_s),
            poll_us=microseconds(node.poll_s),
            dead_time_us=microseconds(node.dead_time_s),
            switch_timeout_us=microseconds(node.switch_timeout_s),
            contactor_timeout_us=microseconds(node.contactor_timeout_s),
            unload_timeout_us=given(node.unload_timeout_s, 0.15 * period_s),
            precharge_us=microseconds(node.precharge_s),
            precharge_timeout_us=microseconds(node.precharge_timeout_s),
            trip_delay_us=given(node.trip_delay_s, 2 * period_s),
            fast_trip_delay_us=given(node.fast_trip_delay_s, min(0.1, period_s)),
            precharge_tolerance_permille=round(1000 * node.precharge_tolerance),
            idle_current_a=idle_a,
            runaway_c=round(temperature_c[1] + node.runaway_margin_c, 3),
            command_current_a=_span(charge_a, discharge_a, 6),
            trip_current_a=_span(charge_a * over - idle_a, discharge_a * over + idle_a, 6),
            trip_cell_voltage_v=_span(
                cell_v[0] - node.cell_voltage_margin_v, cell_v[1] + node.cell_voltage_margin_v, 4
            ),
            trip_pack_voltage_v=_span(
                pack_v[0] * (1 - node.pack_voltage_margin), pack_v[1] * (1 + node.pack_voltage_margin), 4
            ),
            trip_temperature_c=_span(
                temperature_c[0] - node.temperature_margin_c, temperature_c[1] + node.temperature_margin_c, 3
            ),
            plausible_current_a=_span(-10 * largest_a, 10 * largest_a, 6),
            plausible_cell_voltage_v=_span(0.25 * cell_v[0], 1.5 * cell_v[1], 4),
            plausible_temperature_c=PLAUSIBLE_TEMPERATURE_C,
        )
