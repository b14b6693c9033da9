"""What a table's column holds, and how its header is recognised."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.numbers import plain

log = structlog.get_logger()


class Unit(NamedTuple):
    """The wanted value is `scale` × the written one + `offset`."""

    scale: float
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    header: str
    """A header that is understood, for messages."""
    names: tuple[str, ...]
    """Regular expressions for the squeezed name. Where a file has several, the earliest wins."""
    units: Mapping[str, Unit]
    """By squeezed spelling."""
    bounds: tuple[float, float]
    """What is physically possible, in the wanted unit."""
    infer_unit: Callable[[Floats], str | None] = lambda _: None
    """The unit of values whose header names none, if they leave no doubt."""
    clock: bool = False
    """Whether fields may be clock times."""
    label: str = ""
    """A regular expression for text that may stand before the number."""


class Heading(NamedTuple):
    rank: int
    unit: str
    """Squeezed; empty if the header names none. It may be one that the column does not know."""


def squeeze(text: str) -> str:
    """Letters and digits alone, in lower case, so that `Power (kW)` and `POWER_KW` are the same."""
    # Case is all that tells milliwatts from megawatts.
    text = re.sub(r"(?<![A-Za-z])mW\b", "milliw", plain(text)).replace("%", "pct")
    return re.sub("[^a-z0-9]", "", text.lower())


def recognise(header: str, column: Column) -> Heading | None:
    """Whether `header` names `column`, and in which unit."""
    whole = squeeze(header)
    before_bracket = squeeze(re.split(r"[(\[]", plain(header))[0])
    for rank, name in enumerate(column.names):
        if re.fullmatch(name, whole):
            return Heading(rank, "")
        for unit in column.units:
            if re.fullmatch(f"(?:{name})(?:in)?{unit}", whole):
                return Heading(rank, unit)
        if re.fullmatch(name, before_bracket):
            return Heading(len(column.names), whole.removeprefix(before_bracket))
    return None


def _fraction_or_percent(values: Floats) -> str | None:
    if values.max() <= 1.5:
        return "fraction"
    # A table in percent may start at 0, 0.5, 1; a column that is mostly such values is a mixture.
    return "pct" if (values[values > 0] > 1.5).mean() > 0.5 else None


def fraction_column(name: str, names: tuple[str, ...], bounds: tuple[float, float]) -> Column:
    """A column that may be written as a fraction or in percent."""
    units = dict.fromkeys(("fraction", "frac", "pu", "1", "01"), Unit(1.0))
    units |= dict.fromkeys(("pct", "percent", "0100"), Unit(0.01))
    return Column(name, f"{name.upper()} (%)", names, units, bounds, _fraction_or_percent)


SOC = fraction_column("soc", ("(initial|cell)?(soc|stateofcharge)", "soc0"), (0.0, 1.0))


def _celsius(values: Floats) -> str | None:
    # Room temperature in °F is a hot cell in °C.
    if values.max() > 55:
        return None
    log.warning("the temperature column names no unit; taking °C")
    return "c"


TEMPERATURE = Column(
    "temperature",
    "Temperature (°C)",
    ("(initial|cell)?temp(erature)?", "t"),
    dict.fromkeys(("c", "degc", "celsius", "degreesc"), Unit(1.0))
    | dict.fromkeys(("f", "degf", "fahrenheit"), Unit(5 / 9, -160 / 9))
    | dict.fromkeys(("k", "kelvin"), Unit(1.0, -273.15)),
    (-100.0, 200.0),
    _celsius,
)
