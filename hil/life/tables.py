"""A life's result as tables, for the terminal and the report."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hil.life.result import NAMES, Life
from hil.life.verdict import RIVALS, kwh, milliohms, years
from hil.study.result import Row, Table
from hil.study.text import NOTE_WIDTH, markdown


def describe(life: Life) -> str:
    parts = [
        _wrapped(" ".join([life.answer, *troubles(life)])),
        *map(markdown, tables(life)),
        "## What was run",
        "\n".join(_wrapped(f"- {name}: {fact}", "  ") for name, fact in life.facts.items()),
        "## What this cannot know",
        "\n".join(_wrapped(f"- {caveat}", "  ") for caveat in life.caveats),
    ]
    return "\n\n".join(parts)


def troubles(life: Life) -> Iterator[str]:
    for kind, pack in life.packs.items():
        if pack.trouble:
            listed = ", ".join(f"{name} in {steps:,}" for name, steps in pack.trouble.items())
            yield f'Some sampled steps of the pack "{NAMES[kind]}" broke a limit or had a fault: {listed}.'


def tables(life: Life) -> list[Table]:
    return [_packs(life), _gain(life), _switches(life)]


def _packs(life: Life) -> Table:
    packs, several = life.packs.values(), len(life.draws) > 1
    lives = [[draw.life_years[kind] for draw in life.draws] for kind in life.packs]
    energies = [[draw.out_kwh[kind] for draw in life.draws] for kind in life.packs]
    rows = [
        _row("Life (years)", [pack.life_years for pack in packs]),
        *(_ranges("Life", "years", lives) if several else ()),
        _row("Delivered (kWh)", [pack.out_kwh for pack in packs]),
        *(_ranges("Delivered", "kWh", energies) if several else ()),
        _row("Cost of a delivered kWh", [pack.cost_per_kwh for pack in packs]),
        _percent("Demand served", [pack.served for pack in packs]),
        _percent("Round-trip efficiency", [pack.round_trip_efficiency for pack in packs]),
        _row("Usable energy at first (kWh)", [pack.history[0].usable_kwh for pack in packs]),
        _row("Usable energy at the end (kWh)", [pack.history[-1].usable_kwh for pack in packs]),
        _percent("Weakest cell's SOH at the end", [min(pack.soh) for pack in packs]),
        _percent("Mean SOH at the end", [float(np.mean(pack.soh)) for pack in packs]),
        _percent("Mean resistance gained", [float(np.mean(pack.resistance)) - 1 for pack in packs]),
    ]
    note = f"Life ends when a pack can give no more than {kwh(life.end_kwh)}."
    if any(None in each for each in lives):
        note += f" A dash is a life of more than {years(life.years)}, and the other figures stop there."
    if several:
        note += f" The figures are those of seed {life.seed}, the median of {len(life.draws)} draws."
    else:
        note += " This is one draw of the cells; give --draws 10 for a range."
    shown = [rows[0], *(row for row in rows[1:] if row.values != [None] * 3)]
    return Table(key="packs", title="The three packs", note=note, columns=[*NAMES.values()], rows=shown)


def _ranges(name: str, unit: str, packs: Sequence[Sequence[float | None]]) -> Iterator[Row]:
    """A life that did not end is longer than any that did."""
    ordered = [sorted(draws, key=lambda value: math.inf if value is None else value) for draws in packs]
    yield _row(f"{name}, least of the draws ({unit})", [draws[0] for draws in ordered])
    yield _row(f"{name}, most of the draws ({unit})", [draws[-1] for draws in ordered])


def _gain(life: Life) -> Table:
    def across(key: str) -> list[float | None]:
        known = [value for draw in life.draws if (value := getattr(draw.gain, key)) is not None]
        ends = [min(known, default=None), max(known, default=None)] if len(life.draws) > 1 else []
        return [value and 100 * value for value in (getattr(life.gain, key), *ends)]

    rows = [
        _row("Life (%)", across("life"), 1),
        _row("Life, ideally (%)", across("ideal_life"), 1),
        _row("Delivered energy (%)", across("energy"), 1),
    ]
    note = (
        f"The gain is over {RIVALS[life.gain.against]}. Ideally a pack lasts as long as its mean cell, "
        "and not its weakest."
    )
    columns = ["Median draw", "Least", "Most"] if len(life.draws) > 1 else ["Gain"]
    return Table(key="gain", title="What bypassing gains", note=note, columns=columns, rows=rows)


def _switches(life: Life) -> Table:
    operations, rating = life.switches.operations, life.switches.rating
    counts = [min(operations), float(np.median(operations)), max(operations)]
    days = 365 * life.bypass.history[-1].years
    rows = [
        _row("Operations", counts, 0),
        _row("Operations a day", [count / days if days else None for count in counts], 1),
        _percent("Share of the rating", [count / rating for count in counts]),
    ]
    note = (
        f"Each closing and each opening is an operation. The rating is {rating:,.0f}; set yours with "
        f"--switch-rating. The switches lost {kwh(life.bypass.switch_loss_kwh)} in all."
    )
    if ohm := life.switches.break_even_ohm:
        note += f" At {milliohms(ohm)} each, they would take the whole gain in usable energy."
    columns = ["Idlest", "Median", f"Busiest, cell {np.argmax(operations) + 1}"]
    return Table(key="switches", title="The switches", note=note, columns=columns, rows=rows)


def _percent(label: str, shares: Iterable[float | None]) -> Row:
    return _row(f"{label} (%)", [share and 100 * share for share in shares], 1)


def _row(label: str, values: Sequence[float | None], decimals: int | None = None) -> Row:
    """By default, with three significant digits."""
    if decimals is None:
        largest = max((abs(value) for value in values if value), default=1.0)
        decimals = min(max(2 - math.floor(math.log10(largest)), 0), 8)
    return Row(key=label, label=label, decimals=decimals, values=list(values))


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, NOTE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
