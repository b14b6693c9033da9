"""The page of a pack's life."""

from collections.abc import Callable, Iterator

import numpy as np

from hil.life.packs import Kind
from hil.life.result import NAMES, Checkup, Life
from hil.life.tables import tables, troubles
from hil.life.verdict import kwh, milliohms, money, signed, years
from hil.report.page import Headline, Page, Plot, Tone
from hil.report.plots import BLUE, GREEN, ORANGE, Figure, Trace, axis, figure, numbers, rule

COLOURS: dict[Kind, str] = {"bypass": BLUE, "fixed": ORANGE, "balanced": GREEN}
SYMBOLS: dict[Kind, str] = {"bypass": "circle", "fixed": "square-open", "balanced": "diamond-open"}
HEIGHT = 320


def life_page(name: str, life: Life) -> Page:
    plots = [
        Plot("usable", "Usable energy", "Each point is a full discharge.", _usable(life)),
        Plot("delivered", "Energy delivered", "Each line stops where its life ends.", _delivered(life)),
        Plot("soh", "Each cell's SOH at the end", "A fixed string ends with its weakest cell.", _soh(life)),
        Plot("switches", "Switch operations", "Over the bypassed pack's life.", _operations(life)),
    ]
    if len(life.draws) > 1:
        plots.append(Plot("draws", "The gain in each draw", "Each is another set of cells.", _draws(life)))
    notices: list[tuple[Tone, str]] = [("warning", sentence) for sentence in troubles(life)]
    notices.append(("plain", " ".join(life.caveats)))
    subtitle = f"{len(life.bypass.soh)} simulated cells, bypassed and as a fixed string"
    return Page(
        "Life", name, subtitle, list(_headlines(life)), plots, tables(life), life.facts, notices, life.answer
    )


def _headlines(life: Life) -> Iterator[Headline]:
    for kind, pack in life.packs.items():
        lasting = f"over {years(life.years)}" if pack.life_years is None else years(pack.life_years)
        cost = "" if pack.cost_per_kwh is None else f", at {money(pack.cost_per_kwh)} each"
        yield Headline(NAMES[kind], lasting, kwh(pack.out_kwh) + cost)
    if (energy := life.gain.energy) is not None:
        tone: Tone = "plain" if life.pays is None else "good" if life.pays else "bad"
        detail = "" if life.gain.life is None else f"{signed(life.gain.life)} in life"
        yield Headline("Gain in energy", signed(energy), detail, tone)
    ohm, switches = life.switches.break_even_ohm, life.switches
    yield Headline(
        "Break-even switch", milliohms(ohm) if ohm else "none", f"these have {milliohms(switches.ohm)}"
    )
    busiest = max(switches.operations)
    detail = f"operations, of {switches.rating:,.0f}"
    yield Headline(
        "Busiest switch", f"{busiest:,.0f}", detail, "warning" if busiest > switches.rating else "plain"
    )


def _over_time(life: Life, value: Callable[[Checkup], float], mode: str) -> list[Trace]:
    return [
        {
            "name": NAMES[kind],
            "x": numbers([each.years for each in pack.history]),
            "y": numbers([value(each) for each in pack.history], 6),
            "mode": mode,
            "line": {"color": COLOURS[kind]},
            "marker": {"size": 5},
        }
        for kind, pack in life.packs.items()
    ]


def _usable(life: Life) -> Figure:
    traces = _over_time(life, lambda each: each.usable_kwh, "lines+markers")
    span = [
        0.97 * life.end_kwh,
        1.02 * max(each.usable_kwh for pack in life.packs.values() for each in pack.history),
    ]
    end = rule("y", life.end_kwh, "End of life")
    return figure(traces, axis("Years"), axis("Usable energy (kWh)", range=span), HEIGHT, shapes=[end])


def _delivered(life: Life) -> Figure:
    traces = _over_time(life, lambda each: each.out_kwh, "lines")
    for trace in traces:
        trace |= {
            "mode": "lines+markers",
            "marker": {"size": [0] * (len(trace["x"]) - 1) + [10], "opacity": 1},
        }
    return figure(traces, axis("Years"), axis("Delivered (kWh)"), HEIGHT)


def _soh(life: Life) -> Figure:
    traces = [
        {
            "name": NAMES[kind],
            "x": list(range(1, len(pack.soh) + 1)),
            "y": numbers(100 * np.array(pack.soh), 2),
            "mode": "markers",
            "marker": {"color": COLOURS[kind], "size": 9, "symbol": SYMBOLS[kind]},
        }
        for kind, pack in life.packs.items()
    ]
    return figure(traces, _counted("Cell", len(life.bypass.soh)), axis("SOH (%)"), HEIGHT)


def _operations(life: Life) -> Figure:
    operations, rating = life.switches.operations, life.switches.rating
    cells = list(range(1, len(operations) + 1))
    bars = {"type": "bar", "name": "Operations", "x": cells, "y": operations, "marker": {"color": BLUE}}
    shapes = [rule("y", rating, f"Rating, {rating:,.0f}")] if rating < 10 * max(operations) else []
    y = axis("Operations", range=[0, 1.08 * max(*operations, rating * len(shapes), 1)])
    return figure([bars], _counted("Cell", len(cells)), y, HEIGHT, shapes=shapes)


def _draws(life: Life) -> Figure:
    traces = [
        {
            "type": "bar",
            "name": name,
            "x": [draw.seed for draw in life.draws],
            "y": numbers(100 * np.array([getattr(draw.gain, key) for draw in life.draws], float), 2),
        }
        for key, name in (("energy", "Energy"), ("life", "Life"), ("ideal_life", "Life, ideally"))
    ]
    return figure(traces, _counted("Seed", len(life.draws)), axis("Gain (%)"), HEIGHT)


def _counted(title: str, count: int) -> dict[str, object]:
    return axis(title, dtick=1 + count // 24, zeroline=False)
