"""The numbers that the monitor publishes. The page, Prometheus and MQTT all take them from here."""

from typing import NamedTuple


class Unit(NamedTuple):
    """A key's unit as Home Assistant shows it, and as Prometheus names it."""

    symbol: str
    device_class: str | None
    decimals: int
    base: str
    per_base: float = 1.0
    """Prometheus wants base units: the value times this."""


WATTS = Unit("W", "power", 0, "watts")
VOLTS = Unit("V", "voltage", 2, "volts")
CELL_VOLTS = VOLTS._replace(decimals=3)
AMPERES = Unit("A", "current", 2, "amperes")
CELSIUS = Unit("°C", "temperature", 1, "celsius")
FRACTION = Unit("%", None, 1, "ratio")
AMPERE_HOURS = Unit("Ah", None, 2, "coulombs", 3600.0)
KILOWATT_HOURS = Unit("kWh", "energy", 3, "joules", 3.6e6)
STORED_KWH = KILOWATT_HOURS._replace(device_class="energy_storage", decimals=2)
OHMS = Unit("Ω", None, 6, "ohms")
COUNT = Unit("", None, 0, "")
NUMBER = Unit("", None, 0, "number")
"""Which cell, counted from 1."""


class Quantity(NamedTuple):
    metric: str
    label: str
    unit: Unit


PACK = {
    "power_w": Quantity("power", "Power", WATTS),
    "voltage_v": Quantity("pack_voltage", "Voltage", VOLTS),
    "current_a": Quantity("current", "Current", AMPERES),
    "soc": Quantity("soc", "State of charge", FRACTION._replace(device_class="battery")),
    "soc_spread": Quantity("soc_spread", "SOC spread", FRACTION),
    "lowest_cell_v": Quantity("lowest_cell_voltage", "Lowest cell voltage", CELL_VOLTS),
    "highest_cell_v": Quantity("highest_cell_voltage", "Highest cell voltage", CELL_VOLTS),
    "lowest_temperature_c": Quantity("lowest_temperature", "Lowest temperature", CELSIUS),
    "highest_temperature_c": Quantity("highest_temperature", "Highest temperature", CELSIUS),
    "engaged_cells": Quantity("engaged_cells", "Cells engaged", COUNT),
    "lost_cells": Quantity("lost_cells", "Cells lost", COUNT),
    "usable_soc": Quantity("usable_soc", "Usable state of charge", FRACTION),
    "soh": Quantity("soh", "State of health", FRACTION),
    "capacity_ah": Quantity("capacity", "Usable capacity", AMPERE_HOURS),
    "capacity_kwh": Quantity("capacity", "Usable energy when full", STORED_KWH),
    "remaining_kwh": Quantity("remaining", "Usable energy left", STORED_KWH),
    "weakest_cell": Quantity("weakest_cell", "Weakest cell", NUMBER),
    "hottest_cell": Quantity("hottest_cell", "Hottest cell", NUMBER),
    "emptiest_cell": Quantity("emptiest_cell", "Emptiest cell", NUMBER),
}
"""From the pack's summary."""

CONTROL = {
    "request_w": Quantity("request", "Requested power", WATTS),
    "request_a": Quantity("request", "Requested current", AMPERES),
    "shortfall_w": Quantity("shortfall", "Shortfall", WATTS),
    "available_discharge_w": Quantity("available_discharge", "Available discharge power", WATTS),
    "available_charge_w": Quantity("available_charge", "Available charge power", WATTS),
    "discharge_limit_a": Quantity("discharge_limit", "Discharge current limit", AMPERES),
    "charge_limit_a": Quantity("charge_limit", "Charge current limit", AMPERES),
    "low_limit_v": Quantity("low_limit", "Low voltage limit", VOLTS),
    "high_limit_v": Quantity("high_limit", "High voltage limit", VOLTS),
    "excluded_cells": Quantity("excluded_cells", "Cells excluded", COUNT),
}
"""What the gateway decided."""

ENERGY = {
    "charged_kwh": Quantity("charged", "Energy charged", KILOWATT_HOURS),
    "discharged_kwh": Quantity("discharged", "Energy discharged", KILOWATT_HOURS),
}

CELL = {
    "voltage_v": Quantity("cell_voltage", "voltage", CELL_VOLTS),
    "soc": Quantity("cell_soc", "SOC", FRACTION),
    "soc_sigma": Quantity("cell_soc_sigma", "SOC uncertainty", FRACTION),
    "soh": Quantity("cell_soh", "SOH", FRACTION),
    "capacity_ah": Quantity("cell_capacity", "capacity", AMPERE_HOURS),
    "resistance_ohm": Quantity("cell_resistance", "resistance", OHMS),
    "temperature_c": Quantity("cell_temperature", "temperature", CELSIUS),
    "engaged": Quantity("cell_engaged", "engaged", COUNT),
    "lost": Quantity("cell_lost", "lost", COUNT),
    "excluded": Quantity("cell_excluded", "excluded", COUNT),
}
