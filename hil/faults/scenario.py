"""A scenario: the pack, the demand, the faults, the operator's orders and what is expected."""

import difflib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from controller import gateway
from controller.config.control import EngineName
from controller.gateway.faults import flag_names
from controller.gateway.orders import MAX_POWER_W, order_from_dict
from controller.mpc.model import CellStates
from controller.service.assembly import TICK_PHASE
from firmware_bridge.arrays import Floats
from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.config.section import FilePath, Fraction, KeyProblem, Number, Positive, Section
from firmware_bridge.inputs.text import quoted
from firmware_bridge.protocol import NodeFault
from hil.config import SimConfig
from hil.faults.demand import Route
from hil.faults.kinds import Fault
from hil.faults.kinds.base import MAX_PERIODS, CellNumbers, Moment, Window

VERSION = 2
"""A scenario of version 1 runs on ideal hardware, as its times assume."""

REPORTS = tuple(dict.fromkeys((*flag_names(~gateway.Fault.NONE), *flag_names(~NodeFault(0)))))
"""The names of the gateway's faults, and of the node's."""

Loads = Annotated[tuple[Annotated[Number, Field(ge=-10, le=10)], ...], Field(min_length=1)]
Powers = Annotated[tuple[Annotated[Number, Field(ge=-MAX_POWER_W, le=MAX_POWER_W)], ...], Field(min_length=1)]


class Head(Section):
    """The keys at the top of the file."""

    version: int = Field(default=1, ge=1)
    name: str | None = Field(default=None, min_length=1, max_length=200)
    description: str = ""
    config: FilePath | None = None
    fit: bool = False
    settings: dict[str, Any] = Field(default_factory=dict)
    initial: FilePath | None = None
    soc: Fraction | None = None
    c_rate: Positive | None = None
    load: Loads = (0.1, 0.25, -0.5, 0.15, 0.3, -0.2, 0.05)
    """By default it changes every period, so that a command which is not obeyed shows."""
    power_w: Powers | None = None
    demand: FilePath | None = None
    demand_from_period: int = Field(default=0, ge=0, le=10**9)
    request_by: Route = "socket"
    power_tolerance: Annotated[Number, Field(gt=0, lt=1)] = 0.02
    start: Literal["running", "cold"] = "running"
    tick_phase: Annotated[Number, Field(ge=0.01, le=0.99)] = TICK_PHASE
    periods: int | None = Field(default=None, ge=1, le=MAX_PERIODS)
    seed: int = Field(default=0, ge=0)
    allow_idle_faults: bool = False
    fault: tuple[dict[str, Any], ...] = Field(default=(), max_length=1000)
    order: tuple[dict[str, Any], ...] = Field(default=(), max_length=1000)
    expect: tuple[dict[str, Any], ...] = Field(default=(), max_length=1000)

    @model_validator(mode="before")
    @classmethod
    def _not_newer(cls, table: dict[str, Any]) -> dict[str, Any]:
        version = table.get("version")
        if isinstance(version, int) and version > VERSION:
            raise KeyProblem("version", f"the file is for a newer packrank; this one reads version {VERSION}")
        return table

    @field_validator("load", "power_w", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return value if isinstance(value, list) else [value]

    @field_validator("fault", "order", "expect", mode="before")
    @classmethod
    def _tables(cls, value: object) -> object:
        if isinstance(value, dict):
            raise ValueError("put its name in double brackets, as there may be several")
        return value

    @model_validator(mode="after")
    def _one_demand(self) -> Self:
        given = [key for key in ("load", "power_w", "demand") if key in self.model_fields_set]
        if len(given) > 1:
            raise KeyProblem(given[1], f"{given[0]} gives the demand already; use one of them")
        return self


class Order(Section):
    """An `[[order]]` table: what the operator does."""

    at_period: Moment
    op: Literal["enable", "disable", "reset", "exclude", "include"]
    cells: CellNumbers = ()

    @model_validator(mode="after")
    def _cells_where_they_belong(self) -> Self:
        if bool(self.cells) != (self.op in ("exclude", "include")):
            raise KeyProblem("cells", "exclude and include need cells, and the other orders take none")
        return self

    def for_gateway(self) -> gateway.Order:
        return order_from_dict({"op": self.op, "cells": list(self.cells)}, MAX_CELLS)


class Expectation(Window):
    """An `[[expect]]` table."""

    pack: Literal["safe", "connected", "serving", "idle"] | None = None
    bypassed: CellNumbers = ()
    engaged: CellNumbers = ()
    within_limits: bool = False
    opens_unloaded: bool = False
    reports: tuple[str, ...] = ()
    engine: EngineName | None = None

    @model_validator(mode="after")
    def _can_fail(self) -> Self:
        for name in self.reports:
            if name not in REPORTS:
                raise KeyProblem("reports", unknown("fault", name, REPORTS))
        if not (
            self.pack
            or self.bypassed
            or self.engaged
            or self.within_limits
            or self.opens_unloaded
            or self.reports
            or self.engine
        ):
            raise ValueError(
                "expects nothing; give pack, bypassed, engaged, within_limits, reports or engine"
            )
        return self


@dataclass(frozen=True, eq=False)
class Scenario:
    """With every file that it names read in."""

    name: str
    head: Head
    config: SimConfig
    cells: CellStates
    demand_w: Floats
    faults: tuple[Fault, ...]
    orders: tuple[Order, ...]
    expectations: tuple[Expectation, ...]
    unfit: str | None = None
    """Why a scenario that is to fit any pack cannot run on this one."""


def unknown(what: str, name: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(name[:100].lower(), known, n=1)
    hint = f"did you mean {nearest[0]}?" if nearest else f"those known are {', '.join(known)}"
    return f"unknown {what} {quoted(name)}; {hint}"
