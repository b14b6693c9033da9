"""What a table's column holds, and how its header is recognised."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.numbers import plain

_BRACKET = re.compile("[(\\[\uff08]")


class Unit(NamedTuple):
    """The wanted value is `scale` × the written one + `offset`."""

    scale: float
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    header: str
    """A header that is understood, for messages. Empty if the user need not hear of the column."""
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
    words: Callable[[str], float] | None = None
    """For a column of words: the number that each stands for."""
    lenient: bool = False
    """Never a cause for refusal: a bad field is NaN, and a column that cannot be used is left out."""
    sparse: bool = False
    """Whether a field may be empty, or a logger's word for no reading. It is then NaN."""
    several: bool = False
    """Whether many headers may name it. Such a column only serves to find the header's line."""

    @cached_property
    def patterns(self) -> list[re.Pattern[str]]:
        """Each name, with any unit behind it."""
        units = "|".join(self.units) or "(?!)"
        return [re.compile(f"(?:{name})(?:(?:in)??(?P<unit>{units}))??") for name in self.names]


class Heading(NamedTuple):
    rank: int
    unit: str
    """Squeezed; empty if the header names none. It may be one that the column does not know."""


@lru_cache(maxsize=1024)
def squeeze(text: str) -> str:
    """Letters and digits alone, in lower case, so that `Power (kW)` and `POWER_KW` are the same."""
    # Case is all that tells milliwatts from megawatts.
    text = re.sub(r"(?<![A-Za-z])mW\b", "milliw", plain(text)).replace("%", "pct").replace("\u03bc", "u")
    return re.sub("[^a-z0-9]", "", text.lower())


def recognise(header: str, column: Column) -> Heading | None:
    """Whether `header` names `column`, and in which unit."""
    whole = squeeze(header)
    before_bracket = squeeze(_BRACKET.split(header)[0])
    for rank, pattern in enumerate(column.patterns):
        if match := pattern.fullmatch(whole):
            return Heading(rank, match["unit"] or "")
        if (match := pattern.fullmatch(before_bracket)) and not match["unit"]:
            return Heading(len(column.names), whole.removeprefix(before_bracket))
    return None


def evidence(column: Column) -> Column:
    """`column` as one that only tells about another: any scale will do, and nothing in it is a mistake."""
    unit = next(iter(column.units))
    return replace(column, header="", bounds=(-math.inf, math.inf), infer_unit=lambda _: unit, lenient=True)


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
