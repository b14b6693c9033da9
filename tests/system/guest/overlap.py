"""Runs in the guest: closes both switches of cell 7 for as short a time as gpiod can."""

import gpiod
from gpiod.line import Direction, Value

SERIES, BYPASS = 6, 26

with gpiod.request_lines("/dev/gpiochip1", {(SERIES, BYPASS): gpiod.LineSettings(Direction.OUTPUT)}) as lines:
    lines.set_value(BYPASS, Value.ACTIVE)
    lines.set_values({SERIES: Value.ACTIVE, BYPASS: Value.INACTIVE})
    lines.set_value(SERIES, Value.INACTIVE)
