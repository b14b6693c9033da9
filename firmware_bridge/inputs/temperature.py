"""A column of cell temperature."""

import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.config.pack import CELSIUS_RANGE
from firmware_bridge.inputs.columns import Column, Unit

log = structlog.get_logger()


def _celsius(values: Floats) -> str | None:
    # Room temperature in °F is a hot cell in °C.
    if values.max() > 55:
        return None
    log.warning("the temperature column names no unit; taking °C")
    return "c"


TEMPERATURE = Column(
    "temperature",
    "Temperature (°C)",
    ("(initial|cell)?temp(erature?)?", "t"),
    dict.fromkeys(("c", "degc", "celsius", "degreesc"), Unit(1.0))
    | dict.fromkeys(("f", "degf", "fahrenheit"), Unit(5 / 9, -160 / 9))
    | dict.fromkeys(("k", "kelvin"), Unit(1.0, -273.15)),
    CELSIUS_RANGE,
    _celsius,
)
