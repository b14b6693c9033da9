"""The simulator's configuration: the gateway's sections, plus [plant] and [vehicle]."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from controller.config import STUDY_PACK, Config
from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.loader import override
from firmware_bridge.config.section import (
    Fraction,
    Idle,
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Section,
    idle_without,
)
from hil.ageing.config import Ageing
from hil.cell_config import OTHER_CHEMISTRY_V, PlantCells
from hil.rig.settings import Inverter

DATA = Path(__file__).parent / "data"

C = TypeVar("C", bound=PackConfig)


Hardware = Literal["ideal", "lagging", "rig"]
RigPart = Literal[
    "bypass",
    "enable",
    "precharge",
    "series_feedback",
    "bypass_feedback",
    "contactor_feedback",
    "precharge_feedback",
    "emergency_stop",
    "pack_voltage",
    "link_voltage",
    "converter_status",
]
PER_CELL_KEYS = ("joint_ohm", "self_discharge_per_month", "voltage_offset_v")
OTHER_SIZE = 2.0
"""A plant's cell that holds this many times more or less than the described one is a slip."""
Lag = Annotated[Number, Field(ge=0, le=60)]


class Plant(PlantCells):
    """How the simulated pack departs from the controller's model. By default it does not."""

    hardware: Hardware = "ideal"
    """`ideal` acts at once, `lagging` takes time, and `rig` adds the real bridge, a BMS and frames."""
    relay_close_s: Lag | None = None
    """From a relay's coil to its closed contact. Default: 0.02, or 0 if ideal."""
    relay_open_s: Lag | None = None
    """From the coil's release to the open contact. Default: 0.03, or 0 if ideal."""
    arc_s: Lag | None = None
    """How long a contactor that opens under load goes on conducting. Default: 0.01, or 0 if ideal."""
    switch_close_s: Lag | None = None
    """A cell switch's turn-on time. Default: 0.00005, or 0 if ideal."""
    switch_open_s: Lag | None = None
    """A cell switch's turn-off time. Default: 0.0002, or 0 if ideal."""
    converter_delay_s: Lag | None = None
    """From a set-point to the start of the converter's ramp. Default: 0.05, or 0 if ideal."""
    converter_ramp_s: Lag | None = None
    """How long that ramp takes. Default: 0.03, or 0 if ideal."""
    link_farad: NonNegative | None = None
    """The DC link's capacitance. Default: in step with the current limit (5 mF at 18 A), or 0 if ideal."""
    link_henry: NonNegative | None = None
    """The inductance in series with it. Default: what holds one cell's step to 40 % of the current limit."""
    bms_period_s: Annotated[Number, Field(ge=0.01, le=60)] | None = None
    """On a rig: between the BMS's readings of the current. Default: 0.1, rising to 1 at a 60 s period."""
    bms_sweep_s: Lag | None = None
    """On a rig: how long it takes to read every cell once. Default: 0.5, rising likewise to 4."""
    bms_delay_s: Annotated[Number, Field(ge=0, le=10)] | None = None
    """On a rig: from a reading to the arrival of its frame. Default: 0.06."""
    unwired: tuple[RigPart, ...] = ()
    """On a rig: lines and readings to leave out. With `[bridge]`, those that it lacks are left out too."""
    converter: Literal["current", "power"] = "current"
    """Which of the two set-points the converter follows."""
    load_obeys: bool = True
    """With `load.leads`: whether the load keeps to the limits that are published."""
    inverter: Inverter | None = None
    """On a rig whose load leads: a stock inverter. Default: one if `bridge.converter.profile` is set."""
    voltage_noise_v: NonNegative = 0.0
    """The standard deviation of each voltage reading."""
    current_noise_a: NonNegative = 0.0
    """The standard deviation of the current reading."""
    temperature_noise_c: NonNegative = 0.0
    """The standard deviation of each temperature reading."""
    current_gain_error: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    """The share by which the current reads high."""
    current_offset_a: Number = 0.0
    """What the current sensor reads at no current."""
    voltage_offset_v: Number | tuple[Number, ...] = 0.0
    """How much too high each cell's voltage reads. One value, or a list with one per cell."""
    voltage_offset_error_v: NonNegative = 0.0
    """Each cell's voltage reading has a further, random offset, up to this either way."""
    temperature_offset_c: Number = 0.0
    """How much too high every temperature reads."""
    voltage_resolution_v: NonNegative = 0.0
    """The step to which each cell's voltage reading is rounded. With 0, only the bus rounds it."""
    current_resolution_a: NonNegative = 0.0
    """Likewise for the current."""
    temperature_resolution_c: NonNegative = 0.0
    """Likewise for each temperature."""
    delay_steps: int = Field(default=0, ge=0, le=1)
    """With 1, each state set reaches the gateway a period late."""
    ageing: Ageing = Ageing()

    def idle_keys(self) -> Idle:
        yield from super().idle_keys()
        if self.hardware == "rig":
            yield "estimator.state_file", "on a simulated rig"

    @property
    def lists(self) -> dict[str, tuple[float, ...]]:
        """The keys that are written with a value for each cell."""
        own = {key: value for key in PER_CELL_KEYS if isinstance(value := getattr(self, key), tuple)}
        return own | {f"cell.{key}": value for key, value in (self.cell.lists if self.cell else {}).items()}

    @model_validator(mode="after")
    def _rig_sends_current(self) -> Self:
        if self.hardware == "rig" and self.converter == "power":
            raise KeyProblem("converter", "a rig's bridge sends its converter a current, not a power")
        return self


class Vehicle(Section):
    """The backward-facing model that turns speed into power."""

    mass_kg: Positive = 1830.0
    """With its load."""
    inertia_factor: Annotated[Number, Field(ge=1)] = 1.04
    """What rotating parts add to the mass when it accelerates."""
    rolling_coefficient: NonNegative = 0.011
    """Of the tyres."""
    drag_coefficient: NonNegative = 0.23
    """Of the body."""
    frontal_area_m2: Positive = 2.22
    """For the drag."""
    air_density_kg_per_m3: Positive = 1.2
    """For the drag."""
    drive_efficiency: Annotated[Number, Field(gt=0, le=1)] = 0.90
    """From the battery to the wheels."""
    regeneration_efficiency: Fraction = 0.65
    """The share of braking power that reaches the battery."""
    auxiliary_w: NonNegative = 300.0
    """Drawn all the time."""
    nominal_cell_v: Positive | None = None
    """For sizing the car to the pack. Default: the mean open-circuit voltage, rounded down to 0.1 V."""
    scale: Positive | None = None
    """The pack's share of the car's power. Default: the largest at which WLTC fits the current limits."""


class SimConfig(Config):
    plant: Plant = Plant()
    vehicle: Vehicle = Vehicle()

    def idle_keys(self) -> Idle:
        yield from super().idle_keys()
        has_inverter = self.plant.hardware == "rig" and self.load.leads
        yield from idle_without(
            'plant.hardware = "rig" and load.leads = true', has_inverter, "plant.inverter"
        )

    @model_validator(mode="before")
    @classmethod
    def _plant_cell_from_cell(cls, table: Any) -> object:
        """`plant.cell` may be a file's name alone, or only the keys in which it differs from [cell]."""
        plant = table.get("plant") if isinstance(table, dict) else None
        own = plant.get("cell") if isinstance(plant, dict) else None
        if isinstance(own, str):
            own = {"file": own}
        elif isinstance(own, dict) and "file" not in own and isinstance(table.get("cell"), dict):
            own = table["cell"] | own
        return table if own is None else table | {"plant": table["plant"] | {"cell": own}}

    @model_validator(mode="after")
    def _plant_suits_the_pack(self) -> Self:
        for key, value in self.plant.lists.items():
            if len(value) != self.pack.cells:
                raise KeyProblem(f"plant.{key}", f"lists {len(value)} values for {self.pack.cells} cells")
        if self.plant.cell:
            both = self.plant.cell, self.cell
            true_v, described_v = (np.interp(0.5, *np.array(cell.ocv_table).T) for cell in both)
            if abs(true_v - described_v) > OTHER_CHEMISTRY_V:
                cause = f"half full, it rests at {true_v:.2f} V, but [cell] at {described_v:.2f} V"
                raise KeyProblem("plant.cell", f"{cause}; give a cell of the same chemistry")
            true_ah, described_ah = (np.mean(cell.capacity_ah) for cell in both)
            if not 1 / OTHER_SIZE < true_ah / described_ah < OTHER_SIZE:
                cause = f"it holds {true_ah:g} Ah, but [cell] {described_ah:g} Ah"
                raise KeyProblem("plant.cell", f"{cause}; scale it with the keys that `packrank init` writes")
        return self


def load_sim_config(path: Path | None = None) -> SimConfig:
    """Read a configuration file; by default, the study pack's."""
    return load(path or STUDY_PACK, SimConfig)


def with_cells(config: C, cells: int) -> C:
    """The same pack with another number of cells. Pack voltage and the vehicle's demand scale with it."""
    ratio = cells / config.pack.cells
    changes: dict[str, object] = {
        "pack.cells": cells,
        "limits.pack_voltage_v": [round(limit * ratio, 9) for limit in config.limits.pack_voltage_v],
    }
    lists = {f"cell.{key}": value for key, value in config.cell.lists.items()}
    if isinstance(config, SimConfig):
        lists |= {f"plant.{key}": value for key, value in config.plant.lists.items()}
    for key, value in lists.items():
        changes[key] = [value[cell % len(value)] for cell in range(cells)]
    if isinstance(config, SimConfig) and config.vehicle.scale:
        changes["vehicle.scale"] = config.vehicle.scale * ratio
    return override(config, changes, f"{cells} cells")
