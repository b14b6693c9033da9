"""Types for options that take numbers."""

import math
from collections.abc import Callable

from firmware_bridge.inputs.text import quoted

MAX_POINTS = 50


def within(lowest: float, highest: float) -> Callable[[str], float]:
    """Unlike click's FloatRange, this refuses NaN."""

    def number(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest:
            raise ValueError(f"{quoted(str(text))} is not a number from {lowest:g} to {highest:g}")
        return value

    return number


def listed(item: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    def numbers(text: str) -> tuple[float, ...]:
        values = sorted({item(word) for word in text.replace(",", " ").split()})
        if not 1 <= len(values) <= MAX_POINTS:
            raise ValueError(f"give 1 to {MAX_POINTS} values, separated by commas")
        return tuple(values)

    return numbers
