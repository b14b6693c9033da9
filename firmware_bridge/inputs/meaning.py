"""What the name of a logger's signal says: which quantity it is, in which unit, and where it was measured."""

import re
from enum import Enum, auto
from typing import NamedTuple

from firmware_bridge.inputs.columns import Column, recognise, squeeze
from firmware_bridge.inputs.numbers import plain
from firmware_bridge.inputs.quantities import CURRENT, ENERGY, POWER, SPEED
from firmware_bridge.inputs.signals import Label

QUANTITIES = (POWER, CURRENT, ENERGY, SPEED)


class Role(Enum):
    BATTERY = auto()
    PLAIN = auto()
    """The name is only the quantity's, such as `Power`."""
    LOAD = auto()
    DISCHARGED = auto()
    CHARGED = auto()
    CONSUMED = auto()
    PRODUCED = auto()
    IMPORTED = auto()
    EXPORTED = auto()
    OTHER = auto()
    """It may be the battery's or not, such as `Shunt Power`."""
    NOT_A_DEMAND = auto()
    """A limit, a stored amount, or what flows in a motor's windings."""

    @property
    def sign(self) -> int:
        """−1 if a positive value charges the pack."""
        return -1 if self in (Role.CHARGED, Role.PRODUCED, Role.EXPORTED) else 1


class Signal(NamedTuple):
    label: Label
    quantity: Column
    unit: str
    role: Role
    qualified: bool = False
    """Whether the name has further words, as `Battery 2 Power` has beside `Battery Power`."""


_QUANTITY_WORDS = {
    POWER: {"power", "pwr", "leistung", "p"},
    ENERGY: {"energy", "energie"},
    SPEED: {"speed", "velocity"},
    CURRENT: {"current", "curr", "cur", "strom", "amperage", "i"},
}
"""In order of precedence, since `Current Power` is a power."""
_BATTERY = {
    *("battery", "batteries", "batterie", "batt", "bat", "pack"),
    *("bms", "akku", "accu", "ess", "storage"),
}
_DIRECTIONS = {
    Role.DISCHARGED: {"discharge", "discharged", "discharging", "dchg", "entladung", "entladen"},
    Role.CHARGED: {"charge", "charged", "charging", "chg", "ladung", "laden"},
    Role.IMPORTED: {"import", "imported", "imports", "purchased", "bezug", "netzbezug"},
    Role.EXPORTED: {"export", "exported", "exports", "feedin", "returned", "einspeisung", "netzeinspeisung"},
    Role.CONSUMED: {"consumed", "consumption", "used", "usage", "use", "load", "demand", "verbrauch"},
    Role.PRODUCED: {"produced", "production", "generated", "generation", "solar", "pv", "yield", "erzeugung"},
}
_ELSEWHERE = {
    *("grid", "inverter", "charger", "solar", "pv", "mppt"),
    *("heater", "heating", "aux", "starter", "self"),
}
_NOT_A_DEMAND = {
    *("limit", "max", "maximum", "min", "minimum", "peak", "rated", "range", "available", "setpoint"),
    *("capacity", "remaining", "stored", "soc", "ah", "factor", "reactive", "apparent", "cost", "price"),
    *("time", "step", "mode", "state", "status", "gear", "lap", "voltage", "temperature"),
    *("motor", "phase", "axis", "engine", "wheel"),
}
_IDLE = {"total", "net", "active", "real", "mean", "avg", "average", "value", "sensor", "dc", "measured"}
_PHRASES = {
    r"watt hours?": "wh",
    r"amp hours?": "ah",
    r"stored in batteries|to powerwall": "battery charge",
    r"powerwall": "battery",
    r"^(home|house)\b(?!.*batt)": "load",
    r"feed in|to grid": "exported",
    r"from grid|grid consumption": "imported",
    r"^(current in|input current)$": "battery current a",  # A motor controller's input is its battery.
    r"\b(?:in)?to battery|battery( energy| power| current)? input\b": r"battery\1 charge",
    r"\bfrom battery|battery( energy| power| current)? (out|output)\b": r"battery\1 discharge",
}


def words(name: str) -> list[str]:
    """`packCurrent`, `I-Battery` and `Ibat` have two each."""
    text = re.sub(r"(?<![A-Za-z])mW\b", "milliw", plain(name)).replace("\u03bc", "u")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    text = re.sub(
        r"batter(?:y|ies?)|power(?!wall)|current|energy|(?<=\b[ip])(?:batt?|pack)", r" \g<0> ", text
    )
    return re.findall(r"[a-z]+|\d+", text)


def meaning(label: Label) -> Signal | None:
    """None if nothing says that the signal is a power, a current, an energy or a speed."""
    # "Battery power in (W)" flows in, but "Battery power in W" only gives its unit.
    name = re.sub(r"(?i)(batt.*[ _]in)(?=\s*([(\[]|$))", r"\1put", label.name)
    text = " ".join(words(name))
    for phrase, replacement in _PHRASES.items():
        text = re.sub(phrase, replacement, text)
    own = text.split()
    if usual := _by_usual_name(label._replace(name=name)):
        quantity, unit = usual
        role = Role.BATTERY if _BATTERY & {*own} else Role.LOAD if "load" in own else Role.PLAIN
        return Signal(label, quantity, unit, _on_device(role, label))
    if not (found := _by_words(label, own)):
        return None
    quantity, unit = found
    rest = {*own} - _QUANTITY_WORDS[quantity] - _IDLE - {unit, "in"}
    role = Role.NOT_A_DEMAND if quantity is SPEED else _role(rest)
    if quantity is ENERGY and role is Role.BATTERY:
        role = Role.NOT_A_DEMAND  # With no direction, it is as likely what the battery holds.
    qualified = bool(rest - _BATTERY - _DIRECTIONS.get(role, set()))
    return Signal(label, quantity, unit, _on_device(role, label), qualified)


def _by_usual_name(label: Label) -> tuple[Column, str] | None:
    """`Load` is a power or a current, and `V` a speed or a voltage, until a unit says which."""
    named = [(q, heading.unit or label.unit) for q in QUANTITIES if (heading := recognise(label.name, q))]
    for quantity, unit in named:
        if unit in quantity.units:
            return quantity, unit
    if named and not _of_unit(named[0][1]) and not re.fullmatch(r"v|v\W.*", label.name.lower()):
        return named[0]
    return None


def _by_words(label: Label, own: list[str]) -> tuple[Column, str] | None:
    named = next((quantity for quantity, names in _QUANTITY_WORDS.items() if names & {*own}), None)
    bracket = re.search(r"[(\[]([^\d()\[\]]{1,5})[)\]]\s*$", plain(label.name))
    if unit := squeeze(bracket[1]) if bracket else label.unit:
        quantity = _of_unit(unit) if unit != "ms" else named
        return (quantity, unit) if quantity and unit in quantity.units else None
    for at, word in reversed(list(enumerate(own))):
        # A lone letter is a unit only at the end, and `Phase A` is no current.
        clear = len(word) > 1 or (at == len(own) - 1 and (word == "w" or named or _BATTERY & {*own}))
        if (
            clear
            and (quantity := _of_unit(word))
            and quantity is not SPEED
            and named in (None, quantity, CURRENT)
        ):
            return quantity, word
    return (named, "") if named else None


def _of_unit(unit: str) -> Column | None:
    return next((quantity for quantity in QUANTITIES if unit in quantity.units), None)


def _role(rest: set[str]) -> Role:
    directions = [role for role, names in _DIRECTIONS.items() if names & rest]
    if rest & _NOT_A_DEMAND:
        return Role.NOT_A_DEMAND
    if directions in ([Role.DISCHARGED], [Role.CHARGED]) and not rest & {*_ELSEWHERE, "ev", "car"}:
        return directions[0]
    if rest & _BATTERY or directions == [Role.DISCHARGED, Role.CHARGED]:
        return Role.OTHER if rest & {*_ELSEWHERE, "to", "from"} or len(directions) == 1 else Role.BATTERY
    if len(directions) == 1 and directions[0] is not Role.CHARGED and "self" not in rest:
        return directions[0]
    return Role.OTHER if rest else Role.PLAIN


def _on_device(role: Role, label: Label) -> Role:
    """A battery monitor's `Current` is the battery's, and a solar charger's `Battery watts` is not."""
    device = {*words(label.device)}
    if device & {*_ELSEWHERE, "meter", "bus"} and role in (Role.BATTERY, Role.PLAIN):
        return Role.OTHER
    return Role.BATTERY if device & _BATTERY and role is Role.PLAIN else role
