"""Why the pack holds power back, and why a cell is out of use, in an operator's words."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from controller.operator.wire import Message

CELLS_NAMED = 8
AS_GOOD_AS_NOTHING = 0.01
"""A share of the request."""
NEAR_AN_END = 0.1
"""A share of the usable charge."""


class Hold(NamedTuple):
    """A limit that cuts the current in one direction."""

    title: str
    detail: str
    do: str
    stopped: bool
    """Nothing flows that way at all."""

    @property
    def happened(self) -> str:
        return f"{self.title}: {self.detail}." if self.detail else f"{self.title}."


def holds(telemetry: Message) -> list[Hold]:
    """What cuts the request, and then what would stop a current in a direction that nobody has asked for."""
    t = telemetry
    if t["state"] not in ("running", "degraded") or not t["pack"] or not t.get("summary"):
        return []
    asked = t["request_w"] if t["source"] else 0.0
    found = []
    if asked and t["limited_by"] != "none":
        stopped = abs(t["power_w"]) < AS_GOOD_AS_NOTHING * abs(asked)
        found.append(_hold(t, "charge" if asked < 0 else "discharge", t["limited_by"], stopped))
    for way, sign in (("discharge", 1), ("charge", -1)):
        if sign * asked <= 0 and not t[f"available_{way}_w"] and (limit := _why_none(t, way)):
            found.append(_hold(t, way, limit, True))
    return found


def _why_none(t: Message, way: str) -> str | None:
    """The limit that bars the most cells. Where it bars none, a pack at an end is held by its voltage."""
    limits = Counter(limit for limit in _barred(t, way) if limit != "none")
    if limits:
        return limits.most_common(1)[0][0]
    left = t["summary"]["usable_soc"]
    at_an_end = left is not None and (1 - left if way == "charge" else left) < NEAR_AN_END
    return "pack_voltage" if at_an_end else None


def _worst(t: Message, way: str, limit: str, stopped: bool, room: Sequence[float]) -> int:
    """The number of the cell to name: of those that the limit holds, the one with the least `room`."""
    if not stopped and t.get("limiting_cell"):
        return int(t["limiting_cell"])
    out, barred = {*t["pack"]["lost"], *t["excluded"]}, _barred(t, way)
    return min(
        range(1, len(room) + 1),
        key=lambda cell: (
            cell in out or math.isnan(room[cell - 1]),
            barred[cell - 1] != limit,
            room[cell - 1],
        ),
    )


def _hold(t: Message, way: str, limit: str, stopped: bool) -> Hold:
    pack, charging = t["pack"], way == "charge"
    end, sign = ("Full", -1) if charging else ("Empty", 1)
    limited = f"{'Charging' if charging else 'Discharging'} is limited by"
    resume = f"It can {way} again once it has been {'discharged' if charging else 'charged'} a little."
    if limit == "temperature" and (window := _window_c(t, way)):
        cell = _worst(t, way, limit, stopped, [_room_k(celsius, window) for celsius in pack["temperature_c"]])
        celsius = pack["temperature_c"][cell - 1]
        cold = celsius < sum(window) / 2
        title = f"Too {'cold' if cold else 'hot'} to {way}" + ("" if stopped else " at full power")
        do = (
            f"Cells may {way} between {_written(window[0], 0)} and {_written(window[1], 0)} °C. "
            f"The pack resumes once they have {'warmed' if cold else 'cooled'} to a little inside that range."
        )
        return Hold(title, f"cell {cell} is at {_written(celsius, 1)} °C", do, stopped)
    if limit == "soc":
        cell = _worst(t, way, limit, stopped, [sign * soc for soc in pack["soc"]])
        detail = f"cell {cell} is at {_written(100 * pack['soc'][cell - 1], 1)} % SOC"
        return Hold(end if stopped else f"{limited} the state of charge", detail, resume, stopped)
    if limit == "cell_voltage":
        cell = _worst(t, way, limit, stopped, [sign * volts for volts in pack["voltage_v"]])
        detail = f"cell {cell} is at {pack['voltage_v'][cell - 1]:.3f} V"
        return Hold(end if stopped else f"{limited} a cell's voltage", detail, resume, stopped)
    if limit == "pack_voltage":
        detail = f"the string is at {pack['pack_voltage_v']:.1f} V"
        if stopped and not charging and (pack["lost"] or t["excluded"]):
            do = "Charge the pack, or bring back the cells that are out of use."
            return Hold("Too little voltage to discharge", detail, do, stopped)
        return Hold(end if stopped else f"{limited} the string's voltage", detail, resume, stopped)
    name = "the current limit" if limit == "current" else limit.replace("_", " ")
    return Hold(f"{limited} {name}", "", "See `[limits]`, and any limit that the BMS gives.", stopped)


def why_out(telemetry: Message) -> dict[int, str]:
    """For each cell that may carry no current in some direction, words that follow "Cell 3 is"."""
    pack = telemetry["pack"]
    found = {}
    if pack:
        ways = zip(_barred(telemetry, "discharge"), _barred(telemetry, "charge"), strict=True)
        for index, limits in enumerate(ways):
            if words := _barred_words(telemetry, index, *limits):
                found[index + 1] = words
        found |= dict.fromkeys(pack["lost"], "lost")
    return found | dict.fromkeys(telemetry["excluded"], "excluded by an operator")


def _barred_words(t: Message, index: int, discharge: str, charge: str) -> str | None:
    if "temperature" in (discharge, charge):
        way = "discharge" if discharge == "temperature" else "charge"
        window = _window_c(t, way)
        cold = window is not None and t["pack"]["temperature_c"][index] < sum(window) / 2
        return f"too {'cold' if cold else 'hot'} to {'carry current' if discharge == charge else way}"
    if discharge in ("soc", "cell_voltage"):
        return "empty"
    return "full" if charge in ("soc", "cell_voltage") else None


def _barred(t: Message, way: str) -> Sequence[str]:
    """The limit that allows each cell no current. Where the service does not say, the readings show some."""
    told: Sequence[str] | None = (t.get("barred") or {}).get(way)
    window = _window_c(t, way) or (-math.inf, math.inf)
    return told or ["temperature" if _room_k(c, window) < 0 else "none" for c in t["pack"]["temperature_c"]]


def _window_c(t: Message, way: str) -> Sequence[float] | None:
    key = "charge_temperature_c" if way == "charge" else "temperature_c"
    window: Sequence[float] | None = t.get("pack_limits", {}).get(key)
    return window


def _room_k(celsius: float, window: Sequence[float]) -> float:
    return min(celsius - window[0], window[1] - celsius)


def _written(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}".replace("-", "−")


def cells_are(numbers: Sequence[int]) -> str:
    """Such as "Cell 3 is" or "Cells 3, 5 and 8 are"."""
    named = [str(number) for number in numbers[:CELLS_NAMED]]
    named += [f"{len(numbers) - CELLS_NAMED} more"] if len(numbers) > CELLS_NAMED else []
    return f"Cells {', '.join(named[:-1])} and {named[-1]} are" if named[1:] else f"Cell {named[0]} is"
