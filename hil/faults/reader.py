"""From a scenario file to a scenario. Every mistake is found before anything runs."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import create_model

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Floats
from firmware_bridge.config.loader import override, read_toml, validate
from firmware_bridge.config.section import HIGHER_SECTIONS, Section
from firmware_bridge.errors import InputError
from firmware_bridge.node.settings import Settings
from hil.config import Hardware, SimConfig, load_sim_config
from hil.faults import fitting
from hil.faults.kinds import KINDS, Fault
from hil.faults.scenario import VERSION, Expectation, Head, Order, Scenario, unknown
from hil.inputs.cells import initial_cells
from hil.inputs.demand import read_demand, wltc
from hil.plant.timing import largest_current_a
from hil.rig.description import unwired

SHIPPED = Path(__file__).parent / "scenarios"

Entry = TypeVar("Entry", bound=Fault | Order | Expectation)

_HEADER = re.compile(r"""\s*\[+\s*["']?([\w.-]+)["']?\s*\]+\s*(#.*)?$""")


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"), key=lambda path: path.stem)}


def read_scenario(path: Path, config: SimConfig) -> Scenario:
    """`config` is the pack for a scenario that names none."""
    table, text = read_toml(path)
    return make_scenario(table, config, path, text)


def make_scenario(table: Mapping[str, Any], config: SimConfig, path: Path, text: str = "") -> Scenario:
    for section in HIGHER_SECTIONS:
        if section in table:
            raise InputError(
                f"{path}: {section}: a scenario changes the configuration in [settings.{section}]"
            )
    head = validate(table, Head, str(path), text=text, folder=path.absolute().parent)
    if not (head.fault or head.order or head.expect):
        raise InputError(f"{path}: there is no [[fault]], [[order]] or [[expect]], so nothing to judge")
    if head.config:
        is_study = head.config.name.lower() == "study" and not head.config.is_file()
        config = load_sim_config(None if is_study else head.config)
    config = fitting.with_usual_timings(config) if head.fit else config
    changes = dict(dotted(head.settings))
    if isinstance(ocv_file := changes.get("cell.ocv_table"), str):
        changes["cell.ocv_table"] = str(path.absolute().parent / ocv_file)
    if head.c_rate:
        changes |= {"cell.capacity_ah": largest_current_a(config) / head.c_rate, "plant.capacity_ah": None}
    lacking = unwired(config)
    config = override(config, changes, f"{path}: settings") if changes else config

    entries = _Entries(path, text.split("\n"), config.pack.cells, head.periods, head.fit)
    faults = tuple(entries.fault(index, entry) for index, entry in enumerate(head.fault))
    orders = tuple(entries.read("order", *entry, Order) for entry in enumerate(head.order))
    expectations = tuple(entries.read("expect", *entry, Expectation) for entry in enumerate(head.expect))
    if any(fault.since_version > 1 or fault.in_phase for fault in faults):
        head = head.model_copy(update={"version": VERSION})
    hardware = _hardware(head, config, faults, "plant.hardware" in changes, path)
    config = _for_the_bench(config, faults, hardware, changes.get("control.engine") is not None)
    Settings.from_config(config)
    cells, unfit = initial_cells(config, head.initial, soc=head.soc), None
    if head.fit:
        struck = {cell for entry in (*faults, *orders) for cell in getattr(entry, "cells", ())}
        spare = len(struck) + sum(fault.kind == "sense_wire_loose" for fault in faults)
        cells = cells if head.initial or head.soc is not None else fitting.mid_range(config, cells, struck)
        config = fitting.with_cells_to_spare(config, cells, spare)
        unfit = fitting.obstacle(config, faults, spare, lacking)
    demand_w = np.roll(_demand_w(head, config, cells), -head.demand_from_period)
    return Scenario(
        head.name or path.stem, head, config, cells, demand_w, faults, orders, expectations, unfit
    )


def _hardware(head: Head, config: SimConfig, faults: tuple[Fault, ...], chosen: bool, path: Path) -> Hardware:
    """The most honest that the scenario and its faults allow, unless it names one."""
    needs = {fault.hardware: fault.kind for fault in faults if fault.hardware}
    hardware = config.plant.hardware
    if not (chosen or head.version == 1):
        hardware = (
            "lagging" if "lagging" in needs or (config.plant.converter == "power" and not needs) else "rig"
        )
    for needed, kind in needs.items():
        if (needed == "rig") != (hardware == "rig"):
            raise InputError(f'{path}: this {kind} needs plant.hardware = "{needed}", not "{hardware}"')
    return hardware


def dotted(table: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        yield from dotted(value, f"{above}{key}.") if isinstance(value, dict) else [(above + key, value)]


def _for_the_bench(
    config: SimConfig, faults: tuple[Fault, ...], hardware: Hardware, engine_chosen: bool
) -> SimConfig:
    """A configuration may be that of a live gateway, whose files must be left alone."""
    changes: dict[str, object] = {
        "plant.hardware": hardware,
        "service.enable_at_start": True,
        "service.power_file": None,
        "service.recorder.folder": None,
        "service.recorder.enabled": any(fault.needs_recorder for fault in faults),
    }
    if hardware == "rig":
        changes["plant.converter"] = "current"
    if not engine_chosen:
        changes["control.engine"] = "gurobi" if any(fault.needs_gurobi for fault in faults) else "search"
    return override(config, changes)


def _demand_w(head: Head, config: SimConfig, cells: CellStates) -> Floats:
    if head.demand:
        is_wltc = head.demand.name.lower() == "wltc" and not head.demand.is_file()
        return wltc(config) if is_wltc else read_demand(head.demand, config)
    if head.power_w:
        return np.array(head.power_w)
    load, (charge_a, discharge_a) = np.array(head.load), fitting.current_limits_a(config, cells)
    current_a: Floats = load * np.where(load > 0, discharge_a, -charge_a)
    return current_a * config.limits.pack_voltage_v[0]


@cache
def _holder(name: str, schema: type) -> type[Section]:
    """A section with that one table in it, so that messages begin with the table's name."""
    fields: dict[str, Any] = {name: (schema, ...)}
    return create_model(name, __base__=Section, **fields)


@dataclass(frozen=True)
class _Entries:
    """Reads the repeated tables one at a time, so that a message names the right one's line and keys."""

    path: Path
    lines: list[str]
    cells: int
    periods: int | None
    fit: bool
    """Whether a cell's number counts round and round the pack."""

    def fault(self, index: int, table: dict[str, Any]) -> Fault:
        kind = re.sub("[- ]", "_", str(table.get("kind", "")).strip().lower())
        if kind not in KINDS:
            cause = unknown("kind", str(table["kind"]), KINDS) if "kind" in table else "is missing"
            raise self._error("fault", index, "kind", cause)
        return self.read("fault", index, table | {"kind": kind}, KINDS[kind])

    def read(self, name: str, index: int, table: dict[str, Any], schema: type[Entry]) -> Entry:
        own = self._own_lines(name, index)
        source = str(self.path) if any(own) else f"{self.path}: {name} {index + 1}"
        entry: Entry = getattr(
            validate({name: table}, _holder(name, cast(type, schema)), source, text="\n".join(own)), name
        )
        for key in ("cells", "bypassed", "engaged"):
            if (highest := max(getattr(entry, key, ()), default=0)) <= self.cells:
                continue
            if not self.fit:
                raise self._error(name, index, key, f"there is no cell {highest} in a pack of {self.cells}")
            numbers = tuple((cell - 1) % self.cells + 1 for cell in getattr(entry, key))
            entry = cast(Entry, entry.model_copy(update={key: numbers}))
        if self.periods and entry.at_period >= self.periods:
            raise self._error(name, index, "at_period", f"the run ends at period {self.periods}")
        return entry

    def _own_lines(self, name: str, index: int) -> list[str]:
        """The file, with every line blank but those of one table."""
        own, seen, inside = [], 0, False
        for line in self.lines:
            if header := _HEADER.match(line):
                seen += header[1] == name
                inside = header[1] == name and seen == index + 1
            own.append(line if inside else "")
        return own

    def _error(self, name: str, index: int, key: str, cause: str) -> InputError:
        own = [(number, line.strip()) for number, line in enumerate(self._own_lines(name, index), 1) if line]
        numbers = [number for number, line in own if line.startswith(key)] or [number for number, _ in own]
        place = f"{self.path}:{numbers[0]}" if numbers else f"{self.path}: {name} {index + 1}"
        return InputError(f"{place}: {name}.{key}: {cause}")
