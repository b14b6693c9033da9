"""What can be asked of the gateway, and how it is written on the operator socket and in recordings."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar, Literal

MAX_POWER_W = 1e9
MAX_CURRENT_A = 1e6
MAX_PREVIEW = 3600
MAX_EXPIRY_S = 86_400.0


class Source(StrEnum):
    """Where a request comes from. The first of these with a live request is served."""

    OPERATOR = "operator"
    CAN = "can"
    FILE = "file"


@dataclass(frozen=True)
class Request:
    unit: ClassVar[Literal["w", "a"]]
    key: ClassVar[str]
    most: ClassVar[float]

    values: tuple[float, ...]
    """One value a period, from the step that takes the order. The last one holds until the expiry."""
    expiry_s: float
    source: Source = Source.OPERATOR


class Power(Request):
    unit, key, most = "w", "power_w", MAX_POWER_W

    @property
    def power_w(self) -> tuple[float, ...]:
        return self.values


class Current(Request):
    unit, key, most = "a", "current_a", MAX_CURRENT_A


REQUESTS: dict[str, type[Request]] = {"w": Power, "a": Current}


@dataclass(frozen=True)
class Enable:
    pass


@dataclass(frozen=True)
class Disable:
    pass


@dataclass(frozen=True)
class Reset:
    pass


@dataclass(frozen=True)
class Exclude:
    cells: frozenset[int]
    """Counted from 0 here, and from 1 wherever they are written down."""
    out: bool = True
    """False lets the cells back in."""


@dataclass(frozen=True)
class Replace:
    """The cell has been exchanged, so what was learned of it no longer holds."""

    cell: int


Order = Request | Enable | Disable | Reset | Exclude | Replace


def order_to_dict(order: Order) -> dict[str, Any]:
    match order:
        case Request(values, expiry_s, source):
            return {
                "op": "request",
                order.key: [float(value) for value in values],
                "expiry_s": float(expiry_s),
                "source": source.value,
            }
        case Exclude(cells, out):
            return {"op": "exclude" if out else "include", "cells": sorted(int(cell) + 1 for cell in cells)}
        case Replace(cell):
            return {"op": "replace", "cell": int(cell) + 1}
        case _:
            return {"op": type(order).__name__.lower()}


def order_from_dict(message: dict[str, Any], cells: int) -> Order:
    """Return the order in `message` for a pack of `cells`, or raise ValueError with the cause."""
    match message.get("op"):
        case "request":
            return _request(message)
        case "enable":
            return Enable()
        case "disable":
            return Disable()
        case "reset":
            return Reset()
        case "exclude" | "include" as op:
            numbers = message.get("cells")
            if not isinstance(numbers, list) or not all(type(n) is int and 1 <= n <= cells for n in numbers):
                raise ValueError(f"cells are numbered from 1 to {cells}")
            return Exclude(frozenset(number - 1 for number in numbers), op == "exclude")
        case "replace":
            cell = message.get("cell")
            if type(cell) is not int or not 1 <= cell <= cells:
                raise ValueError(f"cells are numbered from 1 to {cells}")
            return Replace(cell - 1)
    raise ValueError("op names no known operation")


def _request(message: dict[str, Any]) -> Request:
    if Power.key in message and Current.key in message:
        raise ValueError("a request takes power_w or current_a, not both")
    kind, units = (Current, "amperes") if Current.key in message else (Power, "watts")
    values: Any = message.get(kind.key)
    expiry_s: Any = message.get("expiry_s")
    values = values if isinstance(values, list) else [values]
    if not 1 <= len(values) <= MAX_PREVIEW:
        raise ValueError(f"{kind.key} takes from 1 to {MAX_PREVIEW} values")
    if not all(type(value) in (int, float) and abs(value) <= kind.most for value in values):
        raise ValueError(f"{kind.key} takes finite numbers of {units}, up to {kind.most:g}")
    if type(expiry_s) not in (int, float) or not 0 < expiry_s <= MAX_EXPIRY_S:
        raise ValueError(f"expiry_s must be above 0 and at most {MAX_EXPIRY_S:g}")
    return kind(tuple(map(float, values)), float(expiry_s), Source(message.get("source", "operator")))
