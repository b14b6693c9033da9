"""Which of a file's signals is the demand."""

import re
from collections.abc import Sequence

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, squeeze
from firmware_bridge.inputs.meaning import Role, Signal, meaning, words
from firmware_bridge.inputs.quantities import CURRENT, ENERGY, POWER, SPEED
from firmware_bridge.inputs.rows import lacking
from firmware_bridge.inputs.signals import Label, Signals
from firmware_bridge.inputs.text import listed

log = structlog.get_logger()

_BATTERY_PAIR = (Role.DISCHARGED, Role.CHARGED)
PREFERENCE: tuple[tuple[Column, tuple[Role, ...]], ...] = (
    (POWER, (Role.BATTERY,)),
    (POWER, (Role.PLAIN,)),
    (POWER, _BATTERY_PAIR),
    (CURRENT, (Role.BATTERY,)),
    (POWER, (Role.LOAD,)),
    (CURRENT, (Role.PLAIN,)),
    (CURRENT, (Role.LOAD,)),
    (CURRENT, _BATTERY_PAIR),
    (ENERGY, _BATTERY_PAIR),
    (POWER, (Role.CONSUMED, Role.PRODUCED)),
    (ENERGY, (Role.CONSUMED, Role.PRODUCED)),
    (POWER, (Role.IMPORTED, Role.EXPORTED)),
    (ENERGY, (Role.IMPORTED, Role.EXPORTED)),
)
"""The first that a file has is taken. Of a pair, the demand is the first less the second."""
_ASK = "name one with --column"
_EDIT = "keep only one of them in the file"


def choose(
    file: Signals, quantities: Sequence[Column], asked: str | None, options: bool
) -> tuple[list[Signal], str]:
    """One signal or a pair, and words that say which, unless the file left no choice.

    Without `options`, the user has no --column to correct a choice with, and is told to edit the file.
    """
    where = f"{file.path}:{file.header.line}"
    if not file.labels:
        raise InputError(f"{where}: there are no rows under the header")
    signals = [s for s in map(meaning, file.labels) if s and s.role is not Role.NOT_A_DEMAND]
    if asked is not None:
        chosen = [_named(where, file.labels, asked, quantities)]
    elif usable := [signal for signal in signals if signal.quantity in quantities]:
        chosen = _preferred(where, usable, _ASK) if options else _preferred(where, _load_first(usable), _EDIT)
    else:
        names = lacking([str(label) for label in file.labels], quantities)
        raise InputError(f"{where}: {names}" + f", or {_ASK}" * options)
    chosen = [_with_unit(where, file, signal, options) for signal in chosen]
    others = [str(s.label) for s in signals if s.label.place not in {each.label.place for each in chosen}]
    if asked is None and not others and chosen[0].role in (Role.BATTERY, Role.PLAIN, Role.LOAD):
        return chosen, ""
    taken = " less ".join(listed([str(signal.label)]) for signal in chosen)
    if asked is None:
        rest = f", and not {listed(others)}" + "; for another, give --column" * options if others else ""
        log.info(f"taking {taken} as the demand{rest}", file=str(file.path))
    return chosen, taken


def _load_first(signals: list[Signal]) -> list[Signal]:
    """A file that drives a pack means its load, and not the current that the battery once carried."""
    has_a_load = any(s.quantity is POWER and s.role is Role.LOAD for s in signals)
    return [s for s in signals if s.quantity is POWER or not has_a_load]


def _preferred(where: str, signals: list[Signal], remedy: str) -> list[Signal]:
    for quantity, roles in PREFERENCE:
        found = [[s for s in signals if s.quantity is quantity and s.role is role] for role in roles]
        if all(found):
            return [_only(where, rivals, f"the {quantity.name} column", remedy) for rivals in found]
    # A speed is driven as a car only if the file has nothing that might be the battery's own.
    electrical = [signal for signal in signals if signal.quantity is not SPEED]
    if not electrical:
        return [_only(where, signals, "the speed column", remedy)]
    if len(signals) > 1:
        names = listed(str(signal.label) for signal in signals)
        raise InputError(f"{where}: {names} could each be the demand; {remedy}")
    return electrical


def _only(where: str, rivals: list[Signal], what: str, remedy: str) -> Signal:
    best = [signal for signal in rivals if not signal.qualified] or rivals
    if len(best) > 1:
        raise InputError(f"{where}: {listed(str(s.label) for s in best)} could each be {what}; {remedy}")
    return best[0]


def _named(where: str, labels: list[Label], asked: str, quantities: Sequence[Column]) -> Signal:
    """By its whole name, or else by words that only it has. A unit in brackets may be added."""
    matches, unit = _matching(labels, asked), ""
    if not matches and (split := re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]", asked.strip())):
        matches, unit = _matching(labels, split[1]), squeeze(split[2])
    if not matches:
        raise InputError(f"{where}: there is no column {listed([asked])}, only {listed(map(str, labels))}")
    if len(matches) > 1:
        raise InputError(f"{where}: {listed(map(str, matches))} could each be {listed([asked])}; {_ASK}")
    (label,) = matches
    signal = meaning(label._replace(unit=label.unit or unit))
    name = listed([str(label)])
    if signal is None or signal.quantity not in quantities:
        wanted = " or ".join(quantity.name for quantity in quantities)
        raise InputError(
            f"{where}: nothing says that {name} is a {wanted}; {_add_unit(label, quantities[0])}"
        )
    if unit and signal.quantity.units.get(unit) != signal.quantity.units.get(signal.unit):
        raise InputError(f"{where}: the file gives {name} another unit; leave the unit out of --column")
    return signal._replace(role=Role.OTHER) if signal.role is Role.NOT_A_DEMAND else signal


def _matching(labels: list[Label], asked: str) -> list[Label]:
    def without_unit(name: str) -> str:
        return squeeze(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name))

    wanted = set(words(asked))
    for matches in (
        [label for label in labels if asked.strip() in (label.name, str(label))],
        [label for label in labels if squeeze(asked) in map(squeeze, (label.name, str(label)))],
        [label for label in labels if squeeze(asked) in map(without_unit, (label.name, str(label)))],
        [label for label in labels if wanted <= set(words(str(label)))],
    ):
        if matches and asked.strip():
            return matches
    return []


def _with_unit(where: str, file: Signals, signal: Signal, options: bool) -> Signal:
    """A current with no unit is left to be judged by its size."""
    label, quantity = signal.label, signal.quantity
    if signal.unit or (quantity is CURRENT and not file.omits_units):
        return signal
    if not file.omits_units or quantity is ENERGY:
        cause = f"{listed([str(label)])} does not say its unit; write it like '{quantity.header}'"
        raise InputError(f"{where}: {cause}" + f", or {_add_unit(label, quantity)}" * options)
    remedy = _add_unit(label, quantity) if options else "add the unit to the heading, in brackets"
    log.warning(f"the export names no unit; taking {quantity.header}. If not, {remedy}")
    return signal._replace(unit=next(iter(quantity.units)))


def _add_unit(label: Label, quantity: Column) -> str:
    unit = {POWER: "kW", ENERGY: "kWh", CURRENT: "mA", SPEED: "km/h"}[quantity]
    return f"give its unit, as in --column {listed([f'{label} ({unit})'])}"
